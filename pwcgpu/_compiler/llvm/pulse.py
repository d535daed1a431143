"""Letting Python run, a few times a second, from inside a compiled routine.

That is how Ctrl-C, another thread's failure and the progress bar reach a long job. A thread counts
ticks while routines run, and their outer loops call `_beat` when they see the count change.
"""

import ast
import ctypes
import os
import threading
import time
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils

from ..._backends.threads import stop_if_abandoned
from ..source import parse

_PERIOD = 0.1
_SYMBOL = "pwcgpu_pulse"


class _Listener(threading.local):
    report: Callable[[float], None] | None = None


listener = _Listener()


def _beat(done: int, total: int) -> None:
    """Python runs its signal handlers on entering any function."""
    stop_if_abandoned()
    if total > 0 and listener.report is not None:
        listener.report(done / total)


# Compiled code finds the ticks and `_beat` by name, so that it can be cached.
_shared = (ctypes.c_int64 * 2)(0, id(_beat))
binding.add_symbol(_SYMBOL, ctypes.addressof(_shared))


class Ticker:
    """`with ticker:` keeps the ticks coming. Its thread ends once no routine has run for a tick."""

    def __init__(self) -> None:
        self._lock, self._users, self._used, self._alive = threading.Lock(), 0, False, False

    def __enter__(self) -> None:
        with self._lock:
            self._users, self._used = self._users + 1, True
            if not self._alive:
                threading.Thread(target=self._count, name="pwcgpu-pulse", daemon=True).start()
                self._alive = True

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1

    def _count(self) -> None:
        while True:
            time.sleep(_PERIOD)
            _shared[0] += 1
            with self._lock:
                self._alive, self._used = self._used or self._users > 0, False
                if not self._alive:
                    return


ticker = Ticker()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=ticker.__init__)  # type: ignore[misc]


def _read(builder: Any, slot: int) -> Any:
    word = ir.IntType(64)
    shared = builder.module.globals.get(_SYMBOL)
    shared = shared or cgutils.add_global_variable(builder.module, ir.ArrayType(word, 2), _SYMBOL)
    return builder.load_atomic(cgutils.gep_inbounds(builder, shared, 0, slot), "monotonic", 8)


def read_ticks(builder: Any) -> Any:
    return _read(builder, 0)


def emit_pulse(context: Any, builder: Any, seen: Any, done: Any, total: Any) -> Any:
    """The ticks so far. If they are more than `seen`, `_beat` has run, and its error is ours."""
    now = read_ticks(builder)
    with cgutils.if_unlikely(builder, builder.icmp_signed("!=", now, seen)):
        api = context.get_python_api(builder)
        state = api.gil_ensure()
        numbers = [api.long_from_longlong(each) for each in (done, total)]
        answer = api.call_function_objargs(builder.inttoptr(_read(builder, 1), api.pyobj), numbers)
        for each in (*numbers, answer):
            api.decref(each)
        api.gil_release(state)
        with builder.if_then(cgutils.is_null(builder, answer)):
            context.call_conv.return_exc(builder)
    return now


def has_pulse(loop: ast.For) -> bool:
    first = loop.body[0]
    return isinstance(first, ast.Assign) and ast.unparse(first.value).startswith("pulse(")


def add_pulses(function: ast.FunctionDef, looping: set[str]) -> None:
    """Put a pulse into every loop that runs other loops. `looping` names the helpers with one."""

    def loops(node: ast.AST) -> bool:
        is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") in looping
        return is_call or isinstance(node, ast.For | ast.While)

    counters = set()
    for loop in [node for node in ast.walk(function) if isinstance(node, ast.For | ast.While)]:
        looping.add(function.name)
        first = ast.unparse(loop.body[0]) if isinstance(loop.body[0], ast.Expr) else ""
        if first.startswith("progress("):
            counters.add("told")
            loop.body[:1] = parse(first.replace("progress(", "told_at = pulse(told_at, ")).body
        elif any(loops(node) for statement in loop.body for node in ast.walk(statement)):
            counters.add("seen")
            loop.body[:0] = parse("seen_at = pulse(seen_at, 0, 0)").body
    function.body[:0] = parse("\n".join(f"{name}_at = ticks()" for name in sorted(counters))).body
