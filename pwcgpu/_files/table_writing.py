"""Tables to delimited text and .xlsx."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import PathLike, atomic_output
from .formats.identify import output_format
from .options import require
from .text.cell_values import FORMULA_STARTS, to_number

TABLE_FORMATS = ("text", "xlsx")
MAX_SHEET_ROWS, MAX_SHEET_COLUMNS = 1_048_576, 16_384

_BLOCK_CELLS = 2**18
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

WriteRows = Callable[[Iterable[Sequence[Any]]], None]


def check_sheet_size(rows: int, columns: int) -> None:
    """Raise if a table, with its header, is too large for a spreadsheet."""
    if rows > MAX_SHEET_ROWS or columns > MAX_SHEET_COLUMNS:
        raise ValueError(
            f"{rows:,} rows and {columns:,} columns do not fit an .xlsx sheet of "
            f"{MAX_SHEET_ROWS:,} by {MAX_SHEET_COLUMNS:,}; write .csv or .npy instead"
        )


class TableWriter:
    """Takes a table's rows block by block."""

    def __init__(self, write_rows: WriteRows, is_sheet: bool) -> None:
        self._write_rows, self._is_sheet = write_rows, is_sheet
        self._header: list[str] | None = None
        self._rows = 1

    def append(self, columns: Mapping[str, Any] | Sequence[tuple[str, Any]]) -> None:
        """Add rows, given as equally long columns with the same names each time."""
        pairs = list(columns.items() if isinstance(columns, Mapping) else columns)
        header, arrays = [name for name, _ in pairs], [np.asarray(data) for _, data in pairs]
        shapes = {array.shape for array in arrays}
        if len(shapes) != 1 or arrays[0].ndim != 1:
            raise ValueError(f"columns must be 1-D and equally long, not {sorted(shapes)}")
        self._rows += len(arrays[0])
        if self._is_sheet:
            check_sheet_size(self._rows, len(header))
        if self._header is None:
            self._header = header
            self._write_rows([self._cells(np.array(header, object))])
        elif header != self._header:
            raise ValueError(f"the columns changed from {self._header} to {header}")
        step = max(_BLOCK_CELLS // len(arrays), 1)
        for start in range(0, len(arrays[0]), step):
            block = [self._cells(array[start : start + step]) for array in arrays]
            self._write_rows(zip(*block, strict=True))

    def _cells(self, array: np.ndarray) -> list[Any]:
        if array.dtype.kind == "f" and array.dtype.itemsize < 8:
            # Going through text keeps a float32 0.1 from becoming 0.10000000149.
            return array.astype(str).astype(float).tolist()
        if array.dtype.kind in "fiub":
            return array.tolist()
        texts = [str(item) for item in (array.astype(str) if array.dtype.kind == "M" else array)]
        return texts if self._is_sheet else [_defuse(text) for text in texts]


def _defuse(text: str) -> str:
    is_formula = text.lstrip(" ").startswith(FORMULA_STARTS) and to_number(text, ".") is None
    text = "'" + text if is_formula else text
    # A spreadsheet that splits at another delimiter would start a cell inside the name.
    return re.sub(r"(?<=[;,\t\n\r])(?= *[=@]| *[+-][^\d.])", "'", text)


@contextmanager
def open_table(path: PathLike) -> Iterator[TableWriter]:
    """Write a .csv, .tsv, .txt or .xlsx table atomically, block by block."""
    is_sheet = output_format(Path(path), TABLE_FORMATS) == "xlsx"
    with atomic_output(path) as temporary, (_sheet if is_sheet else _text)(temporary) as write_rows:
        yield TableWriter(write_rows, is_sheet)


def write_table(path: PathLike, columns: Mapping[str, Any] | Sequence[tuple[str, Any]]) -> None:
    """Write equally long columns as a table."""
    with open_table(path) as table:
        table.append(columns)


@contextmanager
def _text(path: Path) -> Iterator[WriteRows]:
    delimiter = "," if path.suffix.lower() == ".csv" else "\t"
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        yield csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows


@contextmanager
def _sheet(path: Path) -> Iterator[WriteRows]:
    openpyxl = require("openpyxl", ".xlsx files")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("pwcgpu")

    def cell(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            return "#N/A" if math.isnan(value) else cell(str(value))
        if isinstance(value, int) and abs(value) > 2**53:
            value = str(value)
        if not isinstance(value, str):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub("", value))
        # openpyxl would store a text that starts with = as a formula.
        text.data_type = "s"
        return text

    def write_rows(rows: Iterable[Sequence[Any]]) -> None:
        for row in rows:
            sheet.append([cell(value) for value in row])

    try:
        yield write_rows
    except BaseException:
        with suppress(Exception):
            sheet.close()
        raise
    book.save(path)
