"""Compiling routines with `cupyx.jit`, and launching them on the current device and stream."""

import ast
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backends.arrays import Array, namespace
from .native import Buffer, row_count
from .source import Signature, Source, definitions, load

# One thread takes a whole row, and is far slower than a CPU core. With fewer rows than this the
# device would sit nearly idle, so they run on the host. The figure is reasoned, not measured.
LEAST_ROWS = 512
# Single-precision running sums lose about this many roundings; longer rows use double precision.
LONGEST_SINGLE_ROW = 4096
_THREADS_PER_BLOCK = 64
_SCRATCH_BYTES = 2**31 - 1  # within reach of 32-bit offsets, which take fewer registers

_PRELUDE = """\
import math
import numpy
from cupy import absolute as fabs, ceil, cos, cosh, exp, expm1, floor, fmod, log, log1p, log2
from cupy import arcsin as asin, arccos as acos, arctan as atan, arctan2 as atan2
from cupy import arcsinh as asinh, arccosh as acosh, arctanh as atanh
from cupy import power, rint, sin, sinh, sqrt, tan, tanh, trunc
from cupyx import jit
from cupyx.scipy.special import erf, erfc, gammaln
from numpy import int64

real = numpy.{real}
INF, NAN, EPS = real(math.inf), real(math.nan), numpy.finfo(real).eps

@jit.rawkernel(mode="numpy", device=True)
def fma_of(a, b, c):
    return a * b + c

fma = fma_of  # CUDA has a function of that name
"""


def _with_safe_names(function: ast.FunctionDef) -> ast.FunctionDef:
    """Keep variables clear of C++ keywords, and of `in0` and `in1`, which CuPy substitutes."""
    nodes = list(ast.walk(function))
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {
        node.id
        for node in nodes
        if isinstance(node, ast.Name) and isinstance(getattr(node, "ctx", None), ast.Store)
    }
    safe = {name: "v_" + name.replace("in0", "in_0").replace("in1", "in_1") for name in local}
    for node in nodes:
        if isinstance(node, ast.arg):
            node.arg = safe[node.arg]
        elif isinstance(node, ast.Name):
            node.id = safe.get(node.id, node.id)
    return function


def _module_text(source: Source, signature: Signature) -> str:
    parts = [_PRELUDE.format(real=signature.real)]
    parts += [
        f'@jit.rawkernel(mode="numpy", device=True)\n{ast.unparse(_with_safe_names(node))}\n'
        for node in definitions(source)
    ]
    inputs, outputs, scratch = signature.names()
    arguments = ["job % lanes"] * signature.lanes
    arguments += [f"{name}[smaller(row, int64(len({name})) - 1)]" for name in inputs]
    arguments += [f"{name}[row]" + "[job % lanes]" * signature.lanes for name in outputs]
    arguments += [f"{name}[thread]" for name in scratch]
    parts.append(
        '@jit.rawkernel(mode="numpy")\n'
        f"def run(start, stop, lanes, {', '.join(inputs + outputs + scratch)}):\n"
        "    thread = int64(jit.blockIdx.x) * int64(jit.blockDim.x) + int64(jit.threadIdx.x)\n"
        "    job = start + thread\n"
        "    if job < stop:\n"
        f"        row = {'job // lanes' if signature.lanes else 'job'}\n"
        f"        {source.name}({', '.join(arguments)})\n"
    )
    return "\n".join(parts)


@functools.cache
def _compile(source: Source, signature: Signature) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "cupyx.jit.rawkernel is experimental", FutureWarning)
        return load(source.name, _module_text(source, signature)).run


def run(
    source: Source,
    signature: Signature,
    inputs: Sequence[Array],
    outputs: Sequence[Buffer],
    scratch: Sequence[Buffer],
) -> list[Array]:
    """Run a routine with a thread for every row, or for every lane of every row."""
    xp, kernel = namespace(inputs[0]), _compile(source, signature)
    rows, real = row_count(inputs), np.dtype(signature.real)
    lanes = outputs[0].dimensions[0] if signature.lanes else 1
    # Neighbouring threads must touch neighbouring addresses. With a thread per row that makes the
    # row the fastest axis; lanes already run along a row.
    order: Any = "C" if signature.lanes else "F"
    given = [
        array.astype(real if kind == "f" else np.int64, order=order, copy=False)
        for array, (kind, _) in zip(inputs, signature.inputs, strict=True)
    ]
    written = [
        xp.empty((rows, *out.dimensions), dtype=out.dtype(real), order=order) for out in outputs
    ]
    thread_bytes = sum(each.size * each.dtype(real).itemsize for each in scratch)
    threads = min(rows * lanes, max(1, _SCRATCH_BYTES // max(thread_bytes, 1)))
    spare = [
        xp.empty((threads, *each.dimensions), dtype=each.dtype(real), order=order)
        for each in scratch
    ]
    blocks = -(-threads // _THREADS_PER_BLOCK)
    for start in range(0, rows * lanes, threads):
        bounds = np.int64(start), np.int64(min(start + threads, rows * lanes)), np.int64(lanes)
        kernel((blocks,), (_THREADS_PER_BLOCK,), (*bounds, *given, *written, *spare))
    return [
        values.astype(out.dtype(inputs[0].dtype), order="C", copy=False)
        for values, out in zip(written, outputs, strict=True)
    ]


def fills_device(rows: int, scratch: Sequence[Buffer]) -> bool:
    """Whether enough rows can run at once to make a launch worth while."""
    thread_bytes = 8 * sum(each.size for each in scratch)
    return min(rows, _SCRATCH_BYTES // max(thread_bytes, 1)) >= LEAST_ROWS
