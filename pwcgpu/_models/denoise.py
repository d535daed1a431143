"""A jump penalty fit whose price, weights and outliers are chosen from the row itself."""

from .._backends.arrays import Array
from .._compiler.launch import launch
from .._compiler.native import Buffer
from .._compiler.scalar import INF, Ints, Reals, log, real, sqrt
from .._routines.jumps.runs import join_runs, scratch, summarise
from .._routines.support.common import central, fill, jump_count, pad, weighted_mean
from .._routines.support.noise import difference_sizes, noise
from .evidence import independent_stride
from .ladder import choose_price
from .spikes import drop_spikes, measure_spikes, outlier_limit, review_spikes
from .stretches import weigh_stretches

SETTINGS = ("noise", "correlation", "gamma", "outlier_height", "local_noise")
_NOISE, _CORRELATION, _GAMMA, _OUTLIER_HEIGHT, _LOCAL_NOISE, _ENERGY = range(6)
# Rows of `work` and `marks`, after those that `choose_price` uses.
_Y, _W, _SIZES, _HEIGHTS, _KEPT, _KEPT_W = range(7, 13)
_COUNTING, _PLACES, _STOPS = range(4, 7)

_LOWEST_SPIKE = 4.0
# Noise below this share of the row's extent counts as none: sums of squares would overflow.
_FINEST = 1e-60


def denoise(x: Array, n: Array, given: Array) -> tuple[Array, Array, Array, Array]:
    """The fit, each sample's weight, the `SETTINGS` used, and the energy.

    `given` has a column for each setting, negative where it is to be chosen. The last fit
    depends on the row and the settings alone, so giving what was chosen repeats it.
    """
    size = x.shape[1]
    outputs = [Buffer(size), Buffer(size), Buffer(len(SETTINGS) + 1)]
    inputs = (x, n, *noise(x, n), given)
    work = scratch(max(size, 8), 13, 7)  # a row must hold one of the ladder's records
    m, used, found = launch(_denoise, inputs, outputs, work, work=20 * size)
    return m, used, found[:, :_ENERGY], found[:, _ENERGY]


def _denoise(
    x: Reals,
    n: int,
    white: float,
    quantum: float,
    given: Reals,
    m: Reals,
    used: Reals,
    found: Reals,
    work: Reals,
    marks: Ints,
    candidates: Reals,
) -> None:
    unit, noisy = _standardise(x, n, max(white, quantum / sqrt(12.0)), given[_NOISE], work, marks)
    found[_NOISE], found[_CORRELATION], found[_GAMMA] = 0.0, 0.0, 1.5 * log(real(n + 1))
    found[_OUTLIER_HEIGHT], found[_LOCAL_NOISE] = 0.0, 0.0
    if noisy and given[_LOCAL_NOISE] != 0.0:
        difference_sizes(work[_Y], n, work[_SIZES])
        uneven = weigh_stretches(
            work[_SIZES], n, quantum / unit, work[_W], work[_KEPT], work[_KEPT_W],
            marks[_COUNTING], marks[_STOPS], work, marks, candidates,
        )  # fmt: skip
        found[_LOCAL_NOISE] = real(uneven)
    height = given[_OUTLIER_HEIGHT]
    if height > 0.0 or (noisy and height < 0.0):
        least = min(height, _LOWEST_SPIKE) if height > 0.0 else _LOWEST_SPIKE
        measure_spikes(work[_Y], work[_W], n, least, work[_HEIGHTS])
    if noisy and min(min(given[_NOISE], given[_CORRELATION]), min(given[_GAMMA], height)) < 0.0:
        _choose(n, unit, quantum > white, found, work, marks, candidates)
    for k in range(_ENERGY):
        found[k] = given[k] if given[k] >= 0.0 else found[k]

    sigma = min(found[_NOISE] / unit, 1.0 / _FINEST)
    variance = sigma * sigma * (1.0 + found[_CORRELATION]) / (1.0 - found[_CORRELATION])
    price = min(found[_GAMMA] * variance, 1e200)
    count = _segment(n, price, found[_OUTLIER_HEIGHT], work, marks, candidates)
    misfit = _write_levels(x, n, count, unit, work, marks, m, used)
    found[_ENERGY] = found[_GAMMA] * jump_count(m, n) + (misfit / variance if price > 0.0 else 0.0)


def _standardise(
    x: Reals, n: int, white: float, given_noise: float, work: Reals, marks: Ints
) -> tuple[float, bool]:
    """Put the row in units of its white noise; returns the unit, and whether there is noise."""
    origin, extent = central(x, n), 0.0
    for i in range(n):
        extent = max(extent, abs(x[i] - origin))
    noisy = white > _FINEST * extent
    unit = white if noisy else max(max(given_noise, _FINEST * extent), 1e-300)
    for i in range(n):
        work[_Y, i], marks[_COUNTING, i] = (x[i] - origin) / unit, i + 1
        work[_W, i], work[_KEPT_W, i], work[_HEIGHTS, i] = 1.0, 1.0, 0.0
    return unit, noisy


def _keep(n: int, limit: float, work: Reals, marks: Ints) -> int:
    return drop_spikes(
        work[_Y], work[_W], n, work[_HEIGHTS], limit, work[_KEPT], work[_KEPT_W], marks[_PLACES]
    )


def _choose(
    n: int, unit: float, coarse: bool, found: Reals, work: Reals, marks: Ints, candidates: Reals
) -> None:
    """Choose the price with all spikes set aside, then judge the spikes by that fit."""
    size, stops = _keep(n, 0.0, work, marks), marks[_STOPS]
    stride = independent_stride(work[_KEPT], work[_KEPT_W], size)
    price, variance, rho, count = choose_price(
        work[_KEPT], work[_KEPT_W], size, stride, coarse, marks[_COUNTING], stops,
        work, marks, candidates,
    )  # fmt: skip
    found[_NOISE], found[_CORRELATION] = unit * sqrt(variance), rho
    found[_GAMMA] = price * (1.0 - rho) / (variance * (1.0 + rho))
    means, masses = work[0], work[1]
    summarise(work[_KEPT], work[_KEPT_W], stops, count, means, masses)
    found[_OUTLIER_HEIGHT] = outlier_limit(
        work[_HEIGHTS], n, _LOWEST_SPIKE, marks[_PLACES], means, masses, stops, count
    )


def _segment(
    n: int, price: float, height: float, work: Reals, marks: Ints, candidates: Reals
) -> int:
    """Segment the samples that are not outliers, and again if the fit changes which those are."""
    kept, kept_w, stops, count = work[_KEPT], work[_KEPT_W], marks[_STOPS], 0
    for attempt in range(2):
        size = _keep(n, height if height > 0.0 else INF, work, marks)
        if price == 0.0:
            for i in range(size):
                stops[i] = i + 1
            return size
        count = join_runs(
            kept, kept_w, marks[_COUNTING], size, price, stops, work, marks, candidates
        )
        if size == n or attempt == 1:
            break
        means, masses, places = work[0], work[1], marks[_PLACES]
        summarise(kept, kept_w, stops, count, means, masses)
        if not review_spikes(work[_HEIGHTS], n, height, places, means, masses, stops, count):
            break
    return count


def _write_levels(
    x: Reals, n: int, count: int, unit: float, work: Reals, marks: Ints, m: Reals, used: Reals
) -> float:
    """Give each segment the mean of its kept samples; returns the weighted misfit."""
    places, stops, w = marks[_PLACES], marks[_STOPS], work[_W]
    fill(used, 0, len(used), 0.0)
    for k in range(stops[count - 1]):
        used[places[k]] = 1.0
    start, first, misfit = 0, places[0], 0.0
    for k in range(count):
        stop = places[stops[k]] if k < count - 1 else n
        level = weighted_mean(x, used, first, stop)
        for i in range(start, stop):
            residual = used[i] * (x[i] - level) / unit
            m[i], used[i] = level, used[i] * w[i]
            misfit += 0.5 * w[i] * residual * residual
        start, first = stop, stop
    pad(m, n)
    return misfit
