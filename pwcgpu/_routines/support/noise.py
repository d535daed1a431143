"""A robust estimate of white noise: the σ-clipped root mean square of first differences."""

from typing import NamedTuple

from ..._backends.arrays import Array, namespace
from ..._compiler.cuda import group_for
from ..._compiler.launch import launch
from ..._compiler.native import Buffer, run_native
from ..._compiler.scalar import INF, Reals, accumulate, parallel_range, peak, real, sqrt, trough
from ..._compiler.scratch import Scratch

# Differences beyond this many times the root mean square of the smaller ones are clipped.
_CLIP = 3.0
# The clipped root mean square of the differences of independent standard normal samples.
_CLIPPED_RMS = 1.3927
# The estimate rests on at least this many differences, since fewer may all be small by chance.
_FEWEST = 16
_MOST_PASSES = 60
# A longer row is measured in pieces of this many samples, and the last takes what is left over.
_PIECE = 2048
_NOISE, _QUANTUM, _CHANGES, _LARGEST, _HALVES, _WHOLES, _LIMIT, _COLUMNS = range(8)

IGNORED = 1e-9
"""The weight of a sample that has been set aside, where the others' is about 1."""


class Differences(NamedTuple):
    """Statistics of each row's first differences."""

    noise: Array  # its standard deviation at a weight of 1, or 0
    quantum: Array  # the step to which noisy samples were rounded, or 0
    largest: Array
    growth: Array  # mean square at lag 2 over that at lag 1: 1 in white noise, 4 if smooth
    changes: Array  # how many are not 0


class _Work(Scratch):
    x: Reals
    sizes: Reals


def noise(x: Array, n: Array) -> tuple[Array, Array]:
    """The noise's standard deviation, and the `resolution` of the samples."""

    def native(x: Array, n: Array) -> tuple[Array, Array]:
        return differences(x, n)[:2]

    found, quantum = run_native(native, (x, n), [Buffer(()), Buffer(())])
    return found, quantum


def noise_and_sources(x: Array, n: Array) -> tuple[Array, ...]:
    """`noise`, and the two median pieces that it averages, which its derivative needs.

    For those it returns, each of shape (rows, 2): the first difference used, the end, the clipping
    limit, and the piece's noise.
    """

    def native(x: Array, n: Array) -> tuple[Array, ...]:
        xp, found = namespace(x), _measure(x, n, None, None)
        whole = found[:, 0] if found.shape[1] == 1 else _combine(found)
        pieces = xp.stack(_median_pieces(found), axis=1)
        own, is_last = found[xp.arange(len(x))[:, None], pieces], pieces + 2 > n[:, None] // _PIECE
        ends = xp.where(is_last, n[:, None] - 1, (pieces + 1) * _PIECE)
        sources = pieces * _PIECE, ends, own[:, :, _LIMIT], own[:, :, _NOISE]
        return whole[:, _NOISE], whole[:, _QUANTUM], *sources

    outputs = [Buffer(()), Buffer(()), Buffer(2, int), Buffer(2, int), Buffer(2), Buffer(2)]
    return run_native(native, (x, n), outputs)


def differences(
    x: Array, n: Array, weights: Array | None = None, baseline: Array | None = None
) -> Differences:
    """Measure NumPy or CuPy rows. A long row gets the median over its pieces."""
    found = _measure(x, n, weights, baseline)
    found = found[:, 0] if found.shape[1] == 1 else _combine(found)
    growth = found[:, _WHOLES] / namespace(x).maximum(found[:, _HALVES], 1e-30)
    sizes = found[:, _NOISE], found[:, _QUANTUM], found[:, _LARGEST]
    return Differences(*sizes, growth, found[:, _CHANGES])


def _measure(x: Array, n: Array, weights: Array | None, baseline: Array | None) -> Array:
    xp, size = namespace(x), x.shape[1]
    pieces, one = max(size // _PIECE, 1), xp.ones((1, 1), dtype=x.dtype)
    inputs = (x, n, one if weights is None else weights, one if baseline is None else baseline)
    work = _Work(min(size, 2 * _PIECE))
    outputs = [Buffer((pieces, _COLUMNS))]
    return launch(_noise, inputs, outputs, [work], pieces=pieces, group=group_for(size // 8))[0]


def _median_pieces(found: Array) -> list[Array]:
    xp, noisy = namespace(found), found[:, :, _NOISE] > 0
    order = xp.argsort(xp.where(noisy, found[:, :, _NOISE], xp.inf), axis=1, stable=True)
    count, row = xp.sum(noisy, axis=1), xp.arange(len(found))
    return [order[row, k // 2] for k in (xp.maximum(count - 1, 0), count)]


def _combine(found: Array) -> Array:
    xp, noisy, changes = namespace(found), found[:, :, _NOISE] > 0, found[:, :, _CHANGES]
    row = xp.arange(len(found))
    low, high = (found[row, piece] for piece in _median_pieces(found))
    # A row counts as noisy only if most of its changes lie in noisy pieces.
    mostly = 2 * xp.sum(changes * noisy, axis=1) > xp.sum(changes, axis=1)
    whole = xp.cumulative_sum(found, axis=1)[:, -1]
    whole[:, _NOISE] = mostly * (0.5 * low[:, _NOISE] + 0.5 * high[:, _NOISE])
    whole[:, _QUANTUM] = mostly * low[:, _QUANTUM]
    whole[:, _LARGEST] = xp.max(found[:, :, _LARGEST], axis=1)
    return whole


def _noise(
    piece: int, x: Reals, n: int, w: Reals, baseline: Reals, found: Reals, work: _Work
) -> None:
    start, pieces, sizes, own = piece * _PIECE, max(n // _PIECE, 1), work.sizes, work.x
    length = _PIECE + 1 if piece < pieces - 1 else (n - start if piece < pieces else 0)
    for i in parallel_range(0, length):
        own[i] = x[start + i]
    largest, ties = 0.0, 0
    for i in parallel_range(0, length - 1):
        size = abs(own[i + 1] - own[i])
        sizes[i] = size
        largest, ties = peak(largest, size), accumulate(ties, int(size == 0.0))
    noisy, quantum = length > 1, 0.0
    if ties > 0:
        least = INF
        for i in parallel_range(0, length - 1):
            least = trough(least, sizes[i] if sizes[i] > 0.0 else INF)
        noisy, quantum = resolution(own, length, sizes, least, ties)
    if len(baseline) > 1:
        for i in parallel_range(0, length):
            own[i] -= baseline[start + i]
        for i in parallel_range(0, length - 1):  # equal samples keep a difference of 0
            sizes[i] = abs(own[i + 1] - own[i]) if sizes[i] > 0.0 else 0.0
    if len(w) > 1:
        for i in parallel_range(0, length - 1):
            left, right = w[start + i], w[start + i + 1]
            scaled = sizes[i] * sqrt(2.0 * left * right / (left + right))
            sizes[i] = scaled if min(left, right) > IGNORED else -INF
    white, limit = 0.0, 0.0
    if noisy:
        white, limit = _clipped_noise(sizes, length - 1, quantum)
    halves, wholes = _growth(own, sizes, length, max(white, 0.3 * quantum))
    row = found[piece]
    row[_NOISE], row[_QUANTUM], row[_CHANGES] = white, quantum, real(max(length - 1 - ties, 0))
    row[_LARGEST], row[_HALVES], row[_WHOLES], row[_LIMIT] = largest, halves, wholes, limit


def _growth(x: Reals, sizes: Reals, n: int, white: float) -> tuple[float, float]:
    """The sums of squared differences at lags 1 and 2, leaving out jumps."""
    halves, wholes, limit = 0.0, 0.0, 1.001 * _CLIP * sqrt(2.0) * white
    scale = 1.0 / white if white > 0.0 else 0.0
    for i in parallel_range(0, n - 2):
        share = scale if max(abs(sizes[i]), abs(sizes[i + 1])) < limit else 0.0
        left, right = share * (x[i + 1] - x[i]), share * (x[i + 2] - x[i + 1])
        halves = accumulate(halves, 0.5 * (left * left + right * right))
        wholes = accumulate(wholes, (left + right) * (left + right))
    return halves, wholes


def resolution(x: Reals, n: int, sizes: Reals, least: float, ties: int) -> tuple[bool, float]:
    """Whether the piece is noisy, and its quantisation step, or 0.

    Equal neighbours come from clean plateaus, from quantisation, or from a stuck stretch of a noisy
    row. Quantised noise flickers by the smallest step; other noise changes at every sample.
    """
    small, flickers, turns, restless, low, high = 0, 0, 0, 0, x[0], x[0]
    spikes, height, rising, falling = 0, 0.0, 0, 0
    for i in range(n - 1):
        low, high = min(low, x[i + 1]), max(high, x[i + 1])
        is_small = (sizes[i] > 0.0) & (sizes[i] < 1.5 * least)
        small += int(is_small)
        if i > 0:
            flickers += int(is_small & (abs(x[i + 1] - x[i - 1]) < 0.5 * least))
            turns += int((x[i] > max(x[i - 1], x[i + 1])) | (x[i] < min(x[i - 1], x[i + 1])))
            rising += int((x[i - 1] < x[i]) & (x[i] < x[i + 1]))
            falling += int((x[i - 1] > x[i]) & (x[i] > x[i + 1]))
            if x[i + 1] == x[i - 1] and sizes[i] > 0.0:
                spikes, height = spikes + int(abs(sizes[i] - height) > 0.5 * least), sizes[i]
        restless += int(min(sizes[i], min(sizes[max(i - 1, 0)], sizes[min(i + 1, n - 2)])) > 0.0)
    busy = 2 * restless > n - 1 - ties or 5 * ties < n - 1
    # Many spikes of varied heights on a flat floor, as in rainfall, count as noise.
    busy = busy or (spikes > _FEWEST and 12 * spikes > n and 5 * spikes > n - 1 - ties)
    # Low-pass noise has long monotone runs, whereas a clean row's jumps reverse just as often.
    glides = min(rising, falling)
    busy = busy or (glides > _FEWEST and glides > turns and 64 * glides > n)
    # Noise of about one quantum has many ties, but a third of its samples are local extremes.
    jagged = turns > 3 and 5 * turns > n
    # A flicker is a smallest step that is undone at once. Half of the changes of white quantised
    # noise are flickers. A row of only two values needs more, as it may be a clean two-state
    # record.
    share = 0.4 if high - low < 1.5 * least else 0.25
    flickering = flickers > 1 and real(flickers) > share * real(small)
    flickering = flickering or (2 * small > n - 1 - ties and _is_slow(x, n, least, flickers))
    rounded = flickering or ((busy or jagged) and small > 1 and 2 * small > ties)
    return busy or rounded, least if rounded else 0.0


def _is_slow(x: Reals, n: int, least: float, flickers: int) -> bool:
    """Whether the least steps, which are most of the changes, are slow noise.

    They then go both ways. The larger changes come in runs, as after a low-pass filter; or they
    dwarf the least ones, which are brief. A clean count of open channels has neither.
    """
    up, down, large, sliding, largest = 0, 0, 0, 0, 0.0
    for i in range(1, n - 2):
        change = x[i + 1] - x[i]
        is_large = abs(change) >= 1.5 * least
        goes_on = max(change * (x[i] - x[i - 1]), change * (x[i + 2] - x[i + 1])) > 0.0
        up += int((change > 0.0) & (change < 1.5 * least))
        down += int((change < 0.0) & (change > -1.5 * least))
        large, sliding = large + int(is_large), sliding + int(is_large & goes_on)
        largest = max(largest, abs(change))
    is_filtered = sliding > 3 and 4 * sliding > 3 * large
    is_dwarfed = largest > 3.5 * least and (flickers > 1 or 20 * (up + down) > n)
    return 2 * min(up, down) > _FEWEST and (is_filtered or is_dwarfed)


def _clipped_noise(sizes: Reals, n: int, quantum: float) -> tuple[float, float]:
    """The noise, and its clipping limit, from |differences| of which up to 3 in 4 are jumps.

    The limit is first lowered until only the smallest differences are below it. It is then raised
    until it is `_CLIP` times their root mean square. Zeros count only if the samples are quantised.
    """
    above = -1.0 if quantum > 0.0 else 0.0
    count, mean, rms = _moments(sizes, n, above, INF)
    fewest, used = max(count // 4, min(_FEWEST, (2 * count + 2) // 3)), INF
    for _ in range(_MOST_PASSES):
        fewer, lower_mean, lower_rms = _moments(sizes, n, above, 1.001 * mean)
        if fewer < fewest or fewer == count:
            break
        count, used, mean, rms = fewer, 1.001 * mean, lower_mean, lower_rms
    for _ in range(_MOST_PASSES):
        limit = max(1.001 * _CLIP * rms, 2.5 * quantum)
        more, mean, higher_rms = _moments(sizes, n, above, limit)
        if more <= count:
            break
        settled = 100 * (more - count) < count
        count, rms, used = more, higher_rms, limit
        if settled:
            break
    return rms / _CLIPPED_RMS, used


def _moments(sizes: Reals, n: int, above: float, limit: float) -> tuple[int, float, float]:
    """The number, mean and root mean square of the sizes between `above` and `limit`."""
    count, total, squares = 0, 0.0, 0.0
    for i in parallel_range(0, n):
        inside = (sizes[i] > above) & (sizes[i] <= limit)
        size = sizes[i] if inside else 0.0
        count = accumulate(count, int(inside))
        total, squares = accumulate(total, size), accumulate(squares, size * size)
    return count, total / real(max(count, 1)), sqrt(squares / real(max(count, 1)))
