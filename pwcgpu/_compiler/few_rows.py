"""Running a search on the host when a GPU would have too few rows for it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from .._backends.arrays import asarray_like, namespace, to_numpy
from .._backends.fallback import warn_of_host
from . import cuda
from .fusion import first_array, map_arrays
from .launch import on_cuda

Search = TypeVar("Search", bound=Callable[..., Any])

announced: set[str] = set()


def on_host_if_few_rows(name: str, once: bool = False) -> Callable[[Search], Search]:
    """For a function of thousands of small launches, whose cost on a GPU hardly depends on the
    number of rows. Its arguments and its result are as for `fused`, with rows on the first axis.

    A hand-over that most calls make is announced only `once` in a process.
    """

    def decorate(search: Search) -> Search:
        @functools.wraps(search)
        def call(*arguments: Any) -> Any:
            like = first_array(arguments)
            if not on_cuda(like) or len(like) >= cuda.LEAST_ROWS:
                return search(*arguments)
            reason = f"it is thousands of small launches, for under {cuda.LEAST_ROWS} signals"
            if not once:
                warn_of_host(like, name, reason)
            elif name not in announced:
                warn_of_host(like, name, f"{reason}. Most stay on the GPU, and this is said once")
                announced.add(name)
            found = search(*_downloaded(arguments))
            return map_arrays(lambda each: asarray_like(each, like), found)

        return cast(Search, call)

    return decorate


def _downloaded(node: Any) -> Any:
    """In one transfer, as float64. Fields that share an array still do."""
    arrays: dict[int, Any] = {}
    map_arrays(lambda each: arrays.setdefault(id(each), each), node)
    flat = [each.reshape(-1) for each in arrays.values()]
    ends = np.cumsum([len(each) for each in flat])
    parts = np.split(to_numpy(namespace(flat[0]).concat(flat)), ends[:-1])
    for (key, each), part in zip(arrays.items(), parts, strict=True):
        arrays[key] = part.astype(each.dtype, copy=False).reshape(each.shape)
    return map_arrays(lambda each: arrays[id(each)], node)
