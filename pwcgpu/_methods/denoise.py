"""Denoising with nothing to tune."""

from .._backends.arrays import Array, full_rows
from .._functional import losses
from .._functional.functional import likelihood, regularizer
from .._inputs.batch import Batch
from .._inputs.rules import FINITE, NON_NEGATIVE
from .._solvers.result import Result
from . import defaults
from .entry import Parameter, method
from .minimize import fit
from .noise import noise as white_noise


@method
def denoise(
    x: Array,
    *,
    noise: Parameter = None,
    gamma: Parameter = None,
    correlation: Parameter = None,
    axis: int = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Find the steps, with every parameter chosen from each row.

    Parameters
    ----------
    noise, gamma, correlation : float or array, optional
        The noise's standard deviation, the price of a jump, and the noise's lag-one correlation.
    %(shared)s
    """
    batch = Batch(x, axis, nan_policy, backend)
    batch.choose("noise", noise, NON_NEGATIVE, white_noise)
    batch.choose("correlation", correlation, FINITE, lambda rows: full_rows(rows.x, 0.0))
    gamma = batch.choose("gamma", gamma, NON_NEGATIVE, defaults.jump_gamma)
    functional = likelihood(losses.Square()) + gamma * regularizer(losses.Count())
    return fit(batch, functional, None, None, None)
