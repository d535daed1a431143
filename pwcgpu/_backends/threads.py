"""A thread pool for code that releases the GIL.

Numba's own `prange` is avoided: its `workqueue` layer aborts the process when two threads enter
it, and its OpenMP layer does not survive a fork.
"""

import collections
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=max(os.cpu_count() or 1, 4), thread_name_prefix="pwcgpu")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of the threads


def share(work: Callable[[Iterator[Item]], None], items: Iterable[Item], threads: int) -> None:
    """Run `work` on up to `threads` threads, this one included, each drawing from `items`."""
    queue = collections.deque(items)

    def draw() -> Iterator[Item]:
        while True:
            try:
                yield queue.popleft()
            except IndexError:
                return

    helpers = [_pool().submit(work, draw()) for _ in range(min(threads, len(queue)) - 1)]
    try:
        work(draw())
    finally:
        queue.clear()  # after an error or Ctrl-C the others stop at their next item
        started = [helper for helper in helpers if not helper.cancel()]
        for helper in started:
            helper.exception()  # waits
    for helper in started:
        helper.result()
