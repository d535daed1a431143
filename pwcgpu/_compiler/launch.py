"""Running a per-signal routine on every row of a batch, wherever the batch lives."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._backends.arrays import Array, asarray_like, library_of, to_numpy
from .._backends.devices import thread_count
from .._backends.fallback import warn_of_host
from .._backends.memory import require_memory
from .._backends.types import Native
from . import cpu, cuda
from .jobs import Jobs, kind_of
from .native import Buffer, row_count, run_native
from .scratch import Scratch, buffers_of
from .source import Signature, Source, Split, gather


def launch(
    routine: Callable[..., None],
    inputs: Sequence[Array],
    outputs: Sequence[Buffer | Array],
    scratch: Sequence[Buffer | Scratch] = (),
    *,
    work: float | None = None,
    single: bool = False,
    pieces: int | None = None,
    rows: Array | None = None,
    lock_step: bool = False,
    vectorise: bool = False,
    replacing: Mapping[Callable[..., object], str] | None = None,
) -> tuple[Array, ...]:
    """Call `routine(*inputs, *outputs, *scratch)` for each row, and return the outputs.

    An input of shape (rows,) arrives as a scalar and one of shape (rows, K) as a vector; a first
    axis of 1 is shared by all rows. Outputs and scratch arrive uninitialised. The routine sees
    every float as `real` and every integer but int8 as int64; float outputs come back with the
    dtype of `inputs[0]`, the signals. Under `run_native` an output may instead be an array that
    exists already, whose values the routine sees and changes.

    With `pieces`, a row is that many jobs, and the routine gets its piece's number as a first
    argument. With `rows`, the jobs are a list that gives each one's row, and it gets its place in
    the list. Such jobs see the whole of their row's outputs, and each has scratch of its own.

    `work` is the cost of a row, or of a listed job, in samples of a linear routine.
    `real` is float64, but on CUDA `single` lets short float32 rows stay in float32.
    `lock_step` says that the routine is branch-free, so that jobs can share vector registers.
    `vectorise` gives it the elementary functions of `vector_math`, and looser rounding.
    `replacing` gives the source of a function to compile in place of a helper, such as a loss.
    """
    spare, samples = buffers_of(scratch), inputs[0].shape[-1]
    split: Split = "list" if rows is not None else "rows" if pieces is None else "pieces"
    source, parts = gather(routine, *(replacing or {}).items()), pieces or 1
    cost = (work or samples) / parts

    def run(*arrays: Native) -> Sequence[Array]:
        like, count = arrays[0], row_count(arrays)
        is_on_cuda = on_cuda(like)
        if is_on_cuda and (split != "rows" or cuda.is_worth_it(count, cost, spare)):
            short = single and samples <= cuda.LONGEST_SINGLE_ROW
            real = like.dtype.name if short else "float64"
            signature = _signature(real, arrays, outputs, spare, (split, 1, False))
            jobs = Jobs(source, signature, arrays, outputs, spare, count, parts, rows, cost)
            return cuda.run(jobs)
        total = count * parts if rows is None else len(rows)
        room = sum([each.size for each in spare])
        width = cpu.lane_count(room, total, cost) if lock_step else 1
        signature = _signature("float64", arrays, outputs, spare, (split, width, vectorise))
        jobs = Jobs(source, signature, arrays, outputs, spare, count, parts, rows, cost)
        _require_memory(jobs, room * width, routine)
        return _visit_host(jobs, routine.__name__) if is_on_cuda else cpu.run(jobs)

    return run_native(run, inputs, outputs)  # type: ignore[arg-type]


def _visit_host(jobs: Jobs, name: str) -> list[Array]:
    warn_of_host(
        jobs.inputs[0],
        name.strip("_"),
        f"it gives each signal one thread, and {cuda.LEAST_ROWS} of this length must run at once "
        "to fill a GPU",
    )
    outputs = [each if isinstance(each, Buffer) else to_numpy(each) for each in jobs.outputs]
    found = cpu.run(jobs._replace(inputs=list(map(to_numpy, jobs.inputs)), outputs=outputs))
    results = [asarray_like(each, jobs.inputs[0]) for each in found]
    for target, result in zip(jobs.outputs, results, strict=True):
        if not isinstance(target, Buffer):
            target[...] = result
    return results


def _require_memory(jobs: Jobs, spare: int, routine: Callable[..., None]) -> None:
    new = jobs.rows * sum([each.size for each in jobs.outputs if isinstance(each, Buffer)])
    if new + spare > 2**20:
        require_memory(
            jobs.inputs[0].dtype.itemsize * new + 8 * min(jobs.total, thread_count()) * spare,
            f"{routine.__name__.strip('_')} on {jobs.rows:,} signals of "
            f"{jobs.inputs[0].shape[-1]:,} samples",
        )


def launch_lanes(
    source: Source,
    inputs: Sequence[Array],
    output: Buffer,
    scratch: Sequence[Buffer] = (),
    work: float = 0,
) -> Array:
    """Like `launch` for NumPy or CuPy rows that split into independent lanes.

    The first axis of `output` counts the lanes. The routine gets its lane's number as a first
    argument and that lane's part of the output, and runs vectorised in the signals' own precision.
    """
    signature = _signature(inputs[0].dtype.name, inputs, [output], scratch, ("slices", 1, True))
    rows, lanes = row_count(inputs), output.dimensions[0]
    jobs = Jobs(source, signature, inputs, [output], scratch, rows, lanes, None, work / lanes)
    return (cuda if on_cuda(inputs[0]) else cpu).run(jobs)[0]


def on_cuda(array: Array) -> bool:
    return library_of(array) == "cupy"


def _signature(
    real: str,
    inputs: Sequence[Array],
    outputs: Sequence[Buffer | Array],
    scratch: Sequence[Buffer],
    manner: tuple[Split, int, bool],
) -> Signature:
    forms = [
        (each.kind, len(each.dimensions))
        if isinstance(each, Buffer)
        else (each.dtype, each.ndim - 1)
        for each in (*inputs, *outputs, *scratch)
    ]
    return _described(real, tuple(forms), len(inputs), len(outputs), manner)


@functools.cache
def _described(
    real: str, forms: tuple[Native, ...], inputs: int, outputs: int, manner: tuple[Split, int, bool]
) -> Signature:
    kinds = tuple((kind_of(np.dtype(form)), axes) for form, axes in forms)
    parts = kinds[:inputs], kinds[inputs : inputs + outputs], kinds[inputs + outputs :]
    return Signature(real, *parts, *manner)
