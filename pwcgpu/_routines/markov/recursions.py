"""Baum-Welch and Viterbi for one row.

A model is a matrix with a row per state: its level, its standard deviation, and then its transition
probabilities. Densities are per `unit` of the signal. Each has `floor` added, the density of an
outlier, so that no sample is impossible and nothing underflows.
"""

from ..._compiler.scalar import INF, Ints, Reals, exp, log, real, sqrt
from ..support.common import fill

LEVEL, DEVIATION, TRANSITIONS = 0, 1, 2
_RAREST_TRANSITION = 1e-12
_FARTHEST = 25.0  # deviations; a density there vanishes beside any floor
_HALF_LOG_TWO_PI = 0.9189385332046727


def copy_model(source: Reals, target: Reals, k: int) -> None:
    for state in range(k):
        for column in range(TRANSITIONS + k):
            target[state, column] = source[state, column]


def _densities(
    x: Reals, n: int, model: Reals, k: int, unit: float, floor: float, density: Reals
) -> None:
    for state in range(k):
        level, precision = model[state, LEVEL], 1.0 / model[state, DEVIATION]
        for i in range(n):
            z = min(abs(x[i] - level) * precision, _FARTHEST)
            density[state, i] = floor + unit * precision * exp(-0.5 * z * z)


def forward(
    x: Reals,
    n: int,
    model: Reals,
    k: int,
    unit: float,
    floor: float,
    density: Reals,
    belief: Reals,
) -> float:
    """The log-likelihood. `belief` gets each state's odds, given the samples so far."""
    _densities(x, n, model, k, unit, floor, density)
    log_likelihood = -real(n) * (_HALF_LOG_TWO_PI + log(unit))
    for i in range(n):
        total = 0.0
        for state in range(k):
            prior = 1.0 / real(k) if i == 0 else 0.0
            for before in range(k if i > 0 else 0):
                prior += belief[before, i - 1] * model[before, TRANSITIONS + state]
            belief[state, i] = prior * density[state, i]
            total += belief[state, i]
        if total < 1e-50 or total > 1e50 or i == n - 1:  # at every sample it would be slow
            log_likelihood += log(total)
            for state in range(k):
                belief[state, i] /= total
    return log_likelihood


def reestimate(
    x: Reals,
    n: int,
    model: Reals,
    k: int,
    least_deviation: float,
    floor: float,
    density: Reals,
    belief: Reals,
    sums: Reals,
    vectors: Reals,
) -> None:
    """The backward pass after `forward`, and the model that its expectations favour."""
    future, evidence = vectors[0], vectors[1]
    for state in range(k):
        future[state] = 1.0
        fill(sums[state], 0, k, 0.0)
    for i in range(n - 1, 0, -1):
        for state in range(k):
            evidence[state] = future[state] * density[state, i]
            belief[state, i] *= future[state]
        total = 0.0
        for before in range(k):
            onward = 0.0
            for state in range(k):
                onward += model[before, TRANSITIONS + state] * evidence[state]
            future[before] = onward
            total += belief[before, i - 1] * onward
        if abs(total - 1.0) > 1e-9:  # `forward` rescaled here
            for state in range(k):
                future[state], evidence[state] = future[state] / total, evidence[state] / total
        for before in range(k):
            for state in range(k):
                sums[before, state] += belief[before, i - 1] * evidence[state]
    for state in range(k):
        belief[state, 0] *= future[state]
        row, visits = model[state], 0.0
        _refit_gaussian(x, n, belief[state], density[state], floor, least_deviation, row)
        for to in range(k):
            visits += sums[state, to] * row[TRANSITIONS + to]
        for to in range(k if visits > 1e-9 else 0):
            chance = sums[state, to] * row[TRANSITIONS + to] / visits
            row[TRANSITIONS + to] = max(chance, _RAREST_TRANSITION)


def _refit_gaussian(
    x: Reals, n: int, chance: Reals, density: Reals, floor: float, least: float, state: Reals
) -> None:
    level, precision = state[LEVEL], 1.0 / state[DEVIATION]
    mass, first, second = 0.0, 0.0, 0.0
    for i in range(n):
        weight = chance[i] * (1.0 - floor / density[i])
        z = max(-_FARTHEST, min((x[i] - level) * precision, _FARTHEST))
        mass, first, second = mass + weight, first + weight * z, second + weight * z * z
    if mass > 1e-9:
        shift = first / mass
        state[LEVEL] += shift * state[DEVIATION]
        spread = sqrt(max(second / mass - shift * shift, 0.0))
        state[DEVIATION] = max(spread * state[DEVIATION], least)


def viterbi(
    x: Reals,
    n: int,
    model: Reals,
    k: int,
    unit: float,
    floor: float,
    density: Reals,
    chance: Reals,
    path: Ints,
) -> None:
    """The most probable states. `chance` gets the odds of the best path to each."""
    _densities(x, n, model, k, unit, floor, density)
    for i in range(n):
        largest = 0.0
        for state in range(k):
            arrival = 1.0 if i == 0 else 0.0
            for before in range(k if i > 0 else 0):
                arrival = max(arrival, chance[before, i - 1] * model[before, TRANSITIONS + state])
            chance[state, i] = arrival * density[state, i]
            largest = max(largest, chance[state, i])
        if largest < 1e-50 or largest > 1e50:
            for state in range(k):
                chance[state, i] /= largest
    for i in range(n - 1, -1, -1):
        best = -INF
        for state in range(k):
            onward = model[state, TRANSITIONS + path[i + 1]] if i < n - 1 else 1.0
            if chance[state, i] * onward > best:
                best, path[i] = chance[state, i] * onward, state
