"""The size of white noise, from the differences between samples that are not jumps."""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Reals, real, sqrt

# Differences beyond this many times the root mean square of the smaller ones are not noise.
_CLIP = 3.0
# That root mean square, for the differences of independent standard normal samples.
_CLIPPED_RMS = 1.3927
# Fewer differences than this may lie close together by chance.
_FEWEST = 16
_MOST_PASSES = 60


def noise(x: Array, n: Array) -> tuple[Array, Array]:
    """The noise's standard deviation, and the `resolution` of the samples."""
    (found,) = launch(_noise, (x, n), [Buffer(2)], [Buffer(x.shape[1])])
    return found[:, 0], found[:, 1]


def _noise(x: Reals, n: int, found: Reals, sizes: Reals) -> None:
    difference_sizes(x, n, sizes)
    noisy, quantum = resolution(x, n, sizes)
    found[0], found[1] = clipped_noise(sizes, 0, n - 1, quantum) if noisy else 0.0, quantum


def difference_sizes(x: Reals, n: int, sizes: Reals) -> None:
    for i in range(n - 1):
        sizes[i] = abs(x[i + 1] - x[i])


def resolution(x: Reals, n: int, sizes: Reals) -> tuple[bool, float]:
    """Whether there is noise at all, and the step to which noisy samples were rounded, or 0.

    Equal neighbours come from clean plateaus, from rounding, or from a stuck stretch of a noisy
    row. Rounded noise flickers by the least step, and other noise changes at every sample.
    """
    least, ties = INF, 0
    for i in range(n - 1):
        least = min(least, sizes[i] if sizes[i] > 0.0 else INF)
        ties += int(sizes[i] == 0.0)
    if ties == 0:
        return n > 1, 0.0
    small, flickers, turns, restless, low, high = 0, 0, 0, 0, x[0], x[0]
    for i in range(n - 1):
        low, high = min(low, x[i + 1]), max(high, x[i + 1])
        is_small = (sizes[i] > 0.0) & (sizes[i] < 1.5 * least)
        small += int(is_small)
        if i > 0:
            flickers += int(is_small & (abs(x[i + 1] - x[i - 1]) < 0.5 * least))
            turns += int((x[i] > max(x[i - 1], x[i + 1])) | (x[i] < min(x[i - 1], x[i + 1])))
        restless += int(min(sizes[i], min(sizes[max(i - 1, 0)], sizes[min(i + 1, n - 2)])) > 0.0)
    busy = 2 * restless > n - 1 - ties or 5 * ties < n - 1
    # Noise of about one step has many ties, yet a third of its samples are peaks or troughs.
    jagged = turns > 3 and 5 * turns > n
    # Half of the changes of independent rounded noise are flickers, and fewer if it is correlated.
    # A row of only two values is more likely a clean record of two states.
    share = 0.4 if high - low < 1.5 * least else 0.25
    flickering = flickers > 1 and real(flickers) > share * real(small)
    rounded = flickering or ((busy or jagged) and small > 1 and 2 * small > ties)
    return busy or rounded, least if rounded else 0.0


def clipped_noise(sizes: Reals, start: int, stop: int, quantum: float) -> float:
    """The noise behind some absolute differences, of which up to 3 in 4 may be jumps.

    A limit is lowered into the smallest of them, then raised until it is `_CLIP` times the root
    mean square of those below it. Zeros count only if the samples were rounded.
    """
    above = -1.0 if quantum > 0.0 else 0.0
    count, mean, rms = _moments(sizes, start, stop, above, INF)
    fewest = max(count // 4, min(_FEWEST, (2 * count + 2) // 3))
    for _ in range(_MOST_PASSES):
        fewer, lower_mean, lower_rms = _moments(sizes, start, stop, above, 1.001 * mean)
        if fewer < fewest or fewer == count:
            break
        count, mean, rms = fewer, lower_mean, lower_rms
    for _ in range(_MOST_PASSES):
        limit = max(1.001 * _CLIP * rms, 2.5 * quantum)
        more, mean, higher_rms = _moments(sizes, start, stop, above, limit)
        if more <= count:
            break
        settled = 100 * (more - count) < count
        count, rms = more, higher_rms
        if settled:
            break
    return rms / _CLIPPED_RMS


def _moments(
    sizes: Reals, start: int, stop: int, above: float, limit: float
) -> tuple[int, float, float]:
    """The number, mean and root mean square of the sizes between `above` and `limit`."""
    count, total, squares = 0, 0.0, 0.0
    for i in range(start, stop):
        inside = (sizes[i] > above) & (sizes[i] <= limit)
        size = sizes[i] * real(inside)
        count += int(inside)
        total += size
        squares += size * size
    return count, total / real(max(count, 1)), sqrt(squares / real(max(count, 1)))
