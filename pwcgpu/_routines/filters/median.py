"""The running median, repeated until it changes nothing."""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Ints, Reals
from ..support.common import fill, first_at_least, gather, pad, variation
from ..support.heap import settle
from ..support.sorting import sorted_order

# A sorted window costs its width at each sample but never mispredicts a branch; heaps cost its log.
_WIDEST_SORTED = 48


def iterated_median(
    x: Array, n: Array, half_width: Array, zero_ends: Array, threshold: Array, max_iter: Array
) -> tuple[Array, Array, Array, Array]:
    """The signal, its total variation, the number of passes, and the last pass's largest change."""
    size = x.shape[1]
    outputs = [Buffer(size), Buffer(2), Buffer(1, int)]
    scratch = [Buffer(3 * size + 1), Buffer((2, 2 * size + 3)), Buffer((3, 2 * size + 1), int)]
    inputs = (x, n, half_width, zero_ends, threshold, max_iter)
    m, figures, passes = launch(_iterated_median, inputs, outputs, scratch, single=True)
    return m, figures[:, 0], passes[:, 0], figures[:, 1]


def _iterated_median(
    x: Reals,
    n: int,
    half_width: int,
    zero_ends: int,
    threshold: float,
    max_iter: int,
    m: Reals,
    figures: Reals,
    passes: Ints,
    extended: Reals,
    window: Reals,
    heaps: Ints,
) -> None:
    # A wider window only adds one copy of each end value, and the median lies between those.
    half_width = min(half_width, n)
    for i in range(n):
        m[i] = x[i]
    count, change = 0, INF
    while count < max_iter and change > threshold:
        fill(extended, 0, half_width, 0.0 if zero_ends else m[0])
        for i in range(n):
            extended[half_width + i] = m[i]
        fill(extended, half_width + n, 2 * half_width + n, 0.0 if zero_ends else m[n - 1])
        if half_width <= _WIDEST_SORTED:
            _sorted_pass(extended, n, half_width, m, window)
        else:
            _heap_pass(extended, n, half_width, m, window[0], heaps)
        change = 0.0
        for i in range(n):
            change = max(change, abs(m[i] - extended[half_width + i]))
        count += 1
    figures[0], figures[1], passes[0] = variation(m, n), change, count
    pad(m, n)


def _sorted_pass(extended: Reals, n: int, half_width: int, m: Reals, windows: Reals) -> None:
    width = 2 * half_width + 1
    window = windows[0]
    fill(window, 0, width, extended[0])
    window[width] = INF
    for i in range(half_width, n + 2 * half_width):
        leaving, entering, below = extended[max(i - width, 0)], extended[i], -INF
        for k in range(width):
            remaining = window[k] if window[k] < leaving else window[k + 1]
            window[k] = max(below, min(remaining, entering))
            below = remaining
        m[max(i - 2 * half_width, 0)] = window[half_width]


def _heap_pass(
    extended: Reals, n: int, half_width: int, m: Reals, ring: Reals, heaps: Ints
) -> None:
    """The median tops a max-heap of the lower half; the upper half is in a min-heap."""
    width = 2 * half_width + 1
    lower, upper, place = heaps[0], heaps[1], heaps[2]
    fill(ring, 0, width, extended[0])
    for k in range(half_width + 1):
        lower[k], place[k] = k, k
    for k in range(half_width):
        upper[k], place[half_width + 1 + k] = half_width + 1 + k, k
    item = half_width
    for i in range(half_width, n + 2 * half_width):
        ring[item] = extended[i]
        if lower[place[item]] == item:
            settle(lower, place, half_width + 1, place[item], item, ring, -1.0)
        else:
            settle(upper, place, half_width, place[item], item, ring, 1.0)
        low, high = lower[0], upper[0]
        if ring[low] > ring[high]:
            settle(lower, place, half_width + 1, 0, high, ring, -1.0)
            settle(upper, place, half_width, 0, low, ring, 1.0)
        m[max(i - 2 * half_width, 0)] = ring[lower[0]]
        item = item + 1 if item + 1 < width else 0


def source_samples(x: Array, n: Array, m: Array) -> Array:
    """For each value of `m`, the index of a sample of `x` that equals it, if there is one."""
    size = x.shape[1]
    inputs = (x, n, m, sorted_order(x, n))
    return launch(_source_samples, inputs, [Buffer(size, int)], [Buffer(size)], single=True)[0]


def _source_samples(x: Reals, n: int, m: Reals, order: Ints, index: Ints, ordered: Reals) -> None:
    gather(x, order, n, ordered)
    for i in range(len(m)):
        index[i] = order[first_at_least(ordered, n, m[i])]
