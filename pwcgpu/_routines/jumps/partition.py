"""Jump penalty with a weighted square loss: min Σ w(x − m)²/2 + γ · (number of jumps)."""

from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Ints, Reals, sqrt
from ..support.common import central

# What is kept for each candidate start of the last segment.
_COST, _MEAN, _MASS, _WIDTH, _LOW, _HIGH, _HOLE_LOW, _HOLE_HIGH = range(8)


def scratch(size: int) -> list[Buffer]:
    """The last five arguments of `partition`."""
    reals = [Buffer(size + 1), Buffer((size + 1, 8)), Buffer((size, 3))]
    return [Buffer(size + 1, int), Buffer(size + 1, int), *reals]


def partition(
    x: Reals,
    n: int,
    w: Reals,
    gamma: float,
    min_length: int,
    last_start: Ints,
    starts: Ints,
    best: Reals,
    candidates: Reals,
    tails: Reals,
) -> None:
    """Set `last_start[t]` to the last segment's start in the best fit of the first t samples."""
    add_segment(x, n, w, gamma, min_length, last_start, starts, best, candidates, tails, best)


def add_segment(
    x: Reals,
    n: int,
    w: Reals,
    gamma: float,
    min_length: int,
    last_start: Ints,
    starts: Ints,
    best: Reals,
    candidates: Reals,
    tails: Reals,
    earlier: Reals,
) -> None:
    """`partition`, where the t samples before the last segment cost `earlier[t]` + γ.

    Functional pruning: a candidate start is a parabola in the last level. It keeps an interval
    where no later start beats it and a hole where earlier ones do, and goes once the hole covers
    the interval. Parabolas run `min_length` − 1 samples behind the end that they are scored for,
    so a start is only ever displaced by one that is already allowed.
    """
    lag = min(min_length, n) - 1
    origin = central(x, n)
    alive = 0
    head_mass, head_mean, head_cost = 0.0, 0.0, 0.0
    ahead_mass, ahead_mean, ahead_cost = 0.0, 0.0, 0.0
    for t in range(n - lag):
        value, weight = x[t] - origin, w[t]
        if lag > 0:
            # The samples ahead are a block's tail and the next one's head: sums that only ever
            # grow, which a passing outlier cannot spoil as it would a sliding sum.
            if t % lag == 0:
                _sum_tails(x, w, origin, t + 1, lag, tails)
                head_mass, head_mean, head_cost = 0.0, 0.0, 0.0
            else:
                head_mass, head_mean, head_cost = pool(
                    w[t + lag], x[t + lag] - origin, 0.0, head_mass, head_mean, head_cost
                )
            tail = tails[t % lag]
            ahead_mass, ahead_mean, ahead_cost = pool(
                tail[0], tail[1], tail[2], head_mass, head_mean, head_cost
            )
        fresh = earlier[t] + gamma if t > lag else (0.0 if t == 0 else INF)
        hole_low, hole_high, hole_depth = INF, -INF, 0.0
        least, least_start, kept = INF, 0, 0
        for k in range(alive):
            old, start = candidates[k], starts[k]
            cost, mean, mass = old[_COST], old[_MEAN], old[_MASS]
            depth = fresh - cost
            radius = sqrt(max(depth, 0.0) * old[_WIDTH])
            left, right = mean - radius, mean + radius
            if (left <= hole_high) & (right >= hole_low):
                hole_low, hole_high = min(hole_low, left), max(hole_high, right)
            elif depth > hole_depth:
                hole_low, hole_high = left, right
            hole_depth = max(hole_depth, depth)
            own_low, own_high = old[_HOLE_LOW], old[_HOLE_HIGH]
            low, high = max(old[_LOW], left), min(old[_HIGH], right)
            low = max(low, own_high if low > own_low else -INF)
            high = min(high, own_low if high < own_high else INF)

            share = 1.0 / (mass + weight)
            pull = (value - mean) * weight * share
            cost += 0.5 * mass * (value - mean) * pull
            mean += pull
            mass += weight
            new = candidates[kept]
            new[_COST], new[_MEAN], new[_MASS], new[_WIDTH] = cost, mean, mass, 2.0 * share
            new[_LOW], new[_HIGH], new[_HOLE_LOW], new[_HOLE_HIGH] = low, high, own_low, own_high
            starts[kept] = start
            kept += int((low <= high) & (depth > 0.0))
            if lag > 0:
                mass, mean, cost = pool(mass, mean, cost, ahead_mass, ahead_mean, ahead_cost)
            least_start = start if cost < least else least_start
            least = min(least, cost)
        alive = kept
        if fresh < INF:
            new = candidates[alive]
            new[_COST], new[_MEAN], new[_MASS], new[_WIDTH] = fresh, value, weight, 2.0 / weight
            new[_LOW], new[_HIGH], new[_HOLE_LOW], new[_HOLE_HIGH] = -INF, INF, hole_low, hole_high
            starts[alive] = t
            alive += 1
            if lag > 0:
                mass, mean, fresh = pool(weight, value, fresh, ahead_mass, ahead_mean, ahead_cost)
            least_start = t if fresh < least else least_start
            least = min(least, fresh)
        best[t + lag + 1], last_start[t + lag + 1] = least, least_start


def pool(
    mass: float, mean: float, cost: float, other_mass: float, other_mean: float, other_cost: float
) -> tuple[float, float, float]:
    """The mass, mean and cost of two runs of samples fitted with one level."""
    pull = (other_mean - mean) * other_mass / (mass + other_mass)
    return (
        mass + other_mass,
        mean + pull,
        cost + other_cost + 0.5 * mass * (other_mean - mean) * pull,
    )


def _sum_tails(x: Reals, w: Reals, origin: float, start: int, length: int, tails: Reals) -> None:
    mass, mean, cost = 0.0, 0.0, 0.0
    for k in range(length - 1, -1, -1):
        mass, mean, cost = pool(w[start + k], x[start + k] - origin, 0.0, mass, mean, cost)
        tails[k, 0], tails[k, 1], tails[k, 2] = mass, mean, cost
