"""How well a segmentation explains a row: its description length, in nats.

Signals here are in units of the row's white noise, and weights are 1 / the local variance.
"""

from .._compiler.scalar import Ints, Reals, exp, log, real, sqrt
from .._routines.jumps.runs import summarise
from .._routines.support.common import fill

# No fit is credited with less variance than this: the differences have shown that it is there.
_LEAST_VARIANCE = 0.8
_MOST_CORRELATION = 0.999
_LONGEST_STRIDE = 16
# At twice the lag, squared differences grow by 1 in white noise and by 2 or more after a filter.
_SMOOTH = 1.66
# The largest squared difference that is taken for white noise.
_NOISE_AT_MOST = 20.0
# A term of drift costs this times log N: nearly a jump, so that it cannot displace a weak one.
_DRIFT_PRICE = 1.2
# A jump fits almost as well in about two places, so it need not be stated exactly.
_SLACK = 0.6
# In a row that returns to its levels, the share of jumps that do, and the cost of saying so.
_RETURN, _RETURN_PRICE = 0.8, 2.0
# Sums over the segments: the squared misfit; what one slope explains of it, and its leverage; what
# parabolas explain, and their terms; mean squared differences at a lag of 1 and of the stride.
_MISFIT, _SLOPED, _LEVER, _CURVED, _TERMS, _NEAR, _ROUGH, _SUMS = range(8)


def independent_stride(y: Reals, w: Reals, n: int) -> int:
    """The spacing at which samples are compared: 1, or more if a filter has smoothed the row.

    It doubles while differences grow with the lag, judged only where neither half holds a jump.
    """
    stride, limit = 1, _NOISE_AT_MOST
    while stride < _LONGEST_STRIDE and n >= 100 * stride:
        halves, wholes = 0.0, 0.0
        for i in range(stride, n - stride):
            left, right = y[i] - y[i - stride], y[i + stride] - y[i]
            weight = w[i] * real(w[i] * max(left * left, right * right) < limit)
            halves += 0.5 * weight * (left * left + right * right)
            wholes += weight * (left + right) * (left + right)
        if wholes <= _SMOOTH * halves:
            break
        stride, limit = 2 * stride, limit * wholes / halves
    return stride


def describe(
    y: Reals,
    w: Reals,
    stops: Ints,
    count: int,
    stride: int,
    coarse: bool,
    means: Reals,
    masses: Reals,
    sums: Reals,
) -> tuple[float, float, float, float, bool, bool]:
    """The description length under the best model of what the segments leave unexplained.

    That is white or AR(1) noise, about no drift, one slope, or a parabola in each segment. Also
    returns the noise's variance and correlation, the squared misfit, whether that is mostly
    drift, and whether it is so smooth that the row holds under four independent samples of it.
    `coarse` samples are rounded to steps larger than their noise.
    """
    n = stops[count - 1]
    _tally(y, w, stops, count, stride, means, masses, sums)
    least, variance, correlated, drift = 0.0, 0.0, False, 0.0
    for model in range(6):
        explained = 0.0 if model < 2 else (sums[_SLOPED] if model < 4 else sums[_CURVED])
        terms = 0.0 if model < 2 else (1.0 if model < 4 else sums[_TERMS])
        found = (sums[_MISFIT] - explained) / max(real(n - count) - terms, 1.0)
        left = max(found, _LEAST_VARIANCE)
        rho = _correlation(sums[_ROUGH], left) if model % 2 == 1 else 0.0
        cost = _noise_cost(real(n) / real(stride), count, left, rho)
        if not coarse:  # below the floor a closer fit still counts, as where a stretch is stuck
            cost += 0.5 * real(n - count) / real(stride) * (max(found, 0.0) / left - 1.0)
        cost += log(real(n)) * (_DRIFT_PRICE * terms + real(model % 2))
        cost += _level_cost(means, masses, stops, count, stride, left, rho)
        if model == 0 or cost < least:
            least, variance, correlated, drift = cost, left, rho > 0.0 or stride > 1, explained
    least += _place_cost(real(n) / real(stride), real(count - 1))
    rho = _correlation(sums[_NEAR], variance) if correlated else 0.0
    misfit = sums[_MISFIT]
    smooth = n > 16 and sums[_NEAR] * real(n) * real(n) < 16.0 * misfit
    return least, variance, rho, misfit, drift > 0.75 * misfit, smooth


def _tally(
    y: Reals,
    w: Reals,
    stops: Ints,
    count: int,
    stride: int,
    means: Reals,
    masses: Reals,
    sums: Reals,
) -> None:
    summarise(y, w, stops, count, means, masses)
    fill(sums, 0, _SUMS, 0.0)
    n, start, pairs = stops[count - 1], 0, 0
    price = 2.0 * _DRIFT_PRICE * log(real(n))
    for k in range(count):
        stop = stops[k]
        squares, first, leverage, bend = _trends(y, w, start, stop, means[k], masses[k])
        line = first * first / leverage if leverage > 0.0 else 0.0
        noise = price * max((squares - line - bend) / real(stop - start), 1.0)
        sums[_MISFIT] += squares
        sums[_SLOPED] += first
        sums[_LEVER] += leverage
        sums[_CURVED] += (line if line > noise else 0.0) + (bend if bend > noise else 0.0)
        sums[_TERMS] += real(int(line > noise) + int(bend > noise))
        near = _roughness(y, w, start, stop, 1)
        sums[_NEAR] += near
        sums[_ROUGH] += _roughness(y, w, start, stop, stride) if stride > 1 else near
        pairs += max(stop - start - stride, 0)
        start = stop
    sums[_ROUGH] = max(sums[_ROUGH] / real(max(pairs, 1)), 2.0 * _LEAST_VARIANCE)
    sums[_NEAR] = max(sums[_NEAR] / real(max(n - count, 1)), 2.0 * _LEAST_VARIANCE)
    sums[_SLOPED] *= sums[_SLOPED] / sums[_LEVER] if sums[_LEVER] > 0.0 else 0.0


def _trends(
    y: Reals, w: Reals, start: int, stop: int, mean: float, mass: float
) -> tuple[float, float, float, float]:
    """A segment's squared misfit, its product with time, time's own, and what a bend explains."""
    middle = 0.5 * real(start + stop - 1)
    squares, first, second, t1, t2, t3, t4 = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(start, stop):
        time, residual = real(i) - middle, y[i] - mean
        moment, square = w[i] * time, time * time
        squares += w[i] * residual * residual
        first, second = first + moment * residual, second + moment * time * residual
        t1, t2 = t1 + moment, t2 + moment * time
        t3, t4 = t3 + moment * square, t4 + moment * time * square
    if stop - start < 4:
        return squares, 0.0, 0.0, 0.0
    lever, skew = t2 - t1 * t1 / mass, t3 - t1 * t2 / mass
    second -= first * skew / lever
    leverage = t4 - t2 * t2 / mass - skew * skew / lever
    return squares, first, lever, second * second / max(leverage, 1e-9 * t4)


def _roughness(y: Reals, w: Reals, start: int, stop: int, lag: int) -> float:
    total = 0.0
    for i in range(start + lag, stop):
        total += min(w[i], w[i - lag]) * (y[i] - y[i - lag]) * (y[i] - y[i - lag])
    return total


def _correlation(mean_square_difference: float, variance: float) -> float:
    return max(0.0, min(1.0 - 0.5 * mean_square_difference / variance, _MOST_CORRELATION))


def _noise_cost(samples: float, count: int, variance: float, rho: float) -> float:
    """The AR(1) process starts afresh in each segment."""
    predicted = max(samples - real(count), 0.0)
    return 0.5 * (samples * log(variance) + predicted * log(1.0 - rho * rho))


def _level_cost(
    means: Reals, masses: Reals, stops: Ints, count: int, stride: int, variance: float, rho: float
) -> float:
    """Each level is stated to the precision that its samples allow.

    It is stated either afresh, or as a return to the level before last, if the row often does so.
    """
    steps = 0.0
    for k in range(1, count):
        steps += (means[k] - means[k - 1]) * (means[k] - means[k - 1])
    spread = max(0.5 * steps / real(max(count - 1, 1)), variance)
    fresh, returning, error, last_error, start = 0.0, 0.0, 0.0, 0.0, 0
    for k in range(count):
        length = real(stops[k] - start)
        worth = 1.0 + max(length / real(stride) - 1.0, 0.0) * (1.0 - rho) / (1.0 + rho)
        older_error, last_error = last_error, error
        error = variance * length / (masses[k] * worth)
        odds = sqrt(error / (error + spread)) * exp(-0.5)
        cost = -log(odds)
        fresh += cost
        if k > 1:
            gap, doubt = means[k] - means[k - 2], error + older_error
            if gap * gap < 40.0 * doubt:
                again = sqrt(error / doubt) * exp(-0.5 * gap * gap / doubt)
                cost = -log((1.0 - _RETURN) * odds + _RETURN * again)
            else:
                cost -= log(1.0 - _RETURN)
        returning += cost
        start = stops[k]
    return min(fresh, returning + _RETURN_PRICE)


def _place_cost(samples: float, jumps: float) -> float:
    """About the log of the number of ways to place the jumps."""
    if jumps == 0.0:
        return 0.0
    share = min(jumps / samples, 0.5)
    cost = -jumps * log(share) - jumps * (1.0 - share) / share * log(1.0 - share)
    return cost - _SLACK * (jumps - 1.0)
