"""A Gaussian hidden Markov model, grown a state at a time.

A new state is half of the widest one, or starts at the run of samples that is explained worst.
Unlike quantiles or k-means, that finds rarely visited levels, and needs no random restarts.
"""

import functools

from ..._backends.arrays import Array, namespace
from ..._compiler.native import Buffer, run_native
from .recursions import DEVIATION, LEVEL, TRANSITIONS
from .starts import propose
from .training import decode, train

_DISTINCT_ERRORS = 3.0


def hmm(
    x: Array, n: Array, k: Array, sigma: Array, max_iter: Array, tol: Array, most: int
) -> tuple[Array, ...]:
    """Fit `k` ≤ `most` states, or with k = 0 the number that BIC picks.

    The outputs are each sample's state, the model with its levels sorted and zeros for unused
    states, the number of states, the steps of the last model, whether it converged, and the energy.
    """
    outputs = [Buffer(x.shape[1], int), Buffer((most, TRANSITIONS + most))]
    outputs += [*[Buffer((), int)] * 3, Buffer(())]
    return run_native(functools.partial(_grow, most=most), (x, n, k, sigma, max_iter, tol), outputs)


def _grow(x: Array, *per_row: Array, most: int) -> list[Array]:
    """NumPy or CuPy code. Rows leave the batch as they reach their number of states."""
    xp, count, dtype = namespace(x), len(x), x.dtype
    n, wanted, sigma, max_iter, tol = (xp.broadcast_to(each, (count,)) for each in per_row)
    paths, energies = xp.zeros(x.shape, dtype=xp.int64), xp.zeros(count, dtype=dtype)
    models = xp.zeros((count, most, TRANSITIONS + most), dtype=dtype)
    sizes, steps, converged = xp.zeros((3, count), dtype=xp.int64)

    row, x = xp.arange(count), x.astype(xp.float64, copy=False)
    path, model, fit = paths, xp.zeros((count, 1, TRANSITIONS + 1)), xp.full(count, -xp.inf)
    for k in range(1, most + 1):
        data, given = (x, n[row], sigma[row]), wanted[row] > 0
        # BIC: a kth state brings a level, a deviation and 2(k − 1) transition probabilities.
        needed = xp.where(given, -xp.inf, fit + k * xp.log(n[row].astype(xp.float64)))
        starts = propose(*data, path, model, k)
        model, fit, taken, at_rest = train(*data, starts, needed, max_iter[row], tol[row])
        path, model, exact = decode(*data, _sorted(model))

        kept = (fit > needed) & (given | exact | _are_distinct(model))
        to = row[kept]
        paths[to], models[to, :k, : TRANSITIONS + k], sizes[to] = path[kept], model[kept], k
        steps[to], converged[to], energies[to] = taken[kept], at_rest[kept], -fit[kept]
        growing = (fit > needed) & ~exact & (wanted[row] != k) & (n[row] > k)
        row, x, path, model, fit = (each[growing] for each in (row, x, path, model, fit))
        if len(row) == 0:
            break
    return [paths, models, sizes, steps, converged, energies]


def _sorted(model: Array) -> Array:
    xp = namespace(model)
    order = xp.argsort(model[:, :, LEVEL], axis=1, stable=True)
    model = xp.take_along_axis(model, order[:, :, None], axis=1)
    transitions = xp.take_along_axis(model[:, :, TRANSITIONS:], order[:, None, :], axis=2)
    return xp.concat([model[:, :, :TRANSITIONS], transitions], axis=2)


def _are_distinct(model: Array) -> Array:
    """Whether a visit of mean length tells each level from the next.

    BIC alone also pays for states that are not levels: samples blurred by a transition, and heavy
    tails of the noise.
    """
    xp, deviation = namespace(model), model[:, :, DEVIATION]
    leaving = xp.abs(1 - model[:, :, TRANSITIONS:].diagonal(axis1=1, axis2=2))
    error = xp.maximum(deviation[:, 1:], deviation[:, :-1])
    error = error * xp.sqrt(xp.maximum(leaving[:, 1:], leaving[:, :-1]))
    return xp.all(xp.diff(model[:, :, LEVEL], axis=1) > _DISTINCT_ERRORS * error, axis=1)
