"""Stepwise placement and removal of jumps for Σ w|x − m|ᵖ/p + γ · (number of jumps).

A segment is known by its first sample: `after` holds its end, and `fits` its level, cost and mass.
The CUDA compiler copies a helper into every call, so the large ones are called from few places.
"""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Ints, Reals, log2, real
from ..support.common import fill, pad
from ..support.heap import remove, settle
from .jump_penalty import pool
from .splits import best_split, fit_segment

PLACE, REMOVE, ALTERNATE = range(3)
_LEVEL, _COST, _MASS = range(3)
# The passes of a round. Lengthening removes, at any price, the jumps beside too short a segment.
_MOVING, _LENGTHENING, _REMOVING, _PLACING = range(4)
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
    scratch = [Buffer((size, 3)), Buffer((3, size)), Buffer((2, size + 1), int)]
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
            begin, end, changes = _MOVING, _PLACING, 0
            if rounds == 0:
                begin = _PLACING if opening == PLACE else _LENGTHENING
                end = _PLACING if opening == PLACE else _REMOVING
            for task in range(begin, end + 1):
                if (task == _MOVING) | (task == _PLACING):
                    changes += _split(x, n, w, p, gamma, min_length, task, fits, work, after, queue)
                elif (task == _REMOVING) | ((rounds == 0) & (min_length > 1)):
                    price = gamma if task == _REMOVING else INF
                    under = n if task == _REMOVING else min_length
                    changes += _remove_jumps(x, n, w, p, price, under, fits, work, links, queue)
            changes = (changes + int(rounds == 0)) * int(plan == ALTERNATE)
            rounds += 1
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


def _split(
    x: Reals,
    n: int,
    w: Reals,
    p: float,
    gamma: float,
    shortest: int,
    task: int,
    fits: Reals,
    work: Reals,
    after: Ints,
    queue: Ints,
) -> int:
    """Split each segment while that pays; or to move the jumps, split each pair of them afresh.

    Returns the number of new jumps. At a fixed price, their order does not change the outcome.
    """
    placed, start = 0, 0
    while start < n:
        stop, to_beat = after[start], fits[start, _COST] * (1.0 - _MARGIN) - gamma
        if task == _MOVING:
            if stop == n:
                break
            stop, to_beat = after[stop], (fits[start, _COST] + fits[stop, _COST]) * (1.0 - _MARGIN)
        is_new = False
        if (stop - start >= 2 * shortest) & (to_beat > 0.0):
            split = best_split(x, w, p, start, stop, shortest, work, queue)
            left, left_cost, right, right_cost = 0.0, 0.0, 0.0, 0.0
            first = start
            while first < stop:
                left, left_cost, last = right, right_cost, (split if first == start else stop)
                right, right_cost = fit_segment(x, w, p, first, last)
                first = last
            if left_cost + right_cost < to_beat:
                _record(w, start, split, left, left_cost, fits, after)
                _record(w, split, stop, right, right_cost, fits, after)
                is_new = task == _PLACING
        placed, start = placed + int(is_new), (start if is_new else after[start])
    return placed


def _appraise(
    x: Reals, w: Reals, p: float, jump: int, under: int, fits: Reals, work: Reals, links: Ints
) -> None:
    """Note a jump's key in the queue, and the level and the rise in cost if it were removed."""
    start, stop = links[0, jump], links[1, jump]
    left, right, level, rise = fits[start], fits[jump], 0.0, INF
    if min(jump - start, stop - jump) < under:
        if p == 2.0:
            _, level, rise = pool(left[_MASS], left[_LEVEL], 0.0, right[_MASS], right[_LEVEL], 0.0)
        else:
            level, rise = fit_segment(x, w, p, start, stop)
            rise -= left[_COST] + right[_COST]
    # Among ties short segments go first, or one long one would swallow the rest in quadratic time.
    key = rise * (1.0 + 0.01 * _MARGIN * log2(real(stop - start)))
    work[0, jump], work[1, jump], work[2, jump] = key, level, rise


def _remove_jumps(
    x: Reals,
    n: int,
    w: Reals,
    p: float,
    price: float,
    under: int,
    fits: Reals,
    work: Reals,
    links: Ints,
    queue: Ints,
) -> int:
    """Of the jumps beside a segment `under` that length, drop the least useful, up to `price`."""
    before, after, heap, place, keys = links[0], links[1], queue[0], queue[1], work[0]
    size, start = 0, 0
    while after[start] < n:
        jump = after[start]
        before[jump], size = start, size + 1
        _appraise(x, w, p, jump, under, fits, work, links)
        settle(heap, place, size, size - 1, jump, keys, 1.0)
        start = jump
    removed = 0
    while size > 0 and keys[heap[0]] <= price * (1.0 + 0.5 * _MARGIN) and keys[heap[0]] < INF:
        jump = heap[0]
        remove(heap, place, size, jump, keys, 1.0)
        size, removed, start, stop = size - 1, removed + 1, before[jump], after[jump]
        fits[start, _LEVEL] = work[1, jump]
        fits[start, _COST] += fits[jump, _COST] + work[2, jump]
        fits[start, _MASS] += fits[jump, _MASS]
        after[start], before[stop] = stop, start
        edge = start if start > 0 else stop
        while (edge <= stop) & (edge < n):
            _appraise(x, w, p, edge, under, fits, work, links)
            settle(heap, place, size, place[edge], edge, keys, 1.0)
            edge = after[edge]
    return removed
