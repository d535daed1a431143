"""What was read, chosen and found in one file or many, in a few lines."""

import collections
from typing import Any

import numpy as np

from ..._files import Recording
from ..._files.options import listing, plural
from ..._files.reading import source_name
from ..._files.recording import even_step
from ..._files.source import STANDARD_STREAM
from ..._files.units import seconds_in, with_unit
from ..._models.options import OPTIONS
from ..._results.row_warnings import RowWarning, merge
from .blocks import BlockResult
from .targets import Target

_MOST_NAMES = 5
_MOST_NOTES = 20
# The parameters that are 0 if a part of the model is off, and how to report each part that is on.
_PARTS = {k: v.finding for k, v in OPTIONS.items() if k not in ("noise", "gamma")}
_PARTS |= {"rounding": "rounded values", "railed": "a rail", "counts": "Poisson counts"}
_PARTS |= {"dropouts": "dropouts", "outlier_share": "outliers"}
_PER_STATE = ("levels", "standard_deviations")


class Summary:
    """The summary of one file.

    It keeps no samples, so the summaries of many files can be joined.
    """

    def __init__(self, recording: Recording, method: str, target: Target) -> None:
        signals, source = recording.signals, source_name(target.source)
        self._method, self._sources, self._names = method, [source], list(recording.names)
        self._lengths = set(map(len, signals)) if isinstance(signals, list) else {signals.shape[1]}
        self._axes = {_axis(recording)}
        self._units = set(recording.units) - {""}
        self._step = even_step(recording.time)
        self._time_name, self._time_unit = recording.time_name, recording.time_unit
        self._notes = {note: [source] for note in recording.notes}
        self._outputs = list(target.outputs.values())
        self._gaps = self._jumps = 0
        self._params: dict[str, list[Any]] = collections.defaultdict(list)
        self._hum: dict[Any, list[Any]] = collections.defaultdict(list)  # by name and unit
        self._models: dict[str, set[str]] = collections.defaultdict(set)
        self._warnings: dict[str, list[RowWarning]] = {source: []}
        self.empty: list[str] = []  # the names of signals that are all gaps

    def add(self, result: BlockResult) -> None:
        self._gaps += result.gaps
        self._jumps += result.jumps
        self._warnings[self._sources[0]] += result.warnings
        rows = np.setdiff1d(result.start + np.arange(result.count), result.fitted)
        self.empty += [self._names[row] for row in rows]
        for name, value in result.params.items():
            if name == "channel_axis":  # it refers to our own array, not to the user's file
                continue
            is_lags = name in ("autoregression", "response") and np.any(value)
            if (name in _PER_STATE or is_lags) and value is not None:
                self._models[name].update(map(_listed, np.atleast_2d(value)))
            elif isinstance(value, tuple):
                self._params[name].append(np.array([",".join(map(str, value))]))
            elif value is not None and np.ndim(value) <= 1:
                self._params[name].append(np.ravel(value))
        for name in (name for name, option in OPTIONS.items() if option.is_frequency):
            if (hum := np.ravel(result.params.get(name, 0))).any():
                step, unit = self._frequency_unit()
                self._hum[name, unit].append(hum[hum > 0] / step)

    def _frequency_unit(self) -> tuple[float, str]:
        if not self._step:
            return 1, "cycles a sample"
        if seconds := seconds_in(self._time_unit):
            return self._step * seconds, "Hz"
        if self._time_unit:
            return self._step, f"cycles per {self._time_unit}"
        return self._step, f"Hz, if {self._time_name!r} is in seconds"

    def join(self, other: "Summary") -> "Summary":
        if len(self._sources) == 1:
            self.empty = [f"{self._sources[0]}: {name}" for name in self.empty]
        self.empty += [f"{other._sources[0]}: {name}" for name in other.empty]
        for name in ("_sources", "_names", "_outputs", "_gaps", "_jumps"):
            vars(self)[name] += vars(other)[name]
        for name in ("_lengths", "_axes", "_units", "_warnings"):
            vars(self)[name] |= vars(other)[name]
        for name in ("_notes", "_params", "_hum"):
            for key, items in vars(other)[name].items():
                vars(self)[name].setdefault(key, []).extend(items)
        for name, models in other._models.items():
            self._models[name] |= models
        return self

    def text(self) -> str:
        low, high, files = min(self._lengths), max(self._lengths), len(self._sources)
        sizes = f"{low:,} to " * (low < high) + plural(high, "sample")
        names = listing(list(dict.fromkeys(self._names)), _MOST_NAMES)
        lines = [("signals", names + f", in {', '.join(sorted(self._units))}" * bool(self._units))]
        # The rarest first, since the odd file out is the one to look at.
        notes = sorted(self._notes.items(), key=lambda item: len(item[1]))
        lines += [("read", self._of(sources) + note) for note, sources in notes[:_MOST_NOTES]]
        if len(notes) > _MOST_NOTES:
            lines.append(
                ("read", f"and {len(notes) - _MOST_NOTES:,} more; denoise a file alone for its own")
            )
        if self._gaps:
            lines.append(("gaps", f"{plural(self._gaps, 'sample')} left out of the fit"))
        if self.empty:
            lines.append(("empty", f"all gaps, so left as NaN: {listing(self.empty, _MOST_NAMES)}"))
        lines.append(("method", self._method))
        shown = {
            k: v for k, v in self._params.items() if k not in _PARTS or np.concatenate(v).any()
        }
        lines += [("", f"{name} {_range_of(parts)}") for name, parts in shown.items()]
        lines += [
            ("", f"{name} {min(each)}") for name, each in self._models.items() if len(each) == 1
        ]
        lines.append(("found", plural(self._jumps, "jump")))
        lines += [("", finding) for finding in self._findings()]
        for source, warnings in self._warnings.items():
            lines += [("warning", self._of([source]) + str(each)) for each in merge(warnings)]
        outputs = [
            "standard output" if each == STANDARD_STREAM else str(each) for each in self._outputs
        ]
        most = len(outputs) if files == 1 else _MOST_NAMES
        more = f" and {len(outputs) - most:,} more" * (len(outputs) > most)
        lines.append(("wrote", ", ".join(outputs[:most]) + more))
        title = self._sources[0] if files == 1 else plural(files, "file")
        axis = next(iter(self._axes)) if len(self._axes) == 1 else ""
        heading = f"{title}: {plural(len(self._names), 'signal')} of {sizes}{axis}"
        return "\n".join([heading, *(f"  {label:8}{text}" for label, text in lines)])

    def _of(self, sources: list[str]) -> str:
        """Say which files a line is about, unless it is all of them."""
        return "" if len(sources) == len(self._sources) else f"{listing(sources, 2)}: "

    def _findings(self) -> list[str]:
        """Describe what else `denoise` or `hmm` found, besides steps in white noise."""
        found = []
        for (name, unit), parts in self._hum.items():
            values = np.concatenate(parts)
            low, high = (f"{each:.4g}" for each in (values.min(), values.max()))
            text = f"{name.replace('_', ' ')} at {low}{f' to {high}' * (low != high)} {unit}"
            found.append((text, len(values)))
        for name, text in _PARTS.items():
            values = np.concatenate(self._params.get(name, [[]]))
            if len(on := values[values != 0]) and text:
                low, high = (f"{each:.3g}" for each in (on.min(), on.max()))
                found.append((text.format(low if low == high else f"{low} to {high}"), len(on)))
        total = len(self._names)
        return [text + f", in {n:,} of {total:,} signals" * (n < total) for text, n in found if n]


def _listed(values: np.ndarray) -> str:
    """Format a model's value for each state, without the NaN that pads it."""
    values = values[~np.isnan(values)]
    is_short = len(values) <= _MOST_NOTES
    return ", ".join(f"{each:.4g}" for each in values) if is_short else _range_of([values])


def _axis(recording: Recording) -> str:
    if recording.time is None:
        return ""
    rate = recording.sampling_rate
    label = with_unit(recording.time_name or "time", recording.time_unit)
    return f", along {label!r}" + (f" at {rate:,.6g} Hz" if rate else "")


def _range_of(parts: list[np.ndarray]) -> str:
    """Format the range of one parameter over all signals."""
    values = np.concatenate(parts)
    if values.dtype.kind not in "iuf":
        return " or ".join(map(str, np.unique(values)))
    low, median, high = values.min(), np.median(values), values.max()
    return f"{low:.6g}" if low == high else f"{low:.4g} to {high:.4g}, median {median:.4g}"
