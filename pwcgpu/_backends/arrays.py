"""Which library an array belongs to, and the few operations that the array API lacks."""

import contextlib
import functools
import importlib
import sys
from types import ModuleType
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np
from array_api_compat import numpy as numpy_namespace

from .constants import remembered, uploaded
from .frames import is_frame, opened
from .torch_modes import require_plain_tensor
from .types import Array as Array

Namespace: TypeAlias = Any
_AS_IN_NUMPY = (
    "arange asarray cumulative_sum empty empty_like full full_like nonzero ones ones_like zeros "
    "zeros_like"
)


def library_of(value: object) -> str | None:
    """The name of the array library that owns `value`, or None for plain Python data."""
    if isinstance(value, np.ndarray):
        return "numpy"
    if isinstance(value, np.generic | float | int | list | tuple):
        return None
    if compat.is_jax_array(value) or is_traced(value):
        return "jax"
    if compat.is_cupy_array(value):
        return "cupy"
    if compat.is_torch_array(value):
        return "torch"
    if hasattr(value, "__array_namespace__"):
        return type(value).__module__.partition(".")[0]
    return None


def namespace(array: Array) -> Namespace:
    library = library_of(array)
    if library in ("numpy", None):
        return _numpy_namespace()
    if library == "jax":
        return importlib.import_module("jax.numpy")
    return _cupy_namespace() if library == "cupy" else compat.array_namespace(array)


@functools.cache
def _numpy_namespace() -> Namespace:
    """array-api-compat's, less wrappers that NumPy 2 needs no more, and that outlast small work."""
    xp = ModuleType("numpy")
    vars(xp).update(vars(numpy_namespace))
    vars(xp).update({name: getattr(np, name) for name in _AS_IN_NUMPY.split()})
    vars(xp).update(clip=functools.partial(_clip, np))
    return xp


@functools.cache
def _cupy_namespace() -> Namespace:
    """array-api-compat's, but its `sign` and `clip` assign through masks, which stalls a GPU."""
    cupy, xp = importlib.import_module("cupy"), ModuleType("cupy")
    vars(xp).update(vars(importlib.import_module("array_api_compat.cupy")))
    vars(xp).update(sign=cupy.sign, clip=functools.partial(_clip, cupy))
    return xp


def _clip(xp: Namespace, x: Array, min: Any = None, max: Any = None) -> Array:
    clipped = x if min is None else xp.maximum(x, min)
    clipped = clipped if max is None else xp.minimum(clipped, max)
    return clipped.astype(x.dtype, copy=clipped is x)


def is_jax(array: Array) -> bool:
    return library_of(array) == "jax"


def is_broadcast(array: Array) -> bool:
    """Whether each row is known to be one number, which takes no memory."""
    return getattr(array, "strides", (1,))[-1] == 0


def is_traced(value: object) -> bool:
    jax = sys.modules.get("jax")
    return hasattr(jax, "core") and isinstance(value, jax.core.Tracer)  # type: ignore[union-attr]


def device_of(array: Array) -> Any:
    # New JAX arrays are uncommitted and follow their operands; a sharding would not fit them.
    return None if library_of(array) in ("numpy", "jax") else compat.device(array)


def to_numpy(array: Any) -> np.ndarray:
    """The values of `array` on the host, without a copy if they are there already."""
    library = library_of(array)
    if library == "cupy":
        known = remembered(array)
        return array.get() if known is None else known
    if library in ("numpy", "jax"):
        return np.asarray(array)
    if library == "torch":
        require_plain_tensor(array)
        return (array.float() if str(array.dtype) == "torch.bfloat16" else array).numpy(force=True)
    if library is not None:
        return np.from_dlpack(array, device="cpu")
    held = _held_by(array)
    return np.asarray(array) if held is array else to_numpy(held)


def _held_by(value: Any) -> Any:
    """The array in a list, a frame, xarray or Dask, none of which takes one off a GPU by itself."""
    if isinstance(value, list | tuple):
        return from_sequence(value)
    labelled: Any = getattr(sys.modules.get("xarray"), "DataArray", ())
    if issubclass(type(value), labelled):
        return value.data
    if is_frame(value):
        return opened(value).to_numpy()
    return value.compute() if compat.is_dask_array(value) else value


def from_sequence(value: Any) -> Any:
    """A list or tuple as a NumPy array, or as one like its items if NumPy cannot read those."""
    if not isinstance(value, list | tuple):
        return value
    try:
        return np.asarray(value)
    except (TypeError, RuntimeError, ValueError):
        items = [from_sequence(item) for item in value]
        like = next((item for item in items if library_of(item) not in (None, "numpy")), None)
        if like is None:
            raise
    with on_device_of(like):
        return namespace(like).stack([asarray_like(item, like) for item in items])


def on_device_of(array: Any) -> contextlib.AbstractContextManager[Any]:
    """CuPy launches on the current device, which need not be the one that holds `array`."""
    return array.device if library_of(array) == "cupy" else contextlib.nullcontext()


def peek(value: Any) -> np.ndarray | None:
    """The values on the host, or None where JAX has only a placeholder (`jit`, `vmap`)."""
    if is_traced(value):
        value = value.to_concrete_value()
        if value is None:
            return None
    return to_numpy(value)


def asarray_like(values: Any, like: Array, dtype: Any = None) -> Array:
    """`values` in the library and on the device of `like`."""
    if library_of(like) == "torch":  # its `asarray` may drop a history, or share read-only memory
        values = values.copy() if isinstance(values, np.ndarray) else values
        return sys.modules["torch"].as_tensor(values, dtype=dtype, device=like.device)
    return namespace(like).asarray(values, dtype=dtype, device=device_of(like))


def numpy_dtype(array: Array) -> np.dtype:
    if isinstance(array.dtype, np.dtype):
        return array.dtype
    name = str(array.dtype).rpartition(".")[2]
    return np.dtype(np.float16 if name == "bfloat16" else name)  # of the same kind and size


def arange(stop: int, like: Array) -> Array:
    return namespace(like).arange(stop, device=device_of(like))


def full_rows(like: Array, value: float, dtype: Any = None) -> Array:
    """One `value` for each row of `like`; by default a float has the dtype of `like`."""
    if dtype is None and isinstance(value, float):
        dtype = like.dtype
    return namespace(like).full((like.shape[0],), value, dtype=dtype, device=device_of(like))


def for_all_rows(like: Array, value: float) -> Array:
    """As `full_rows`, but of shape (1,) and not to be changed, so that a GPU launches nothing."""
    if library_of(like) != "cupy":
        return full_rows(like[:1, :], value)
    with on_device_of(like):
        return uploaded(np.full(1, value, like.dtype if isinstance(value, float) else np.int64))


def align_rows(values: Array, ndim: int) -> Array:
    """Append axes to one value per row, so that it broadcasts against `ndim` axes."""
    return values[(..., *[None] * (ndim - values.ndim))]


def special(name: str, values: Array) -> Array:
    """A function of `scipy.special`, on the device of `values`."""
    library = library_of(values)
    module = {"jax": "jax.scipy.special", "cupy": "cupyx.scipy.special"}.get(library or "")
    module = "torch.special" if library == "torch" else module
    if module is not None:
        return getattr(importlib.import_module(module), name)(values)
    function = getattr(importlib.import_module("scipy.special"), name)
    return asarray_like(function(to_numpy(values)), values, values.dtype)
