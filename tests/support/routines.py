"""Recording the routines that a call launches, and running them again in other ways."""

import contextlib
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from pwcgpu._compiler import cpu, launch
from pwcgpu._compiler.native import row_count

from .cuda import emulate


class Launch(NamedTuple):
    routine: Any
    source: Any
    signature: Any
    inputs: list
    outputs: list
    scratch: list
    results: list


@contextlib.contextmanager
def recording():
    launches, routines = [], {}
    gather, run = launch.gather, cpu.run

    def spy_gather(routine):
        routines[gather(routine)] = routine
        return gather(routine)

    def spy_run(source, signature, inputs, outputs, scratch, work):
        results = run(source, signature, inputs, outputs, scratch, work)
        copies = [np.array(each) for each in inputs], [each.copy() for each in results]
        launches.append(
            Launch(routines.get(source), source, signature, copies[0], outputs, scratch, copies[1])
        )
        return results

    with mock.patch.object(launch, "gather", spy_gather), mock.patch.object(cpu, "run", spy_run):
        yield launches


class Bounded:
    """An array that refuses negative indices, which compiled routines do not wrap round."""

    def __init__(self, array):
        self.array = array

    def __len__(self):
        return len(self.array)

    def _checked(self, index):
        if min(index if isinstance(index, tuple) else (index,)) < 0:
            raise IndexError(index)
        return index

    def __getitem__(self, index):
        return _as_argument(self.array[self._checked(index)])

    def __setitem__(self, index, value):
        self.array[self._checked(index)] = value


def _as_argument(value):
    if value.ndim:
        return Bounded(value)
    return int(value) if value.dtype.kind == "i" else value


def _poisoned(shape, dtype):
    """Stands for uninitialised memory: using it gives NaN or an index out of range."""
    return np.full(shape, np.nan if dtype.kind == "f" else -(2**40), dtype)


def interpret(call):
    """The routine's own Python source, on bounds-checked arrays."""
    rows = row_count(call.inputs)
    inputs = [each.astype(float if each.dtype.kind == "f" else int) for each in call.inputs]
    for each in inputs:
        each.flags.writeable = False
    results = [_poisoned((rows, *out.dimensions), out.dtype(float)) for out in call.outputs]
    for row in range(rows):
        scratch = [_poisoned(each.dimensions, each.dtype(float)) for each in call.scratch]
        given = [each[min(row, len(each) - 1)] for each in inputs]
        with np.errstate(all="ignore"):
            call.routine(*map(_as_argument, [*given, *(out[row] for out in results), *scratch]))
    return results


def assert_same(actual, expected, tolerance=1e-11):
    for got, wanted in zip(actual, expected, strict=True):
        size = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
        np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance * size)


def run_cuda_c(call, real="float64"):
    """The kernel's results on the CPU, and its CUDA C."""
    signature = call.signature._replace(real=real)
    return emulate(call.source, signature, call.inputs, call.outputs, call.scratch)
