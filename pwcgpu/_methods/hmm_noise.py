"""Checking what `hmm` is told about noise that is not white and Gaussian."""

from typing import Any, NamedTuple

import numpy as np

from .._backends.arrays import Array, namespace, peek
from .._inputs.batch import Batch
from .._inputs.rules import UnsupportedError
from .._models.markov.noise import partial_correlations
from .._models.markov.records import LAW_SETTINGS, SETTINGS
from .._routines.markov.noise_laws import ORDER
from .hmm_arguments import by_row

_FIRST = len(SETTINGS) - len(LAW_SETTINGS)


class Noise(NamedTuple):
    """As the caller gave them."""

    autoregression: Any
    response: Any
    rounding: Any
    railed: Any
    dropouts: Any
    counts: Any
    outlier_share: Any
    outlier_width: Any


def read_noise(
    batch: Batch, noise: Noise, settings: Array, spread: Array, held: frozenset[str], is_alone: bool
) -> tuple[Array, Array]:
    """The settings with 0 for what cannot be chosen; and φ and c, or one column if they are open.

    Each row must be fitted on its own and without weights. Given deviations were measured under
    some law, so with them none is chosen.
    """
    xp, is_open = namespace(settings), is_alone and "deviations" not in held
    if noise.autoregression is None and noise.response is not None:
        raise ValueError("response needs autoregression as well")
    coefficients = settings[:1, :1]
    if not is_open:
        settings = xp.concat([settings[:, :_FIRST], xp.clip(settings[:, _FIRST:], min=0.0)], axis=1)
    if not (is_open and noise.autoregression is None):
        parts = (_lags(batch, name, getattr(noise, name)) for name in Noise._fields[:2])
        coefficients = xp.concat(tuple(xp.broadcast_arrays(*parts)), axis=1)
    if any(each is not None for each in noise):
        known = [peek(each) for each in (settings, coefficients, spread)]
        if known[0] is not None and known[1] is not None:
            is_alone &= known[2] is None or not known[2].any()
            _check(
                batch, known[0], known[1][:, : 2 * ORDER * (known[1].shape[1] > 1)], held, is_alone
            )
    return settings, coefficients


def _lags(batch: Batch, name: str, value: Any) -> Array:
    if value is None or np.ndim(value) == 0:
        if value is not None and value != 0:
            raise ValueError(f"{name} must be 0, or {ORDER} numbers")
        value = np.zeros(ORDER)
    return by_row(batch, None, name, value, (ORDER,), False)


def _check(
    batch: Batch, settings: np.ndarray, lags: np.ndarray, held: frozenset[str], is_alone: bool
) -> None:
    is_on = dict(zip(SETTINGS, settings.T > 0, strict=True))
    if not is_alone and (lags.any() or any(is_on[name].any() for name in LAW_SETTINGS)):
        raise UnsupportedError(
            f"autoregression, {', '.join(LAW_SETTINGS)} cannot be combined with shared=True, "
            "channel_axis, spread or weights"
        )
    if lags.any():
        if not held:
            raise ValueError("autoregression needs levels as well, unless it is 0")
        if not (np.isfinite(lags).all() and (abs(partial_correlations(lags[:, :ORDER])) < 1).all()):
            raise ValueError("autoregression and response must be finite, and the noise stationary")
    if (is_on["outlier_share"] != is_on["outlier_width"]).any():
        raise ValueError("outlier_share and outlier_width must both be above 0, or neither")
    others = is_on["hum"] | is_on["drift"] | is_on["outlier_share"] | lags.any(axis=1)
    if (is_on["counts"] & others).any():
        raise UnsupportedError(
            "counts cannot be combined with hum, drift, outliers or autoregression"
        )
    x = peek(batch.rows.x) if is_on["counts"].any() else None
    if x is not None and (is_on["counts"] & (x < 0).any(axis=1)).any():
        raise ValueError("with counts=True, x must not be negative")
