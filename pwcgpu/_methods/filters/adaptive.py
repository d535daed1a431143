"""The filters of Section 7. They keep edges sharp, but their output is not flat between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._backends.arrays import Array, full_rows, namespace
from ..._backends.control import call
from ..._backends.types import Data, Parameter
from ..._inputs.batch import Batch
from ..._inputs.rows import Rows
from ..._inputs.rules import NON_NEGATIVE, POSITIVE_COUNT, single
from ..._results.result import Result
from ..._solvers.filters.mirrored import shrink_haar, weigh_predictors
from ..._solvers.finish import finish
from .. import defaults
from ..entry import method

_WINDOWS = (2, 4, 8, 16)
_POWER = 2.0
_MOST_WINDOWS = 64


@method
def haar_shrinkage(
    x: Data,
    *,
    threshold: Parameter | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Hard thresholding of Haar wavelet coefficients, averaged over every shift of the basis.

    The signal is mirrored at its ends, and may have any length. Time goes as N log N.
    `fit.energy` is Σ (xᵢ − mᵢ)²/2.

    Parameters
    ----------
    threshold : float or array, optional
        Orthonormal coefficients smaller than this are dropped. By default it is σ √(2 log(N + 1)),
        which noise of standard deviation σ seldom exceeds.
    %(shared)s

    Examples
    --------
    >>> haar_shrinkage([0, 1, 0, 1], threshold=2).signal
    array([0.5, 0.5, 0.5, 0.5])
    """
    batch = Batch(x, axis, nan_policy, backend)
    threshold = batch.choose("threshold", threshold, NON_NEGATIVE, _universal_threshold)
    threshold = batch.per_row("threshold", threshold, NON_NEGATIVE)
    return finish(batch, call(shrink_haar, batch.rows, threshold), flat=False)


@method
def chung_kennedy(
    x: Data,
    *,
    windows: int | Sequence[int] | None = None,
    power: Parameter | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """The forward-backward filter of Chung and Kennedy (1991).

    Each sample is predicted by the means of the w samples before it and of the w after it, for
    each w in `windows`. A predictor's weight is E^(−power), where E sums its squared errors at
    this sample and the M − 1 next to it on its own side. M is twice the shortest window.
    The signal is mirrored at its ends. `fit.energy` is Σ (xᵢ − mᵢ)²/2.

    Parameters
    ----------
    windows : int or sequence of int, optional
        Up to 64 lengths, shared by all rows. By default (2, 4, 8, 16).
    power : float or array, optional
        0 gives a linear filter, and larger values sharper edges and more noise. By default 2.
    %(shared)s

    Examples
    --------
    >>> chung_kennedy([1, 1, 1, 5, 5, 5], windows=[1, 2]).signal.round(6)
    array([1., 1., 1., 5., 5., 5.])
    """
    batch = Batch(x, axis, nan_policy, backend)
    windows = batch.params["windows"] = _window_lengths(_WINDOWS if windows is None else windows)
    power = batch.choose("power", power, NON_NEGATIVE, _default_power)
    power = batch.per_row("power", power, NON_NEGATIVE)
    solution = call(weigh_predictors, batch.rows, power, windows=windows)
    return finish(batch, solution, flat=False)


def _universal_threshold(rows: Rows) -> Array:
    xp = namespace(rows.x)
    return defaults.sigma(rows) * xp.sqrt(2 * xp.log(rows.counts + 1))


def _default_power(rows: Rows) -> Array:
    return full_rows(rows.x, _POWER)


def _window_lengths(windows: Any) -> tuple[int, ...]:
    is_sequence = isinstance(windows, list | tuple | range) or np.ndim(windows) > 0
    lengths = windows if is_sequence else [windows]
    if not 1 <= len(lengths) <= _MOST_WINDOWS:
        raise ValueError(f"windows must have 1 to {_MOST_WINDOWS} lengths; got {len(lengths):,}")
    return tuple(single("each of windows", length, POSITIVE_COUNT) for length in lengths)
