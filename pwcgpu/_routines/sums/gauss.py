"""Sums of exp(−βd²/2) over all pairs in linear time: a fast Gauss transform in one dimension.

Values fall into boxes at most 1/√β wide, found through a hash table so that only occupied boxes
cost anything. A box's sources are summarised by their moments, and those of nearby boxes give one
Taylor polynomial for all the points in a box.
"""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import (
    INF,
    Ints,
    Reals,
    exp,
    floor,
    fma,
    log,
    log2,
    power,
    real,
    rint,
    sqrt,
)
from ..support.common import clear_sums, fill

# Terms shrink as 2⁻ᵏ/√k!, which is 6e-16 at 20. Beyond 9/√β the Gaussian is below 3e-18.
_TERMS, _CUTOFF = 20, 9.0
_MOST_REACH = 19  # boxes are more than half of 1/√β wide
_KEY, _OWN = _TERMS, _TERMS + 1
# Where the sum is smaller than this, the expansion's absolute error would be large beside it.
_FAINT = 1e-4


def gauss_sums(m: Array, n: Array, x: Array, beta: Array) -> Array:
    """Σⱼ of the loss, influence and weight of mᵢ − xⱼ for `Soft(beta, p=2)`."""
    size = m.shape[1]
    outputs = [Buffer((size, 3))]
    return launch(gauss_transform, (m, n, x, beta), outputs, scratch(size), work=3 * size)[0]


def scratch(size: int) -> list[Buffer]:
    """The last three arguments of `gauss_transform`."""
    slots = 1 << (2 * size - 1).bit_length()
    slopes = Buffer((2 * _MOST_REACH + 1, 2 * _TERMS))
    return [Buffer((2, size, _TERMS + 2)), Buffer((2, slots), int), slopes]


def gauss_transform(
    m: Reals, n: int, x: Reals, beta: float, sums: Reals, boxes: Reals, tables: Ints, slopes: Reals
) -> None:
    if not clear_sums(m, n, sums):
        return
    low, high = INF, -INF
    for i in range(n):
        low, high = min(low, min(m[i], x[i])), max(high, max(m[i], x[i]))
    # A power of two makes each value's offset in its box exact.
    root = sqrt(beta)
    per_width = power(2.0, -floor(-log2(root)))
    unit = root / per_width
    # Data narrower than a box is centred in it, or its small sums would be lost in rounding.
    origin = x[0] if (high - low) * per_width < 0.5 else 0.0
    reach = min(int(_CUTOFF / unit) + 1, _MOST_REACH)
    _tabulate_derivatives(slopes, reach, unit)
    mask = 1
    while mask + 1 < 2.0 * min(real(n), (high - low) * per_width + 2.0):
        mask = 2 * mask + 1
    for slot in range(mask + 1):
        tables[0, slot], tables[1, slot] = -1, -1

    sources, targets, count = boxes[0], boxes[1], 0
    for j in range(n):
        scaled = (x[j] - origin) * per_width
        key = rint(scaled)
        slot = _find(tables[0], mask, sources, key)
        if tables[0, slot] < 0:
            fill(sources[count], 0, _TERMS, 0.0)
            tables[0, slot], sources[count, _KEY] = count, key
            count += 1
        _add_powers(sources[tables[0, slot]], (key - scaled) * unit)

    for box in range(count):
        _divide_by_factorials(sources[box])

    count, loss, influence, weight = 0, 0.0, 0.0, 0.0
    width, variance = 1.0 / root, 1.0 / beta
    for i in range(n):
        if i == 0 or m[i] != m[i - 1]:
            scaled = (m[i] - origin) * per_width
            key = rint(scaled)
            slot = _find(tables[1], mask, targets, key)
            if tables[1, slot] < 0:
                _expand(targets[count], key, sources, tables[0], mask, slopes, reach)
                tables[1, slot] = count
                count += 1
            series = targets[tables[1, slot]]
            value, slope = _evaluate(series, (scaled - key) * unit)
            loss, influence, weight = (
                (n - series[_OWN]) - value,
                -slope * width,
                series[_OWN] + value,
            )
            if weight < _FAINT:
                influence, weight = _direct(m[i], x, n, beta)
        sums[i, 0], sums[i, 1], sums[i, 2] = loss * variance, influence, weight


def _find(table: Ints, mask: int, boxes: Reals, key: float) -> int:
    """The slot that holds the box `key`, or the free one where it belongs."""
    whole = int(key) if abs(key) < 2.0**53 else int(log(abs(key)) * 2.0**46)
    slot = (((whole & 0x7FFFFFFF) * 2654435761) >> 20) & mask
    while table[slot] >= 0 and boxes[table[slot], _KEY] != key:
        slot = (slot + 1) & mask
    return slot


def _tabulate_derivatives(slopes: Reals, reach: int, unit: float) -> None:
    """Every derivative of exp(−z²/2) at each whole number of boxes."""
    for row in range(2 * reach + 1):
        z = (row - reach) * unit
        slopes[row, 0] = exp(-0.5 * z * z)
        slopes[row, 1] = -z * slopes[row, 0]
    for k in range(2, 2 * _TERMS):
        for row in range(2 * reach + 1):
            z = (row - reach) * unit
            slopes[row, k] = -z * slopes[row, k - 1] - (k - 1) * slopes[row, k - 2]
    slopes[reach, 0] = 0.0  # a box's own count is kept apart, because the loss cancels it


def _add_powers(moments: Reals, s: float) -> None:
    # Four chains of products, which the processor can run side by side.
    a, b, c = 1.0, s, s * s
    d, fourth = b * c, c * c
    for group in range(_TERMS // 4):
        moments[4 * group] += a
        moments[4 * group + 1] += b
        moments[4 * group + 2] += c
        moments[4 * group + 3] += d
        a, b, c, d = a * fourth, b * fourth, c * fourth, d * fourth


def _evaluate(series: Reals, u: float) -> tuple[float, float]:
    """The polynomial and its derivative, by Horner's rule on the even and odd parts."""
    square, even, odd, even_slope, odd_slope = u * u, 0.0, 0.0, 0.0, 0.0
    for step in range(_TERMS // 2):
        k = _TERMS - 2 - 2 * step
        even_slope, odd_slope = fma(even_slope, square, even), fma(odd_slope, square, odd)
        even, odd = fma(even, square, series[k]), fma(odd, square, series[k + 1])
    return even + u * odd, odd + 2.0 * (u * even_slope + square * odd_slope)


def _expand(
    series: Reals, key: float, sources: Reals, table: Ints, mask: int, slopes: Reals, reach: int
) -> None:
    """The Taylor series about box `key`."""
    fill(series, 0, _TERMS + 2, 0.0)
    series[_KEY] = key
    for row in range(2 * reach + 1):
        other = key - (row - reach)
        box = table[_find(table, mask, sources, other)] if key - other == row - reach else -1
        if box >= 0:
            if row == reach:
                series[_OWN] = sources[box, 0]
            _translate(series, sources[box], slopes[row])
    _divide_by_factorials(series)


def _translate(series: Reals, moments: Reals, slopes: Reals) -> None:
    for group in range(_TERMS // 5):
        k = 5 * group
        a, b, c, d, e = series[k], series[k + 1], series[k + 2], series[k + 3], series[k + 4]
        for j in range(_TERMS):
            moment, at = moments[j], j + k
            a, b = fma(slopes[at], moment, a), fma(slopes[at + 1], moment, b)
            c, d = fma(slopes[at + 2], moment, c), fma(slopes[at + 3], moment, d)
            e = fma(slopes[at + 4], moment, e)
        series[k], series[k + 1], series[k + 2], series[k + 3], series[k + 4] = a, b, c, d, e


def _divide_by_factorials(series: Reals) -> None:
    factorial = 1.0
    for k in range(2, _TERMS):
        factorial *= k
        series[k] /= factorial


def _direct(point: float, x: Reals, n: int, beta: float) -> tuple[float, float]:
    influence, weight = 0.0, 0.0
    for j in range(n):
        kernel = exp(-0.5 * beta * (point - x[j]) * (point - x[j]))
        influence += kernel * (point - x[j])
        weight += kernel
    return influence, weight
