"""A jump penalty fit whose price, weights and outliers are chosen from the row itself."""

from .._backends.arrays import Array
from .._backends.launch import launch
from .._backends.native import Buffer
from .._backends.scalar import INF, Ints, Reals, log, real, sqrt
from .common import central, fill, jump_count, pad, weighted_mean
from .evidence import independent_stride
from .jump_penalty import scratch
from .ladder import choose_price
from .noise import difference_sizes, white_noise
from .runs import join_runs, summarise
from .spikes import drop_spikes, measure_spikes, outlier_limit, review_spikes
from .stretches import weigh_stretches

SETTINGS = ("noise", "correlation", "gamma", "outlier_height", "local_noise")
_NOISE, _CORRELATION, _GAMMA, _OUTLIER_HEIGHT, _LOCAL_NOISE = range(5)
# The rows of the scratch arrays.
_Y, _W, _SIZES, _HEIGHTS, _KEPT, _KEPT_W, _ONES = range(7)
_COUNTING, _PLACES, _STOPS, _ATOM_STOPS = range(4)

_LOWEST_SPIKE = 4.0
# Noise below this share of the largest distance from the centre would overflow sums of squares.
_FINEST = 1e-60


def denoise(x: Array, n: Array, given: Array) -> tuple[Array, Array, Array, Array]:
    """The fit, each sample's weight, the `SETTINGS` used, and the energy.

    `given` has a column for each setting, negative where it is to be chosen.
    """
    size = x.shape[1]
    outputs = [Buffer(size), Buffer(size), Buffer(len(SETTINGS)), Buffer(1)]
    work = [Buffer((7, size)), Buffer((4, size), int), Buffer((4, size)), Buffer((2, size))]
    work += [Buffer((3, size + 1), int), *scratch(size)[2:]]
    m, used, settings, energy = launch(_denoise, (x, n, given), outputs, work, work=20 * size)
    return m, used, settings, energy[:, 0]


def _denoise(
    x: Reals,
    n: int,
    given: Reals,
    m: Reals,
    used: Reals,
    settings: Reals,
    energy: Reals,
    work: Reals,
    marks: Ints,
    runs: Reals,
    pooled: Reals,
    indices: Ints,
    best: Reals,
    candidates: Reals,
    tails: Reals,
) -> None:
    y, w, sizes, heights = work[_Y], work[_W], work[_SIZES], work[_HEIGHTS]
    kept, kept_w, ones = work[_KEPT], work[_KEPT_W], work[_ONES]
    counting, places, stops = marks[_COUNTING], marks[_PLACES], marks[_STOPS]
    white, quantum = white_noise(x, n, sizes)
    white = max(white, quantum / sqrt(12.0))
    origin, extent = central(x, n), 0.0
    for i in range(n):
        extent = max(extent, abs(x[i] - origin))
    noisy = white > _FINEST * extent
    unit = white if noisy else max(max(given[_NOISE], _FINEST * extent), 1e-300)
    for i in range(n):
        y[i], ones[i], counting[i] = (x[i] - origin) / unit, 1.0, i + 1
        w[i], heights[i] = 1.0, 0.0
    quantum /= unit

    uneven = False
    if noisy and given[_LOCAL_NOISE] != 0.0:
        difference_sizes(y, n, 1, sizes)
        uneven = weigh_stretches(
            sizes, n, quantum, w, kept, ones, counting, stops,
            pooled, indices, best, candidates, tails,
        )  # fmt: skip
    least = given[_OUTLIER_HEIGHT] if given[_OUTLIER_HEIGHT] >= 0.0 else _LOWEST_SPIKE
    least = min(least, _LOWEST_SPIKE)
    if least > 0.0 and (noisy or given[_OUTLIER_HEIGHT] > 0.0):
        measure_spikes(y, w, n, least, heights)

    variance, rho, gamma, limit = 0.0, 0.0, 1.5 * log(real(n + 1)), 0.0
    if noisy and min(min(given[0], given[1]), min(given[2], given[3])) < 0.0:
        size = drop_spikes(y, w, n, heights, 0.0, kept, kept_w, places)
        stride = independent_stride(kept, size, quantum, sizes)
        price, variance, rho, count = choose_price(
            kept, kept_w, size, stride, counting, stops, marks[_ATOM_STOPS], runs,
            pooled, indices, best, candidates, tails,
        )  # fmt: skip
        gamma = price * (1.0 - rho) / (variance * (1.0 + rho))
        limit = outlier_limit(heights, n, least, places, runs[0], runs[1], stops, count)
    settings[_NOISE], settings[_CORRELATION], settings[_GAMMA] = unit * sqrt(variance), rho, gamma
    settings[_OUTLIER_HEIGHT], settings[_LOCAL_NOISE] = limit, real(uneven)
    for k in range(len(settings)):
        settings[k] = given[k] if given[k] >= 0.0 else settings[k]

    rho, limit = settings[_CORRELATION], settings[_OUTLIER_HEIGHT]
    sigma = min(settings[_NOISE] / unit, 1.0 / _FINEST)
    variance = sigma * sigma * (1.0 + rho) / (1.0 - rho)
    count, price = 0, min(settings[_GAMMA] * variance, 1e200)
    for attempt in range(2):
        size = drop_spikes(y, w, n, heights, limit if limit > 0.0 else INF, kept, kept_w, places)
        if price == 0.0:
            count = size
            for i in range(size):
                stops[i] = i + 1
            break
        count = join_runs(
            kept, kept_w, counting, size, price, stops, pooled, indices, best, candidates, tails
        )
        if size == n or attempt == 1:
            break
        summarise(kept, kept_w, stops, count, runs[0], runs[1])
        if not review_spikes(heights, n, limit, places, runs[0], runs[1], stops, count):
            break
    misfit = _write_levels(x, n, count, unit, work, marks, m, used)
    energy[0] = settings[_GAMMA] * jump_count(m, n) + (misfit / variance if price > 0.0 else 0.0)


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
            m[i] = level
            misfit += 0.5 * w[i] * residual * residual
        start, first = stop, stop
    for i in range(n):
        used[i] *= w[i]
    pad(m, n)
    return misfit
