"""One file, from reading to writing, a block of signals at a time."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._files import Recording, read
from .._files.reading import read_with
from .blocks import Block, Fitter
from .outputs import lengths_of, open_outputs, shape_of
from .progress import Progress
from .runners import Cluster, Here
from .summary import Summary
from .targets import Target


class Request(NamedTuple):
    method: str
    arguments: dict[str, Any]
    weights: str | None
    reading: dict[str, Any]
    backend: str


def denoise_file(
    request: Request, target: Target, runner: Here | Cluster, progress: Progress
) -> Summary:
    """Write the outputs of `target`, all or none."""
    recording = read_with(target.source, lazy=True, lazy_axis=True, **request.reading)
    summary = Summary(recording, request.method, target)
    shape, lengths = shape_of(recording.signals), lengths_of(recording.signals)
    weights = None if request.weights is None else _read_weights(request, shape, lengths)
    # A model that all signals share is fitted to all at once.
    size = shape[0] if request.arguments.get("shared") else runner.block_rows(*shape)
    arguments = request.arguments | {"backend": request.backend}
    is_alone = size >= shape[0] and isinstance(runner, Here)
    with (
        open_outputs(target, recording) as outputs,
        progress.file(target, shape[0], is_alone) as step,
    ):
        fitter = Fitter(request.method, arguments | step.arguments, tuple(target.outputs))
        with contextlib.closing(runner.map(fitter, _blocks(recording, weights, size))) as outcomes:
            for outcome in outcomes:
                summary.add(outcome)
                outputs.add(outcome)
                step.advance(outcome.count)
        if len(summary.empty) == shape[0]:
            raise ValueError("every sample is a gap, so there is nothing to fit")
    return summary


def _read_weights(request: Request, shape: tuple[int, int], lengths: list[int] | None) -> Any:
    """Weights laid out as the signals are, or one signal's worth."""
    assert request.weights is not None
    text_options = {k: v for k, v in request.reading.items() if k in ("decimal", "encoding")}
    weights = read(request.weights, lazy=True, **text_options).signals
    found = list(map(len, weights)) if isinstance(weights, list) else weights.shape
    if found == (lengths or shape):
        return weights
    if found == (1, shape[1]):
        return [weights[0][:length] for length in lengths] if lengths else weights[0]
    raise ValueError(
        f"--weights must hold 1 or {shape[0]:,} signals as long as the data's, {shape[1]:,} "
        f"samples; {request.weights} holds {len(weights):,} of {len(weights[0]):,}"
    )


def _blocks(recording: Recording, weights: Any, size: int) -> Iterator[Block]:
    shared = weights is None or getattr(weights, "ndim", 2) == 1
    for start in range(0, len(recording.names), size):
        rows = slice(start, start + size)
        own = weights if shared else weights[rows]
        yield Block(start, recording.signals[rows], recording.names[rows], own)
