"""An .xlsx sheet to a Table."""

import datetime
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...options import Options, listing, option, require
from ...tables.name_meanings import locate
from ...tables.table import Table, build_table
from ...text.cell_values import Row, is_number
from ...text.data_start import NoDataError, find_heading

# A few numbers on a cover sheet are not the data, if a later sheet has more.
_LEAST_SAMPLES = 12


def read_spreadsheet(path: Path, options: Options, notes: list[str]) -> Table:
    """Read the chosen sheet, or else the first visible one that has a table of numbers."""
    # openpyxl warns about styles and extensions that it drops; no value depends on them.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        titles, order, _ = _load(path, None)
        if options.sheet is not None:
            order = [locate(options.sheet, titles, "sheet", "sheet")]
        tables = []
        for index in order:
            found: list[str] = []
            try:
                table = _read_sheet(_load(path, index)[2], options, found)
            except NoDataError:
                continue
            if max(table.values.shape) >= _LEAST_SAMPLES:
                tables = [(table, index, found)]
                break
            tables.append((table, index, found))
    if not tables:
        raise NoDataError(
            f"found no rows of numbers in {listing([titles[i] for i in order])}. Formulas have "
            "values only after a spreadsheet program has saved the file"
        )
    table, index, found = max(tables, key=lambda each: np.isfinite(each[0].values).sum())
    notes.extend(found)
    if len(titles) > 1:
        notes.append(
            f"sheet {titles[index]!r} of {listing(titles)}; choose with {option('sheet', 'NAME')}"
        )
    return table


def _load(path: Path, index: int | None) -> tuple[list[str], list[int], list[tuple[Any, ...]]]:
    """Return the sheets' titles, which of them are visible, and one sheet's rows."""
    openpyxl = require("openpyxl", ".xlsx files")
    with path.open("rb") as file:
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            titles = [sheet.title for sheet in book.worksheets]
            visible = [i for i, each in enumerate(book.worksheets) if each.sheet_state == "visible"]
            if index is None:
                return titles, visible, []
            sheet = book.worksheets[index]
            # Some programs record a wrong size, which would cut the table short.
            sheet.reset_dimensions()
            return titles, visible, list(sheet.iter_rows(values_only=True))
        except Exception as error:  # damage surfaces as zip, XML, key and type errors
            raise ValueError(f"not a readable .xlsx workbook ({error})") from error


def _read_sheet(values: list[tuple[Any, ...]], options: Options, notes: list[str]) -> Table:
    while values and all(value is None for value in values[-1]):
        values.pop()
    # Stored numbers have no decimal mark of their own, so they are spelled to suit those in text.
    has_fractions = any(isinstance(v, float) for row in values[:200] for v in row)
    if has_fractions and options.decimal is None:
        commas = any(
            isinstance(v, str) and "," in v and is_number(v) for row in values[1:] for v in row
        )
        options = options if commas else replace(options, decimal=".")
    rows = _rows(values, options)
    heading = find_heading(rows, options, notes)
    return build_table(heading, itertools.chain(heading.rows, rows), options, notes)


def _rows(values: list[tuple[Any, ...]], options: Options) -> Iterator[Row]:
    width = max(map(len, values), default=0)
    dates = (v for row in values for v in row if isinstance(v, datetime.datetime))
    timed = any(date.time() != datetime.time() for date in dates)
    started = False
    for line, row in itertools.islice(enumerate(values, 1), options.skip_rows, None):
        cells = [_spell(value, options.decimal, timed) for value in row]
        started = started or any(cells)
        if started:
            yield line, cells + [""] * (width - len(cells))


def _spell(value: Any, decimal: str | None, timed: bool) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        text = repr(value)
        if decimal:
            return text.replace(".", decimal)
        # The exponent keeps 1.234 from looking like grouped thousands.
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ") if timed else value.date().isoformat()
    if isinstance(value, datetime.timedelta):
        return _spell(value.total_seconds(), decimal, timed)
    return str(value).strip()
