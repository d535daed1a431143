"""Signals from .npy, HDF5 and Zarr arrays, read at once or row by row."""

import fnmatch
import math
import posixpath
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .formats.arrays.stores import dimension_names, open_arrays, packing
from .lazy_rows import LazyRows
from .options import Options, both, count, listing, option
from .recording import Recording, collect, default_name
from .tables.name_meanings import is_clock, locate, stem
from .tables.orientation import FEW, ask_layout
from .tables.table import TEXT, Table
from .tables.time_column import is_off
from .text.cell_values import blank_nulls


def read_array(path: Path, kind: str, options: Options, notes: list[str]) -> Recording | Table:
    """Read an array's signals; an array of records is returned as a table."""
    with open_arrays(path, kind) as arrays:
        if keys := _several_traces(arrays, options):
            return _traces(path, kind, arrays, keys, options, notes)
        key = _choose(arrays, options)
        array = arrays[key]
        if key:
            notes.append(f"dataset {key!r}")
        if not array.shape or not math.prod(array.shape):
            raise ValueError(f"an array of shape {array.shape} holds no signal")
        if array.dtype.names and array.ndim == 1:
            return _records(np.asarray(array[:]), options)
        if array.dtype.kind not in "fiub":
            raise ValueError(f"signals must be real numbers, not {array.dtype}")
        if options.id_column or options.layout == "long":
            if array.ndim != 2:
                raise ValueError(f"{both('id_column')} needs a 2-D array, not {array.shape}")
            values = np.array(array[:], float)
            blank_nulls(values, options.null)
            return Table(values)
        return _signals(path, kind, arrays, key, _times(arrays, options), options, notes)


def _several_traces(arrays: dict[str, Any], options: Options) -> list[str]:
    """Return the 1-D arrays in the group, or of the pattern, that `dataset` names."""
    if options.dataset is None or (wanted := options.dataset.strip("/")) in arrays:
        return []
    return [
        key
        for key, array in arrays.items()
        if posixpath.dirname(key) == wanted or fnmatch.fnmatchcase(key, wanted)
        if array.ndim == 1 and array.size and array.dtype.kind in "fiub"
        if not _is_time(posixpath.basename(key))
    ]


def _traces(
    path: Path,
    kind: str,
    arrays: dict[str, Any],
    keys: list[str],
    options: Options,
    notes: list[str],
) -> Recording:
    keys = [keys[locate(each, keys, "column", "dataset")] for each in options.column] or keys
    whole, clocks = replace(options, column=(), lazy=False), _times(arrays, options)
    parts = [_signals(path, kind, arrays, key, clocks, whole, []) for key in keys]
    times = None if any(part.time is None for part in parts) else [part.time for part in parts]
    notes.append(f"a signal from each of {count(len(keys), 'dataset')}")
    signals = [part.signals[0] for part in parts]
    return collect(signals, keys, times, parts[0].time_name if times else None, notes)


def _choose(arrays: dict[str, Any], options: Options) -> str:
    if options.dataset is not None:
        if options.dataset.strip("/") in arrays:
            return options.dataset.strip("/")
        raise ValueError(
            f"no dataset {options.dataset!r}; {both('dataset')} takes {listing(list(arrays))}"
        )
    if len(arrays) == 1:
        return next(iter(arrays))
    axes = {name for array in arrays.values() if array.shape for name in dimension_names(array)}
    found = [
        key
        for key, array in arrays.items()
        if array.shape and array.dtype.kind in "fiubV"
        if (name := posixpath.basename(key)) not in axes and not _is_time(name)
    ]
    if sorted(found) == ["lengths", "signals"]:
        return "signals"
    if len(found) == 1:
        return found[0]
    if not found:
        raise ValueError("found no array of numbers")
    raise ValueError(
        f"choose one of {listing(found)} with {option('dataset', 'NAME')}; a group or a pattern "
        "with * takes each 1-D array in it"
    )


def _is_time(name: str) -> bool:
    return is_clock(name) or stem(name) in ("t", "depth", "times", "frame", "frames")


def _times(arrays: dict[str, Any], options: Options) -> dict[str, list[str]]:
    """Return the arrays that may be an axis, by the group that they serve."""
    wanted = options.time_column
    if isinstance(wanted, str) and "/" in wanted:
        return {"": [wanted.strip("/")]} if wanted.strip("/") in arrays else {}
    found: dict[str, list[str]] = {}
    for key in arrays:
        folder, name = posixpath.split(key)
        if name == wanted or (wanted is None and _is_time(name)):
            found.setdefault(folder, []).append(key)
    return found


def _length(array: Any) -> int | None:
    """Return the length of a vector, which MATLAB stores with a second axis."""
    return max(array.shape) if array.shape and max(array.shape) == array.size else None


def _is_transposed(array: Any, options: Options, time_lengths: list[int | None]) -> bool:
    if array.ndim == 1 or options.layout:
        return array.ndim > 1 and options.layout == "columns"
    dimensions = dimension_names(array)
    if any(map(_is_time, dimensions[1:-1])):
        raise ValueError(f"time must be the first or last of the dimensions {dimensions}")
    if _is_time(dimensions[0]) or _is_time(dimensions[-1]):
        return not _is_time(dimensions[-1])
    if array.shape[0] in time_lengths or array.shape[-1] in time_lengths:
        return array.shape[-1] not in time_lengths
    if array.ndim == 2 and array.shape[1] <= FEW and array.shape[0] >= 50:
        if array.shape[1] > 1:
            raise ask_layout(*array.shape)
        return True
    return False


def _signals(
    path: Path,
    kind: str,
    arrays: dict[str, Any],
    key: str,
    clocks: dict[str, list[str]],
    options: Options,
    notes: list[str],
) -> Recording:
    array = arrays[key]
    wanted = options.time_column
    groups = ["/".join(key.split("/")[:depth]) for depth in range(key.count("/"), -1, -1)]
    axes = [other for group in groups for other in clocks.get(group, ()) if other != key]
    transposed = _is_transposed(array, options, [_length(arrays[other]) for other in axes])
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
    dtype = np.dtype("f4" if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else "f8")

    def view(rows: np.ndarray | None) -> LazyRows:
        shape = (total if rows is None else len(rows), samples)
        return LazyRows(
            path.resolve(), kind, key, shape, dtype, transposed, rows, nulls, scale, offset
        )

    dimensions = dimension_names(array)
    if transposed:
        dimensions.reverse()
    places = {name: posixpath.join(groups[0], name) for name in ("names", "lengths", *dimensions)}
    beside = {name: arrays[at] for name, at in places.items() if at in arrays and at != key}
    stored = [beside[k] for k in ("names", dimensions[0]) if k in beside and array.ndim == 2]
    stored = [item for item in stored if item.shape == (total,)]
    labels = (
        _load(stored[0]).astype(str).tolist() if stored else list(map(default_name, range(total)))
    )
    chosen = [locate(wanted, labels, "column", "signal") for wanted in options.column]

    time: Any = None
    time_name = None
    if wanted is None and dimensions[-1] in beside:
        axes.insert(0, places[dimensions[-1]])
    axes = [k for k in axes if _length(arrays[k]) == samples or arrays[k].shape == (total, samples)]
    if axes:
        time, time_name = _axis(arrays[axes[0]], posixpath.basename(axes[0]))
    elif wanted is not None and not is_off(wanted):
        row = locate(wanted, labels, "time_column", "signal")
        time, time_name = view(None).read_from(array, row), "time"
        chosen = chosen or [i for i in range(total) if i != row]
        if not chosen:
            raise ValueError(f"the only signal is the time axis; leave out {both('time_column')}")

    signals = view(np.array(chosen) if chosen else None)
    rows = chosen or range(total)
    labels = [labels[i] for i in rows]
    # Our own files record the lengths of signals that they pad.
    is_padded = "lengths" in beside and beside["lengths"].shape == (total,) and key == "signals"
    if time is not None and time.ndim == 2 and not is_padded:
        time = [time[i] for i in rows]
    if is_padded:
        lengths = _load(beside["lengths"])
        if time is not None:
            time = [(time[i] if time.ndim == 2 else time)[: lengths[i]] for i in rows]
        padded = signals.read_from(array)
        ragged = [signal[: lengths[i]] for signal, i in zip(padded, rows, strict=True)]
        return collect(ragged, labels, time, time_name, notes)
    if options.lazy:
        return Recording(signals, tuple(labels), time, time_name, None, tuple(notes))
    return collect(signals.read_from(array), labels, time, time_name, notes)


def _axis(array: Any, name: str) -> tuple[np.ndarray, str]:
    """Return times and their name. Dates are stored as numbers, whose meaning is in their unit."""
    labels = (array.attrs.get("long_name", name), array.attrs.get("units", ""))
    name, unit = (
        text.decode(errors="replace") if isinstance(text, bytes) else text for text in labels
    )
    time = _load(array)
    return time.ravel() if _length(array) else time, f"{name} ({unit})" if unit else str(name)


def _load(array: Any) -> np.ndarray:
    values = np.asarray(array[...])
    if values.dtype.kind not in "OST":
        return values
    items = values.ravel().tolist()
    texts = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    return np.array(texts, str).reshape(values.shape)


def _records(records: np.ndarray, options: Options) -> Table:
    header = list(records.dtype.names or ())
    columns = [_load(records[name]) for name in header]
    if any(column.ndim != 1 or column.dtype.kind in "cV" for column in columns):
        raise ValueError(f"the fields of {records.dtype} must each be a real number or a text")
    is_text = np.array([column.dtype.kind not in "fiub" for column in columns])
    values = np.full((len(records), len(header)), np.nan)
    for j in np.flatnonzero(~is_text):
        values[:, j] = columns[j]
    blank_nulls(values, options.null)
    cells = np.column_stack([column.astype(str).astype(TEXT) for column in columns])
    return Table(values, header, cells, np.tile(is_text, (len(records), 1)))
