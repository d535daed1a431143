"""Jump penalty with a weighted absolute loss: min Σ w|x − m| + γ · (number of jumps)."""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, NAN, Ints, Reals
from ..support.common import central, fill, jump_count, pad, quantile_misfit, weighted_median


def robust_jump_penalty(
    x: Array, n: Array, w: Array, gamma: Array, min_length: Array
) -> tuple[Array, Array]:
    """A global minimiser and its energy, in time N × (√(segment length) + min_length)."""
    size = x.shape[1]
    # Samples give N nodes, and N curves that cross at most twice give 2N more; the rest is margin.
    nodes = 4 * size + 8
    scratch = [Buffer((2, nodes)), Buffer((2, nodes)), Buffer((2, nodes), int)]
    scratch += [Buffer((2, size + 1)), Buffer(size + 1, int), Buffer(size, int)]
    inputs, outputs = (x, n, w, gamma, min_length), [Buffer(size), Buffer(1)]
    m, energy = launch(_robust_jump_penalty, inputs, outputs, scratch, work=12 * size, single=True)
    return m, energy[:, 0]


def _robust_jump_penalty(
    x: Reals,
    n: int,
    w: Reals,
    gamma: float,
    min_length: int,
    m: Reals,
    energy: Reals,
    positions: Reals,
    costs: Reals,
    owners: Ints,
    optima: Reals,
    last_start: Ints,
    ahead: Ints,
) -> None:
    """Functional pruning on the cost as a piecewise-linear function of the last level.

    Each node holds a level, the cost there, and the last segment's start on the piece to its right.
    As for the square loss, the function runs `min_length` − 1 samples behind the end it scores.
    """
    best, best_level = optima[0], optima[1]
    lag, origin = min(min_length, n) - 1, central(x, n)
    low, high = INF, -INF
    for i in range(n):
        low, high = min(low, x[i] - origin), max(high, x[i] - origin)
    positions[0, 0], costs[0, 0], owners[0, 0] = low, 0.0, 0
    positions[0, 1], costs[0, 1], owners[0, 1] = high, 0.0, 0
    size = 2
    for i in range(lag):
        _enter(x, ahead, i, i)
    for t in range(n - lag):
        size = _cap(positions, costs, owners, size, best[t] + gamma if t > lag else INF, t)
        if size < 0:  # beyond the proven bound: fail visibly rather than write past the end
            fill(m, 0, len(m), NAN)
            energy[0] = NAN
            return
        size, node = _add_sample(positions, costs, owners, size, x[t] - origin, w[t])
        cost, level = costs[0, node], positions[0, node]
        if lag > 0:
            _leave(ahead, lag, t)
            _enter(x, ahead, lag - 1, t + lag)
            cost, level, node = _least_with(positions[0], costs[0], size, x, w, origin, ahead, lag)
        stop = t + lag + 1
        best[stop], best_level[stop], last_start[stop] = cost, level, owners[0, node]
    stop = n
    while stop > 0:
        start = last_start[stop]
        fill(m, start, stop, weighted_median(x, w, start, stop, best_level[stop] + origin))
        stop = start
    energy[0] = 2.0 * quantile_misfit(x, w, m, n, 0.5) + gamma * jump_count(m, n)
    pad(m, n)


def _cap(positions: Reals, costs: Reals, owners: Ints, size: int, cap: float, start: int) -> int:
    """Write min(function 0, cap) as function 1, the capped pieces owned by `start`."""
    count, capped = 0, False
    for k in range(size - 1):
        if count + 4 > len(positions[1]):
            return -1
        a, b, at_a, at_b = positions[0, k], positions[0, k + 1], costs[0, k], costs[0, k + 1]
        if at_a < cap:
            positions[1, count], costs[1, count], owners[1, count] = a, at_a, owners[0, k]
            count += 1
            capped = at_b >= cap
            if capped:
                crossing = min(b, a + (b - a) * ((cap - at_a) / (at_b - at_a)))
                positions[1, count], costs[1, count], owners[1, count] = crossing, cap, start
                count += 1
        else:
            if not capped:
                positions[1, count], costs[1, count], owners[1, count] = a, cap, start
                count += 1
            capped = at_b >= cap
            if not capped:
                crossing = max(a, b + (a - b) * ((cap - at_b) / (at_a - at_b)))
                positions[1, count], costs[1, count], owners[1, count] = crossing, cap, owners[0, k]
                count += 1
    positions[1, count], costs[1, count] = positions[0, size - 1], min(costs[0, size - 1], cap)
    owners[1, count] = owners[1, count - 1]
    return count + 1


def _add_sample(
    positions: Reals, costs: Reals, owners: Ints, size: int, value: float, weight: float
) -> tuple[int, int]:
    """Write function 1 + weight·|level − value| as function 0; its size and its lowest node."""
    count, least, least_at, previous = 0, INF, 0, INF
    for k in range(size):
        position = positions[1, k]
        if (previous < value) & (value < position):
            cost = _between(positions[1], costs[1], k - 1, value)
            positions[0, count], costs[0, count], owners[0, count] = value, cost, owners[1, k - 1]
            least_at = count if cost < least else least_at
            least = min(least, cost)
            count += 1
        cost = costs[1, k] + weight * abs(position - value)
        positions[0, count], costs[0, count], owners[0, count] = position, cost, owners[1, k]
        least_at = count if cost < least else least_at
        least = min(least, cost)
        count += 1
        previous = position
    return count, least_at


def _between(positions: Reals, costs: Reals, k: int, level: float) -> float:
    """The cost within piece k, from its lower end, since the other may be far up at an outlier."""
    near = k if costs[k] <= costs[k + 1] else k + 1
    slope = (costs[k + 1] - costs[k]) / (positions[k + 1] - positions[k])
    return costs[near] + slope * (level - positions[near])


def _enter(x: Reals, ahead: Ints, size: int, sample: int) -> None:
    while size > 0 and x[ahead[size - 1]] > x[sample]:
        ahead[size] = ahead[size - 1]
        size -= 1
    ahead[size] = sample


def _leave(ahead: Ints, size: int, sample: int) -> None:
    found = 0
    for k in range(size - 1):
        found |= int(ahead[k] == sample)
        ahead[k] = ahead[k + found]


def _least_with(
    positions: Reals,
    costs: Reals,
    size: int,
    x: Reals,
    w: Reals,
    origin: float,
    ahead: Ints,
    lag: int,
) -> tuple[float, float, int]:
    """The least cost with the sorted samples `ahead` added: the cost, its level and its piece."""
    pivot = x[ahead[lag // 2]] - origin
    slope, offset = 0.0, 0.0
    for j in range(lag):
        slope -= w[ahead[j]]
        offset += w[ahead[j]] * (x[ahead[j]] - origin - pivot)
    least, least_level, least_at, j = INF, 0.0, 0, 0
    for k in range(size):
        while j < lag and x[ahead[j]] - origin < positions[k]:
            level = x[ahead[j]] - origin
            cost = _between(positions, costs, k - 1, level) + slope * (level - pivot) + offset
            if cost < least:
                least, least_level, least_at = cost, level, k - 1
            slope += 2.0 * w[ahead[j]]
            offset -= 2.0 * w[ahead[j]] * (level - pivot)
            j += 1
        cost = costs[k] + slope * (positions[k] - pivot) + offset
        if cost < least:
            least, least_level, least_at = cost, positions[k], k
    return least, least_level, least_at
