"""Kernel fusion for array code that has one number per row.

On a GPU each array operation is a launch, which costs far more than its arithmetic on a few
thousand numbers. So such code is traced once, and then runs as a single routine. NumPy runs the
array code itself, which is the definition.
"""

import dataclasses
import functools
import re
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from .._autodiff.symbolic import Symbol, Writer
from .._backends.arrays import library_of
from .launch import launch
from .native import Buffer

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_COMPARISON = re.compile(r"\{\d\} ([<>]=?|[=!]=) \{\d\}")
_LOGIC = re.compile(r"\{\d\} [&|] \{\d\}|not \{0\}")
_CHOICE = "{1} if {0} else {2}"
_INPUT = re.compile(r"\ba(\d+)\b")
_READS = {"f": "a{0} = given{0}", "i": "a{0} = real(given{0})", "b": "a{0} = given{0} != 0"}


class _Value(Symbol):
    """A float or a truth of one row."""

    is_truth = False

    def __array_namespace__(self, api_version: str | None = None) -> Writer:
        return self.writer

    def __abs__(self) -> Symbol:
        return self.writer.abs(self)

    def __invert__(self) -> Symbol:
        return self.writer.logical_not(self)

    def __pow__(self, power: Any) -> Symbol:
        is_square = isinstance(power, int) and power == 2
        return self * self if is_square else self.writer.pow(self, power)  # type: ignore[operator]

    def __truediv__(self, divisor: Any) -> Symbol:
        return self.writer.assign("{0} / {1}", self, divisor)


class _Tracer(Writer):
    """Truths count as 0 and 1 in arithmetic, and integers are floats."""

    __name__ = "tracer"  # as a namespace has

    def symbol(self, name: str, fixed: bool = False) -> Symbol:
        return _Value(name, self, fixed)

    def assign(self, template: str, *operands: Any) -> Symbol:
        is_logic = bool(_LOGIC.fullmatch(template))
        truths = len(operands) if is_logic else int(template == _CHOICE)
        numbers = [self.number(each) for each in operands[truths:]]
        result: Any = super().assign(template, *operands[:truths], *numbers)
        result.is_truth = is_logic or bool(_COMPARISON.fullmatch(template))
        return result

    def number(self, value: Any) -> Any:
        return self.where(value, 1.0, 0.0) if getattr(value, "is_truth", False) else value


class _Leaf(NamedTuple):
    kind: str  # "f", "i" or "b" for an array of one number per row; "" for any other array


class _Kernel(NamedTuple):
    text: str
    used: list[int]  # the leaves that it reads
    outputs: list[Buffer]
    structure: Hashable  # of the result


def fused(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make element-wise array code a single launch on CUDA.

    Its arguments and its result are arrays within tuples, dicts and dataclasses. It may read only
    arrays of one axis, and returns float64 or truths. Other arguments are compiled in as constants.
    """

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if "cupy" not in sys.modules or library_of(first_array(arguments)) != "cupy":
            return function(*arguments, **options)
        leaves: list[Any] = []
        kernel = _traced(function, _split((arguments, options), leaves))
        inputs = [leaves[k] for k in kernel.used]
        # A launch gives its float outputs the type of its first input.
        inputs[0] = inputs[0].astype(np.float64, copy=False)
        found: Any = launch(
            _of_row, inputs, kernel.outputs, work=1, replacing={_of_row: kernel.text}
        )
        arrays = (each.view(bool)[:, 0] if each.dtype == np.int8 else each[:, 0] for each in found)
        return _join(kernel.structure, arrays)

    return call


def _of_row() -> None:
    """Generated source takes its place."""


@functools.lru_cache(256)
def _traced(function: Callable[..., Any], structure: Hashable) -> _Kernel:
    tracer, kinds = _Tracer(), list(_kinds(structure))
    given: list[Any] = [tracer.symbol(f"a{k}") for k in range(len(kinds))]
    for symbol, kind in zip(given, kinds, strict=True):
        symbol.is_truth = kind == "b"
    arguments, options = _join(structure, iter(given))
    results: list[Any] = []
    returned = _split(function(*arguments, **options), results)

    lines = tracer.lines(results)
    for k, each in enumerate(results):
        lines.append(f"out{k}[0] = " + (f"1 if {each.name} else 0" if each.is_truth else each.name))
    body = "\n    ".join(lines)
    # Inputs are numbered as they are read, so that the kernel is the same whatever else is passed.
    used = list(dict.fromkeys(map(int, _INPUT.findall(body))))
    if not all(kinds[k] for k in used):
        raise TypeError(f"{function.__name__} reads an array that is not one number per row")
    used.sort(key=lambda k: kinds[k] != "f")
    body = _INPUT.sub(lambda found: f"a{used.index(int(found[1]))}", body)
    first = [_READS[kinds[k]].format(place) for place, k in enumerate(used)]
    names = [f"given{k}" for k in range(len(used))] + [f"out{k}" for k in range(len(results))]
    text = "\n    ".join([f"def of_row({', '.join(names)}):", *first, body]) + "\n"
    outputs = [Buffer(1, np.int8 if each.is_truth else float) for each in results]
    return _Kernel(text, used, outputs, returned)


def _items(node: Any) -> dict[Any, Any] | None:
    if isinstance(node, tuple | list):
        return dict(enumerate(node))
    return (
        node if isinstance(node, dict) else vars(node) if dataclasses.is_dataclass(node) else None
    )


def first_array(node: Any) -> Any:
    if (items := _items(node)) is None:
        return node if hasattr(node, "ndim") else None
    return next((found for found in map(first_array, items.values()) if found is not None), None)


def map_arrays(function: Callable[[Any], Any], node: Any) -> Any:
    """`node` with `function` applied to each array within it."""
    leaves: list[Any] = []
    return _join(_split(node, leaves), map(function, leaves))


def _split(node: Any, leaves: list[Any]) -> Any:
    """A hashable structure. The arrays, or the symbols, are appended to `leaves`."""
    if (items := _items(node)) is not None:
        return type(node), tuple((key, _split(each, leaves)) for key, each in items.items())
    if not isinstance(node, Symbol) and not getattr(node, "ndim", 0):
        return None, node
    leaves.append(node)
    return _Leaf(node.dtype.kind if getattr(node, "ndim", 0) == 1 else "")


def _kinds(structure: Any) -> Iterator[str]:
    if isinstance(structure, _Leaf):
        yield structure.kind
    elif structure[0] is not None:
        for _, each in structure[1]:
            yield from _kinds(each)


def _join(structure: Any, leaves: Iterator[Any]) -> Any:
    if isinstance(structure, _Leaf):
        return next(leaves)
    cls, items = structure
    if cls is None:
        return items
    values = {key: _join(each, leaves) for key, each in items}
    if cls in (tuple, list):
        return cls(values.values())
    return cls(*values.values()) if issubclass(cls, tuple) else cls(**values)
