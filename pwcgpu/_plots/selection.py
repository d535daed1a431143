"""Taking single rows out of a fit. Only those rows leave the device."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backends.arrays import Array, library_of, to_numpy
from .._solvers.result import Result, Results


def row_count(fit: Result | Results) -> int:
    return len(fit) if isinstance(fit, Results) else math.prod(np.shape(fit.energy))


def row_numbers(name: str, rows: Any, count: int) -> list[int]:
    """An index, a slice or a sequence of indices, as numbers from 0."""
    if isinstance(rows, slice):
        rows = range(count)[rows]
    items = list(rows) if isinstance(rows, Sequence) or np.ndim(rows) else [rows]
    try:
        if any(isinstance(item, bool | np.bool_) for item in items):
            raise TypeError
        numbers = [operator.index(item) for item in items]
    except TypeError:
        raise TypeError(f"{name} must be given as whole numbers; got {rows!r}") from None
    if not numbers or not all(-count <= number < count for number in numbers):
        raise ValueError(f"{name} must be from 0 to {count - 1}; got {rows!r}")
    return [number % count for number in numbers]


def locate(fit: Result | Results, row: int) -> tuple[Result, int]:
    """The result that holds `row`, and the row's number within it."""
    return (fit[row], 0) if isinstance(fit, Results) else (fit, row)


def row_of(fit: Result, array: Array, row: int) -> np.ndarray:
    """One row of a per-sample array or of a path, as float64 on the host."""
    index: list[Any] = [int(i) for i in np.unravel_index(row, np.shape(fit.energy))]
    index.insert(len(index) + 1 + fit._axis, slice(None))
    array = array if library_of(array) else np.asarray(array)
    return to_numpy(array[(..., *index)]).astype(np.float64)


def gaps_of(fit: Result, row: int) -> np.ndarray:
    gaps = ~np.isfinite(row_of(fit, fit._data, row))
    return gaps if fit._weights is None else gaps | (row_of(fit, fit._weights, row) == 0)
