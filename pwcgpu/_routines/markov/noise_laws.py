"""The states' densities where the noise is not white and Gaussian, as a table for the recursions.

A rounded sample, or one at a rail, counts with the probability of its interval (Tobin 1958). A
count is Poisson. Outliers follow Tukey's (1960) contaminated normal law, and a dropout is equally
likely in every state. Autoregressive noise makes a sample's density depend on the states before it,
as in Hamilton's (1989) switching model:

    xₜ = mₜ + Σⱼ φⱼ (xₜ₋ⱼ − mₜ₋ⱼ) − Σⱼ cⱼ (mₜ₋ⱼ₊₁ − mₜ₋ⱼ) + eₜ,   j = 1 … 4,

for the levels m. The terms in c are ours: they let a jump show late, as it does through a filter.
Kim's (1994) filter sums over the state before, and keeps the mean of the earlier levels given each
state. That is exact for one lag. Forward-backward on the table is then Kim's smoother.
"""

from ..._backends.arrays import Array
from ..._compiler.cuda import group_for
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import Flags, Reals, accumulate, exp, log, parallel_range, sqrt
from ..run_length.observation import mills_ratio
from .emissions import DENSITY, FARTHEST, FIRST_MOMENT, SECOND_MOMENT, Job

ORDER = 4
LOST = 2  # in place of a sample's side of the rails, for a dropout
# The columns of a law. The `SHARE` of the samples that are outliers get further noise of the
# deviation `WIDTH`. `INNOVATION` is the deviation of e over that of the noise, less 1, so that a
# law of zeros is white and Gaussian. The last two are the first of `ORDER` each, for φ and c.
ROUNDING, COUNTS, SHARE, WIDTH, INNOVATION, AUTOREGRESSION = range(6)
RESPONSE, COLUMNS = AUTOREGRESSION + ORDER, AUTOREGRESSION + 2 * ORDER
# The filter starts so many samples before each piece, by when it has all but forgotten its start.
PIECE, _WARM_UP = 1024, 128
_ROOT_TWO_PI = 2.5066282746310002
_NEGLIGIBLE = 1e-8  # a state's chance; below the floor on the densities, which is 10⁻⁷
_LEAST_RATE = 1e-4  # of counts; from 0, training could never raise it
# The rows of the filter's state. The last two are the first of `ORDER` each, for m and x − m.
_CHANCE, _PREDICTED, _PAST, _NOISE = 0, 1, 2, 2 + ORDER


def tabulate(job: Job, law: Array, sides: Array, most: int) -> None:
    """Fill in the job's table, which has the shape (rows, 3 · most · samples)."""
    size = job.x.shape[1]
    launch(
        _tabulate_law,
        (*job._replace(table=job.x[:1]), law, sides, PIECE),
        [job.table],
        [Buffer((2, _NOISE + ORDER, most))],
        pieces=-(-size // PIECE),
        work=size * most,
        group=group_for(most),
    )


def _tabulate_law(
    piece: int, job: Job, law: Reals, sides: Flags, length: int, table: Reals, states: Reals
) -> None:
    start, size, room = piece * length, len(job.x), len(job.levels)
    has_memory = False
    for column in range(AUTOREGRESSION, COLUMNS):
        has_memory = has_memory or law[column] != 0.0
    first, origin = max(start - _WARM_UP, 0) if has_memory else start, job.levels[0]
    for i in range(first, min(start + length, job.n) if job.k > 0 and start < job.n else 0):
        old, new, total = states[i & 1], states[1 - (i & 1)], 0.0
        remembers, side = has_memory and i > first, int(sides[i]) if len(sides) > 1 else 0
        for a in parallel_range(0, job.k if remembers else 0):
            old[_PREDICTED, a] = _predicted(law, old, a)
        for b in parallel_range(0, job.k):
            level, deviation = job.levels[b], job.deviations[b]
            prior, density, one, two = 0.0, 0.0, 0.0, 0.0
            for j in range(_PAST, _NOISE + ORDER if has_memory else 0):
                new[j, b] = 0.0
            for a in range(job.k if remembers else 1):
                chance, mean, scale = 1.0, level, deviation
                if remembers:
                    if old[_CHANCE, a] < _NEGLIGIBLE:
                        continue
                    chance = old[_CHANCE, a] * job.transitions[a * room + b]
                    mean += old[_PREDICTED, a] - law[RESPONSE] * (level - origin)
                    scale *= 1.0 + law[INNOVATION]
                own, z, square = _contaminated(job.x[i], mean, scale, job.unit, side, law)
                prior, density = prior + chance, density + chance * own
                one, two = one + chance * own * z, two + chance * own * square
                if has_memory:
                    # A sample that was not seen, or may be an outlier, is remembered as what it is
                    # expected to have been.
                    is_seen = side == 0 and law[SHARE] == 0.0
                    noise = (job.x[i] if is_seen else mean + scale * z) - level
                    weight = chance * (own + job.floor)
                    for j in range(ORDER):
                        is_earlier, lag = remembers and j > 0, max(j - 1, 0)
                        earlier = old[_PAST + lag, a] if is_earlier else level - origin
                        new[_PAST + j, b] += weight * earlier
                        new[_NOISE + j, b] += weight * (
                            old[_NOISE + lag, a] if is_earlier else noise
                        )
            new[_CHANCE, b] = density + prior * job.floor
            for j in range(_PAST, _NOISE + ORDER if has_memory else 0):
                new[j, b] /= new[_CHANCE, b]
            total = accumulate(total, new[_CHANCE, b])
            if i >= start:
                table[(3 * b + DENSITY) * size + i] = density / prior
                table[(3 * b + FIRST_MOMENT) * size + i] = one / max(density, 1e-300)
                table[(3 * b + SECOND_MOMENT) * size + i] = two / max(density, 1e-300)
        for b in parallel_range(0, job.k if has_memory else 0):
            new[_CHANCE, b] /= total


def _predicted(law: Reals, old: Reals, a: int) -> float:
    """What the samples so far add to the next one's mean, if the last was in state `a`."""
    total = 0.0
    for j in range(ORDER):
        level, onward = old[_PAST + j, a], law[RESPONSE + j + 1] if j + 1 < ORDER else 0.0
        total += law[AUTOREGRESSION + j] * old[_NOISE + j, a]
        total += (law[RESPONSE + j] - onward) * level
    return total


def _contaminated(
    value: float, mean: float, deviation: float, unit: float, side: int, law: Reals
) -> tuple[float, float, float]:
    """`_observed`, with outliers and dropouts. For training they are missing data, whose standard
    score has the moments 0 and 1."""
    if side == LOST:
        return 1.0, 0.0, 1.0
    density, z, square = _observed(value, mean, deviation, unit, side, law)
    if law[SHARE] > 0.0:
        wide = deviation * sqrt(1.0 + (law[WIDTH] / deviation) ** 2)
        stray, _, _ = _observed(value, mean, wide, unit, side, law)
        tame = (1.0 - law[SHARE]) * density
        density = tame + law[SHARE] * stray
        kept = tame / max(density, 1e-300)
        z, square = kept * z, 1.0 + kept * (square - 1.0)
    return density, z, square


def _observed(
    value: float, mean: float, deviation: float, unit: float, side: int, law: Reals
) -> tuple[float, float, float]:
    """The density, as `emissions.gaussian` scales it, and the standard score's first two moments.

    A probability is taken as a density over the rounding step, or else over the `unit`.
    """
    z, step = max(-1e100, min((value - mean) / deviation, 1e100)), law[ROUNDING]
    if law[COUNTS] > 0.0:
        return _ROOT_TWO_PI * unit * _poisson(value, max(mean, _LEAST_RATE)), z, z * z
    if side == 0 and step == 0.0:
        return unit / deviation * _bell(z), z, z * z
    low = -FARTHEST if side < 0 else min(max(z - 0.5 * step / deviation, -FARTHEST), FARTHEST)
    high = FARTHEST if side > 0 else min(max(z + 0.5 * step / deviation, -FARTHEST), FARTHEST)
    at_low, at_high = _bell(low), _bell(high)
    below, above = at_low * mills_ratio(abs(low)), at_high * mills_ratio(abs(high))
    mass = abs(below - above) if low * high > 0.0 else _ROOT_TWO_PI - below - above
    inverse, width = 1.0 / max(mass, 1e-300), step if step > 0.0 else unit
    square = 1.0 + (low * at_low - high * at_high) * inverse
    return max(mass, 0.0) * unit / width, (at_low - at_high) * inverse, square


def _bell(z: float) -> float:
    return exp(-0.5 * z * z) if abs(z) < FARTHEST else 0.0


def _poisson(count: float, rate: float) -> float:
    """log(count!) is Stirling's series for (count + 4)!, which is good to 10⁻⁶."""
    if count < 0.0:
        return 0.0
    m = count + 4.0
    series = (m + 0.5) * log(m) - m + (1.0 / 12.0 - 1.0 / (360.0 * m * m)) / m
    rising = m * (m - 1.0) * (m - 2.0) * (m - 3.0)
    return exp(count * log(rate) - rate - series) * rising / _ROOT_TWO_PI
