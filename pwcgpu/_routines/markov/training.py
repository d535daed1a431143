"""Training a hidden Markov model from the best of several starts, and decoding with it."""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Ints, Reals, real
from .recursions import DEVIATION, LEVEL, copy_model, forward, reestimate, viterbi

_OUTLIER_DENSITY = 1e-7  # per σ of the noise: a Gaussian's density at 5.5 σ
_TRIAL_STEPS = 3  # for each start, before only the best one goes on
_PATIENCE = 100.0  # a model is given up if this many steps at the present gain would not be enough


def train(
    x: Array, n: Array, sigma: Array, starts: Array, needed: Array, max_iter: Array, tol: Array
) -> tuple[Array, Array, Array, Array]:
    """The model, its log-likelihood, its steps, and whether it converged.

    A start with a deviation of 0 is skipped. Training stops early if it will not reach `needed`.
    """
    size, shape = x.shape[1], starts.shape[2:]
    k = shape[0]
    scratch = [Buffer((2, k, size)), Buffer(shape), Buffer((k, k)), Buffer((2, k))]
    inputs = (x, n, sigma, starts, needed, max_iter, tol)
    model, found = launch(_train, inputs, [Buffer(shape), Buffer(3)], scratch, work=25 * k * size)
    return model, found[:, 0], found[:, 1], found[:, 2] > 0


def decode(x: Array, n: Array, sigma: Array, model: Array) -> tuple[Array, Array, Array]:
    """Each sample's state, the model, and whether its levels now fit every sample exactly."""
    size, k = x.shape[1], model.shape[1]
    outputs = [Buffer(size, int), Buffer(model.shape[1:]), Buffer(1, int)]
    scratch = [Buffer((2, k, size)), Buffer(k)]
    path, model, exact = launch(_decode, (x, n, sigma, model), outputs, scratch, work=k * size)
    return path, model, exact[:, 0] > 0


def _train(
    x: Reals,
    n: int,
    sigma: float,
    starts: Reals,
    needed: float,
    max_iter: int,
    tol: float,
    best: Reals,
    found: Reals,
    by_sample: Reals,
    trial: Reals,
    sums: Reals,
    vectors: Reals,
) -> None:
    density, belief, k = by_sample[0], by_sample[1], len(best)
    narrowest, floor = _limits(x, n, sigma)
    best_fit, best_gain, best_steps = -INF, INF, 0
    for attempt in range(len(starts) + 1):  # each start, and then the best one again
        fit, gain, taken, final = -INF, INF, 0, attempt == len(starts)
        if final:
            copy_model(best, trial, k)
            gain, taken = best_gain, best_steps
        else:
            copy_model(starts[attempt], trial, k)
        limit = max_iter if final else min(max_iter, _TRIAL_STEPS)
        going = trial[0, DEVIATION] > 0.0
        while going:
            improved = forward(x, n, trial, k, sigma, floor, density, belief)
            fit, gain = improved, improved - fit if fit > -INF else gain
            hopeless = final and fit + _PATIENCE * gain < needed
            going = taken < limit and not hopeless and (tol == 0.0 or gain > tol * real(n))
            if going:
                reestimate(x, n, trial, k, narrowest, floor, density, belief, sums, vectors)
                taken += 1
        if final or attempt == 0 or fit > best_fit:
            copy_model(trial, best, k)
            best_fit, best_gain, best_steps = fit, gain, taken
    found[0], found[1] = best_fit, real(best_steps)
    found[2] = 1.0 if best_gain <= tol * real(n) else 0.0


def _decode(
    x: Reals,
    n: int,
    sigma: float,
    model: Reals,
    path: Ints,
    settled: Reals,
    exact: Ints,
    by_sample: Reals,
    values: Reals,
) -> None:
    k = len(model)
    _, floor = _limits(x, n, sigma)
    viterbi(x, n, model, k, sigma, floor, by_sample[0], by_sample[1], path)
    for i in range(n, len(path)):
        path[i] = path[n - 1]
    copy_model(model, settled, k)
    # If each state's samples are all equal, those values are the levels, free of rounding.
    for state in range(k):
        values[state] = model[state, LEVEL]
    for i in range(n):
        values[path[i]] = x[i]
    misses = 0
    for i in range(n):
        misses += int(values[path[i]] != x[i])
    exact[0] = int(misses == 0)
    for state in range(k if misses == 0 else 0):
        settled[state, LEVEL] = values[state]


def _limits(x: Reals, n: int, sigma: float) -> tuple[float, float]:
    """The least standard deviation of a state, and the density of an outlier per `sigma`."""
    quantum, repeats = INF, 0
    for i in range(1, n):
        quantum = min(quantum, abs(x[i] - x[i - 1]) if x[i] != x[i - 1] else INF)
        repeats += int(x[i] == x[i - 1])
    # Below 0.4 of the rounding step, a state on one value would claim a probability above 1.
    narrowest = max(0.05 * sigma, min(0.4 * quantum, sigma))
    clean = 2 * repeats >= n and sigma < 0.01 * quantum  # without noise, every sample is meant
    return narrowest, 1e-100 if clean else _OUTLIER_DENSITY
