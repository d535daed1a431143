"""Signals that stay on disk until their rows are asked for."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .formats.arrays.stores import open_arrays
from .text.cell_values import blank_nulls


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
        with open_arrays(self.path, self.kind, self.key) as arrays:
            return self.read_from(arrays[self.key], index)

    def read_from(self, array: Any, index: Any = slice(None)) -> np.ndarray:
        """`self[index]`, for a caller that has the array open."""
        wanted, samples = index if isinstance(index, tuple) else (index, slice(None))
        if isinstance(wanted, slice):
            rows = np.arange(*wanted.indices(len(self)))
        else:
            rows = np.arange(len(self))[wanted]
        chosen = np.atleast_1d(rows if self.rows is None else self.rows[rows])
        block = self._read(array, chosen)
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
