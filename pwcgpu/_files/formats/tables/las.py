"""A LAS well log to a Table."""

import io
import logging
import numbers
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ...options import Options, count, option, require
from ...tables.table import TEXT, Table
from ...text.cell_values import NULLS, blank_nulls, parse_cells
from ...text.encoding import load_text

# Loggers write these for "no reading" even where the header declares another value.
_CUSTOMARY_NULLS = (-999.25, -999.0, -9999.0, -9999.25, -99999.0)


class _Complaints(logging.Handler):
    """Collects lasio's warnings, which are its only sign of curves that do not match the data."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def read_las(path: Path, options: Options, notes: list[str]) -> Table:
    """Read a log's curves. The first is its depth or time."""
    lasio = require("lasio", "LAS files")
    with path.open("rb") as file:
        if file.read(4) == b"LASF":
            raise ValueError("this is a LiDAR point cloud, not a LAS well log")
    text = _without_commas(load_text(path, options.encoding, notes))
    complaints, logger = _Complaints(), logging.getLogger("lasio")
    logger.addHandler(complaints)
    try:
        # Given a string, lasio would guess whether it is a path, a URL or the contents.
        log = lasio.read(io.StringIO(text), mnemonic_case="preserve", engine="normal")
    except Exception as error:  # lasio raises many types for a malformed file
        _require_even_lines(text)
        raise ValueError(f"not a readable LAS file ({str(error).strip()[-200:]})") from error
    finally:
        logger.removeHandler(complaints)
    if len(log.curves) < 2 or not len(log.curves[0].data):
        raise ValueError("the LAS file has no curve with data")
    header = [curve.mnemonic for curve in log.curves]
    unlisted = any(not curve.original_mnemonic for curve in log.curves)
    if unlisted or any("no data in ~A" in message for message in complaints.messages):
        raise ValueError("the ~Curve section does not list the same columns as the ~A section")

    _require_even_lines(text, len(log.index))

    columns = [curve.data for curve in log.curves]
    if all(column.dtype.kind == "f" for column in columns):
        table = Table(np.column_stack(columns), header)
    else:
        cells = np.column_stack([column.astype(str) for column in columns]).astype(TEXT)
        values, is_text = parse_cells(cells, ".", NULLS.union(options.null))
        table = Table(values, header, cells, is_text)
    declared = [str(item.value) for item in log.well if item.mnemonic.upper() == "NULL"]
    blank_nulls(table.values, [*declared, *options.null])
    notes.extend(f"declared null {null}" for null in declared)
    for null in _CUSTOMARY_NULLS:
        if (table.values[:, 1:] == null).any():
            notes.append(f"{null:g} is read as a value; if not, set {option('null', f'{null:g}')}")
    _note_early_end(log, table.values[:, 0], notes)
    return table


def _data_start(text: str) -> int:
    found = re.search(r"(?im)^[ \t]*~A.*\n", text)
    return found.end() if found else len(text)


def _without_commas(text: str) -> str:
    """Respell a log that declares commas between its values, which lasio takes for decimals."""
    declared = re.search(r"(?im)^[ \t]*DLM[ \t]*\.[ \t]+COMMA\b.*", text)
    if not declared:
        return text
    start = _data_start(text)
    data = re.sub(r"(?m)(?<=,)[ \t]*(?=,|$)", "nan", text[start:]).replace(",", " ")
    return text[:start].replace(declared[0], "DLM. SPACE :") + data


def _require_even_lines(text: str, rows: int | None = None) -> None:
    """lasio pours all values into one array, so a short line would shift every later one."""
    if re.search(r"(?im)^[ \t]*WRAP[ \t]*\.[ \t]+YES", text):
        return
    start = _data_start(text)
    lines = enumerate(text[start:].partition("\n~")[0].split("\n"), text.count("\n", 0, start) + 1)
    data = {number: line for number, line in lines if line.strip()[:1] not in ("", "#")}
    if not data or len(data) == rows:
        return
    # A minus sign may take the place of the space between two values.
    widths = {
        number: len(re.sub(r"(?<=\d)-(?=\d+\.)", " -", line).split())
        for number, line in data.items()
    }
    usual = Counter(widths.values()).most_common(1)[0][0]
    for number, width in widths.items():
        if width != usual:
            raise ValueError(
                f"line {number} has {count(width, 'value')} where most have {usual}; write the "
                "log's null value for each one that is missing, or declare WRAP. YES"
            )


def _note_early_end(log: Any, depths: np.ndarray, notes: list[str]) -> None:
    stop = next((item.value for item in log.well if item.mnemonic.upper() == "STOP"), None)
    if isinstance(stop, numbers.Real) and len(depths) > 1:
        step = (depths[-1] - depths[0]) / (len(depths) - 1)
        if (stop - depths[-1]) * step > 1.5 * step**2:
            notes.append(
                f"the data ends at {depths[-1]:g} but STOP is {stop:g}; the file may be cut short"
            )
