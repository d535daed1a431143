"""HDF5, through h5py."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...options import chunk_damage_reported, damage_reported, require
from ..contract import Batch, Store, store_in
from .companions import companions

MARK = rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n"  # a block of other content may come first


@contextmanager
def open_arrays(path: Path, only: str | None) -> Iterator[dict[str, Any]]:
    """List the datasets of all groups."""
    with open_file(path, "HDF5") as file:
        yield {only: file[only]} if only else datasets(file)


@contextmanager
def open_file(path: Path, title: str) -> Iterator[Any]:
    """Open a file for reading, and report damage that shows only as its parts are read."""
    h5py = require("h5py", f"{title} files")
    with damage_reported(title):
        file = h5py.File(path, "r")
    with file, chunk_damage_reported(title):
        yield file


def datasets(file: Any) -> dict[str, Any]:
    """Return every dataset by its path."""
    found: dict[str, Any] = {}
    file.visititems(
        lambda name, item: found.update({name: item}) if hasattr(item, "dtype") else None
    )
    return found


class _Patient(io.FileIO):
    """Keeps a failure to write until it is asked for. HDF5 crashes as it closes after one."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def check(self) -> None:
        if self._error:
            raise OSError(self._error.errno, self._error.strerror)


@contextmanager
def open_signals(path: Path, batch: Batch) -> Iterator[Store]:
    """Write `signals` and its companions."""
    h5py = require("h5py", "HDF5 files")
    with _Patient(path) as raw, h5py.File(raw, "w") as file:
        for each in companions(batch):
            dtype = h5py.string_dtype() if each.is_text else each.values.dtype
            each.copy_to(file.create_dataset(each.name, each.values.shape, dtype))
            file[each.name].attrs.update(each.attributes)
        signals = file.create_dataset("signals", batch.shape, batch.dtype)
        signals.dims[0].label, signals.dims[1].label = "signal", "time"

        def store(row: int, sample: int, block: np.ndarray) -> None:
            store_in(signals)(row, sample, block)
            raw.check()

        raw.check()
        yield store
    raw.check()
