"""Finding back ends and devices, and moving arrays between them."""

import contextlib
import importlib
import os
from types import ModuleType
from typing import Any

import numpy as np

from .arrays import Array, is_traced, library_of, to_numpy
from .types import Native

BACKENDS = ("numpy", "jax", "cupy")
_CUDA_EXTRA = "the `cuda12` or `cuda13` extra of pwcgpu, whichever matches your NVIDIA driver"


class BackendError(ImportError):
    """A back end that was asked for cannot be used on this machine."""


def require_jax(purpose: str = 'backend="jax"') -> ModuleType:
    try:
        return importlib.import_module("jax")
    except ImportError as error:
        raise BackendError(
            f"{purpose} needs JAX: install the `jax` extra of pwcgpu (or `pip install jax`)"
        ) from error


def require_cupy() -> ModuleType:
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise BackendError(
            f'backend="cupy" needs CuPy: install {_CUDA_EXTRA} '
            "(or `pip install cupy-cuda12x` or `cupy-cuda13x`)"
        ) from error
    try:
        count, cause = cupy.cuda.runtime.getDeviceCount(), "no device found"
    except RuntimeError as error:
        count, cause = 0, str(error)
    if count == 0:
        raise BackendError(
            f'backend="cupy" needs an NVIDIA GPU and its driver ({cause}). Install the driver and '
            f'{_CUDA_EXTRA}, or use backend="numpy"'
        )
    return cupy


def move(array: Native, backend: str | None) -> Array:
    """`array` in the library `backend`; None leaves it where it is."""
    if backend is not None and backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS} or None, got {backend!r}")
    source = library_of(array)
    if backend is None or backend == source:
        return array
    if is_traced(array):
        raise ValueError(f"backend={backend!r} cannot be used under jax.jit, vmap or grad")
    if backend == "numpy":
        return to_numpy(array)
    if backend == "jax":
        jax = require_jax()
        if source == "cupy" and jax.default_backend() == "gpu":
            return jax.numpy.from_dlpack(require_cupy().ascontiguousarray(array))
        return jax.numpy.asarray(to_numpy(array))
    cupy = require_cupy()
    if source == "jax" and [device.platform for device in array.devices()] == ["gpu"]:
        return cupy.from_dlpack(array)
    return cupy.asarray(to_numpy(array))


def move_back(array: Array, original: Native) -> Array:
    """`array` in the library and on the device of `original`."""
    library = library_of(original) or "numpy"
    if library_of(array) == library:
        return array
    if is_traced(array):
        raise ValueError(
            f"under jax.jit, vmap or grad the result cannot return to {library}; "
            "pass jnp.asarray(x)"
        )
    if library == "jax":
        return require_jax().device_put(move(array, "jax"), next(iter(original.devices())))
    if library in BACKENDS:
        with on_device_of(original):
            return move(array, library)
    return original.__array_namespace__().asarray(to_numpy(array), device=original.device)


def on_device_of(array: Native) -> contextlib.AbstractContextManager[Any]:
    """CuPy launches on the current device, which need not be the one that holds `array`."""
    if library_of(array) == "cupy":
        return require_cupy().cuda.Device(array.device.id)
    return contextlib.nullcontext()


def working_context(x: Any, backend: str | None) -> contextlib.AbstractContextManager[Any]:
    """Settings for the length of one call: the device of `x`, and its precision if it moves."""
    first = x[0] if isinstance(x, list | tuple) and x else x
    if backend == "jax" and library_of(first) != "jax":
        return require_jax().enable_x64(True)
    return on_device_of(first)


def thread_count() -> int:
    """Threads for compiled routines: `PWCGPU_NUM_THREADS`, or the cores this process may use."""
    setting = os.environ.get("PWCGPU_NUM_THREADS")
    if not setting:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else _cores()
    if not setting.isdigit() or int(setting) < 1:
        raise ValueError(f"PWCGPU_NUM_THREADS must be a positive integer, got {setting!r}")
    return int(setting)


def _cores() -> int:
    return os.cpu_count() or 1


def describe_backends() -> dict[str, str]:
    """For each back end, its version and devices, or why it cannot be used."""
    found = {"numpy": f"{np.__version__}, {thread_count()} CPU threads"}
    try:
        jax = require_jax()
        devices = ", ".join(f"{d.platform}:{d.id} ({d.device_kind})" for d in jax.devices())
        found["jax"] = f"{jax.__version__}, {devices}"
    except (BackendError, RuntimeError) as error:
        found["jax"] = f"unavailable: {error}"
    try:
        cupy = require_cupy()
        runtime = cupy.cuda.runtime
        names = [runtime.getDeviceProperties(i)["name"] for i in range(runtime.getDeviceCount())]
        devices = ", ".join(f"cuda:{i} ({name.decode()})" for i, name in enumerate(names))
        found["cupy"] = f"{cupy.__version__}, {devices}"
    except BackendError as error:
        found["cupy"] = f"unavailable: {error}"
    return found
