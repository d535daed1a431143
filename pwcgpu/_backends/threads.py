"""A thread pool for code that releases the GIL.

Numba's own `prange` is avoided: its `workqueue` layer aborts the process when two threads enter
it, and its OpenMP layer does not survive a fork.
"""

import collections
import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_AHEAD = 4  # answers that `map_shared` holds for each thread


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=max(os.cpu_count() or 1, 4), thread_name_prefix="pwcgpu")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of the threads


class _Helper(threading.local):
    abandoned: threading.Event | None = None
    crowd = 1  # the threads that work beside this one, itself included


_helper = _Helper()


def stop_if_abandoned() -> None:
    """Raise on a thread whose work nobody is waiting for, after an error or Ctrl-C."""
    if _helper.abandoned is not None and _helper.abandoned.is_set():
        raise CancelledError


def share(work: Callable[[Iterator[Item]], None], items: Iterable[Item], threads: int) -> None:
    """Run `work` on up to `threads` threads, this one included, each drawing from `items`.

    Work that is shared again has only its own part of the threads.
    """
    queue, crowd = collections.deque(items), _helper.crowd
    threads = min(threads // crowd, len(queue))
    if threads <= 1:
        return work(iter(queue))
    abandoned = threading.Event()

    def draw() -> Iterator[Item]:
        while True:
            try:
                yield queue.popleft()
            except IndexError:
                return

    def assist() -> None:
        _helper.abandoned, _helper.crowd = abandoned, crowd * threads
        try:
            work(draw())
        finally:
            _helper.abandoned = None

    # The context holds NumPy's rules for floating-point errors.
    helpers = [_pool().submit(contextvars.copy_context().run, assist) for _ in range(threads - 1)]
    try:
        _helper.crowd = crowd * threads
        work(draw())
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:
        queue.clear()
        abandoned.set()
        wait([helper for helper in helpers if not helper.cancel()])  # they write to our arrays
        raise
    finally:
        _helper.crowd = crowd


def map_shared(
    function: Callable[[Item], Answer], items: Iterable[Item], threads: int
) -> Iterator[Answer]:
    """`map` on up to `threads` threads, a few items at a time."""
    numbered = enumerate(items)
    answers: dict[int, Answer] = {}

    def work(own: Iterator[tuple[int, Item]]) -> None:
        for number, item in own:
            answers[number] = function(item)

    while some := list(itertools.islice(numbered, _AHEAD * threads)):
        share(work, some, threads)
        yield from (answers.pop(number) for number, _ in some)
