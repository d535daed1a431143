"""Choosing how to run a method from the kind of its input."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import sharding
from .._backends.arrays import library_of
from .._backends.budget import samples_per_block
from .arguments import Options, map_arrays
from .job import plan
from .labels import is_labelled, run_labelled, unlabelled
from .sharded import run_sharded
from .streaming import is_on_disk, stream
from .tensors import first_tensor, run_on_tensors

_PLAIN = {float, int, str, bool, type(None), np.ndarray}


def route(
    public: Callable[..., Any] | None,
    direct: Callable[[Any, Options], Any],
    x: Any,
    options: Options,
) -> Any:
    """Run `direct` on a plain array, or else `public` on each block of `x`, if it is given."""
    library = library_of(x)
    if library is None and is_labelled(x):
        return run_labelled(functools.partial(route, public, direct), x, options)
    # xarray imports pandas too.
    if "pandas" in sys.modules and not _PLAIN.issuperset(map(type, options.values())):
        options = map_arrays(options, unlabelled)
    if public is None:
        return direct(x, options)
    if library != "numpy" and first_tensor(x) is not None:
        return run_on_tensors(functools.partial(route, public, direct), direct, x, options)
    if library != "numpy" and _is_dask(x):
        from .lazy import run_lazily

        job, arguments = plan(public, x.shape, options)
        return run_lazily(job, x, arguments)
    if library == "jax" and sharding.is_sharded(x):
        job, arguments = plan(public, x.shape, options)
        return run_sharded(job, x, arguments)
    on_disk = library in (None, "numpy") and is_on_disk(x)
    if (on_disk or library == "numpy") and len(x.shape) > 1:
        most_samples = samples_per_block(options.get("backend"), on_disk)
        if math.prod(x.shape) > most_samples:
            job, arguments = plan(public, x.shape, options)
            if math.prod(job.batch_shape) > 1:
                return stream(job, x, arguments, max(1, most_samples // job.shape[job.axis]))
    return direct(x, options)


def _is_dask(x: Any) -> bool:
    return isinstance(x, getattr(sys.modules.get("dask.array"), "Array", ()))
