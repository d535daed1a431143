"""One file, from reading to writing, a block of signals at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from .._files import Recording, atomic_output, open_signals, open_table, read
from .blocks import Block, Fitter, Outcome
from .runners import Cluster, Here
from .summary import Summary
from .targets import Target

_PROGRESS_DELAY = 2.0


class Request(NamedTuple):
    method: str
    arguments: dict[str, Any]
    weights: str | None
    reading: dict[str, Any]
    backend: str


def denoise_file(
    request: Request, target: Target, runner: Here | Cluster, progress: bool | None
) -> str:
    """Write the outputs of `target`, all or none, and return a summary."""
    recording = read(target.source, lazy=True, **request.reading)
    signals, summary = recording.signals, Summary(recording, request.method)
    lengths = list(map(len, signals)) if isinstance(signals, list) else None
    shape = (len(signals), max(lengths) if lengths else signals.shape[1])
    weights = None if request.weights is None else _read_weights(request, shape, lengths)
    arguments = request.arguments | {"backend": request.backend}
    fitter = Fitter(request.method, arguments, bool(target.segments), bool(target.plot))
    blocks = _blocks(recording, weights, runner.block_rows(*shape))
    for path in target.outputs:
        path.parent.mkdir(parents=True, exist_ok=True)

    with contextlib.ExitStack() as stack:
        # All are opened before the work, so that an unwritable one fails at once.
        plot = target.plot and stack.enter_context(atomic_output(target.plot))
        table = target.segments and stack.enter_context(open_table(target.segments))
        writer = target.output and stack.enter_context(
            open_signals(
                target.output,
                shape,
                signals[0].dtype if lengths else signals.dtype,
                names=recording.names,
                time=recording.time,
                time_name=recording.time_name,
                lengths=lengths,
            )
        )
        bar = stack.enter_context(_progress_bar(target.source, len(signals), progress))
        for outcome in stack.enter_context(contextlib.closing(runner.map(fitter, blocks))):
            summary.add(outcome)
            if writer:
                writer.append(outcome.signals)
            if table and outcome.fitted.size:
                table.append(_segment_columns(outcome, recording))
            if plot and outcome.fitted.size:
                _draw(plot, outcome, recording)
                plot = None
            bar.update(len(outcome.signals))
        if len(summary.empty) == len(signals):
            raise ValueError("every sample is a gap, so there is nothing to fit")
        return summary.text(target)


def _progress_bar(source: Path, total: int, wanted: bool | None) -> Any:
    return tqdm(
        desc=source.name,
        total=total,
        unit=" signals",
        leave=False,
        delay=0 if wanted else _PROGRESS_DELAY,
        disable=None if wanted is None else not wanted,
    )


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


def _segment_columns(outcome: Outcome, recording: Recording) -> list[tuple[str, Any]]:
    table, time = outcome.segments, recording.time
    rows = outcome.fitted[table["row"]]
    columns = [("signal", np.array([recording.names[row] for row in rows], object))]
    columns += [(name, table[name]) for name in table.dtype.names if name != "row"]
    if time is not None:
        for name, at in (("first_time", table["start"]), ("last_time", table["stop"] - 1)):
            if isinstance(time, list):
                columns.append(
                    (name, np.array([time[r][i] for r, i in zip(rows, at, strict=True)]))
                )
            else:
                columns.append((name, time[at]))
    return columns


def _draw(path: Path, outcome: Outcome, recording: Recording) -> None:
    from .._plots.fits import plot_fit

    time, rows = recording.time, outcome.fitted
    time = [time[row] for row in rows] if isinstance(time, list) else time
    names = [recording.names[row] for row in rows]
    figure = plot_fit(outcome.fit, None, time, recording.time_name, names, len(recording.names))
    from matplotlib import pyplot  # only now, since `plot_fit` says what to install

    try:
        figure.savefig(path, dpi=130)
    finally:
        pyplot.close(figure)
