"""A Gaussian hidden Markov model, grown a state at a time.

A new state is half of the widest one, or starts at the run of samples that is explained worst.
Unlike quantiles or k-means, that finds rarely visited levels, and needs no random restarts.
"""

from .._backends.arrays import Array
from .._backends.launch import launch
from .._backends.native import Buffer
from .._backends.scalar import INF, Ints, Reals, log, real, sqrt
from .common import fill
from .markov import DEVIATION, LEVEL, TRANSITIONS, copy_model, forward, reestimate, viterbi
from .markov_starts import first_state, split_state, state_at_worst_run

_OUTLIER_DENSITY = 1e-7  # per σ of the noise: a Gaussian's density at 5.5 σ
_TRIAL_STEPS = 3  # for each start, before only the best one goes on
_PATIENCE = 100.0  # a state is given up if this many steps at the present gain would not pay for it
_DISTINCT_ERRORS = 3.0


def hmm(
    x: Array, n: Array, k: Array, sigma: Array, max_iter: Array, tol: Array, most: int
) -> tuple[Array, ...]:
    """Fit `k` ≤ `most` states, or with k = 0 the number that BIC picks.

    The outputs are each sample's state, the model with its levels sorted and zeros for unused
    states, the number of states, the steps of the last model, whether it converged, and the energy.
    """
    size, model = x.shape[1], (most, TRANSITIONS + most)
    outputs = [Buffer(size, int), Buffer(model), Buffer(3, int), Buffer(1)]
    by_state = Buffer((most, size))
    scratch = [by_state, by_state, Buffer(size, int), Buffer((4, *model)), Buffer((2, most))]
    inputs = (x, n, k, sigma, max_iter, tol)
    states, fitted, counts, energy = launch(_hmm, inputs, outputs, scratch, work=100 * size)
    return states, fitted, counts[:, 0], counts[:, 1], counts[:, 2], energy[:, 0]


def _hmm(
    x: Reals,
    n: int,
    wanted: int,
    sigma: float,
    max_iter: int,
    tol: float,
    states: Ints,
    model: Reals,
    counts: Ints,
    energy: Reals,
    density: Reals,
    belief: Reals,
    path: Ints,
    models: Reals,
    vectors: Reals,
) -> None:
    last, trial, best, sums = models[0], models[1], models[2], models[3]
    for state in range(len(model)):
        fill(model[state], 0, TRANSITIONS + len(model), 0.0)
    least_deviation, floor = _limits(x, n, sigma)
    noise, last_fit = max(sigma, least_deviation), -INF
    for k in range(1, min(wanted if wanted > 0 else len(model), n) + 1):
        # BIC: a kth state brings a level, a deviation and 2(k − 1) transition probabilities.
        needed = last_fit + real(k) * log(real(n)) if wanted == 0 else -INF
        best_fit, best_gain, best_steps = -INF, INF, 0
        starts = 2 if k == 1 else 3
        for attempt in range(starts + 1):  # each start, and then the best one again
            gain, taken, final = INF, 0, attempt == starts
            if final:
                copy_model(best, trial, k)
                gain, taken = best_gain, best_steps
            elif k == 1:
                first_state(x, n, attempt == 1, noise, trial)
            else:
                copy_model(last, trial, k - 1)
                if attempt == 0:
                    split_state(n, path, trial, k, vectors[0])
                else:
                    offset = 3.0 if attempt == 1 else 0.5
                    evidence = state_at_worst_run(x, n, path, offset, noise, trial, k, density[0])
                    if attempt == 1 and evidence < 0.5 * log(real(n)):  # no sample lies far off
                        continue
            limit = max_iter if final else min(max_iter, _TRIAL_STEPS)
            fit = forward(x, n, trial, k, sigma, floor, density, belief)
            while taken < limit and (tol == 0.0 or gain > tol * real(n)):
                if final and fit + _PATIENCE * gain < needed:
                    break
                reestimate(x, n, trial, k, least_deviation, floor, density, belief, sums, vectors)
                improved = forward(x, n, trial, k, sigma, floor, density, belief)
                fit, gain, taken = improved, improved - fit, taken + 1
            if final or attempt == 0 or fit > best_fit:
                copy_model(trial, best, k)
                best_fit, best_gain, best_steps = fit, gain, taken
        if best_fit <= needed:
            break
        _sort_states(best, last, k, vectors[0])
        viterbi(x, n, last, k, sigma, floor, density, belief, path)
        last_fit, exact = best_fit, _settle_exact_levels(x, n, path, last, k, sums)
        if wanted > 0 or exact or _are_distinct(last, k):
            copy_model(last, model, k)
            for i in range(len(states)):
                states[i] = path[min(i, n - 1)]
            counts[0], counts[1], counts[2] = k, best_steps, int(best_gain <= tol * real(n))
            energy[0] = -best_fit
        if exact:
            break


def _limits(x: Reals, n: int, sigma: float) -> tuple[float, float]:
    """The least standard deviation of a state, and the density of an outlier per `sigma`."""
    quantum, repeats = INF, 0
    for i in range(1, n):
        quantum = min(quantum, abs(x[i] - x[i - 1]) if x[i] != x[i - 1] else INF)
        repeats += int(x[i] == x[i - 1])
    # Below 0.4 of the rounding step, a state on one value would claim a probability above 1.
    least_deviation = max(0.05 * sigma, min(0.4 * quantum, sigma))
    clean = 2 * repeats >= n and sigma < 0.01 * quantum  # without noise, every sample is meant
    return least_deviation, 1e-100 if clean else _OUTLIER_DENSITY


def _sort_states(source: Reals, target: Reals, k: int, ranks: Reals) -> None:
    for state in range(k):
        ranks[state] = 0.0
        for other in range(k):
            rise = source[state, LEVEL] - source[other, LEVEL]
            ranks[state] += 1.0 if rise > 0.0 or (rise == 0.0 and other < state) else 0.0
    for state in range(k):
        row = target[int(ranks[state])]
        row[LEVEL], row[DEVIATION] = source[state, LEVEL], source[state, DEVIATION]
        for other in range(k):
            row[TRANSITIONS + int(ranks[other])] = source[state, TRANSITIONS + other]


def _are_distinct(model: Reals, k: int) -> bool:
    """Whether a visit of mean length tells each level from the next.

    BIC alone also pays for states that are not levels: samples blurred by a transition, and heavy
    tails of the noise.
    """
    distinct = True
    for high in range(1, k):
        low = high - 1
        deviation = max(model[low, DEVIATION], model[high, DEVIATION])
        leaving = 1.0 - min(model[low, TRANSITIONS + low], model[high, TRANSITIONS + high])
        error = deviation * sqrt(max(leaving, 0.0))
        distinct = distinct and model[high, LEVEL] - model[low, LEVEL] > _DISTINCT_ERRORS * error
    return distinct


def _settle_exact_levels(x: Reals, n: int, path: Ints, model: Reals, k: int, values: Reals) -> bool:
    """If each state's samples are all equal, make those values the levels, and say so."""
    for state in range(k):
        values[state, 0] = model[state, LEVEL]
    for i in range(n):
        values[path[i], 0] = x[i]
    exact = True
    for i in range(n):
        exact = exact and values[path[i], 0] == x[i]
    for state in range(k if exact else 0):
        model[state, LEVEL] = values[state, 0]
    return exact
