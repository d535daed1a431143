"""Signals from an array, read at once or left on disk."""

import functools
import math
import posixpath
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..formats.catalogue import BY_KIND, open_arrays
from ..lazy_rows import LazyRows
from ..options import Options, both, count, option
from ..recording import Recording, collect
from ..tables.name_meanings import locate
from ..tables.orientation import FEW, ask_layout, runs_along_rows
from ..tables.table import Table
from ..tables.time_column import is_off
from ..text.cell_values import blank_nulls
from ..traces import Trace, float_dtype, gather
from .attributes import (
    dimension_names,
    is_own,
    is_time,
    load,
    names_and_units,
    packing,
    per_signal,
    sampling_rate,
)
from .axes import Axis, axis_from_array, axis_from_rate, find_clocks, times, vector_length
from .choice import choose_array, several_traces

_LARGEST_MATRIX_AS_TABLE = 2**26


def read_array(path: Path, kind: str, options: Options, notes: list[str]) -> Recording | Table:
    """Read an array's signals. Records, and a MATLAB matrix with no axis, are a table."""
    options = replace(options, lazy=options.lazy and BY_KIND[kind].is_lazy)
    with open_arrays(path, kind) as arrays:
        clocks = find_clocks(arrays, options)
        if keys := several_traces(arrays, options):
            return _traces(_File(path, kind, arrays, clocks), keys, options, notes)
        key = choose_array(arrays, options)
        array = arrays[key]
        if key:
            notes.append(f"dataset {key!r}")
        if not array.shape or not math.prod(array.shape):
            raise ValueError(f"an array of shape {array.shape} holds no signal")
        if array.dtype.names and array.ndim == 1:
            return _records(np.asarray(array[:]), options)
        if array.dtype.kind not in "fiub":
            raise ValueError(f"signals must be real numbers, not {array.dtype}")
        is_long = bool(options.id_column) or options.layout == "long"
        if is_long and array.ndim != 2:
            raise ValueError(f"{both('id_column')} needs a 2-D array, not {array.shape}")
        file = _File(path, kind, arrays, clocks)
        if is_long or _is_bare_matrix(file, key):
            values = np.array(array[:], float)
            blank_nulls(values, options.null)
            return Table(values)
        return _signals(file, key, options, notes)


class _File(NamedTuple):
    path: Path
    kind: str
    arrays: dict[str, Any]
    clocks: dict[str, list[str]]

    def axes_for(self, key: str) -> list[str]:
        """Return the clocks in an array's group and in those around it, nearest first."""
        groups = ["/".join(key.split("/")[:depth]) for depth in range(key.count("/"), -1, -1)]
        return [other for group in groups for other in self.clocks.get(group, ()) if other != key]

    def read(self, key: str, index: slice) -> np.ndarray:
        """Read a part of an array, after the file has been closed."""
        with open_arrays(self.path, self.kind, key) as arrays:
            return np.array(arrays[key][index])


def _is_bare_matrix(file: _File, key: str) -> bool:
    """MATLAB's users put signals in rows or in columns, and often the time in the first."""
    array = file.arrays[key]
    if not file.kind.startswith("mat") or array.ndim != 2 or array.size > _LARGEST_MATRIX_AS_TABLE:
        return False
    has_axis = any(file.arrays[other].size in array.shape for other in file.axes_for(key))
    return not (has_axis or is_own(file.arrays) or sampling_rate(file.arrays, key))


def _traces(file: _File, keys: list[str], options: Options, notes: list[str]) -> Recording:
    keys = [keys[locate(each, keys, "column", "dataset")] for each in options.column] or keys
    whole = replace(options, column=(), lazy=False)
    parts = [_signals(file, key, whole, []) for key in keys]
    notes.append(f"a signal from each of {count(len(keys), 'dataset')}")
    traces = [
        Trace(key, part.signals[0], part.units[0], part.time, part.time_name, part.time_unit)
        for key, part in zip(keys, parts, strict=True)
    ]
    return gather(traces, replace(whole, null=()), notes)


def _is_transposed(file: _File, key: str, options: Options) -> bool:
    array = file.arrays[key]
    time_lengths = [vector_length(file.arrays[other]) for other in file.axes_for(key)]
    if array.ndim == 1 or options.layout:
        return array.ndim > 1 and options.layout == "columns"
    if key == "signals" and is_own(file.arrays):
        return False
    dimensions = dimension_names(array)
    if any(map(is_time, dimensions[1:-1])):
        raise ValueError(f"time must be the first or last of the dimensions {dimensions}")
    if is_time(dimensions[0]) or is_time(dimensions[-1]):
        return not is_time(dimensions[-1])
    if array.shape[0] in time_lengths or array.shape[-1] in time_lengths:
        return array.shape[-1] not in time_lengths
    if file.kind.startswith("mat") and array.ndim == 2:
        return not runs_along_rows(Table(np.array(array[:1000, :1000], float)), Options())
    if array.ndim == 2 and array.shape[1] <= FEW and array.shape[0] >= 50:
        if array.shape[1] > 1:
            raise ask_layout(*array.shape)
        return True
    return False


def _signals(file: _File, key: str, options: Options, notes: list[str]) -> Recording:
    arrays, array = file.arrays, file.arrays[key]
    transposed = _is_transposed(file, key, options)
    samples = array.shape[0 if transposed else -1]
    total = math.prod(array.shape) // samples
    if transposed or array.ndim > 2 or (samples <= 8 * FEW and total > 4 * samples):
        other = option("layout", "rows" if transposed else "columns")
        notes.append(
            f"shape {array.shape} read as {count(total, 'signal')} of {samples:,} samples"
            + f"; if not, set {other}" * (array.ndim == 2)
        )
    fills, scale, offset = packing(array)
    nulls = (*options.null, *map(str, fills))
    dtype = float_dtype(array.dtype)
    everything = LazyRows(
        file.path.resolve(),
        file.kind,
        key,
        (total, samples),
        dtype,
        transposed,
        None,
        nulls,
        scale,
        offset,
    )

    dimensions = dimension_names(array)[:: -1 if transposed else 1]
    labels, units = names_and_units(arrays, key, total, dimensions[0])
    chosen = [locate(wanted, labels, "column", "signal") for wanted in options.column]

    axis = _stored_axis(file, key, (total, samples), dimensions[-1], options, notes)
    if axis.time is None and (wanted := options.time_column) is not None and not is_off(wanted):
        row = locate(wanted, labels, "time_column", "signal")
        exact = array.dtype.kind in "iu" and (scale, offset, nulls) == (1, 0, ())
        clock = replace(everything, dtype=np.dtype(np.int64)) if exact else everything
        axis = Axis(times(samples, lambda at: clock[row, at], options), "time")
        chosen = chosen or [i for i in range(total) if i != row]
        if not chosen:
            raise ValueError(f"the only signal is the time axis; leave out {both('time_column')}")

    rows = chosen or range(total)
    signals: Any = everything
    if chosen:
        signals = replace(everything, shape=(len(chosen), samples), rows=np.array(chosen))
    labels, units = [labels[i] for i in rows], [units[i] for i in rows]
    time = (
        [axis.time[i] for i in rows] if axis.time is not None and axis.time.ndim == 2 else axis.time
    )
    # Our own files record the lengths of signals that they pad.
    if key == "signals" and (lengths := per_signal(arrays, key, "lengths", total)) is not None:
        ends = lengths[list(rows)].astype(int).tolist()
        if time is not None:
            time = [
                (time[k] if isinstance(time, list) else time)[:end] for k, end in enumerate(ends)
            ]
        signals = [row[:end] for row, end in zip(signals.read_from(array), ends, strict=True)]
    elif not options.lazy:
        signals = signals.read_from(array)
    # In (profiles, channels, samples), the channels of a profile were recorded together.
    groups = [i // array.shape[-1 if transposed else -2] for i in rows] if array.ndim > 2 else []
    return collect(signals, labels, time, axis.name, notes, units, axis.unit, groups)


def _stored_axis(
    file: _File,
    key: str,
    shape: tuple[int, int],
    dimension: str,
    options: Options,
    notes: list[str],
) -> Axis:
    """Return the coordinate of the samples' dimension, or a clock, or times from a rate."""
    arrays, is_open = file.arrays, options.time_column is None
    coordinate = posixpath.join(posixpath.dirname(key), dimension)
    for other in [coordinate] * (is_open and coordinate in arrays) + file.axes_for(key):
        if other != key and (
            vector_length(arrays[other]) == shape[1] or arrays[other].shape == shape
        ):
            return axis_from_array(arrays, other, functools.partial(file.read, other), options)
    if is_open and (rate := sampling_rate(arrays, key)):
        notes.append(f"{rate[0]!r} gives {rate[1]:,.10g} samples a second")
        return axis_from_rate(rate[1], shape[1], options)
    return Axis()


def _records(records: np.ndarray, options: Options) -> Table:
    header = list(records.dtype.names or ())
    columns = [load(records[name]) for name in header]
    if any(column.ndim != 1 or column.dtype.kind in "cV" for column in columns):
        raise ValueError(f"the fields of {records.dtype} must each be a real number or a text")
    table = Table.from_columns(header, columns)
    blank_nulls(table.values, options.null)
    return table
