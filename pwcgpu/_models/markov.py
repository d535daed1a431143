"""The hidden Markov model's fit, with its derivatives at a fixed state path."""

from .._autodiff.derivatives import constant, with_derivative
from .._backends.arrays import Array, arange, full_rows, namespace
from .._backends.types import Native
from .._inputs.rows import Rows
from .._routines.markov.growth import hmm
from .._routines.markov.recursions import DEVIATION, LEVEL, TRANSITIONS
from .._solvers.base import Settings, Solution

_OUTLIER_DEVIATIONS = 5.5


def fit_states(
    rows: Rows, k: Array, sigma: Array, most: int, settings: Settings
) -> tuple[Solution, dict[str, Array]]:
    """The solution and the model of each row, with NaN for states beyond its own number."""
    xp = namespace(rows.x)
    path, model, k, steps, converged, energy = with_derivative(
        lambda rows, k, sigma, limit, tol: hmm(rows.x, rows.lengths, k, sigma, limit, tol, most),
        _at_fixed_path,
        *(rows, k, sigma, full_rows(rows.x, settings.max_iter), full_rows(rows.x, settings.tol)),
    )
    signal = xp.take_along_axis(model[:, :, LEVEL], path, axis=1)
    used = arange(most, k) < k[:, None]
    return Solution(signal, energy, steps, converged > 0), {
        "k": k,
        "levels": xp.where(used, model[:, :, LEVEL], xp.nan),
        "standard_deviations": xp.where(used, model[:, :, DEVIATION], xp.nan),
        "transition_matrix": xp.where(
            used[:, :, None] & used[:, None, :], model[:, :, TRANSITIONS:], xp.nan
        ),
    }


def _at_fixed_path(solution: tuple[Native, ...], rows: Rows, *_: Array) -> tuple[Array, ...]:
    """Each state's level and deviation move as the mean and deviation of its samples do."""
    path, model, *counts, energy = solution
    xp, row = namespace(path), arange(path.shape[0], path)[:, None]
    deviation = model[row, path, DEVIATION]
    z = (rows.x - model[row, path, LEVEL]) / deviation
    inlier = rows.mask(xp.abs(z) < _OUTLIER_DEVIATIONS, False)
    z = xp.where(inlier, z, 0.0)
    size = xp.zeros_like(model[:, :, LEVEL]).at[row, path].add(inlier.astype(z.dtype))
    pull = inlier * (rows.x - constant(rows.x)) / xp.maximum(size[row, path], 1)
    model = model.at[row, path, LEVEL].add(pull).at[row, path, DEVIATION].add(constant(z) * pull)
    return path, model, *counts, energy + xp.sum(z * z - constant(z * z), axis=1) / 2
