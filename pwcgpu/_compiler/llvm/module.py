"""The module that Numba compiles for a routine."""

import functools
import hashlib
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..source import Signature, Source, definitions
from .caching import cached_njit
from .lanes import Lanes
from .numbers import DOUBLE, SINGLE, WORD, Numbers, Table
from .pulse import add_pulses, read_ticks
from .statements import Call, Program
from .vector_math import vector_functions

_FROM_MATH = "asin acos atan atan2 asinh acosh atanh erf erfc"
_FROM_NUMPY = (
    "ceil cos cosh exp expm1 floor fmod log log1p log2 power rint sin sinh sqrt tan tanh trunc"
)


def _functions(real: Any, vectorise: bool) -> dict[str, Any]:
    found = {name: getattr(math, name) for name in _FROM_MATH.split()} | {"gammaln": math.lgamma}
    found |= {name: getattr(np, name) for name in _FROM_NUMPY.split()}
    found |= {"INF": math.inf, "NAN": math.nan, "EPS": np.finfo(real).eps}
    return found | {"LARGEST": np.finfo(real).max} | (vector_functions(real) if vectorise else {})


def instructions(source: Source, real: str, width: int, vectorise: bool, whole_rows: bool) -> Any:
    """An intrinsic that calls the source's last function with a tuple of arguments."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def argument(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.CPointer):
                return Table(context.get_data_type(kind.dtype), value, [WORD(0)])
            if not isinstance(kind, types.Array):
                return value
            array = context.make_array(kind)(context, builder, value)
            shape = cgutils.unpack_tuple(builder, array.shape)
            return Table(context.get_data_type(kind.dtype), array.data, shape)

        given = list(map(argument, signature.args[0], cgutils.unpack_tuple(builder, values[0])))
        known, parsed, looping = _functions(getattr(np, real), vectorise), {}, set[str]()
        for function in definitions(source):
            add_pulses(function, looping)
            parsed[function.name] = function
        kind, varying = SINGLE if real == "float32" else DOUBLE, set[Any]()

        def emit(builder: Any) -> None:
            parts = (context, builder, known)
            numbers = Lanes(*parts, width) if width > 1 else Numbers(*parts)
            program = Program(parsed, numbers, kind, varying)
            if whole_rows:
                program.seen = cgutils.alloca_once_value(builder, read_ticks(builder))
            Call(program, source.name, given)

        # A variable may get a vector only late in a loop, so trials find those that do.
        found = -1
        while width > 1 and found < len(varying):
            trial = ir.Function(ir.Module(), builder.function.ftype, "trial")
            found = len(varying)
            emit(ir.IRBuilder(trial.append_basic_block()))
        emit(builder)
        return context.get_dummy_value()

    return intrinsic(lambda _, arguments: (types.none(arguments), generate))


def array(kind: str, real: str, axes: int, readonly: bool = False) -> Any:
    element = {"f": getattr(types, real), "i": types.int64, "b": types.int8}[kind]
    return types.Array(element, axes, "C", readonly=readonly)


@functools.cache
def _digest() -> str:
    """It renews the cache when this compiler changes."""
    here = Path(__file__).parent
    files = [*sorted(here.glob("*.py")), here.parent / "scalar.py", here.parent / "source.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def preamble(source: Source, signature: Signature, whole_rows: bool = False) -> str:
    """Defines `body`, and Numba's `options`. Routines never allocate, hence `_nrt`."""
    fastmath = '{"contract", "arcp", "nsz"}' if signature.vectorise else "False"
    manner = signature.real, signature.width, signature.vectorise, whole_rows
    return (
        "from numba import types\n"
        f"from {cached_njit.__module__} import cached_cfunc, cached_njit\n"
        f"from {__name__} import Source, array, instructions  # {_digest()}\n"
        f"body = instructions(Source({source.name!r}, '''\n{source.text}\n'''), *{manner})\n"
        f"options = dict(error_model='numpy', _nrt=False, cache=True, fastmath={fastmath})\n"
    )


def _job_loop(name: str, signature: Signature, parameters: str) -> str:
    """It works through a `division.Turn`."""
    inputs, outputs, scratch = signature.names()
    row, arguments = signature.row(), signature.arguments()
    if signature.width > 1:
        if signature.split not in ("rows", "list"):
            raise TypeError("only rows and listed jobs can run in lock step")
        jobs, listed = "lane_jobs(job, stop)", signature.split == "list"
        row = f"lane_row(rows, {jobs})" if listed else jobs
        arguments = [jobs] * listed + [f"lane_row({each}, row)" for each in inputs + outputs]
    return (
        f"def jobs({parameters}):\n"
        "    job, end = start, start if len(taken) > 0 else stop\n"
        "    while job < stop:\n"
        "        if job >= end:\n"
        "            job = start + take(taken, step)\n"
        "            end = job + step\n"
        "            continue\n"
        f"        row = {row}\n"
        f"        {name}({', '.join(arguments + scratch)})\n"
        f"        job += {signature.width}"
    )


def module_text(source: Source, signature: Signature) -> str:
    parameters = ", ".join(
        ["start", "stop", "pieces", "step", "taken", "rows", *itertools.chain(*signature.names())]
    )
    whole = Source("jobs", f"{source.text}\n\n{_job_loop(source.name, signature, parameters)}")
    real, lanes = signature.real, int(signature.width > 1)
    arrays = [("i", real, 1, False), ("i", real, 1, True)]
    arrays += [(kind, real, n + 1, True) for kind, n in signature.inputs]
    arrays += [(kind, real, n + 1, False) for kind, n in signature.outputs]
    arrays += [(kind, real, n + lanes, False) for kind, n in signature.scratch]
    return (
        f"{preamble(whole, signature, signature.split == 'rows')}\n"
        f"@cached_njit((*[types.int64] * 4, *(array(*each) for each in {arrays})),\n"
        "             nogil=True, no_cfunc_wrapper=True, **options)\n"
        f"def run({parameters}):\n"
        f"    body(({parameters}))\n"
    )
