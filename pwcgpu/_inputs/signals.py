"""Turning whatever the user passed as signals into one real array."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from .._backends.arrays import (
    Array,
    arange,
    device_of,
    from_sequence,
    library_of,
    namespace,
    numpy_dtype,
)


class Signals(NamedTuple):
    array: Array  # floating, with NaN where `missing`
    missing: Array | None = None  # samples that are masked, or pad a short signal
    lengths: tuple[int, ...] | None = None  # of a list of signals, if they differ


def as_signals(name: str, value: Any) -> Signals:
    if isinstance(value, np.ma.MaskedArray):
        missing = np.ma.getmaskarray(value)
        return Signals(np.where(missing, np.nan, _floating(name, value.data)), missing)
    if isinstance(value, list | tuple) and value and not any(map(_is_scalar, value)):
        return _stack(name, [as_signals(f"{name}[{i}]", item) for i, item in enumerate(value)])
    return Signals(_floating(name, value))


def sample_axis(axis: Any, ndim: int) -> int:
    """`axis`, checked and counted from the end."""
    if not isinstance(axis, int | np.integer) or not -ndim <= axis < ndim:
        raise ValueError(f"axis must be an integer from {-ndim} to {ndim - 1}; got {axis!r}")
    return int(axis) % ndim - ndim


def _is_scalar(item: Any) -> bool:
    return isinstance(item, numbers.Number | str | bytes | None) or getattr(item, "ndim", 1) == 0


def _floating(name: str, value: Any) -> Array:
    try:
        value = from_sequence(value)
    except ValueError as error:
        raise ValueError(f"{name} must be an array or a list of signals: {error}") from error
    library = library_of(value)
    if library not in (None, "numpy", "jax", "cupy", "torch", "array_api_strict"):
        raise TypeError(
            f"{name} must be a NumPy, JAX, CuPy or PyTorch array; got one from {library}"
        )
    array = value if library not in (None, "numpy") else np.asarray(value)
    dtype = numpy_dtype(array)
    if dtype.kind not in "biuf" and dtype.name != "bfloat16":
        found = {"c": "complex numbers", "U": "text", "S": "text", "T": "text"}.get(dtype.kind)
        raise TypeError(f"{name} must hold real numbers; got {found or f'values of type {dtype}'}")
    if array.ndim == 0:
        raise ValueError(f"{name} must have at least one axis, of samples; got a single number")
    if 0 in array.shape:
        raise ValueError(f"{name} is empty (shape {array.shape}); at least one sample is needed")
    if dtype.kind not in "biu":
        return array
    xp = namespace(array)
    return xp.astype(array, xp.asarray(0.0).dtype)


def _stack(name: str, items: list[Signals]) -> Signals:
    arrays = [item.array for item in items]
    libraries = {library_of(array) for array in arrays}
    if len(libraries) > 1:
        raise TypeError(f"{name} mixes array libraries ({', '.join(sorted(map(str, libraries)))})")
    xp, shapes = namespace(arrays[0]), [array.shape for array in arrays]
    ragged = len(set(shapes)) > 1
    if any(item.lengths for item in items) or (ragged and any(len(s) > 1 for s in shapes)):
        raise ValueError(f"{name} must be a flat list of 1-D signals if their lengths differ")
    if not ragged and all(item.missing is None for item in items):
        return Signals(xp.stack(arrays))
    size = max(shape[-1] for shape in shapes)
    rows, missing = [], []
    for array, masked, _ in items:
        padding = (*array.shape[:-1], size - array.shape[-1])
        gap = xp.full(padding, xp.nan, dtype=array.dtype, device=device_of(array))
        rows.append(xp.concat([array, gap], axis=-1))
        beyond = xp.broadcast_to(arange(size, array) >= array.shape[-1], rows[-1].shape)
        missing.append(beyond if masked is None else np.concatenate([masked, np.isnan(gap)], -1))
    return Signals(
        xp.stack(rows), xp.stack(missing), tuple(s[0] for s in shapes) if ragged else None
    )
