"""Signals to a file, at once or block of rows by block of rows."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import PathLike, atomic_output
from .formats.identify import ARRAY_FORMATS, output_format
from .options import require
from .recording import default_name, pad
from .table_writing import check_sheet_size, open_table
from .tables.name_meanings import is_axis, is_id
from .tables.time_column import is_regular
from .text.cell_values import NULLS, is_number

_CHUNK_SAMPLES = 2**18

Store = Callable[[int, np.ndarray], None]  # puts a block at a row


@dataclass(frozen=True)
class _Batch:
    shape: tuple[int, int]
    dtype: np.dtype
    names: list[str]
    time: Any
    time_name: str
    lengths: Sequence[int] | None


class SignalWriter:
    """Takes a batch's rows in order."""

    def __init__(self, batch: _Batch, store: Store) -> None:
        self._batch, self._store = batch, store
        self.rows = 0

    def append(self, block: Any) -> None:
        """Add a (rows, samples) array, or a list of shorter rows to be padded with NaN."""
        total, samples = self._batch.shape
        block = pad(block, samples) if isinstance(block, list) else block
        block = np.ascontiguousarray(np.atleast_2d(block), self._batch.dtype)
        if block.shape[1:] != (samples,) or self.rows + len(block) > total:
            raise ValueError(
                f"a block of shape {block.shape} does not fit at row {self.rows} of "
                f"{self._batch.shape}"
            )
        self._store(self.rows, block)
        self.rows += len(block)


@contextmanager
def open_signals(
    path: PathLike,
    shape: tuple[int, int],
    dtype: Any = np.float64,
    *,
    names: Sequence[str] | None = None,
    time: Any = None,
    time_name: str | None = None,
    lengths: Sequence[int] | None = None,
) -> Iterator[SignalWriter]:
    """Write a (signals, samples) batch atomically, in the format that the suffix names.

    .npy, HDF5 and Zarr hold one block in memory at a time. Text and .xlsx have a signal per column,
    so they hold the batch. `lengths` gives the true lengths of padded rows.
    """
    kind = output_format(Path(path))
    total, samples = map(int, shape)
    labels = [default_name(i) for i in range(total)] if names is None else list(map(str, names))
    if len(labels) != total:
        raise ValueError(f"got {len(labels)} names for {total} signals")
    if time is not None:
        time = [np.asarray(axis) for axis in time] if isinstance(time, list) else np.asarray(time)
        axes = time if isinstance(time, list) else [time] * total
        if [len(axis) for axis in axes] != list(lengths or [samples] * total):
            raise ValueError("the time axis is not as long as the signals")
    batch = _Batch((total, samples), np.dtype(dtype), labels, time, time_name or "time", lengths)
    if kind == "xlsx" and _is_long(batch):
        check_sheet_size(1 + sum(lengths or [total * samples]), 3)
    elif kind == "xlsx":
        check_sheet_size(1 + samples, 1 + total)
    with _open_store(path, kind, batch) as store:
        writer = SignalWriter(batch, store)
        yield writer
        if writer.rows != total:
            raise ValueError(f"only {writer.rows} of {total} signals were written")


def write_signals(
    path: PathLike,
    signals: Any,
    *,
    names: Sequence[str] | None = None,
    time: Any = None,
    time_name: str | None = None,
) -> None:
    """Write a (signals, samples) array, or a list of signals of unequal length."""
    lengths = [len(row) for row in signals] if isinstance(signals, list) else []
    block = pad(signals) if lengths else np.atleast_2d(np.asarray(signals))
    with open_signals(
        path,
        (len(block), block.shape[-1]),
        block.dtype,
        names=names,
        time=time,
        time_name=time_name,
        lengths=lengths if len(set(lengths)) > 1 else None,
    ) as writer:
        writer.append(block)


@contextmanager
def _open_store(path: PathLike, kind: str, batch: _Batch) -> Iterator[Store]:
    if kind in ARRAY_FORMATS:
        opener = {"npy": _npy, "hdf5": _hdf5, "zarr": _zarr}[kind]
        with atomic_output(path, directory=kind == "zarr") as file, opener(file, batch) as store:
            yield store
        return
    with open_table(path) as table:
        values = np.empty(batch.shape, batch.dtype)
        yield _store_in(values)
        for columns in (
            _long_form(batch, values) if _is_long(batch) else [_wide_form(batch, values)]
        ):
            table.append(columns)


def _store_in(array: Any) -> Store:
    def store(row: int, block: np.ndarray) -> None:
        array[row : row + len(block)] = block

    return store


def _is_long(batch: _Batch) -> bool:
    return batch.lengths is not None or isinstance(batch.time, list)


def _long_form(batch: _Batch, values: np.ndarray) -> Iterator[list[tuple[str, Any]]]:
    for i, name in enumerate(batch.names):
        row = values[i, : batch.lengths[i]] if batch.lengths else values[i]
        time = batch.time[i] if isinstance(batch.time, list) else batch.time
        axis = ("sample", np.arange(len(row))) if time is None else (batch.time_name, time)
        yield [("id", np.full(len(row), name)), axis, ("value", row)]


def _wide_form(batch: _Batch, values: np.ndarray) -> list[tuple[str, Any]]:
    columns: list[tuple[str, Any]] = list(zip(batch.names, values, strict=True))
    if batch.time is not None:
        return [(batch.time_name, batch.time), *columns]
    # Without an axis before them, such columns would be read back as data, an axis or ids.
    is_wide = len(values) > max(16, 2 * values.shape[1])
    if is_wide or is_regular(values[0]) or not all(map(_is_plain_name, batch.names)):
        return [("sample", np.arange(values.shape[1])), *columns]
    return columns


def _is_plain_name(name: str) -> bool:
    reserved = name in NULLS or is_number(name) or is_axis(name) or is_id(name)
    return bool(re.fullmatch(r"[^\W\d][\w .()\[\]/-]*", name)) and not reserved


def _companions(batch: _Batch) -> Iterator[tuple[str, np.ndarray, list[str], dict[str, str]]]:
    """Yield the name, values, dimensions and attributes of the arrays that go beside `signals`."""
    yield "names", np.array(batch.names, str), ["signal"], {}
    if batch.lengths is not None:
        yield "lengths", np.array(batch.lengths), ["signal"], {}
    if batch.time is not None:
        time = pad(batch.time, batch.shape[1]) if isinstance(batch.time, list) else batch.time
        time = time.astype(str) if time.dtype.kind in "MO" else time
        name = "time" if time.ndim == 1 else "times"
        yield name, time, ["signal", "time"][-time.ndim :], {"long_name": batch.time_name}


@contextmanager
def _npy(path: Path, batch: _Batch) -> Iterator[Store]:
    header = {
        "descr": np.lib.format.dtype_to_descr(batch.dtype),
        "fortran_order": False,
        "shape": batch.shape,
    }
    # Plain writes report a full disk as an error, where a memory map would crash.
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        yield lambda row, block: block.tofile(file)


@contextmanager
def _hdf5(path: Path, batch: _Batch) -> Iterator[Store]:
    h5py = require("h5py", "HDF5 files")
    with h5py.File(path, "w") as file:
        for name, values, _, attributes in _companions(batch):
            is_text = values.dtype.kind in "UT"
            data = values.astype(object).astype(h5py.string_dtype()) if is_text else values
            file.create_dataset(name, data=data).attrs.update(attributes)
        signals = file.create_dataset("signals", batch.shape, batch.dtype)
        signals.dims[0].label, signals.dims[1].label = "signal", "time"
        yield _store_in(signals)


@contextmanager
def _zarr(path: Path, batch: _Batch) -> Iterator[Store]:
    group = require("zarr", "Zarr stores").open_group(path, mode="w")
    for name, values, dimensions, attributes in _companions(batch):
        dtype = str if values.dtype.kind in "UT" else values.dtype
        group.create_array(
            name, shape=values.shape, dtype=dtype, dimension_names=dimensions, attributes=attributes
        )[...] = values
    total, samples = batch.shape
    chunks = (max(min(total, _CHUNK_SAMPLES // samples), 1), min(samples, _CHUNK_SAMPLES))
    yield _store_in(
        group.create_array(
            "signals",
            shape=batch.shape,
            dtype=batch.dtype,
            chunks=chunks,
            dimension_names=["signal", "time"],
        )
    )
