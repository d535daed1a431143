"""The module that Numba compiles for a routine."""

import ast
import hashlib
from pathlib import Path

from .pulse import add_pulses
from .scratch import indices
from .source import GENERATED, Signature, Source, definitions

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
LARGEST = numpy.finfo(real).max
# Routines never allocate, so Numba's reference counting (_nrt) would be pure cost.
options = dict(error_model="numpy", no_cfunc_wrapper=True, _nrt=False, fastmath={fastmath})
helper = njit(no_cpython_wrapper=True, **options)
small_helper = njit(no_cpython_wrapper=True, forceinline=True, **options)

@njit(no_cpython_wrapper=True, forceinline=True, fastmath={{"contract"}})
def fma(a, b, c):
    return a * b + c

@njit(no_cpython_wrapper=True, forceinline=True, fastmath={{"reassoc"}})
def accumulate(total, term):
    return total + term

def array(kind, ndim, readonly=False):
    element = dict(f=types.{real}, i=types.int64, b=types.int8)[kind]
    return types.Array(element, ndim, "C", readonly=readonly)
"""


class _Unsigned(ast.NodeTransformer):
    """Routines have no negative indices, and testing for them stops loops from vectorising."""

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        unsigned: list[ast.expr] = [ast.Call(ast.Name("uint64"), [i], []) for i in indices(node)]
        node.slice = unsigned[0] if len(unsigned) == 1 else ast.Tuple(unsigned)
        return node


def import_line(module: str, names: str) -> str:
    """The digest renews the cache when the module changes."""
    digest = hashlib.sha256(Path(__file__).with_name(f"{module}.py").read_bytes()).hexdigest()
    return f"from pwcgpu._compiler.{module} import {names}  # {digest}\n"


def helpers_text(source: Source, signature: Signature) -> str:
    vectorise, width = signature.vectorise, signature.width
    fastmath = '{"contract", "arcp", "nsz"}' if vectorise else "False"
    parts = [_PRELUDE.format(real=signature.real, fastmath=fastmath)]
    parts.append(import_line("pulse", "pulse, ticks"))
    if vectorise:
        parts.append(import_line("vector_math", "vector_functions"))
        parts.append("globals().update(vector_functions(real))\n")
    looping: set[str] = set()
    for node in definitions(source):
        # A call passes each array as seven words, which costs more than a short helper's body.
        small = sum(isinstance(each, ast.stmt) for each in ast.walk(node)) <= _MOST_INLINED
        small |= node.name.startswith(GENERATED)  # its caller's loop must vectorise
        add_pulses(node, looping)
        if width > 1:
            from .lock_step import LockStep

            node, small = LockStep().visit(node), True
        else:
            node = _Unsigned().visit(node)
        parts.append(f"@{'small_' * small}helper\n{ast.unparse(ast.fix_missing_locations(node))}\n")
    return "\n".join(parts)


def module_text(source: Source, signature: Signature) -> str:
    parts, width = [helpers_text(source, signature)], signature.width
    inputs, outputs, scratch = signature.names()
    types = ["types.int64"] * 3 + ["array('i', 1, True)"]
    types += [f"array({kind!r}, {axes + 1}, True)" for kind, axes in signature.inputs]
    types += [f"array({kind!r}, {axes + 1})" for kind, axes in signature.outputs]
    types += [f"array({kind!r}, {axes + (width > 1)})" for kind, axes in signature.scratch]
    body = f"row = {signature.row()}; {source.name}({', '.join(signature.arguments() + scratch)})"
    if width > 1:
        from .lock_step import calling

        parts.append(
            import_line("lanes", "operations") + f"globals().update(operations({width}))\n"
        )
        body = calling(source, signature)
    parts.append(
        f"@njit(({', '.join(types)}), nogil=True, cache=True, **options)\n"
        f"def run(start, stop, pieces, rows, {', '.join(inputs + outputs + scratch)}):\n"
        "    seen_at = ticks()\n"
        f"    for job in range(start, stop, {width}):\n"
        "        seen_at = pulse(seen_at, 0, 0)\n"
        f"        {body}\n"
    )
    return "\n".join(parts)
