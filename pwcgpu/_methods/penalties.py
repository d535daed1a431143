"""Methods that penalise the differences between neighbours."""

from .._backends.types import Data, Parameter
from .._functional import losses
from .._functional.functional import likelihood, regularizer
from .._inputs.batch import Batch
from .._inputs.rules import FRACTION, NON_NEGATIVE, POSITIVE_COUNT
from .._results.result import Result
from .._solvers.base import Solver
from . import defaults
from .entry import method
from .minimize import fit


@method
def total_variation(
    x: Data,
    *,
    gamma: Parameter | None = None,
    weights: Data | None = None,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Total variation regularisation, solved exactly in linear time.

    H = Σ wᵢ(xᵢ − mᵢ)²/2 + γ Σ |mᵢ − mᵢ₋₁|.

    Parameters
    ----------
    gamma : float or array, optional
        A plateau of width k loses 2γ/k of its height; from `gamma_max(x)` on the fit is constant.
    %(shared)s

    Examples
    --------
    >>> total_variation([0, 0, 0, 6, 6, 6], gamma=1.5).signal
    array([0.5, 0.5, 0.5, 5.5, 5.5, 5.5])
    """
    batch = Batch(x, axis, nan_policy, backend, weights)
    gamma = batch.choose("gamma", gamma, NON_NEGATIVE, defaults.total_variation_gamma)
    functional = likelihood(losses.Square()) + regularizer(losses.Absolute()) * gamma
    return fit(batch, functional, solver, max_iter, tol)


@method
def robust_total_variation(
    x: Data,
    *,
    gamma: Parameter | None = None,
    weights: Data | None = None,
    quantile: Parameter = 0.5,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Total variation with an absolute loss (5.12), which ignores outliers. Exact, in N log N.

    H = Σ wᵢ · 2ρ(xᵢ − mᵢ) + γ Σ |mᵢ − mᵢ₋₁|, where ρ is `losses.Quantile(quantile)`; at the
    median 2ρ(d) = |d|. The minimiser need not be unique.

    Parameters
    ----------
    gamma : float or array, optional
        It has no units: plateaus narrower than 2γ samples are removed, whatever their height.
    quantile : float or array
        The quantile of the noise that the levels follow.
    %(shared)s

    Examples
    --------
    >>> robust_total_variation([1, 1, 50, 1, 5, 5, 5], gamma=1.25).jumps()
    array([2])
    """
    batch = Batch(x, axis, nan_policy, backend, weights)
    gamma = batch.choose("gamma", gamma, NON_NEGATIVE, defaults.robust_total_variation_gamma)
    quantile = batch.given("quantile", quantile, FRACTION)
    functional = 2 * likelihood(losses.Quantile(quantile)) + regularizer(losses.Absolute()) * gamma
    return fit(batch, functional, solver, max_iter, tol)


@method
def jump_penalty(
    x: Data,
    *,
    gamma: Parameter | None = None,
    weights: Data | None = None,
    min_length: Parameter = 1,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """The best least-squares fit at a fixed price per jump (5.1): the global optimum.

    H = Σ wᵢ(xᵢ − mᵢ)²/2 + γ · (number of jumps).

    Parameters
    ----------
    gamma : float or array, optional
        The price of a jump, in squared units of `x`.
    min_length : int or array
        The fewest samples in a segment, not counting gaps. A shorter signal is one segment.
    %(shared)s

    Examples
    --------
    >>> jump_penalty([1, 3, 10, 12], gamma=2.5).signal
    array([ 2.,  2., 11., 11.])
    """
    batch = Batch(x, axis, nan_policy, backend, weights)
    gamma = batch.choose("gamma", gamma, NON_NEGATIVE, defaults.jump_gamma)
    return _price_jumps(batch, losses.Square(), gamma, min_length, solver, max_iter, tol)


@method
def robust_jump_penalty(
    x: Data,
    *,
    gamma: Parameter | None = None,
    weights: Data | None = None,
    min_length: Parameter = 1,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """The best least-absolute fit at a fixed price per jump (5.1): a global optimum.

    H = Σ wᵢ|xᵢ − mᵢ| + γ · (number of jumps). Each level is its segment's median.

    Parameters
    ----------
    gamma : float or array, optional
        The price of a jump, in units of `x`.
    min_length : int or array
        The fewest samples in a segment, not counting gaps. A shorter signal is one segment.
    %(shared)s

    Examples
    --------
    >>> robust_jump_penalty([1, 1, 4, 1, 9, 9, 9], gamma=2).signal
    array([1., 1., 1., 1., 9., 9., 9.])
    """
    batch = Batch(x, axis, nan_policy, backend, weights)
    gamma = batch.choose("gamma", gamma, NON_NEGATIVE, defaults.robust_jump_gamma)
    return _price_jumps(batch, losses.Absolute(), gamma, min_length, solver, max_iter, tol)


def _price_jumps(
    batch: Batch,
    loss: losses.Loss,
    gamma: Parameter,
    min_length: Parameter,
    solver: Solver | None,
    max_iter: int | None,
    tol: float | None,
) -> Result:
    min_length = batch.choose("min_length", min_length, POSITIVE_COUNT, defaults.min_length)
    shortest = batch.per_row("min_length", min_length, POSITIVE_COUNT)
    functional = likelihood(loss) + regularizer(losses.Count()) * gamma
    return fit(batch, functional, solver, max_iter, tol, min_length=shortest)
