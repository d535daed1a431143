"""Stepwise placement and removal of jumps for Σ w|x − m|ᵖ/p + γ · (number of jumps).

A segment is known by its first sample: `after` holds its end, and `fits` its level, cost and mass.
"""

from .._backends.arrays import Array
from .._backends.launch import launch
from .._backends.native import Buffer
from .._backends.scalar import INF, Ints, Reals, log2, real
from .common import fill, pad
from .heap import remove, settle
from .jump_penalty import pool
from .splits import best_split, fit_segment

PLACE, REMOVE, ALTERNATE = range(3)
_LEVEL, _COST, _MASS = range(3)
# A change must save this share of the cost, so that rounding cannot make and undo it for ever.
_MARGIN = 1e-12


def greedy(
    x: Array,
    n: Array,
    w: Array,
    gamma: Array,
    min_length: Array,
    p: Array,
    plan: Array,
    most: Array,
) -> tuple[Array, Array, Array]:
    """The fit, the rounds taken (up to `most`), and whether the last changed nothing."""
    size = x.shape[1]
    outputs = [Buffer(size), Buffer(1), Buffer(2, int)]
    scratch = [Buffer((size, 3)), Buffer((2, size)), Buffer((2, size + 1), int)]
    scratch += [Buffer((3, size), int)]
    inputs = (x, n, w, gamma, min_length, p, plan, most)
    m, _, status = launch(_greedy, inputs, outputs, scratch, work=20 * size)
    return m, status[:, 0], status[:, 1] == 0


def _greedy(
    x: Reals,
    n: int,
    w: Reals,
    gamma: float,
    min_length: int,
    p: float,
    plan: int,
    most: int,
    m: Reals,
    energy: Reals,
    status: Ints,
    fits: Reals,
    work: Reals,
    links: Ints,
    queue: Ints,
) -> None:
    after = links[1]
    first, last = (REMOVE if plan == REMOVE else PLACE), (PLACE if plan == PLACE else REMOVE)
    for opening in range(first, last + 1):
        _begin(x, n, w, p, opening, fits, after)
        rounds, changes = 0, 1
        while changes > 0 and rounds < most:
            changes = int((plan == ALTERNATE) & (rounds == 0))
            if rounds > 0:
                _move_jumps(x, n, w, p, min_length, fits, work, after, queue)
            if (rounds > 0) | (opening == REMOVE):
                for stage in range(int((rounds > 0) | (min_length == 1)), 2):
                    # Segments that are too short go first, at any price.
                    price, shortest = (
                        (INF if stage == 0 else gamma),
                        (min_length if stage == 0 else n),
                    )
                    changes += _remove_jumps(x, n, w, p, price, shortest, fits, work, links, queue)
            if (rounds > 0) | (opening == PLACE):
                changes += _place_jumps(x, n, w, p, gamma, min_length, fits, work, after, queue)
            rounds += 1
            changes *= int(plan == ALTERNATE)
        total, start = 0.0, 0
        while start < n:
            total += fits[start, _COST] + (gamma if start > 0 else 0.0)
            start = after[start]
        if opening == first or total < energy[0]:
            energy[0], status[0], status[1], start = total, rounds, changes, 0
            while start < n:
                fill(m, start, after[start], fits[start, _LEVEL])
                start = after[start]
    pad(m, n)


def _begin(x: Reals, n: int, w: Reals, p: float, opening: int, fits: Reals, after: Ints) -> None:
    """One segment to place jumps in, or every run of equal samples to remove them from."""
    start = 0
    for stop in range(1, n + 1):
        if stop == n or (opening == REMOVE and x[stop] != x[start]):
            level, cost = fit_segment(x, w, p, start, stop)
            _record(w, start, stop, level, cost, fits, after)
            start = stop


def _record(
    w: Reals, start: int, stop: int, level: float, cost: float, fits: Reals, after: Ints
) -> None:
    mass = 0.0
    for i in range(start, stop):
        mass += w[i]
    fits[start, _LEVEL], fits[start, _COST], fits[start, _MASS] = level, cost, mass
    after[start] = stop


def _try_split(
    x: Reals,
    w: Reals,
    p: float,
    start: int,
    stop: int,
    shortest: int,
    to_beat: float,
    fits: Reals,
    work: Reals,
    after: Ints,
    queue: Ints,
) -> bool:
    """Make start:stop two segments, if the best two cost less than `to_beat`."""
    if (stop - start < 2 * shortest) | (to_beat <= 0.0):
        return False
    split = best_split(x, w, p, start, stop, shortest, work, queue)
    left, left_cost = fit_segment(x, w, p, start, split)
    right, right_cost = fit_segment(x, w, p, split, stop)
    better = left_cost + right_cost < to_beat
    if better:
        _record(w, start, split, left, left_cost, fits, after)
        _record(w, split, stop, right, right_cost, fits, after)
    return better


def _place_jumps(
    x: Reals,
    n: int,
    w: Reals,
    p: float,
    gamma: float,
    shortest: int,
    fits: Reals,
    work: Reals,
    after: Ints,
    queue: Ints,
) -> int:
    """At a fixed price, the order in which segments are split does not change the outcome."""
    placed, start = 0, 0
    while start < n:
        to_beat = fits[start, _COST] * (1.0 - _MARGIN) - gamma
        if _try_split(x, w, p, start, after[start], shortest, to_beat, fits, work, after, queue):
            placed += 1
        else:
            start = after[start]
    return placed


def _move_jumps(
    x: Reals,
    n: int,
    w: Reals,
    p: float,
    shortest: int,
    fits: Reals,
    work: Reals,
    after: Ints,
    queue: Ints,
) -> None:
    """Remove each jump in turn, and place it again where it is best between its neighbours."""
    start = 0
    while after[start] < n:
        jump = after[start]
        to_beat = (fits[start, _COST] + fits[jump, _COST]) * (1.0 - _MARGIN)
        _try_split(x, w, p, start, after[jump], shortest, to_beat, fits, work, after, queue)
        start = after[start]


def _merged(
    x: Reals, w: Reals, p: float, start: int, jump: int, stop: int, fits: Reals
) -> tuple[float, float]:
    """The level without the jump, and the rise in cost."""
    left, right = fits[start], fits[jump]
    if p == 2.0:
        _, level, rise = pool(left[_MASS], left[_LEVEL], 0.0, right[_MASS], right[_LEVEL], 0.0)
        return level, rise
    level, cost = fit_segment(x, w, p, start, stop)
    return level, cost - left[_COST] - right[_COST]


def _removal_cost(
    x: Reals, w: Reals, p: float, start: int, jump: int, stop: int, shortest: int, fits: Reals
) -> float:
    if min(jump - start, stop - jump) >= shortest:
        return INF
    # Among ties short segments go first, or one long one would swallow the rest in quadratic time.
    bias = 1.0 + 0.01 * _MARGIN * log2(real(stop - start))
    _, rise = _merged(x, w, p, start, jump, stop, fits)
    return bias * rise


def _remove_jumps(
    x: Reals,
    n: int,
    w: Reals,
    p: float,
    price: float,
    shortest: int,
    fits: Reals,
    work: Reals,
    links: Ints,
    queue: Ints,
) -> int:
    """Of the jumps beside a segment under `shortest`, remove the least useful below `price`."""
    before, after, heap, place, keys = links[0], links[1], queue[0], queue[1], work[0]
    size, start = 0, 0
    while after[start] < n:
        jump = after[start]
        keys[jump] = _removal_cost(x, w, p, start, jump, after[jump], shortest, fits)
        settle(heap, place, size + 1, size, jump, keys, 1.0)
        size, before[jump], start = size + 1, start, jump
    removed = 0
    while size > 0 and keys[heap[0]] <= price * (1.0 + 0.5 * _MARGIN) and keys[heap[0]] < INF:
        jump = heap[0]
        remove(heap, place, size, jump, keys, 1.0)
        size, removed, start, stop = size - 1, removed + 1, before[jump], after[jump]
        level, rise = _merged(x, w, p, start, jump, stop, fits)
        fits[start, _LEVEL] = level
        fits[start, _COST] += fits[jump, _COST] + rise
        fits[start, _MASS] += fits[jump, _MASS]
        after[start], before[stop] = stop, start
        for side in range(2):
            edge = start if side == 0 else stop
            if (edge > 0) & (edge < n):
                keys[edge] = _removal_cost(x, w, p, before[edge], edge, after[edge], shortest, fits)
                settle(heap, place, size, place[edge], edge, keys, 1.0)
    return removed
