"""Turning a routine and its helpers into one module of source for a compiler, cached on disk.

Numba caches only functions that live in files and misses changes to their helpers, and
`cupyx.jit` reads source from files. A file named by the hash of all the code serves both.
"""

import ast
import atexit
import functools
import hashlib
import importlib.util
import inspect
import os
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Literal, NamedTuple

import platformdirs

from .._backends.progress import notice
from . import scalar
from .scratch import Unpack

_lock = threading.RLock()
LINKED = "linked_"  # see linking.py

_RENAMED = {"min": "smaller", "max": "larger", "abs": "fabs", "int": "int64"}


Split = Literal["rows", "pieces", "list", "slices"]
"""What a job is: a row, a piece of one, an entry of a list, or a slice of a row's output."""


class Source(NamedTuple):
    """Function definitions, helpers first. The last one, `name`, is the routine."""

    name: str
    text: str


class Signature(NamedTuple):
    """What a compilation depends on. An array is its kind and its axes in one row.

    The kinds are "f" for `real`, "i" for int64 and "b" for int8.
    """

    real: str
    inputs: tuple[tuple[str, int], ...]
    outputs: tuple[tuple[str, int], ...]
    scratch: tuple[tuple[str, int], ...]
    split: Split = "rows"
    width: int = 1  # the jobs that run in lock step
    vectorise: bool = False

    def names(self) -> tuple[list[str], list[str], list[str]]:
        return (
            [f"a{i}" for i in range(len(self.inputs))],
            [f"b{i}" for i in range(len(self.outputs))],
            [f"c{i}" for i in range(len(self.scratch))],
        )

    def arguments(self) -> list[str]:
        """What the routine is called with, in terms of `job`, `pieces`, `row` and `names`."""
        inputs, outputs, _ = self.names()
        own = [f"{name}[smaller(row, int64(len({name})) - 1)]" for name in inputs + outputs]
        if self.split == "slices":
            own[-1] += "[job % pieces]"
        return {"rows": [], "list": ["job"]}.get(self.split, ["job % pieces"]) + own

    def row(self) -> str:
        return {"rows": "job", "list": "rows[job]"}.get(self.split, "job // pieces")


def parse(text: str) -> ast.Module:
    with _lock:  # Python 3.11's parser can raise SystemError if two threads are in it
        return ast.parse(text)


@functools.cache
def gather(routine: Callable[..., None], *replacing: tuple[Callable[..., object], str]) -> Source:
    """The source of `routine` and of every function it calls, with constants written in.

    `replacing` pairs helpers with generated source to use in their place.
    """
    names: dict[Callable[..., object], str] = {}
    definitions: list[str] = []

    def include(function: Callable[..., object]) -> str:
        if function in names:
            return names[function]
        names[function] = f"{function.__name__.strip('_')}_{len(names)}"
        if text := dict(replacing).get(function):
            definitions.append(re.sub(r"def \w+", f"def {names[function]}", text, count=1))
            return names[function]
        outer = set(function.__code__.co_names) - set(vars(scalar))

        class Resolve(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.AST:
                value = function.__globals__.get(node.id) if node.id in outer else None
                if isinstance(value, FunctionType):
                    return ast.Name(include(value))
                return ast.Constant(value) if isinstance(value, int | float) else node

        definition = parse(inspect.getsource(function)).body[0]
        assert isinstance(definition, ast.FunctionDef)
        definition.name, definition.returns = names[function], None
        if ast.get_docstring(definition):
            del definition.body[0]
        definition = Unpack(function.__annotations__).visit(definition)
        definitions.append(ast.unparse(Resolve().visit(definition)))
        return names[function]

    return Source(include(routine), "\n\n".join(definitions))


class _Portable(ast.NodeTransformer):
    """Give float literals the working precision, and built-ins names that both compilers bind."""

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return ast.Call(ast.Name("real"), [node], []) if isinstance(node.value, float) else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name):
            node.func = ast.Name(_RENAMED.get(node.func.id, node.func.id))
        return node


def definitions(source: Source, built_in: str = "") -> Iterator[ast.FunctionDef]:
    for node in _Portable().visit(parse(built_in + source.text)).body:
        assert isinstance(node, ast.FunctionDef)
        yield node


def load(name: str, text: str) -> ModuleType:
    """Import `text` as a module."""
    title = name.rpartition("_")[0].replace("_", " ")
    name = f"pwcgpu_{name}_{hashlib.sha256(text.encode()).hexdigest()[:20]}"
    with _lock:
        if name not in sys.modules:
            is_new = not os.path.exists(_cache_directory() / f"{name}.py")
            try:
                path = _write(_cache_directory(), name, text)
            except OSError:  # a read-only home must cost only the time to compile
                path = _write(_private_directory(), name, text)
            spec = importlib.util.spec_from_file_location(name, path)
            assert spec is not None
            module = sys.modules[name] = importlib.util.module_from_spec(spec)
            try:
                with notice(f"Compiling {title}; later runs will not need to" if is_new else ""):
                    exec(compile(text, path, "exec"), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]


def _cache_directory() -> Path:
    return Path(os.environ.get("PWCGPU_CACHE_DIR") or platformdirs.user_cache_dir("pwcgpu"))


@functools.cache
def _private_directory() -> Path:
    directory = tempfile.mkdtemp(prefix="pwcgpu-")
    atexit.register(shutil.rmtree, directory, ignore_errors=True)
    return Path(directory)


def _write(directory: Path, name: str, text: str) -> Path:
    path = directory / f"{name}.py"
    if not (path.exists() and path.read_bytes() == text.encode()):
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=directory, delete=False) as draft:
            draft.write(text.encode())
        os.replace(draft.name, path)  # another process may be reading or writing the same file
    return path


def _reset_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_lock)
