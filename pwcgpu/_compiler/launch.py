"""Running a per-signal routine on every row of a batch, wherever the batch lives."""

from collections.abc import Callable, Sequence

from .._backends.arrays import Array, asarray_like, library_of, to_numpy
from .._backends.devices import thread_count
from .._backends.memory import require_memory
from . import cpu, cuda
from .native import Buffer, row_count, run_native
from .source import Signature, Source, gather


def launch(
    routine: Callable[..., None],
    inputs: Sequence[Array],
    outputs: Sequence[Buffer],
    scratch: Sequence[Buffer] = (),
    *,
    work: float | None = None,
    single: bool = False,
) -> tuple[Array, ...]:
    """Call `routine(*inputs, *outputs, *scratch)` for each row, and return the outputs.

    An input of shape (rows,) arrives as a scalar and one of shape (rows, K) as a vector; a first
    axis of 1 is shared by all rows. Outputs and scratch arrive uninitialised. The routine sees
    every float as `real` and every integer as int64; float outputs come back with the dtype of
    `inputs[0]`, the signals.

    `work` is the cost of a row in samples of a linear routine, and sizes the threads' shares.
    `real` is float64, but on CUDA `single` lets short float32 rows stay in float32.
    """
    rows, samples = row_count(inputs), inputs[0].shape[-1]
    output_size, scratch_size = (sum(each.size for each in part) for part in (outputs, scratch))
    require_memory(
        inputs[0].dtype.itemsize * rows * output_size + 8 * min(rows, thread_count()) * scratch_size
        if library_of(inputs[0]) == "numpy"
        else 8 * scratch_size,
        f"{routine.__name__.strip('_')} on {rows:,} signals of {samples:,} samples",
    )

    def run(*arrays: Array) -> Sequence[Array]:
        source, like = gather(routine), arrays[0]
        if on_cuda(like) and cuda.fills_device(row_count(arrays), scratch):
            short = single and samples <= cuda.LONGEST_SINGLE_ROW
            real = like.dtype.name if short else "float64"
            signature = _signature(real, arrays, outputs, scratch, lanes=False)
            return cuda.run(source, signature, arrays, outputs, scratch)
        signature = _signature("float64", arrays, outputs, scratch, lanes=False)
        host = [to_numpy(array) for array in arrays]
        results = cpu.run(source, signature, host, outputs, scratch, work or samples)
        return [asarray_like(result, like) for result in results]

    return run_native(run, inputs, outputs)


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
    signature = _signature(inputs[0].dtype.name, inputs, [output], scratch, lanes=True)
    if on_cuda(inputs[0]):
        return cuda.run(source, signature, inputs, [output], scratch)[0]
    return cpu.run(source, signature, list(map(to_numpy, inputs)), [output], scratch, work)[0]


def on_cuda(array: Array) -> bool:
    return library_of(array) == "cupy"


def _signature(
    real: str,
    inputs: Sequence[Array],
    outputs: Sequence[Buffer],
    scratch: Sequence[Buffer],
    lanes: bool,
) -> Signature:
    def described(buffers: Sequence[Buffer]) -> tuple[tuple[str, int], ...]:
        return tuple(("f" if each.kind is float else "i", len(each.dimensions)) for each in buffers)

    given = tuple(("f" if array.dtype.kind == "f" else "i", array.ndim - 1) for array in inputs)
    return Signature(real, given, described(outputs), described(scratch), lanes)
