"""Keeping Ctrl-C prompt during one long call into NumPy, which never looks for it."""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from .arrays import Array, library_of

Outcome = TypeVar("Outcome")
# Sorting or transforming fewer samples takes well under a second.
_LEAST_SAMPLES = 2**21
_PATIENCE = 0.1  # seconds; on Windows only a wait that times out can be interrupted


def interruptibly(work: Callable[[], Outcome], like: Array) -> Outcome:
    """`work()`, a sort or transform of `like`. After Ctrl-C it runs to its end unheeded, so it
    must write only to arrays of its own.
    """
    if library_of(like) != "numpy" or like.size < _LEAST_SAMPLES:
        return work()
    outcome: Future[Outcome] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
    while not outcome.done():
        wait([outcome], _PATIENCE)
    return outcome.result()
