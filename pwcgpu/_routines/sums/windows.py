"""Sums over the sorted values within a radius of a point, and the mean shift built on them.

Running sums restart in boxes one radius wide, measured from each box's first value. A window
spans at most three boxes, so its sums are accurate however far apart the values are.
"""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Ints, Reals
from ..support.common import clear_sums, gather, pad

_VALUE, _COUNT, _MASS, _SUM, _SQUARES = range(5)
_LEAP = 16  # once few points are left, most of the table lies between their windows


def _build_boxes(table: Reals, box_start: Ints, size: int, radius: float) -> None:
    start, mass, total, squares = 0, 0.0, 0.0, 0.0
    for k in range(size):
        if table[k, _VALUE] - table[start, _VALUE] > radius:
            start, mass, total, squares = k, 0.0, 0.0, 0.0
        offset = table[k, _VALUE] - table[start, _VALUE]
        mass += table[k, _COUNT]
        total += table[k, _COUNT] * offset
        squares += table[k, _COUNT] * offset * offset
        table[k, _MASS], table[k, _SUM], table[k, _SQUARES], box_start[k] = (
            mass,
            total,
            squares,
            start,
        )


def _moments(
    table: Reals, box_start: Ints, low: int, high: int, point: float
) -> tuple[float, float, float]:
    """The count, Σd and Σd² of d = value − point over entries `low` up to `high`."""
    count, first, second = 0.0, 0.0, 0.0
    while high > low:
        start = box_start[high - 1]
        mass, total, squares = (
            table[high - 1, _MASS],
            table[high - 1, _SUM],
            table[high - 1, _SQUARES],
        )
        if start < low:
            mass -= table[low - 1, _MASS]
            total -= table[low - 1, _SUM]
            squares -= table[low - 1, _SQUARES]
        offset = table[start, _VALUE] - point
        count += mass
        first += total + mass * offset
        second += squares + offset * (2.0 * total + mass * offset)
        high = start
    return count, first, second


def _slide(
    table: Reals, size: int, low: int, high: int, point: float, radius: float
) -> tuple[int, int]:
    while low + _LEAP < size and point - table[low + _LEAP, _VALUE] > radius:
        low += _LEAP
    while high + _LEAP < size and table[high + _LEAP, _VALUE] - point <= radius:
        high += _LEAP
    while low < size and point - table[low, _VALUE] > radius:
        low += 1
    while high < size and table[high, _VALUE] - point <= radius:
        high += 1
    return low, high


def _square_loss(squares: float, outside: float, radius: float) -> float:
    return 0.5 * (squares + (outside * radius * radius if outside > 0.0 else 0.0))


def _load(x: Reals, order: Ints, n: int, table: Reals) -> None:
    for k in range(n):
        table[k, _VALUE], table[k, _COUNT] = x[order[k]], 1.0


def window_sums(
    m: Array, n: Array, m_order: Array, x: Array, x_order: Array, radius: Array, p: Array
) -> Array:
    """Σⱼ of the loss, influence and weight of mᵢ − xⱼ for `Hard(radius, p)`, p = 1 or 2."""
    size = m.shape[1]
    scratch = [Buffer((size, 5)), Buffer(size, int), Buffer(size)]
    inputs = (m, n, m_order, x, x_order, radius, p)
    return launch(_window_sums, inputs, [Buffer((size, 3))], scratch, work=3 * size)[0]


def _window_sums(
    m: Reals,
    n: int,
    m_order: Ints,
    x: Reals,
    x_order: Ints,
    radius: float,
    p: int,
    sums: Reals,
    table: Reals,
    box_start: Ints,
    points: Reals,
) -> None:
    if not clear_sums(m, n, sums):
        return
    _load(x, x_order, n, table)
    _build_boxes(table, box_start, n, radius)
    gather(m, m_order, n, points)
    low, high, below, above = 0, 0, 0, 0
    for k in range(n):
        point = points[k]
        low, high = _slide(table, n, low, high, point, radius)
        if p == 2:
            count, first, second = _moments(table, box_start, low, high, point)
            loss, influence = _square_loss(second, n - count, radius), -first
        else:
            below, above = _slide(table, n, below, above, point, 0.0)
            lower, under, second = _moments(table, box_start, low, below, point)
            count, over, second = _moments(table, box_start, above, high, point)
            loss, influence = over - under, lower - count
            loss += (n - (high - low)) * radius if high - low < n else 0.0
        i = m_order[k]
        sums[i, 0], sums[i, 1], sums[i, 2] = loss, influence, count


def mean_shift(
    x: Array,
    n: Array,
    order: Array,
    radius: Array,
    blurring: Array,
    threshold: Array,
    max_iter: Array,
) -> tuple[Array, Array, Array, Array]:
    """Iterate (4.17) if `blurring`, else (4.18): the signal, energy, steps and last movement."""
    size = x.shape[1]
    outputs = [Buffer(size), Buffer(1, int), Buffer(2)]
    scratch = [Buffer((size, 5)), Buffer(size, int), Buffer(size), Buffer(size, int)]
    inputs = (x, n, order, radius, blurring, threshold, max_iter)
    m, steps, figures = launch(_mean_shift, inputs, outputs, scratch, work=8 * size)
    return m, figures[:, 0], steps[:, 0], figures[:, 1]


def _mean_shift(
    x: Reals,
    n: int,
    order: Ints,
    radius: float,
    blurring: int,
    threshold: float,
    max_iter: int,
    m: Reals,
    steps: Ints,
    figures: Reals,
    table: Reals,
    box_start: Ints,
    levels: Reals,
    stops: Ints,
) -> None:
    """Points with the same window land together and stay so, so ever fewer need moving."""
    _load(x, order, n, table)
    for k in range(n):
        levels[k], stops[k] = table[k, _VALUE], k + 1
    clusters, step, moved = n, 0, INF
    _build_boxes(table, box_start, n, radius)
    while step < max_iter and moved > threshold:
        size = clusters if blurring else n
        low, high, kept, moved, level = 0, 0, 0, 0.0, -INF
        for k in range(clusters):
            point, previous = levels[k], level
            low, high = _slide(table, size, low, high, point, radius)
            if high > low:
                count, first, _ = _moments(table, box_start, low, high, table[low, _VALUE])
                level = max(previous, table[low, _VALUE] + first / count)
            else:
                level = max(previous, point)
            moved = max(moved, abs(level - point))
            kept += int(level > previous)
            levels[kept - 1], stops[kept - 1] = level, stops[k]
        clusters = kept
        step += 1
        if blurring:
            for k in range(clusters):
                table[k, _VALUE] = levels[k]
                table[k, _COUNT] = stops[k] - (stops[k - 1] if k > 0 else 0)
            _build_boxes(table, box_start, clusters, radius)
    low, high, start, energy = 0, 0, 0, 0.0
    for k in range(clusters):
        low, high = _slide(table, clusters if blurring else n, low, high, levels[k], radius)
        count, _, second = _moments(table, box_start, low, high, levels[k])
        energy += (stops[k] - start) * _square_loss(second, n - count, radius)
        for i in range(start, stops[k]):
            m[order[i]] = levels[k]
        start = stops[k]
    steps[0], figures[0], figures[1] = step, energy, moved
    pad(m, n)
