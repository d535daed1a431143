"""Compiling routines with Numba, and spreading their rows over threads."""

import ast
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._backends.devices import thread_count
from .._backends.threads import share
from .native import Buffer, row_count
from .source import Signature, Source, definitions, load

# Work is counted in samples of a linear routine, some 20 ns each. A block outlasts the waking of a
# thread, yet is short enough to balance the load and to keep converted rows in the cache.
_LEAST_BLOCK, _MOST_BLOCK = 2**13, 2**17
_MOST_INLINED = 10  # statements

_PRELUDE = """\
import math
import numpy
from math import asin, acos, atan, atan2, asinh, acosh, atanh, erf, erfc, lgamma as gammaln
from numba import njit, types
from numpy import abs as fabs, ceil, cos, cosh, exp, expm1, floor, fmod, int64, log, log1p, log2
from numpy import power, rint, sin, sinh, sqrt, tan, tanh, trunc, uint64

real = numpy.{real}
INF, NAN, EPS = real(math.inf), real(math.nan), numpy.finfo(real).eps
# Routines never allocate, so Numba's reference counting (_nrt) would be pure cost.
options = dict(error_model="numpy", no_cfunc_wrapper=True, _nrt=False, fastmath={fastmath})
helper = njit(no_cpython_wrapper=True, **options)
small_helper = njit(no_cpython_wrapper=True, forceinline=True, **options)

@njit(no_cpython_wrapper=True, forceinline=True, fastmath={{"contract"}})
def fma(a, b, c):
    return a * b + c

def array(kind, ndim, readonly=False):
    return types.Array(types.{real} if kind == "f" else types.int64, ndim, "C", readonly=readonly)
"""


class _Unsigned(ast.NodeTransformer):
    """Routines have no negative indices, and testing for them stops loops from vectorising."""

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        indices = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        unsigned: list[ast.expr] = [ast.Call(ast.Name("uint64"), [i], []) for i in indices]
        node.slice = unsigned[0] if len(unsigned) == 1 else ast.Tuple(unsigned)
        return node


def _module_text(source: Source, signature: Signature, vectorise: bool) -> str:
    fastmath = '{"contract", "arcp", "nsz"}' if vectorise else "False"
    parts = [_PRELUDE.format(real=signature.real, fastmath=fastmath)]
    if vectorise:
        digest = hashlib.sha256(Path(__file__).with_name("vector_math.py").read_bytes())
        parts.append(
            f"from pwcgpu._compiler.vector_math import vector_functions  # {digest.hexdigest()}\n"
            "globals().update(vector_functions(real))\n"
        )
    for node in definitions(source):
        # A call passes each array as seven words, which costs more than a short helper's body.
        small = sum(isinstance(each, ast.stmt) for each in ast.walk(node)) <= _MOST_INLINED
        parts.append(f"@{'small_' * small}helper\n{ast.unparse(_Unsigned().visit(node))}\n")

    inputs, outputs, scratch = signature.names()
    types = [f"array({kind!r}, {axes + 1}, True)" for kind, axes in signature.inputs]
    types += [f"array({kind!r}, {axes + 1})" for kind, axes in signature.outputs]
    types += [f"array({kind!r}, {axes})" for kind, axes in signature.scratch]
    arguments = ["job % lanes"] * signature.lanes
    arguments += [f"{name}[min(row, len({name}) - 1)]" for name in inputs]
    arguments += [
        f"{name}[row, job % lanes]" if signature.lanes else f"{name}[row]" for name in outputs
    ]
    parts.append(
        f"@njit((types.int64, types.int64, types.int64, {', '.join(types)}),\n"
        "      nogil=True, cache=True, **options)\n"
        f"def run(start, stop, lanes, {', '.join(inputs + outputs + scratch)}):\n"
        "    for job in range(start, stop):\n"
        "        row = job // lanes\n"
        f"        {source.name}({', '.join(arguments + scratch)})\n"
    )
    return "\n".join(parts)


@functools.cache
def _compile(source: Source, signature: Signature, vectorise: bool) -> Callable[..., None]:
    return load(source.name, _module_text(source, signature, vectorise)).run


def _plain(array: np.ndarray, dtype: Any) -> np.ndarray:
    """`np.require`, without the time that it takes to parse its flags for every block."""
    usable = array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned
    return array if usable else np.array(array, dtype, order="C")


def run(
    source: Source,
    signature: Signature,
    inputs: Sequence[np.ndarray],
    outputs: Sequence[Buffer],
    scratch: Sequence[Buffer],
    work: float,
) -> list[np.ndarray]:
    """Run a routine on every row, or every lane of every row; `work` is the cost of one row."""
    compiled = _compile(source, signature, signature.lanes)
    rows, real, threads = row_count(inputs), np.dtype(signature.real), thread_count()
    lanes = outputs[0].dimensions[0] if signature.lanes else 1
    results = [np.empty((rows, *out.dimensions), out.dtype(inputs[0].dtype)) for out in outputs]
    working = [real if kind == "f" else np.int64 for kind, _ in signature.inputs]
    block_work = min(max(rows * work / (2 * threads), _LEAST_BLOCK), _MOST_BLOCK)
    block = max(1, int(block_work * lanes / max(work, 1)))

    def run_blocks(starts: Iterator[int]) -> None:
        spare = [np.empty(each.dimensions, each.dtype(real)) for each in scratch]
        for start in starts:
            stop = min(start + block, rows * lanes)
            span = slice(start // lanes, -(-stop // lanes))
            given = [
                _plain(array[span] if len(array) > 1 else array, dtype)
                for array, dtype in zip(inputs, working, strict=True)
            ]
            targets = [result[span] for result in results]
            written = [
                target if target.dtype == out.dtype(real) else np.empty(target.shape, real)
                for target, out in zip(targets, outputs, strict=True)
            ]
            offset = span.start * lanes
            compiled(start - offset, stop - offset, lanes, *given, *written, *spare)
            for target, values in zip(targets, written, strict=True):
                if values is not target:
                    with np.errstate(over="ignore"):
                        target[...] = values

    share(run_blocks, range(0, rows * lanes, block), threads)
    return results
