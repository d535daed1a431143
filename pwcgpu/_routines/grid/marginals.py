"""Each sample's distribution over the levels, under exp(−H): the search, with sums for minima.

Weights are kept as their negative logarithms, since one that would underflow may yet be needed.
"""

from ..._backends.arrays import Array, full_rows, namespace
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import Flags, Ints, Reals, accumulate, exp, log
from ..._compiler.scratch import Scratch
from ..support.common import entry
from .cost import linked_level_costs
from .pieces import (
    READ_AFTER,
    READ_BEFORE,
    START,
    STOP,
    WRITE_AFTER,
    WRITE_BEFORE,
    dense_piece,
    run_in_pieces,
)
from .trellis import Grid, Trellis, least_of

MEAN, CHANCE, LOW, HIGH, SURPRISE = range(5)
"""What is found for each sample. The surprises add up to −log Σ exp(−H)."""
# Stands for an infinite cost, so that differences are defined.
IMPOSSIBLE = 1e200
# Up to this price the weight of a jump is a normal number, and a floor under all others.
_MOST_PLAIN_PRICE = 500.0
# A level that holds more than this share is over 1.1 standard deviations from the next.
_RESOLVED = 0.45


class _Work(Scratch):
    state: Reals
    cost: Reals
    prior: Reals
    stayed: Reals  # the share of each level's weight that comes without a jump
    first: Reals
    second: Reals


def marginals(
    trellis: Trellis, grid: Grid, barrier: Array, tail: float, are_cells: bool
) -> tuple[Array, Array]:
    """An array (rows, 5, N) of the above, and a mark on each level that is too coarse.

    A step to a level also costs its `barrier`. `tail` is the chance beyond each end of an interval.
    If the levels `are_cells`, they stand for all values near them.
    """
    x, xp, width = trellis.x, namespace(trellis.x), grid.levels.shape[1]
    found = xp.zeros((len(x), 5, x.shape[1]))
    marks = xp.zeros((len(x), width), dtype=xp.int8)
    settings = (tail, int(are_cells), int(trellis.jump is not None))
    inputs = (*trellis.arguments(), *grid, barrier, *(full_rows(x[:1], each) for each in settings))
    length = min(x.shape[1], dense_piece(x.shape[1]))

    def run(rows: Array, given: list[Array], messages: list[Array]) -> None:
        launch(
            _marginals,
            (*inputs, *given),
            [found, marks, *messages],
            [_Work(width), Buffer((length + 1, width))],
            work=length * width / 2,
            rows=rows,
            vectorise=True,
            replacing=trellis.code,
        )

    run_in_pieces(run, trellis, length, (width, width))
    return found, marks


def _marginals(
    job: int,
    x: Reals,
    n: int,
    w: Reals,
    table: Reals,
    jump: Reals,
    rate: Reals,
    direction: int,
    levels: Reals,
    count: int,
    barrier: Reals,
    tail: float,
    are_cells: int,
    is_sticky: int,
    jobs: Ints,
    before: Reals,
    after: Reals,
    found: Reals,
    marks: Flags,
    onward: Reals,
    back: Reals,
    work: _Work,
    history: Reals,
) -> None:
    """With each level's barrier in the backward weights too, both passes take the same step.

    Unless a price per jump makes levels sticky, to stay is a step like any other.
    """
    first, stop, cut = jobs[job, START], min(jobs[job, STOP], n), jobs[job, READ_BEFORE]
    for k in range(count):
        work.prior[k] = exp(-barrier[k])
        work.state[k] = before[cut, k] if cut >= 0 else barrier[k]
        history[0, k] = work.state[k]
    for t in range(first, stop):
        if t > first or cut >= 0:
            _step(
                work, levels, count, barrier, is_sticky, entry(jump, t), entry(rate, t), direction
            )
        found[SURPRISE, t] = _observe(work, x[t], entry(w, t), table, levels, count)
        for k in range(count):
            history[t - first + 1, k] = work.state[k]
    for k in range(count if jobs[job, WRITE_AFTER] >= 0 else 0):
        onward[jobs[job, WRITE_AFTER], k] = work.state[k]

    for k in range(count):
        work.state[k] = (
            after[jobs[job, READ_AFTER], k] if jobs[job, READ_AFTER] >= 0 else barrier[k]
        )
        work.stayed[k] = 0.0
    found[CHANCE, first] = 0.0
    for t in range(stop - 1, first - 1 - int(cut >= 0), -1):
        for k in range(count):
            work.first[k] = history[t - first + 1, k] + work.state[k] - barrier[k]
        least, total, stayed, moment = least_of(work.first, 0, count), 0.0, 0.0, 0.0
        for k in range(count):
            work.first[k] = exp(least - work.first[k])
            total = accumulate(total, work.first[k])
            stayed = accumulate(stayed, work.first[k] * work.stayed[k])
            moment = accumulate(moment, work.first[k] * (levels[k] - levels[count // 2]))
        if t + 1 < stop:
            found[CHANCE, t + 1] = max(0.0, 1.0 - stayed / total)
        if t < first:
            break
        found[SURPRISE, t] += least - log(total) if t == n - 1 else 0.0
        found[MEAN, t] = levels[count // 2] + moment / total
        found[LOW, t] = _quantile(work.first, levels, count, tail * total, 1, are_cells)
        found[HIGH, t] = _quantile(work.first, levels, count, tail * total, -1, are_cells)
        is_whole = jobs[job, READ_AFTER] >= 0 or stop == n  # not a short run at a cut
        for k in range(count if is_whole and _RESOLVED * total < 1.0 else 0):
            if work.first[k] == 1.0:
                marks[k] = 1
        _observe(work, x[t], entry(w, t), table, levels, count)
        for k in range(count):
            work.stayed[k] = work.state[k] + (0.0 if is_sticky > 0 else barrier[k])
        _step(work, levels, count, barrier, is_sticky, entry(jump, t), entry(rate, t), -direction)
        for k in range(count):
            work.stayed[k] = exp(min(work.state[k] - work.stayed[k], 0.0))
    least = least_of(work.state, 0, count)
    for k in range(count if jobs[job, WRITE_BEFORE] >= 0 else 0):
        back[jobs[job, WRITE_BEFORE], k] = work.state[k] - least


def _observe(
    work: _Work, sample: float, weight: float, table: Reals, levels: Reals, count: int
) -> float:
    """Add a sample's costs to the state, and take off the least that results, which is returned."""
    linked_level_costs(sample, 0, count, levels, table, work.cost)
    for k in range(count):
        work.state[k] = min(work.state[k] + weight * work.cost[k], IMPOSSIBLE)
    least = least_of(work.state, 0, count)
    for k in range(count):
        work.state[k] -= least
    return least


def _step(
    work: _Work,
    levels: Reals,
    count: int,
    barrier: Reals,
    is_sticky: int,
    price: float,
    slant: float,
    direction: int,
) -> None:
    """Carry the state, whose least is 0, over one edge."""
    if direction == 0 and slant == 0.0 and price < _MOST_PLAIN_PRICE:
        total, odds = 0.0, exp(-price)
        for k in range(count):
            work.first[k] = exp(-work.state[k])
            total = accumulate(total, work.first[k])
        for k in range(count):
            own = work.first[k] * (1.0 if is_sticky > 0 else work.prior[k])
            work.state[k] = -log(own + odds * work.prior[k] * (total - work.first[k]))
        return
    for k in range(count):
        work.cost[k] = work.state[k]
        work.state[k] += 0.0 if is_sticky > 0 else barrier[k]
    for sign in range(-1 if direction <= 0 else 1, 2 if direction >= 0 else 0, 2):
        # The weight that arrives from one side is second · exp(−first).
        k, least, share = 0 if sign > 0 else count - 1, IMPOSSIBLE, 0.0
        work.first[k], work.second[k] = least, share
        for _ in range(1, count):
            lesser = exp(-abs(least - work.cost[k]))
            share = share + lesser if least <= work.cost[k] else share * lesser + 1.0
            least = min(least, work.cost[k]) + slant * abs(levels[k + sign] - levels[k])
            k += sign
            work.first[k], work.second[k] = least + price + barrier[k], share
        for k in range(count):
            ratio = exp(-abs(work.state[k] - work.first[k]))
            is_own = work.state[k] <= work.first[k]
            both = 1.0 + work.second[k] * ratio if is_own else ratio + work.second[k]
            work.state[k] = min(min(work.state[k], work.first[k]) - log(both), IMPOSSIBLE)


def _quantile(
    weights: Reals, levels: Reals, count: int, wanted: float, sign: int, are_cells: int
) -> float:
    """Where the weights add up to `wanted`, going up the levels or, for a `sign` of −1, down."""
    k, last = 0 if sign > 0 else count - 1, count - 1 if sign > 0 else 0
    while k != last and weights[k] < wanted:
        wanted -= weights[k]
        k += sign
    near, far = levels[max(0, min(k - sign, count - 1))], levels[max(0, min(k + sign, count - 1))]
    inside = 0.5 * (near - levels[k]) + 0.5 * (far - near) * min(wanted / weights[k], 1.0)
    return levels[k] + inside if are_cells > 0 else levels[k]
