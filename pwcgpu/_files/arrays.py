"""Signals from .npy, HDF5 and Zarr arrays, read at once or row by row."""

import math
import posixpath
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import names
from .cells import blank_nulls
from .layout import ask_layout
from .options import Options, both, listing, option
from .recording import Recording, collect, default_name
from .roles import is_off
from .stores import dimension_names, open_arrays, packing
from .table import TEXT, Table


@dataclass(frozen=True, eq=False)
class LazyRows:
    """A (signals, samples) array on disk. It holds no open file, so other processes can use it."""

    path: Path
    kind: str
    key: str
    shape: tuple[int, int]
    dtype: np.dtype
    transposed: bool
    rows: np.ndarray | None  # the chosen rows, if not all
    nulls: tuple[str, ...]
    scale: float
    offset: float
    ndim = 2

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        wanted, samples = index if isinstance(index, tuple) else (index, slice(None))
        if isinstance(wanted, slice):
            rows = np.arange(*wanted.indices(len(self)))
        else:
            rows = np.arange(len(self))[wanted]
        chosen = np.atleast_1d(rows if self.rows is None else self.rows[rows])
        with open_arrays(self.path, self.kind, self.key) as arrays:
            block = self._read(arrays[self.key], chosen)
        blank_nulls(block, self.nulls)
        if (self.scale, self.offset) != (1, 0):
            block = block * self.scale + self.offset
        return block[:, samples] if np.ndim(rows) else block[0, samples]

    def _read(self, array: Any, rows: np.ndarray) -> np.ndarray:
        if array.ndim == 2 and len(rows) and (np.diff(rows) == 1).all():
            run = slice(int(rows[0]), int(rows[-1]) + 1)
            block = array[:, run].T if self.transposed else array[run]
            return np.array(block, self.dtype, order="C", copy=self.kind == "npy" or None)
        block = np.empty((len(rows), self.shape[1]), self.dtype)
        leading = array.shape[1:] if self.transposed else array.shape[:-1]
        for target, row in zip(block, rows.tolist(), strict=True):
            at = [int(k) for k in np.unravel_index(row, leading)] if leading else []
            target[:] = array[(slice(None), *at) if self.transposed else (*at, slice(None))]
        return block


def read_array(path: Path, kind: str, options: Options, notes: list[str]) -> Recording | Table:
    """Read an array's signals; an array of records is returned as a table."""
    with open_arrays(path, kind) as arrays:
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
        if options.id_column is not None or options.layout == "long":
            if array.ndim != 2:
                raise ValueError(f"{both('id_column')} needs a 2-D array, not {array.shape}")
            values = np.array(array[:], float)
            blank_nulls(values, options.null)
            return Table(values)
        return _signals(path, kind, arrays, key, options, notes)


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
    raise ValueError(f"choose one of {listing(found)} with {option('dataset', 'NAME')}")


def _is_time(name: str) -> bool:
    return names.is_clock(name) or names.stem(name) in ("t", "depth", "times")


def _is_transposed(array: Any, options: Options) -> bool:
    if array.ndim == 1 or options.layout:
        return array.ndim > 1 and options.layout == "columns"
    dimensions = dimension_names(array)
    if any(map(_is_time, dimensions[1:-1])):
        raise ValueError(f"time must be the first or last of the dimensions {dimensions}")
    if _is_time(dimensions[0]) or _is_time(dimensions[-1]):
        return not _is_time(dimensions[-1])
    if array.ndim == 2 and array.shape[1] <= 4 and array.shape[0] >= 50:
        if array.shape[1] > 1:
            raise ask_layout(*array.shape)
        return True
    return False


def _signals(
    path: Path, kind: str, arrays: dict[str, Any], key: str, options: Options, notes: list[str]
) -> Recording:
    array = arrays[key]
    transposed = _is_transposed(array, options)
    samples = array.shape[0 if transposed else -1]
    total = math.prod(array.shape) // samples
    if transposed or array.ndim > 2:
        notes.append(f"shape {array.shape} read as {total:,} signals of {samples:,} samples")
    fills, scale, offset = packing(array)
    nulls = (*options.null, *map(str, fills))
    dtype = np.dtype("f4" if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else "f8")

    def view(rows: np.ndarray | None) -> LazyRows:
        shape = (total if rows is None else len(rows), samples)
        return LazyRows(
            path.resolve(), kind, key, shape, dtype, transposed, rows, nulls, scale, offset
        )

    folder = posixpath.dirname(key)
    beside = {
        posixpath.basename(other): item
        for other, item in arrays.items()
        if other != key and posixpath.dirname(other) == folder
    }
    dimensions = dimension_names(array)
    if transposed:
        dimensions.reverse()
    stored = [beside[k] for k in ("names", dimensions[0]) if k in beside and array.ndim == 2]
    stored = [item for item in stored if item.shape == (total,)]
    labels = (
        _load(stored[0]).astype(str).tolist() if stored else list(map(default_name, range(total)))
    )
    chosen = [names.locate(wanted, labels, "column", "signal") for wanted in options.column]

    time: Any = None
    time_name = None
    wanted = options.time_column
    axes = [
        k
        for k in beside
        if k == wanted or (wanted is None and (k == dimensions[-1] or _is_time(k)))
    ]
    axes = [k for k in axes if beside[k].shape in ((samples,), (total, samples))]
    if axes:
        time, time_name = (
            _load(beside[axes[0]]),
            str(beside[axes[0]].attrs.get("long_name", axes[0])),
        )
    elif wanted is not None and not is_off(wanted):
        row = names.locate(wanted, labels, "time_column", "signal")
        time, time_name = view(None)[row], "time"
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
        ragged = [signal[: lengths[i]] for signal, i in zip(signals[:], rows, strict=True)]
        return collect(ragged, labels, time, time_name, notes)
    if options.lazy:
        return Recording(signals, tuple(labels), time, time_name, None, tuple(notes))
    return collect(signals[:], labels, time, time_name, notes)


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
