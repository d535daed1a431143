"""Compiling a routine once for the CPU, whatever source is generated for some of its helpers.

A helper named `linked_...` is compiled apart, with all that it calls, and reached by its address.
It takes a float, two integers and three arrays of floats, whose lengths it cannot ask, and returns
nothing. It should hold a loop, since the call is never inlined.
"""

import ast
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ..source import LINKED, Signature, Source, load, parse
from .module import module_text, preamble

_ENTRY = """
@cached_cfunc(types.void(types.float64, *[types.int64] * 2, *[types.CPointer(types.float64)] * 3),
              **options)
def entry(a, b, c, d, e, f):
    body((a, b, c, d, e, f))
"""


def link(source: Source, signature: Signature) -> Callable[..., None]:
    """What `module_text` would give as `run`."""
    functions: dict[str, Any] = {node.name: node for node in parse(source.text).body}  # type: ignore[attr-defined]
    apart = [name for name in functions if name.startswith(LINKED)]
    entries = [_entry(_reached(name, functions), signature.vectorise) for name in apart]
    links = [f"link{k}" for k in range(len(apart))]
    place = (signature.split != "rows") + len(signature.inputs)
    for name, function in functions.items():
        at = place if name == source.name else len(function.args.args)
        function.args.args[at:at] = map(ast.arg, links)
        for call in [node for node in ast.walk(function) if isinstance(node, ast.Call)]:
            if (called := getattr(call.func, "id", "")) in apart:
                call.func = ast.Name("call_at")
                call.args.insert(0, ast.Name(links[apart.index(called)]))
            elif called in functions:
                call.args += map(ast.Name, links)
    wider = signature._replace(inputs=signature.inputs + (("i", 0),) * len(apart))
    text = module_text(_reached(source.name, functions), wider)
    run, first = load(source.name, text).run, 6 + len(signature.inputs)
    addresses = [np.array([entry.address]) for entry in entries]
    return lambda *arguments: run(*arguments[:first], *addresses, *arguments[first:])


def _reached(name: str, functions: dict[str, Any]) -> Source:
    """A function and its helpers, numbered afresh so that the text depends on them alone."""
    renamed: dict[str, str] = {}
    texts = []

    def include(name: str) -> None:
        renamed[name] = f"{name.rpartition('_')[0]}_{len(renamed)}"
        for node in ast.walk(functions[name]):
            if isinstance(node, ast.Name) and node.id in functions and node.id not in renamed:
                include(node.id)
        texts.append(ast.unparse(functions[name]))

    include(name)
    text = re.sub(r"\w+", lambda word: renamed.get(word[0], word[0]), "\n\n".join(texts))
    return Source(renamed[name], text)


@functools.cache
def _entry(source: Source, vectorise: bool) -> Any:
    text = preamble(source, Signature("float64", (), (), (), vectorise=vectorise))
    return load(source.name, text + _ENTRY).entry
