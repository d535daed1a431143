"""Checking the model that `hmm` is given, and laying it out by row."""

import math
from typing import Any

import numpy as np

from .._backends.arrays import (
    Array,
    asarray_like,
    from_sequence,
    full_rows,
    is_traced,
    library_of,
    namespace,
    peek,
    to_numpy,
)
from .._backends.tensors import needs_gradient
from .._inputs.batch import Batch
from .._inputs.channels import Channels
from .._inputs.row_names import rows_named
from .._inputs.rules import POSITIVE_COUNT, Rule, UnsupportedError, as_one_row
from .._models.markov.records import BASELINE_RULES

PARTS = ("levels", "standard_deviations", "transition_matrix", "channel_correlations", "spread")
_HELD = ("levels", "deviations", "transitions")  # the first of those, as training knows them
_MOST_CHOSEN = 10
_MOST_GIVEN = 32  # growing k states takes time in proportion to k³
_SWITCH = Rule("0 or 1", lambda v: (v == 0) | (v == 1), 0.0)
_RULES = {"k": POSITIVE_COUNT, "equal_noise": _SWITCH, "even_spacing": _SWITCH, **BASELINE_RULES}
_STEP = Rule("finite and at least 0", lambda v: (v >= 0) & (v < math.inf), 0.0)
_SHARE = Rule("at least 0 and below 1", lambda v: (v >= 0) & (v < 1), 0.0)
_RULES |= {"rounding": _STEP, "railed": _SWITCH, "dropouts": _SWITCH, "counts": _SWITCH}
_RULES |= {"outlier_share": _SHARE, "outlier_width": _STEP}
_ROUNDED = 1e-3  # how far from 1 chances may add up, having been copied from a table


def read_settings(batch: Batch, values: dict[str, Any], shared: Any, has_levels: bool) -> Array:
    """A column for each setting, with −1 where it is left out."""
    if not isinstance(shared, bool | np.bool_):
        raise TypeError(f"shared must be True or False; got {shared!r}")
    x, columns = batch.rows.x, []
    xp, unset = namespace(x), full_rows(x, -1.0)
    for name, value in values.items():
        if value is None:
            columns.append(unset)
            continue
        value = from_sequence(value)
        if isinstance(value, bool | np.bool_) or "bool" in str(getattr(value, "dtype", "")):
            value = value * 1 if _RULES[name] is _SWITCH else value
        # The parameters of a shared model are the same for every row, and suit any other batch.
        value = as_one_row(value, 0) if has_levels else value
        column = batch.per_row(name, value, _RULES[name])
        _require_shared(name, column, 0, bool(shared))
        columns.append(xp.broadcast_to(xp.astype(xp.asarray(column), x.dtype), unset.shape))
    return xp.stack(columns, axis=1)


def read_recordings(
    x: Any, axis: Any, nan_policy: str, backend: str | None, weights: Any, channel_axis: Any
) -> tuple[Batch, Channels | None]:
    """Channels share their gaps and their mean weight. Recordings of unequal length end in gaps."""
    if channel_axis is None:
        return Batch(x, axis, nan_policy, backend, weights), None
    shapes = {np.shape(each) for each in x} if isinstance(x, list | tuple) else set()
    if len(shapes) > 1 and {len(shape) for shape in shapes} == {2}:
        if (
            len({shape[0] for shape in shapes}) > 1
            or channel_axis not in (1, -2)
            or axis not in (2, -1)
        ):
            raise ValueError(
                "recordings of unequal length must each have the shape (channels, samples), with "
                f"channel_axis=1; got shapes such as {min(shapes)} and {max(shapes)}"
            )
        if weights is not None:
            raise UnsupportedError("weights need recordings of equal length; pad them with NaN")
        x, nan_policy = _padded(x, max(shapes)[1], nan_policy), "omit"
    batch = Batch(x, axis, nan_policy, backend, weights)
    channels, xp = Channels(batch, channel_axis), namespace(batch.data)
    if batch.weights is not None and batch.weights.shape[0] > 1:
        weights = batch.restore(batch.rows.sample_weights, gap=0.0)
        is_seen = xp.all(weights > 0, axis=channel_axis, keepdims=True)
        mean = xp.where(is_seen, xp.mean(weights, axis=channel_axis, keepdims=True), 0.0)
        batch = Batch(batch.data, axis, "omit", backend, xp.broadcast_to(mean, weights.shape))
    elif batch.packing is not None:
        is_whole = xp.all(xp.isfinite(batch.data), axis=channel_axis, keepdims=True)
        batch = Batch(xp.where(is_whole, batch.data, xp.nan), axis, "omit", backend, weights)
    return batch, channels


def _padded(recordings: Any, size: int, nan_policy: str) -> Array:
    padded = []
    for i, each in enumerate(recordings):
        with rows_named(lambda channel, i=i: f"({i}, {channel})"):  # type: ignore[misc]
            data = Batch(each, nan_policy=nan_policy).data
        gaps = asarray_like(
            np.full((data.shape[0], size - data.shape[1]), np.nan), data, data.dtype
        )
        padded.append(namespace(data).concat([data, gaps], axis=1))
    return namespace(padded[0]).stack(padded)


def read_model(
    batch: Batch, channels: Channels | None, k: Any, parts: dict[str, Any], shared: bool
) -> tuple[list[Array], frozenset[str], int]:
    """An array for each of `PARTS`, the names of those that are held, and the most states."""
    nothing, count = 0 * batch.rows.x[:1, :1], channels.count if channels else 1
    given = {name: value for name, value in parts.items() if value is not None}
    if "spread" in given and np.ndim(given["spread"]) == 0:
        if given.pop("spread") != 0:
            raise ValueError("spread must be 0, or three numbers: for the levels, gain and noise")
        spread = asarray_like(np.zeros((1, 3)), nothing, nothing.dtype)
    else:
        spread = nothing
    if "levels" not in given:
        if given:
            raise ValueError(f"{' and '.join(given)} need{'s' * (len(given) == 1)} levels as well")
        most = _MOST_CHOSEN if k is None else _largest(k)
        return [nothing] * 4 + [spread], frozenset(), most
    if "channel_correlations" in given and "standard_deviations" not in given:
        raise ValueError("channel_correlations needs standard_deviations as well")
    model = {"levels": by_row(batch, channels, "levels", given.pop("levels"), (0,), shared)}
    most = model["levels"].shape[1]
    tails = dict(zip(PARTS[1:], [(most,), (most, most), (most, count), (3,)], strict=True))
    model |= {
        name: by_row(batch, channels, name, given[name], tails[name], shared) for name in given
    }
    known = {name: peek(value) for name, value in model.items()}
    if known["levels"] is not None:
        wanted = None if k is None else as_one_row(from_sequence(k), 0)
        _check_model(
            known, None if k is None else peek(batch.per_row("k", wanted, POSITIVE_COUNT)), count
        )
    held = frozenset(field for name, field in zip(PARTS, _HELD, strict=False) if name in model)
    independent = np.tile(np.eye(count)[:, None], (batch.rows.x.shape[0] // count, most, 1))
    defaults = [nothing] * 3 + [asarray_like(independent, nothing, nothing.dtype), spread]
    return [model.get(*pair) for pair in zip(PARTS, defaults, strict=True)], held, most


def _largest(k: Any) -> int:
    known = peek(from_sequence(k))
    if known is None:
        raise TypeError("k sets the size of arrays, so under jit or vmap it must be static")
    if known.max() > _MOST_GIVEN:
        raise ValueError(f"k must be at most {_MOST_GIVEN}; got {known.max()}")
    return int(known.max())


def by_row(
    batch: Batch,
    channels: Channels | None,
    name: str,
    value: Any,
    wanted: tuple[int, ...],
    shared: bool,
) -> Array:
    """An array whose last axes are as `wanted`, where 0 is any number of states. Its first is 1,
    or has the rows, with each recording's channels together."""
    x, axes = batch.rows.x, len(wanted)
    try:
        value = from_sequence(value)
        if not (is_tracked := is_traced(value) or needs_gradient(value)):
            value = as_one_row(to_numpy(value).astype(batch.dtype, casting="same_kind"), axes)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers; got {value!r}") from None
    if is_tracked and (library := library_of(value)) != library_of(x):
        raise TypeError(
            f"mixed array libraries: {name} is from {library} and x is not; convert one"
        )
    rows, tail = value.shape[: max(value.ndim - axes, 0)], tuple(value.shape[-axes:])
    if value.ndim < axes or not (tail == wanted if wanted[0] else 0 < tail[0] <= _MOST_GIVEN):
        what = (
            f"end in the shape {wanted}"
            if wanted[0]
            else f"have 1 to {_MOST_GIVEN} states along its last axis"
        )
        raise ValueError(f"{name} must {what}; got shape {tuple(value.shape)}")
    if channels is not None and not is_tracked and math.prod(rows) != 1:
        value = _by_channel(value, len(rows), channels.position, len(batch.shape))
        if shared and value.size != channels.count * math.prod(tail):
            raise ValueError(f"with shared=True, {name} must be the same for every recording")
    xp = namespace(value)
    if math.prod(rows) != 1:
        try:
            value = xp.broadcast_to(value, (*batch.shape, *tail))
        except (ValueError, TypeError):
            raise ValueError(
                f"{name} must be for all rows or for each, of shape {tail} or "
                f"{(*batch.shape, *tail)}; got shape {value.shape}"
            ) from None
    value = xp.reshape(value, (-1, *tail))
    _require_shared(name, value, axes, shared and channels is None)
    value = xp.astype(value, x.dtype) if is_traced(value) else asarray_like(value, x, x.dtype)
    return value if channels is None else channels.grouped(value)


def _by_channel(value: np.ndarray, rows: int, position: int, batch_axes: int) -> np.ndarray:
    """If all recordings have one model, that alone, so that it suits a batch of any other size."""
    if rows not in (1, batch_axes):
        return value
    own = np.moveaxis(value, position if rows > 1 else 0, rows - 1)
    own = as_one_row(own, own.ndim - rows + 1)
    if own.ndim != value.ndim - rows + 1:
        return value
    return np.expand_dims(own, tuple(axis for axis in range(batch_axes) if axis != position))


def _require_shared(name: str, value: Array, axes: int, shared: bool) -> None:
    known = peek(value) if shared else None
    if known is not None and as_one_row(known, axes).shape[: -axes or None] not in ((), (1,)):
        raise ValueError(f"with shared=True, {name} must be the same for every row")


def _check_model(known: dict[str, Any], k: Any, channels: int) -> None:
    levels, deviations, transitions, correlations, spread = map(known.get, PARTS)
    assert levels is not None
    used = ~np.isnan(levels)
    if np.isinf(levels).any() or not used[:, 0].all() or (used[:, 1:] > used[:, :-1]).any():
        raise ValueError("levels must be finite, but for NaN after a row's last")
    if len(used) > 1 and np.ptp(used.sum(axis=1).reshape(-1, channels), axis=1).any():
        raise ValueError("levels must have the same number of states in every channel")
    if spread is not None and not ((spread >= 0) & (spread < np.inf)).all():
        raise ValueError("spread must be finite and at least 0")
    if correlations is not None and not _are_correlations(correlations, used, channels):
        raise ValueError("channel_correlations must hold a correlation matrix for every state")
    if k is not None and (k != used.sum(axis=1)).any():
        raise ValueError("k must be the number of levels; to choose other levels, leave them out")
    if deviations is not None and (used & ~((deviations > 0) & (deviations < np.inf))).any():
        raise ValueError("standard_deviations must be finite and above 0 for every level")
    if transitions is not None:
        chances = np.where(used[:, :, None] & used[:, None, :], transitions, 0.0)
        if not ((chances >= 0).all() and (np.abs(chances.sum(axis=2) - used) <= _ROUNDED).all()):
            raise ValueError("each row of transition_matrix must hold chances that add up to 1")


def _are_correlations(values: np.ndarray, used: np.ndarray, channels: int) -> bool:
    if len(values) % channels:
        return False
    matrices = values.reshape(-1, channels, *values.shape[1:]).swapaxes(1, 2)
    matrices, used = np.broadcast_arrays(matrices, used[::channels, :, None, None])
    matrices = np.where(used, matrices, np.eye(channels))
    is_shaped = np.allclose(matrices, matrices.swapaxes(2, 3), atol=_ROUNDED)
    is_shaped &= np.allclose(matrices.diagonal(0, 2, 3), 1, atol=_ROUNDED)
    return bool(is_shaped and (np.linalg.eigvalsh(matrices) > 0).all())
