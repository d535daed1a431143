"""Columns to rows of text."""

import csv
import gzip
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..source import without_gz
from ..tables.table import runs
from .cell_values import FORMULA_STARTS, to_number

_BLOCK_CELLS = 2**18


def python_rows(columns: Sequence[np.ndarray], for_text: bool = False) -> Iterator[Any]:
    """Yield rows of Python numbers and texts, converting a block at a time."""
    step = max(_BLOCK_CELLS // len(columns), 1)
    for start in range(0, len(columns[0]), step):
        yield from zip(
            *(_cells(each[start : start + step], for_text) for each in columns), strict=True
        )


def _cells(array: np.ndarray, for_text: bool) -> list[Any]:
    if array.dtype.kind in "iub":
        return array.tolist()
    # Spelling a value costs more than writing it, and fits and ids repeat theirs.
    starts, lengths = runs(array)
    heads = array[starts]
    if array.dtype.kind == "f":
        # Going through text keeps a float32 0.1 from becoming 0.10000000149.
        cells = (heads.astype(str).astype(float) if array.itemsize < 8 else heads).tolist()
        cells = list(map(repr, cells)) if for_text else cells
    else:
        cells = list(map(str, (heads.astype(str) if array.dtype.kind == "M" else heads).tolist()))
        cells = list(map(_defuse, cells)) if for_text else cells
    return (
        cells if len(cells) == len(array) else np.repeat(np.array(cells, object), lengths).tolist()
    )


def _defuse(text: str) -> str:
    is_formula = text.lstrip(" ").startswith(FORMULA_STARTS) and to_number(text, ".") is None
    text = "'" + text if is_formula else text
    # A spreadsheet that splits at another delimiter would start a cell inside the name.
    return re.sub(r"(?<=[;,\t\n\r])(?= *[=@]| *[+-][^\d.])", "'", text)


@contextmanager
def open_text(path: Path, delimiter: str) -> Iterator[Callable[[Sequence[np.ndarray]], None]]:
    """Yield a function that appends columns to a file, gzipped if its name says so."""
    opener: Any = open if without_gz(path) == path else gzip.open
    with opener(path, "wt", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        yield lambda columns: writer.writerows(python_rows(columns, for_text=True))


def one_row(cells: Sequence[str]) -> list[np.ndarray]:
    """Return a header as columns."""
    return list(np.array(cells, object)[:, None])
