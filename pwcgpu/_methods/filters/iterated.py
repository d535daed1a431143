"""Diffusion and the iterated median: filters that run for a time, or until nothing changes."""

from ..._backends.control import call
from ..._backends.types import Data, Parameter
from ..._functional import losses
from ..._functional.functional import regularizer
from ..._inputs.batch import Batch
from ..._inputs.rules import COUNT, NON_NEGATIVE, one_of
from ..._results.result import Result
from ..._solvers.base import Settings, Solver
from ..._solvers.filters.heat import diffuse
from ..._solvers.filters.median import repeat_median
from ..._solvers.finish import finish
from ..._solvers.run import with_limits
from .. import defaults
from ..entry import method
from ..flow import follow_flow


@method
def total_variation_diffusion(
    x: Data,
    *,
    time: Parameter | None = None,
    solver: Solver | None = None,
    max_iter: int | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """The descent flow (4.12) of H = Σ |mᵢ − mᵢ₋₁|, from m = x up to `time`.

    In one dimension it equals `total_variation` with γ = time.

    Parameters
    ----------
    time : float or array, optional
        How long the flow runs.
    solver : optional
        By default the flow is exact. `Euler`, `Midpoint` and `RungeKutta` integrate it instead.
    max_iter : int, optional
        The number of equal steps for such a solver, 1,000 unless it has a `step` of its own.
    %(shared)s

    Examples
    --------
    >>> total_variation_diffusion([0, 0, 6, 6], time=1).signal
    array([0.5, 0.5, 5.5, 5.5])
    """
    batch = Batch(x, axis, nan_policy, backend)
    time = batch.choose("time", time, NON_NEGATIVE, defaults.total_variation_gamma)
    return follow_flow(batch, regularizer(losses.Absolute()), time, solver, max_iter)


@method
def linear_diffusion(
    x: Data,
    *,
    time: Parameter | None = None,
    boundary: str = "free",
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """The descent flow (4.5) of H = Σ (mᵢ − mᵢ₋₁)²/2, solved analytically (4.7).

    This is Gaussian smoothing, and blurs jumps. It is the baseline for the other methods.

    Parameters
    ----------
    time : float or array, optional
        The smoothing has a standard deviation of √(2·time) samples.
    boundary : {"free", "zero"}
        "free" lets nothing flow out at the ends; "zero" holds the signal at 0 beyond them.
    %(shared)s

    Examples
    --------
    >>> linear_diffusion([0, 4], time=50).signal
    array([2., 2.])
    """
    batch = Batch(x, axis, nan_policy, backend)
    zero_ends = _zero_ends(batch, boundary)
    time = batch.choose("time", time, NON_NEGATIVE, defaults.diffusion_time)
    time = batch.per_row("time", time, NON_NEGATIVE)
    return finish(batch, call(diffuse, batch.rows, time, zero_ends=zero_ends), flat=False)


@method
def iterated_median(
    x: Data,
    *,
    half_width: Parameter | None = None,
    boundary: str = "free",
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """The running median (4.11), repeated until it changes nothing.

    `fit.energy` is the total variation of the result.

    Parameters
    ----------
    half_width : int or array, optional
        The window is 2·half_width + 1 samples; plateaus of up to `half_width` samples are removed.
    boundary : {"free", "zero"}
        "free" repeats the end values beyond the ends; "zero" puts zeros there.
    %(shared)s

    Examples
    --------
    >>> iterated_median([1, 1, 9, 1, 1, 5, 5], half_width=1).signal
    array([1., 1., 1., 1., 1., 5., 5.])
    """
    batch = Batch(x, axis, nan_policy, backend)
    zero_ends = _zero_ends(batch, boundary)
    half_width = batch.choose("half_width", half_width, COUNT, defaults.half_width)
    half_width = batch.per_row("half_width", half_width, COUNT)
    # Any change at all counts: the passes reach an exact fixed point.
    settings = with_limits(Settings(max_iter=10_000, tol=1e-30), max_iter, tol)
    solution = call(repeat_median, batch.rows, half_width, zero_ends=zero_ends, settings=settings)
    return finish(batch, solution, settings)


def _zero_ends(batch: Batch, boundary: str) -> bool:
    one_of("boundary", boundary, ("free", "zero"))
    batch.params["boundary"] = boundary
    return boundary == "zero"
