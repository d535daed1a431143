"""Fitting one block of a file's signals, here or on a Dask worker."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._inputs.origin import rows_named
from .._results.complaints import Complaint, holding_warnings
from .catalogue import method_function


class Block(NamedTuple):
    start: int
    signals: Any  # an array of rows, or a list if their lengths differ
    names: Sequence[str]
    weights: Any = None  # like `signals`, or a single signal that all share


@dataclasses.dataclass
class Outcome:
    start: int
    signals: Any  # NaN for those that are all gaps
    fitted: np.ndarray  # the numbers, in the file, of the others
    gaps: int
    jumps: int = 0
    params: dict[str, Any] = dataclasses.field(default_factory=dict)
    complaints: list[Complaint] = dataclasses.field(default_factory=list)
    segments: Any = None
    fit: Any = None


@dataclasses.dataclass(frozen=True)
class Fitter:
    method: str
    arguments: dict[str, Any]
    keep_segments: bool
    keep_fit: bool

    def __call__(self, block: Block) -> Outcome:
        x = block.signals
        if isinstance(x, list):
            valid = np.array([np.count_nonzero(np.isfinite(row)) for row in x])
            size = sum(map(len, x))
        else:
            valid, size = np.count_nonzero(np.isfinite(x), axis=1), x.size
        kept = np.flatnonzero(valid)
        outcome = Outcome(block.start, None, block.start + kept, size - int(valid.sum()))
        if not kept.size:
            outcome.signals = _spread([], kept, x)
            return outcome
        options = dict(self.arguments, nan_policy="omit")
        if block.weights is not None:
            shared = getattr(block.weights, "ndim", 2) == 1
            options["weights"] = block.weights if shared else _take(block.weights, kept)

        def name(row: int) -> str:
            return f"{outcome.fitted[row]} ({block.names[kept[row]]!r})"

        with rows_named(name), holding_warnings() as outcome.complaints:
            fit = method_function(self.method)(_take(x, kept), **options)
        outcome.signals, outcome.params = _spread(fit.signal, kept, x), fit.params
        outcome.jumps = sum(map(len, fit.jumps()))
        outcome.segments = fit.segments() if self.keep_segments else None
        outcome.fit = fit if self.keep_fit else None
        return outcome


def _take(signals: Any, rows: np.ndarray) -> Any:
    if len(rows) == len(signals):
        return signals
    return [signals[row] for row in rows] if isinstance(signals, list) else signals[rows]


def _spread(fitted: Any, rows: np.ndarray, like: Any) -> Any:
    """Undo `_take`, with NaN for the signals that it left out."""
    if len(rows) == len(like):
        return list(fitted) if isinstance(like, list) else fitted
    signals = [np.full_like(row, np.nan) for row in like]
    for row, signal in zip(rows, fitted, strict=True):
        signals[row] = signal
    return signals if isinstance(like, list) else np.stack(signals)
