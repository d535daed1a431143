"""Taking a sample into every hypothesis: Kalman's update, with outliers and rails.

A sample at a rail is censored, as in Tobin's (1958) model, and counts with its chance.
"""

from ..._compiler.scalar import Reals, accumulate, any_lane, parallel_range, real, sqrt
from ..support.noise import IGNORED
from .hypotheses import (
    BEGAN,
    CHANCE,
    GOING,
    JUMP_MISFIT,
    MEAN,
    MISFIT,
    OUTLIERS,
    SLOTS,
    Slots,
    branch,
    make_room,
    of,
    pair,
    predict,
)
from .system import ABOVE, BELOW, FAINT, KICKED, SEEN, SKEW, WHITE, WIDE, WIDTH, WILD, WOBBLE

_GAUSS, _CAUCHY = 0.3989422804014327, 0.3183098861837907  # 1/√(2π) and 1/π
_LEAST_CHANCE = 1e-100
# The running factor counts a sample as three standard deviations at most, and keeps to this range.
_LOUDEST_SAMPLE, _LEAST_SCALE, _MOST_SCALE = 9.0, 1.0, 1e6


def take_in(
    value: float,
    mass: float,
    side: float,
    time: int,
    scale: float,
    model: Reals,
    size: int,
    state: Reals,
    gain: Reals,
    born: Reals,
    slots: Slots,
) -> tuple[float, float]:
    """One step of the filter. Returns the sample's density, and the next factor on the noise."""
    if time > 0:
        free = make_room(time, size, state, born, slots)
        predict(model, size, scale, state, slots)
        branch(value, time, free, model, size, state, born, slots)
    _expect(value, model, size, state, gain, slots)
    density, surprise = _weigh(mass, side, time, scale, model, state, slots)
    inverse = 1.0 / density
    for k in parallel_range(0, SLOTS):
        state[CHANCE, k] = inverse * state[CHANCE, k] + _LEAST_CHANCE
    for j in range(size):
        for k in parallel_range(0, SLOTS):
            state[MEAN + j, k] += gain[j, k] * slots.move[k]
        for i in range(j + 1):
            here = pair(i, j, size)
            for k in parallel_range(0, SLOTS):
                state[here, k] -= gain[i, k] * gain[j, k] * slots.shrink[k]
    scale *= 1.0 + model[WOBBLE] * (inverse * surprise - 1.0)
    return density, min(max(scale, _LEAST_SCALE), _MOST_SCALE)


def _bell(square: float) -> float:
    """exp(−square/2), to 10⁻⁸ within five deviations. The library's would leave the lanes."""
    u = min(square, 256.0) * (1.0 / 512.0)
    value = 1.0 - u * (1.0 - u * (0.5 - u * (1.0 / 6.0 - u * (1.0 / 24.0 - u * (1.0 / 120.0)))))
    for _ in range(8):
        value *= value
    return value if square < 256.0 else 0.0


def mills_ratio(z: float) -> float:
    """The normal tail beyond z ≥ 0 over the density there (Abramowitz and Stegun, 26.2.17)."""
    t = 1.0 / (1.0 + 0.2316419 * z)
    high = 1.781477937 + t * (t * 1.330274429 - 1.821255978)
    return t * (0.319381530 + t * (t * high - 0.356563782))


def _beyond(error: float, width: float) -> float:
    """About π times the tail of Cauchy's distribution. It is right at 0 and far out."""
    return width / (2.0 * _CAUCHY * width + abs(error))


def _expect(value: float, model: Reals, size: int, state: Reals, gain: Reals, slots: Slots) -> None:
    """Each hypothesis's error, the state's part of its variance, and their covariances."""
    for k in parallel_range(0, SLOTS):
        slots.error[k], slots.variance[k] = value, 0.0
    for i in range(size):
        for k in parallel_range(0, SLOTS):
            gain[i, k] = 0.0
        for j in range(size):
            here, other = pair(i, j, size), of(model, j, SEEN)
            for k in parallel_range(0, SLOTS):
                gain[i, k] += other * state[here, k]
        seen = of(model, i, SEEN)
        for k in parallel_range(0, SLOTS):
            slots.error[k] -= seen * state[MEAN + i, k]
            slots.variance[k] += seen * gain[i, k]


def _weigh(
    mass: float, side: float, time: int, scale: float, model: Reals, state: Reals, slots: Slots
) -> tuple[float, float]:
    """Multiply the chances by the sample's density. Returns their sum, and that of its misfit.

    It leaves in the slots' `share` the chance of an outlier, and in `error` the standard score.
    """
    loud, is_missing = scale / max(mass, IGNORED), mass <= IGNORED
    white, above, below = loud * model[WHITE], loud * model[ABOVE], loud * model[BELOW]
    width, usual, skew = sqrt(loud) * model[WIDTH], max(model[WILD], FAINT), model[SKEW]
    wide = max(model[WIDE], width)
    density, surprise, has_rail = 0.0, 0.0, any_lane(side != 0.0)
    for k in parallel_range(0, SLOTS):
        is_new, error = state[BEGAN, k] == real(time), slots.error[k]
        height = min(max(0.5 + 0.5 * state[MEAN, k], 0.0), 1.0)
        # A level that has not been seen yet may be the noisiest.
        more = max(above, below) if is_new else height * above + (1.0 - height) * below
        root = 1.0 / sqrt(max(slots.variance[k], 0.0) + white + more)
        z = error * root
        # These are the first two derivatives of the log density by the standard score.
        slope, bend, bell = z, 1.0, _GAUSS * _bell(z * z)
        tame, lean = root * bell, 1.0 + (skew if error > 0.0 else -skew)
        near, distant = width * width + error * error, wide * wide + error * error
        far = 0.5 * _CAUCHY * lean * (width * distant + wide * near) / (near * distant)
        square = z * z
        if has_rail:
            is_railed, beyond = side != 0.0, side * z
            ratio = mills_ratio(abs(z))
            chance = bell * ratio if beyond > 0.0 else 1.0 - bell * ratio
            hazard = 1.0 / ratio if beyond > 0.0 else bell / chance
            tail = 0.5 * _CAUCHY * lean * (_beyond(error, width) + _beyond(error, wide))
            tame = chance if is_railed else tame
            far = (tail if beyond > 0.0 else 1.0 - tail) if is_railed else far
            slope = side * hazard if is_railed else slope
            bend = min(max(hazard * (hazard - beyond), 0.0), 1.0) if is_railed else bend
            square = 1.0 + hazard * beyond if is_railed else square
        # Were a jump's own sample in doubt, its level would seem to be known far less well. A
        # jump at the next sample stands for that case.
        wild = FAINT if (is_new & (time > 0)) | (state[GOING, k] > 0.0) else usual
        both = (1.0 - wild) * tame + wild * far
        share = 0.0 if is_missing else (1.0 - wild) * tame / both
        taken = 0.0 if is_missing else max(share, model[KICKED])
        slots.move[k] = taken * root * slope
        slots.shrink[k] = taken * root * root * (bend - (1.0 - taken) * slope * slope)
        slots.share[k], slots.error[k] = 0.0 if is_missing else 1.0 - share, share * slope
        misfit = share * square + 1.0 - share
        state[JUMP_MISFIT, k] += misfit if is_new else 0.0
        state[MISFIT, k] += 0.0 if is_new else misfit
        state[OUTLIERS, k] += slots.share[k]
        state[CHANCE, k] *= 1.0 if is_missing else both
        density = accumulate(density, state[CHANCE, k])
        loudness = 1.0 if is_missing else min(max(square, 0.0), _LOUDEST_SAMPLE)
        surprise = accumulate(surprise, state[CHANCE, k] * loudness)
    return density, surprise
