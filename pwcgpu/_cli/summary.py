"""What was read and chosen for one file, in a few lines."""

import collections
from typing import Any

import numpy as np

from .._files import Recording
from .._files.options import count, listing
from .._results.complaints import Complaint, merge
from .blocks import Outcome
from .targets import Target

_MOST_NAMES = 5


class Summary:
    def __init__(self, recording: Recording, method: str) -> None:
        self._recording, self._method = recording, method
        self._gaps = self._jumps = 0
        self._params: dict[str, list[Any]] = collections.defaultdict(list)
        self._complaints: list[Complaint] = []
        self.empty: list[str] = []  # the names of signals that are all gaps

    def add(self, outcome: Outcome) -> None:
        self._gaps += outcome.gaps
        self._jumps += outcome.jumps
        self._complaints += outcome.complaints
        rows = np.setdiff1d(outcome.start + np.arange(len(outcome.signals)), outcome.fitted)
        self.empty += [self._recording.names[row] for row in rows]
        for name, value in outcome.params.items():
            if isinstance(value, tuple):
                self._params[name].append(np.array([",".join(map(str, value))]))
            elif value is not None and np.ndim(value) <= 1:
                self._params[name].append(np.ravel(value))

    def text(self, target: Target) -> str:
        recording, signals = self._recording, self._recording.signals
        lengths = list(map(len, signals)) if isinstance(signals, list) else [signals.shape[1]]
        sizes = f"{min(lengths):,} to " * (len(lengths) > 1) + count(max(lengths), "sample")
        axis = "" if recording.time is None else f", along {recording.time_name!r}"
        lines = [("signals", listing(list(recording.names), _MOST_NAMES))]
        lines += [("read", note) for note in recording.notes]
        if self._gaps:
            lines.append(("gaps", f"{count(self._gaps, 'sample')} left out of the fit"))
        if self.empty:
            lines.append(("empty", f"all gaps, so left as NaN: {listing(self.empty, _MOST_NAMES)}"))
        lines.append(("method", self._method))
        lines += [("", f"{name} {_spread(parts)}") for name, parts in self._params.items()]
        lines.append(("found", count(self._jumps, "jump")))
        lines += [("warning", str(complaint)) for complaint in merge(self._complaints)]
        lines.append(("wrote", ", ".join(map(str, target.outputs))))
        heading = f"{target.source}: {count(len(signals), 'signal')} of {sizes}{axis}"
        return "\n".join([heading, *(f"  {label:8}{text}" for label, text in lines)])


def _spread(parts: list[np.ndarray]) -> str:
    """One parameter's values over all signals."""
    values = np.concatenate(parts)
    if values.dtype.kind not in "iuf":
        return " or ".join(map(str, np.unique(values)))
    low, median, high = values.min(), np.median(values), values.max()
    return f"{low:.6g}" if low == high else f"{low:.4g} to {high:.4g}, median {median:.4g}"
