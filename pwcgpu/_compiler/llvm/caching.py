"""Loading compiled routines from Numba's cache without loading its compiler.

Before it looks in its cache, Numba imports all that it can compile, and SciPy with it. That is a
third of a short command's time. Routines need none of it, and a compilation still loads it.
"""

import pickle
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys
from numba.core.sigutils import normalize_signature

# The shortcut rests on Numba's internals, so a version that it was not tested with goes without.
NEWEST_TESTED = (0, 68)


class _QuickCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # the symbols that compiled code may call
        with self._guard_against_spurious_io_errors():
            try:
                return self._load_overload(signature, context)
            except (EOFError, pickle.UnpicklingError):  # a file was cut short, so compile again
                self.flush()
        return None


def cached_njit(signature: Any, **options: Any) -> Callable[[Callable[..., None]], Any]:
    """As `numba.njit(signature, **options)`, where the options include `cache=True`."""
    if numba.version_info.short > NEWEST_TESTED:
        return numba.njit(signature, **options)

    def compiled(function: Callable[..., None]) -> Any:
        dispatcher = numba.njit(**options)(function)
        dispatcher._cache = _QuickCache(function)
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    return compiled


def cached_cfunc(signature: Any, **options: Any) -> Callable[[Callable[..., None]], Any]:
    """The same for `numba.cfunc`."""
    if numba.version_info.short > NEWEST_TESTED:
        return numba.cfunc(signature, **options)
    del options["cache"]

    def compiled(function: Callable[..., None]) -> Any:
        callback: Any = CFunc(function, normalize_signature(signature), locals={}, options=options)
        callback._cache = _QuickCache(function)
        callback.compile()
        return callback

    return compiled
