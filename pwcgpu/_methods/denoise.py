"""Denoising with nothing to tune."""

from .._autodiff.derivatives import constant, with_derivative
from .._backends.arrays import Array, full_rows, namespace
from .._backends.control import call
from .._backends.trees import replace
from .._backends.types import Data, Native, Parameter
from .._inputs.batch import Batch
from .._inputs.rows import Rows
from .._inputs.rules import NON_NEGATIVE, Rule
from .._models import denoise as routine
from .._results.result import Result
from .._solvers.base import Solution, closed_form
from .._solvers.exact import segmentwise
from .._solvers.finish import finish
from .entry import method

_RULES = {
    "correlation": Rule("at least 0 and below 1", lambda v: (v >= 0) & (v < 1), 0.0),
    "local_noise": Rule("0 or 1", lambda v: (v == 0) | (v == 1), 0.0),
}


@method
def denoise(
    x: Data,
    *,
    noise: Parameter | None = None,
    correlation: Parameter | None = None,
    gamma: Parameter | None = None,
    outlier_height: Parameter | None = None,
    local_noise: Parameter | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Find the steps, with every parameter chosen from each row.

    H = Σ wᵢ(xᵢ − mᵢ)² / (2σ²τ) + γ · (number of jumps), where τ = (1 + ρ)/(1 − ρ). The weight wᵢ
    is 0 for an outlier and lower where the noise is stronger. Of the fits over a ladder of prices,
    the one with the shortest description is taken, allowing for correlated noise and drift. Each
    level is the mean of its segment without the outliers. A row with no noise comes back unchanged.

    `denoise(x, **fit.params)` repeats a fit; change one of the values to adjust it.

    Parameters
    ----------
    noise : float or array, optional
        σ, the standard deviation of the noise where wᵢ = 1.
    correlation : float or array, optional
        ρ, the correlation between the noise of neighbouring samples.
    gamma : float or array, optional
        γ, the price of a jump. It has no units; raise it for fewer jumps.
    outlier_height : float or array, optional
        A spike further from the running median than this many times the white noise around it is
        an outlier. 0 keeps every sample.
    local_noise : bool or array, optional
        Whether stretches of stronger noise get less weight.
    %(shared)s

    Examples
    --------
    >>> fit = denoise([102, 98] * 15 + [132, 128] * 15)
    >>> fit.jumps(), fit.signal[[0, -1]]
    (array([30]), array([100., 130.]))
    """
    batch = Batch(x, axis, nan_policy, backend)
    local_noise = None if local_noise is None else _as_number(local_noise)
    values = (noise, correlation, gamma, outlier_height, local_noise)
    given = tuple(
        None if value is None else batch.per_row(name, value, _RULES.get(name, NON_NEGATIVE))
        for name, value in zip(routine.SETTINGS, values, strict=True)
    )
    solution, weights, settings = call(_solve, batch.rows, given)
    for column, name in enumerate(routine.SETTINGS):
        batch.params[name] = batch.restore_rows(settings[:, column], move=False)
    # Outliers count for nothing in the standard errors, but a weight of 0 would make them gaps.
    return finish(batch, solution, weights=namespace(weights).maximum(weights, 1e-30))


def _as_number(flag: Native) -> Parameter:
    """Booleans as 0 and 1. Anything else is left for the check of its value."""
    if isinstance(flag, list | tuple):
        return [_as_number(each) for each in flag]
    if isinstance(flag, bool):
        return int(flag)
    return namespace(flag).where(flag, 1, 0) if "bool" in str(getattr(flag, "dtype", "")) else flag


def _solve(rows: Rows, given: tuple[Array | None, ...]) -> tuple[Solution, Array, Array]:
    xp, unset = namespace(rows.x), full_rows(rows.x, -1.0)
    columns = [unset if value is None else xp.broadcast_to(value, unset.shape) for value in given]
    m, weights, settings, energy = with_derivative(
        lambda rows, given: routine.denoise(rows.x, rows.lengths, given),
        _at_fixed_jumps,
        rows,
        xp.stack(columns, axis=1),
    )
    return closed_form(m, energy), weights, settings


def _at_fixed_jumps(solution: tuple[Array, ...], rows: Rows, given: Array) -> tuple[Array, ...]:
    """The fit and its energy as functions of the data, with the jumps and weights held."""
    xp, (m, weights, settings, _) = namespace(rows.x), solution
    kept = replace(rows, weights=xp.astype(weights > 0, m.dtype))
    segments = segmentwise.segment_numbers(m)
    levels = segmentwise.group_mean(kept, segments, rows.x)
    m = m + (levels - constant(levels))
    settings = xp.where(given >= 0, given, settings)
    noise, rho, gamma = settings[:, 0], settings[:, 1], settings[:, 2]
    residuals = xp.where(weights > 0, rows.x - m, 0.0) / xp.where(noise > 0, noise, 1.0)[:, None]
    misfit = rows.total(weights * residuals**2) * (1 - rho) / (2 * (1 + rho))
    return m, weights, settings, misfit + gamma * segments[:, -1]
