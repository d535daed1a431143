"""The mean shift family: composite losses, descended with adaptive steps."""

from ..._backends.types import Data, Parameter
from ..._functional import kernels, losses
from ..._functional.functional import likelihood, regularizer
from ..._inputs.batch import Batch
from ..._inputs.rules import COUNT, NON_NEGATIVE, POSITIVE
from ..._results.result import Result
from ..._solvers.base import Solver
from .. import defaults
from ..entry import method
from ..minimize import fit


@method
def mean_shift(
    x: Data,
    *,
    radius: Parameter | None = None,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Move every value to the mean of those within `radius`, until none moves (4.17).

    H = Σᵢ Σⱼ min(|mᵢ − mⱼ|², radius²)/2. The order of the samples plays no part.

    Parameters
    ----------
    radius : float or array, optional
        How near values must be to attract each other; the paper's W is radius²/2.
    %(shared)s

    Examples
    --------
    >>> mean_shift([0, 1, 10, 11], radius=2).signal
    array([ 0.5,  0.5, 10.5, 10.5])
    """
    batch = Batch(x, axis, nan_policy, backend)
    radius = batch.choose("radius", radius, NON_NEGATIVE, defaults.radius)
    functional = regularizer(losses.Hard(radius), sequence=kernels.Global())
    return fit(batch, functional, solver, max_iter, tol)


@method
def likelihood_mean_shift(
    x: Data,
    *,
    radius: Parameter | None = None,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Move every value to the mean of the input samples within `radius` of it (4.18).

    H = Σᵢ Σⱼ min(|xᵢ − mⱼ|², radius²)/2. Each value climbs to a peak of the data's histogram.

    Parameters
    ----------
    radius : float or array, optional
        How near values must be to attract each other; the paper's W is radius²/2.
    %(shared)s

    Examples
    --------
    >>> likelihood_mean_shift([0, 1, 10, 11], radius=2).signal
    array([ 0.5,  0.5, 10.5, 10.5])
    """
    batch = Batch(x, axis, nan_policy, backend)
    radius = batch.choose("radius", radius, NON_NEGATIVE, defaults.radius)
    functional = likelihood(losses.Hard(radius), sequence=kernels.Global())
    return fit(batch, functional, solver, max_iter, tol)


@method
def soft_mean_shift(
    x: Data,
    *,
    beta: Parameter | None = None,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Mean shift with a Gaussian kernel.

    H = Σᵢ Σⱼ (1 − exp(−β|mᵢ − mⱼ|²/2))/β. Its true minimum is a constant, so unless `tol` is
    given it stops when clusters have formed: once they drift by less than 1e-3 of the row's spread
    a step, or have slowed to a fifth of their top speed and then begin to speed up again.

    Parameters
    ----------
    beta : float or array, optional
        The precision of the Gaussian kernel: values attract over about 1/√β.
    %(shared)s

    Examples
    --------
    >>> soft_mean_shift([0, 1, 10, 11], beta=1).jumps()
    array([2])
    """
    batch = Batch(x, axis, nan_policy, backend)
    beta = batch.choose("beta", beta, POSITIVE, defaults.beta)
    functional = regularizer(losses.Soft(beta), sequence=kernels.Global())
    return fit(batch, functional, solver, max_iter, tol)


@method
def soft_likelihood_mean_shift(
    x: Data,
    *,
    beta: Parameter | None = None,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Move every value up to a peak of the data's Gaussian kernel density.

    H = Σᵢ Σⱼ (1 − exp(−β|xᵢ − mⱼ|²/2))/β.

    Parameters
    ----------
    beta : float or array, optional
        The precision of the Gaussian kernel: values attract over about 1/√β.
    %(shared)s

    Examples
    --------
    >>> soft_likelihood_mean_shift([0, 1, 10, 11], beta=1).signal.round(3)
    array([ 0.5,  0.5, 10.5, 10.5])
    """
    batch = Batch(x, axis, nan_policy, backend)
    beta = batch.choose("beta", beta, POSITIVE, defaults.beta)
    functional = likelihood(losses.Soft(beta), sequence=kernels.Global())
    return fit(batch, functional, solver, max_iter, tol)


@method
def bilateral(
    x: Data,
    *,
    beta: Parameter | None = None,
    half_width: Parameter | None = None,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """The iterated bilateral filter (4.23): soft mean shift among nearby samples.

    H = Σᵢ Σⱼ (1 − exp(−β|mᵢ − mⱼ|²/2))/β · I(|i − j| ≤ half_width). `tol` is 1e-3 by default,
    since the true minimum is a constant. A step below about 4/√β slowly melts into a ramp; for
    such data raise `beta`, or take a few steps only.

    Parameters
    ----------
    beta : float or array, optional
        The precision of the Gaussian kernel: values attract over about 1/√β.
    half_width : int or array, optional
        How many samples on each side take part.
    %(shared)s

    Examples
    --------
    >>> bilateral([0, 1, 10, 11], beta=1, half_width=1).jumps()
    array([2])
    """
    batch = Batch(x, axis, nan_policy, backend)
    beta = batch.choose("beta", beta, POSITIVE, defaults.beta)
    half_width = batch.choose("half_width", half_width, COUNT, defaults.bilateral_half_width)
    functional = regularizer(losses.Soft(beta), sequence=kernels.Hard(half_width))
    return fit(batch, functional, solver, max_iter, tol)


@method
def soft_mean_shift_tv(
    x: Data,
    *,
    beta: Parameter | None = None,
    gamma: Parameter | None = None,
    solver: Solver | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Soft mean shift with total variation (5.18): few levels, and few jumps between them.

    H = Σᵢ Σⱼ (1 − exp(−β|xᵢ − mⱼ|²/2))/β + γ Σᵢ |mᵢ − mᵢ₋₁|. The default solver is `Proximal`;
    `solvers.Midpoint()` gives the paper's (5.21, 5.22).

    Parameters
    ----------
    beta : float or array, optional
        The precision of the Gaussian kernel: values attract over about 1/√β.
    gamma : float or array, optional
        The weight of total variation. The likelihood sums over N² pairs, so γ should grow with N.
    %(shared)s

    Examples
    --------
    >>> soft_mean_shift_tv([0, 1, 0, 10, 11, 10], beta=1, gamma=0.5).jumps()
    array([3])
    """
    batch = Batch(x, axis, nan_policy, backend)
    beta = batch.choose("beta", beta, POSITIVE, defaults.beta)
    gamma = batch.choose("gamma", gamma, NON_NEGATIVE, defaults.mean_shift_tv_gamma)
    functional = likelihood(losses.Soft(beta), sequence=kernels.Global())
    functional += regularizer(losses.Absolute()) * gamma
    return fit(batch, functional, solver, max_iter, tol)
