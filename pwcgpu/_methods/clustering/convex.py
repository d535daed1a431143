"""Convex clustering: total variation over all pairs of samples."""

from ..._backends.types import Data, Parameter
from ..._functional import kernels, losses
from ..._functional.functional import Functional, likelihood, regularizer
from ..._inputs.batch import Batch
from ..._inputs.rules import NON_NEGATIVE
from ..._results.result import Result
from ..._solvers.base import Solver
from .. import defaults
from ..entry import method
from ..flow import follow_flow
from ..minimize import fit


@method
def convex_clustering(
    x: Data,
    *,
    gamma: Parameter | None = None,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Convex clustering shrinkage, solved exactly in N log N.

    H = Σ (xᵢ − mᵢ)²/2 + γ Σᵢ Σⱼ |mᵢ − mⱼ|. Clusters shrink towards each other as they form, so
    the useful range of γ is narrow; `weighted_convex_clustering` widens it.

    Parameters
    ----------
    gamma : float or array, optional
        Two values fuse once their gap is 2γ times the size of their two clusters together.
    %(shared)s

    Examples
    --------
    >>> convex_clustering([0, 1, 10, 11], gamma=0.25).signal
    array([1.5, 1.5, 9.5, 9.5])
    """
    batch = Batch(x, axis, nan_policy, backend)
    gamma = batch.choose("gamma", gamma, NON_NEGATIVE, defaults.clustering_gamma)
    functional = likelihood(losses.Square()) + _all_pairs(kernels.Global()) * gamma
    return fit(batch, functional, solver, max_iter, tol)


@method
def weighted_convex_clustering(
    x: Data,
    *,
    gamma: Parameter | None = None,
    radius: Parameter | None = None,
    beta: Parameter | None = None,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Convex clustering among values that start near each other (5.14). Exact, in N log N.

    H = Σ (xᵢ − mᵢ)²/2 + γ Σᵢ Σⱼ wᵢⱼ |mᵢ − mⱼ|.

    Parameters
    ----------
    gamma : float or array, optional
        The weight of the regulariser.
    radius, beta : float or array, optional
        Give at most one. The weight of a pair is I(|xᵢ − xⱼ| ≤ radius) or exp(−β|xᵢ − xⱼ|).
    %(shared)s

    Examples
    --------
    >>> weighted_convex_clustering([0, 1, 10, 11], gamma=1, radius=2).signal
    array([ 0.5,  0.5, 10.5, 10.5])
    """
    batch = Batch(x, axis, nan_policy, backend)
    gamma = batch.choose("gamma", gamma, NON_NEGATIVE, defaults.weighted_clustering_gamma)
    functional = likelihood(losses.Square()) + _all_pairs(_weighting(batch, radius, beta)) * gamma
    return fit(batch, functional, solver, max_iter, tol)


@method
def convex_mean_shift(
    x: Data,
    *,
    time: Parameter | None = None,
    radius: Parameter | None = None,
    beta: Parameter | None = None,
    solver: Solver | None = None,
    max_iter: int | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """The descent flow of H = Σᵢ Σⱼ wᵢⱼ |mᵢ − mⱼ| (5.15), from m = x up to `time`.

    Values keep their order and stay together once they meet, so the flow at time t is
    `weighted_convex_clustering` with γ = t.

    Parameters
    ----------
    time : float or array, optional
        How long the flow runs. In the end every chain of linked values is one level.
    radius, beta : float or array, optional
        Give at most one. The weight of a pair is I(|xᵢ − xⱼ| ≤ radius) or exp(−β|xᵢ − xⱼ|).
    solver : optional
        By default the flow is exact. `Euler`, `Midpoint` and `RungeKutta` integrate it instead.
    max_iter : int, optional
        The number of equal steps for such a solver, 1,000 unless it has a `step` of its own.
    %(shared)s

    Examples
    --------
    >>> convex_mean_shift([0, 1, 10, 11], time=0.125, radius=2).signal
    array([ 0.25,  0.75, 10.25, 10.75])
    """
    batch = Batch(x, axis, nan_policy, backend)
    time = batch.choose("time", time, NON_NEGATIVE, defaults.weighted_clustering_gamma)
    return follow_flow(batch, _all_pairs(_weighting(batch, radius, beta)), time, solver, max_iter)


def _all_pairs(weighting: kernels.Kernel) -> Functional:
    return regularizer(losses.Absolute(), sequence=kernels.Global(), value=weighting)


def _weighting(batch: Batch, radius: Parameter | None, beta: Parameter | None) -> kernels.Kernel:
    if beta is None:
        return kernels.Hard(batch.choose("radius", radius, NON_NEGATIVE, defaults.radius))
    if radius is not None:
        raise ValueError("give radius for hard weights or beta for soft ones, not both")
    return kernels.Soft(batch.given("beta", beta, NON_NEGATIVE), p=1)
