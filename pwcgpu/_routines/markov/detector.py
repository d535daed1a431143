"""What a row's repeated values show of the detector: rounding, counting, rails, or no noise."""

from typing import NamedTuple

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Reals, accumulate, parallel_range, peak, real, rint, trough

OUTLIER_DENSITY = 1e-7  # per σ of the noise: a Gaussian's density at 5.5 σ
NO_OUTLIERS = 1e-100
# So many neighbours are equal if the noise is 1.4 rounding steps. With more noise, a density is as
# good as the probability of a step.
_COARSE = 0.2
_MOST_COUNTS = 50.0  # at a higher mean, Poisson's law is within 0.002 nats a sample of a Gaussian
_AT_RAIL = 3.0  # so many equal samples at an end of the range are no chance
_VOID = 3.0  # noises; a tail of the noise would have left samples in a gap so wide


class Detector(NamedTuple):
    """By row."""

    floor: Array  # the density of outliers. Without noise, every sample is meant.
    narrowest: Array  # the least deviation of a state
    quantum: Array  # the least change between neighbours
    rounding: Array  # that, if the samples were rounded coarsely, or else 0
    counts: Array  # 1 if they may be counts
    low: Array  # the rails, or infinity
    high: Array
    is_plain: Array  # 1 for none of these


def read_detector(x: Array, n: Array, sigma: Array) -> Detector:
    """`sigma` is the white noise."""
    outputs = [Buffer(1)] * len(Detector._fields)
    found = launch(_read_detector, (x, n, sigma), outputs, pieces=1, work=x.shape[1] / 8, group=32)
    return Detector(*(each[:, 0] for each in found))


def _read_detector(
    whole: int,
    x: Reals,
    n: int,
    sigma: float,
    floor: Reals,
    narrowest: Reals,
    quantum: Reals,
    rounding: Reals,
    counts: Reals,
    low: Reals,
    high: Reals,
    is_plain: Reals,
) -> None:
    least, repeats, lowest, highest, total = INF, 0.0, x[0], x[0], 0.0
    for i in parallel_range(1, n):
        change = abs(x[i] - x[i - 1])
        least = trough(least, change if change > 0.0 else INF)
        repeats = accumulate(repeats, 0.0 if change > 0.0 else 1.0)
        lowest, highest = trough(lowest, x[i]), peak(highest, x[i])
        total = accumulate(total, x[i])
    is_clean, off_grid, at_ends = 2.0 * repeats >= real(n) and sigma < 0.01 * least, 0.0, 0.0
    for i in parallel_range(0, n):
        at_ends = accumulate(at_ends, real(x[i] == lowest) + real(x[i] == highest))
    for i in parallel_range(0, n if repeats > 0.0 and not is_clean else 0):
        steps = (x[i] - lowest) / least
        off_grid = peak(off_grid, abs(steps - rint(steps)))
    # A row of only two values is more likely a record of two states than of rounded noise.
    has_ties = repeats > 0.0 or at_ends > _AT_RAIL
    is_suspect = has_ties and not is_clean and highest - lowest > 1.5 * least
    is_rounded = is_suspect and repeats > 0.0 and off_grid < 0.1
    are_whole = is_rounded and least == 1.0 and lowest >= 0.0 and lowest == rint(lowest)
    are_counts = are_whole and total < _MOST_COUNTS * real(n)
    suspects = n if is_suspect else 0
    void = _VOID * max(sigma, least)
    is_low, is_high = _is_rail(x, suspects, lowest, void), _is_rail(x, suspects, highest, void)
    # A rail also takes half of a rounding step, however fine.
    is_coarse = is_rounded and (is_low or is_high or repeats > _COARSE * real(n))

    floor[0], quantum[0] = NO_OUTLIERS if is_clean else OUTLIER_DENSITY, least
    # Below 0.4 of the rounding step, a state on one value would claim a probability above 1.
    narrowest[0] = max(0.05 * sigma, min(0.4 * least, sigma))
    rounding[0], counts[0] = least if is_coarse else 0.0, 1.0 if are_counts else 0.0
    low[0], high[0] = lowest if is_low else -INF, highest if is_high else INF
    is_plain[0] = 0.0 if is_coarse or are_counts or is_low or is_high else 1.0


def _is_rail(x: Reals, n: int, end: float, void: float) -> bool:
    """Whether the extreme value is common: clearly more so than the next, or far from that."""
    gap, at_end, at_next = INF, 0.0, 0.0
    for i in parallel_range(0, n):
        gap = trough(gap, abs(x[i] - end) if x[i] != end else INF)
    for i in parallel_range(0, n):
        at_end = accumulate(at_end, 1.0 if x[i] == end else 0.0)
        at_next = accumulate(at_next, 1.0 if abs(x[i] - end) == gap else 0.0)
    at_next = 0.0 if gap > void else at_next
    excess = at_end - at_next
    return excess >= _AT_RAIL and excess * excess > _AT_RAIL * _AT_RAIL * at_next
