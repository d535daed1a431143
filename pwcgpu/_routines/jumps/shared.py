"""Jump penalty for channels that share their jumps: min Σ w(x − m)²/2 + γ · (number of jumps)."""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Ints, Reals, progress, real, sqrt
from ..._compiler.scratch import Scratch, Spare

# A candidate goes only if it loses by this share of the price, so that rounding prunes no optimum.
_CLEARLY = 1e-9


class _Starts(Scratch):
    """The candidate starts of the last segment; and by sample, the best fit up to there."""

    cost: Reals
    start: Ints
    expiry: Ints
    best: Reals
    previous: Ints


def shared_jump_penalty(x: Array, w: Array, gamma: Array, min_length: Array) -> tuple[Array, Array]:
    """The global minimiser for `x` of shape (groups, channels, N), and each group's jump count.

    A weight of 0 is a gap. A channel with no sample in a segment keeps the level before it.
    """
    _, channels, size = x.shape
    spare: Spare = [_Starts(size + 1), *[Buffer((size + 1, channels))] * 2]
    outputs = [Buffer((channels, size)), Buffer(1)]
    inputs = (x, w, gamma, min_length)
    m, jumps = launch(_share_jumps, inputs, outputs, spare, work=8 * channels * size, pieces=1)
    return m, jumps[:, 0]


def _share_jumps(
    piece: int,
    x: Reals,
    w: Reals,
    gamma: float,
    min_length: int,
    m: Reals,
    jumps: Reals,
    live: _Starts,
    means: Reals,
    masses: Reals,
) -> None:
    channels, size, alive = len(x), len(x[0]), 0
    least = min(min_length, size)
    live.best[0] = -gamma
    for t in range(size):
        progress(t, size)
        if live.best[t] < INF:
            live.cost[alive], live.start[alive] = live.best[t] + gamma, t
            live.expiry[alive] = size + 1
            for c in range(channels):
                means[alive, c], masses[alive, c] = 0.0, 0.0
            alive += 1
        for c in range(channels):
            value, weight = x[c, t], w[c, t]
            for k in range(alive if weight > 0.0 else 0):
                mass, gap = masses[k, c], value - means[k, c]
                pull = gap * (weight / (mass + weight))
                live.cost[k] += 0.5 * (mass * gap) * pull
                means[k, c], masses[k, c] = means[k, c] + pull, mass + weight
        best, start = INF, 0
        for k in range(alive):
            if live.cost[k] < best and t + 1 - live.start[k] >= least:
                best, start = live.cost[k], live.start[k]
        live.best[t + 1], live.previous[t + 1] = best, start
        alive = _prune(live, means, masses, alive, t, least, best + gamma * (1.0 + _CLEARLY))
    jumps[0] = real(_write_levels(x, w, live, m))


def _prune(
    live: _Starts, means: Reals, masses: Reals, alive: int, t: int, least: int, fresh: float
) -> int:
    """Drop the starts that lose to a `fresh` one, from when that one's segment is long enough."""
    kept = 0
    for k in range(alive):
        if live.expiry[k] > t + least and _bound(live, means, masses, k, kept - 1) > fresh:
            live.expiry[k] = t + least
        if live.expiry[k] > t + 1:
            live.cost[kept], live.start[kept] = live.cost[k], live.start[k]
            live.expiry[kept] = live.expiry[k]
            for c in range(len(means[0])):
                means[kept, c], masses[kept, c] = means[k, c], masses[k, c]
            kept += 1
    return kept


def _bound(live: _Starts, means: Reals, masses: Reals, k: int, rival: int) -> float:
    """The least cost of start `k` over the levels at which it beats the earlier start `rival`.

    Those lie outside an ellipsoid about the means of the samples between the two starts, and the
    bound is that of the Lagrangian dual. Without it a long segment would keep all of its starts.
    """
    if rival < 0:
        return live.cost[k]
    radius, distance, ratio = live.cost[k] - live.cost[rival], 0.0, 0.0
    for c in range(len(means[0])):
        own, whole = masses[k, c], masses[rival, c]
        between = whole - own
        if between > _CLEARLY * whole:
            if own == 0.0:
                return live.cost[k]
            gap = means[k, c] - means[rival, c]
            square = 0.5 * (gap * whole) * gap * (whole / between)
            radius, distance = radius + square * (own / whole), distance + square
            ratio = max(ratio, between / own)
    if ratio == 0.0 or distance >= radius:
        return live.cost[k]
    short = sqrt(radius) - sqrt(distance)
    return live.cost[k] + short * short / ratio


def _write_levels(x: Reals, w: Reals, live: _Starts, m: Reals) -> int:
    count, stop = 0, len(x[0])
    while stop > 0:
        live.start[count], stop, count = stop, live.previous[stop], count + 1
    for c in range(len(x)):
        level, start, unset = 0.0, 0, 0
        for k in range(count - 1, -1, -1):
            stop, mass, offset = live.start[k], 0.0, 0.0
            for i in range(start, stop):
                if w[c, i] > 0.0:
                    level = x[c, i] if mass == 0.0 else level
                    mass, offset = mass + w[c, i], offset + w[c, i] * (x[c, i] - level)
            level += offset / mass if mass > 0.0 else 0.0
            for i in range(unset, stop):
                m[c, i] = level
            start, unset = stop, stop if mass > 0.0 or unset > 0 else 0
    return count - 1
