"""Total variation with a weighted square loss: min Σ w(x − m)²/2 + γ Σ |mᵢ − mᵢ₋₁|."""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import EPS, INF, Reals, fma
from ..support.common import central, fill, pad, square_misfit, variation

# The scan reads noisy data two or three times over, but smooth data up to N times.
_MOST_READS_PER_SAMPLE = 12


def total_variation(x: Array, n: Array, w: Array, gamma: Array) -> tuple[Array, Array]:
    """The minimiser and its energy, in time linear in N."""
    size = x.shape[1]
    outputs, scratch = [Buffer(size), Buffer(1)], [Buffer((3, 2 * size)), Buffer(size)]
    m, energy = launch(_total_variation, (x, n, w, gamma), outputs, scratch, single=True)
    return m, energy[:, 0]


def _total_variation(
    x: Reals, n: int, w: Reals, gamma: float, m: Reals, energy: Reals, knots: Reals, ceiling: Reals
) -> None:
    steps = _scan(x, n, w, gamma, m)
    if steps < 0.0:
        _dynamic_programme(x, n, w, gamma, m, knots, ceiling)
        steps = variation(m, n)
    energy[0] = square_misfit(x, w, m, n) + gamma * steps
    pad(m, n)


def _scan(x: Reals, n: int, w: Reals, gamma: float, m: Reals) -> float:
    """The taut string, a segment at a time. Returns Σ|jumps|, or -1 if it ran out of reads.

    At the optimum the running sum of w(x − m) stays within ±γ, and touches a bound at each jump.
    So every sample narrows the interval of levels open to the segment; once that is empty, the
    segment ends where the violated bound was set. The inner loop has one unpredictable branch.
    """
    start, carried, steps, reads = 0, 0.0, 0.0, _MOST_READS_PER_SAMPLE * n
    while start < n:
        anchor = x[start]
        total, mass, lowest, highest = carried, 0.0, -INF, INF
        lowest_at, highest_at, i = start, start, start
        low, high = 0.0, 0.0
        while i < n - 1:
            total = fma(w[i], x[i] - anchor, total)
            mass += w[i]
            share = 1.0 / mass
            low, high = (total - gamma) * share, (total + gamma) * share
            if high < lowest or low > highest:
                break
            lowest_at = i if low >= lowest else lowest_at
            highest_at = i if high <= highest else highest_at
            lowest, highest = max(lowest, low), min(highest, high)
            i += 1
        if i == n - 1:  # the running sum must end at zero
            high = fma(w[i], x[i] - anchor, total) / (mass + w[i])
            if (lowest <= high) & (high <= highest):
                highest, highest_at = high, i
        reads -= i - start
        if reads < 0:
            return -1.0
        falls = high < lowest
        offset = lowest if falls else highest
        stop = 1 + (lowest_at if falls else highest_at)
        carried = gamma if falls else -gamma
        level = anchor + offset
        if start > 0:
            # Rounded data can touch a bound without a jump; rounding must not make one there.
            noise = min(EPS * (2.0 * abs(level) + 8.0 * abs(offset)), gamma)
            level = m[start - 1] if abs(level - m[start - 1]) <= noise else level
            steps += abs(level - m[start - 1])
        fill(m, start, stop, level)
        start = stop
    return steps


def _dynamic_programme(
    x: Reals, n: int, w: Reals, gamma: float, m: Reals, knots: Reals, ceiling: Reals
) -> None:
    """Johnson's programme over the knots of the cost's derivative, which is clipped to ±γ.

    A knot holds its position, and the changes in slope and intercept on crossing it rightwards.
    """
    position, slopes, intercepts = knots[0], knots[1], knots[2]
    origin = central(x, n)
    left, right, edge = n, n - 1, 0.0
    for i in range(n):
        target = -gamma if i < n - 1 else 0.0
        slope, intercept = w[i], -edge - w[i] * (x[i] - origin)
        while left <= right and slope * position[left] + intercept < target:
            slope += slopes[left]
            intercept += intercepts[left]
            left += 1
        m[i] = (target - intercept) / slope
        if i < n - 1:
            left -= 1
            position[left], slopes[left], intercepts[left] = m[i], slope, intercept + gamma
            slope, intercept = w[i], edge - w[i] * (x[i] - origin)
            while left < right and slope * position[right] + intercept > gamma:
                slope -= slopes[right]
                intercept -= intercepts[right]
                right -= 1
            ceiling[i] = (gamma - intercept) / slope
            right += 1
            position[right], slopes[right], intercepts[right] = (
                ceiling[i],
                -slope,
                gamma - intercept,
            )
            edge = gamma
    level = m[n - 1]
    m[n - 1] = level + origin
    for i in range(n - 2, -1, -1):
        clipped = max(m[i], min(ceiling[i], level))
        level = clipped if abs(clipped - level) > 8.0 * EPS * abs(level) else level
        m[i] = level + origin
