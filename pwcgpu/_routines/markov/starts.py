"""Where a hidden Markov model's next state may start, given the others and their `path`."""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Ints, Reals, log, real, sqrt
from ..support.common import central, fill, weighted_median
from .recursions import DEVIATION, LEVEL, TRANSITIONS, copy_model

_SWITCH_CHANCE = 0.02


def propose(x: Array, n: Array, sigma: Array, path: Array, model: Array, k: int) -> Array:
    """Three models of `k` states from a `model` of k − 1. One not worth a try has a deviation 0."""
    inputs = (x, n, sigma, path, model)
    return launch(_propose, inputs, [Buffer((3, k, TRANSITIONS + k))], [Buffer(x.shape[1])])[0]


def _propose(
    x: Reals, n: int, sigma: float, path: Ints, model: Reals, starts: Reals, work: Reals
) -> None:
    for attempt in range(3):
        start = starts[attempt]
        k, useful = len(start), True
        copy_model(model, start, k - 1)
        if k == 1:
            _first_state(x, n, attempt == 1, sigma, start)
            useful = attempt < 2
        elif attempt == 0:
            _split_state(n, path, start, k, work)
        else:
            offset = 3.0 if attempt == 1 else 0.5
            evidence = _state_at_worst_run(x, n, path, offset, sigma, start, k, work)
            useful = attempt == 2 or evidence > 0.5 * log(real(n))
        if not useful:
            start[0, DEVIATION] = 0.0


def _first_state(x: Reals, n: int, narrow: bool, noise: float, model: Reals) -> None:
    """A state that spans the data, or a `narrow` one that outliers cannot have stretched."""
    level, shift, deviation = central(x, n), 0.0, 0.0
    for i in range(0 if narrow else n):
        shift += (x[i] - level) / real(n)
    for i in range(0 if narrow else n):
        deviation += abs(x[i] - level - shift) / real(n)
    model[0, LEVEL], model[0, DEVIATION] = level + shift, max(deviation, noise)
    model[0, TRANSITIONS] = 1.0


def _state_at_worst_run(
    x: Reals, n: int, path: Ints, offset: float, noise: float, model: Reals, k: int, w: Reals
) -> float:
    """Start a kth state at the run with most evidence of lying `offset` deviations off `path`.

    A large offset finds brief visits to far levels, and a small one long visits to near levels.
    The result is the run's log-likelihood ratio.
    """
    most, first, stop, side = -INF, 0, 1, 1
    for sign in range(-1, 2, 2):
        evidence, start = 0.0, 0
        for i in range(n):
            if evidence <= 0.0:
                evidence, start = 0.0, i
            z = real(sign) * (x[i] - model[path[i], LEVEL]) / model[path[i], DEVIATION]
            # Clipping keeps one outlier from making or breaking a run.
            evidence += max(-3.0, min(z - 0.5 * offset, 2.0 * offset))
            if evidence > most:
                most, first, stop, side = evidence, start, i + 1, sign
    new = k - 1
    for i in range(first, stop):  # the run may bridge samples that are well explained
        z = real(side) * (x[i] - model[path[i], LEVEL]) / model[path[i], DEVIATION]
        w[i] = 1.0 if z > offset - 1.0 else 1e-9
    model[new, LEVEL] = weighted_median(x, w, first, stop, x[first])
    model[new, DEVIATION] = min(noise, model[path[first], DEVIATION])
    _connect(model, k, 1.0 - 1.0 / sqrt(real(stop - first + 3)))
    return offset * most


def _split_state(n: int, path: Ints, model: Reals, k: int, scatter: Reals) -> None:
    """Make a kth state by halving the one whose samples scatter most."""
    new, widest = k - 1, 0
    fill(scatter, 0, new, 0.0)
    for i in range(n):
        scatter[path[i]] += model[path[i], DEVIATION] * model[path[i], DEVIATION]
    for state in range(new):
        widest = state if scatter[state] > scatter[widest] else widest
    # The mean and deviation of each half of a normal distribution.
    shift, deviation = 0.8 * model[widest, DEVIATION], 0.6 * model[widest, DEVIATION]
    model[new, LEVEL], model[new, DEVIATION] = model[widest, LEVEL] + shift, deviation
    model[widest, LEVEL], model[widest, DEVIATION] = model[widest, LEVEL] - shift, deviation
    _connect(model, k, 0.9)


def _connect(model: Reals, k: int, stay: float) -> None:
    """Transitions to and from the kth state."""
    new = k - 1
    for state in range(new):
        model[state, TRANSITIONS + new] = 0.0
        for column in range(TRANSITIONS, TRANSITIONS + k):
            model[state, column] += _SWITCH_CHANCE * (1.0 / real(k) - model[state, column])
        model[new, TRANSITIONS + state] = (1.0 - stay) / real(new)
    model[new, TRANSITIONS + new] = stay
