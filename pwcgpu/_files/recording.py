"""What `read` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._addresses import public


@public()
@dataclass(frozen=True, eq=False)
class Recording:
    """The signals of one file. ``np.asarray`` gives them as a (signals, samples) array.

    Attributes
    ----------
    signals : ndarray, list of ndarray, or lazy array
        Shape (signals, samples), or a list if their lengths differ, which ``np.asarray`` pads
        with NaN. A lazy array has ``shape`` and ``dtype``, and reads the rows it is sliced for.
    names : tuple of str
        One name per signal.
    time : ndarray, list of ndarray, or None
        The time or depth of each sample; a list if it differs between signals. Dates and clock
        times are text, as written in the file.
    time_name : str or None
        The name of that axis.
    gaps : int or None
        The number of samples that are NaN or infinite; None for a lazy array.
    notes : tuple of str
        What was detected and what was skipped.
    """

    signals: Any
    names: tuple[str, ...]
    time: Any = None
    time_name: str | None = None
    gaps: int | None = None
    notes: tuple[str, ...] = ()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        signals = pad(self.signals) if isinstance(self.signals, list) else self.signals
        return np.asarray(signals, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        ragged = isinstance(self.signals, list)
        samples = "unequal" if ragged else self.signals.shape[1]
        return (
            f"Recording(signals={len(self.names)}, samples={samples}, "
            f"time_name={self.time_name!r}, gaps={self.gaps})"
        )


def pad(rows: Sequence[Any], width: int | None = None) -> np.ndarray:
    """Stack rows of unequal length, filling their ends with NaN, or with "" if they are text."""
    rows = [np.asarray(row) for row in rows]
    width = max(map(len, rows)) if width is None else width
    dtype = np.result_type(*{row.dtype for row in rows})
    is_text = dtype.kind in "UT"
    dtype = dtype if is_text or dtype.kind == "f" else np.dtype(float)
    padded = np.full((len(rows), width), "" if is_text else np.nan, dtype)
    for target, row in zip(padded, rows, strict=True):
        target[: len(row)] = row
    return padded


def collect(
    signals: Any, names: Sequence[str], time: Any, time_name: str | None, notes: Sequence[str]
) -> Recording:
    """Build a Recording, stacking equal lengths, sharing equal time axes and counting gaps."""
    if isinstance(signals, list) and len({len(row) for row in signals}) == 1:
        signals = np.stack(signals)
    if isinstance(time, list) and all(np.array_equal(axis, time[0]) for axis in time):
        time = time[0]
    blocks = signals if isinstance(signals, list) else [signals]
    gaps = sum(block.size - int(np.count_nonzero(np.isfinite(block))) for block in blocks)
    return Recording(signals, tuple(names), time, time_name, gaps, tuple(notes))


def default_name(index: int) -> str:
    """Name a signal that its file leaves unnamed."""
    return f"signal_{index}"
