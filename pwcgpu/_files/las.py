"""A LAS well log to a Table."""

import io
import logging
from pathlib import Path

import numpy as np

from .cells import NULLS, blank_nulls, parse_cells
from .decoding import load_text
from .options import Options, option, require
from .table import TEXT, Table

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
    text = load_text(path, options.encoding, notes)
    complaints, logger = _Complaints(), logging.getLogger("lasio")
    logger.addHandler(complaints)
    try:
        # Given a string, lasio would guess whether it is a path, a URL or the contents.
        log = lasio.read(io.StringIO(text), mnemonic_case="preserve", engine="normal")
    except Exception as error:  # lasio raises many types for a malformed file
        raise ValueError(f"not a readable LAS file ({str(error).strip()[-200:]})") from error
    finally:
        logger.removeHandler(complaints)
    if len(log.curves) < 2 or not len(log.curves[0].data):
        raise ValueError("the LAS file has no curve with data")
    header = [curve.mnemonic for curve in log.curves]
    unlisted = any(not curve.original_mnemonic for curve in log.curves)
    if unlisted or any("no data in ~A" in message for message in complaints.messages):
        raise ValueError("the ~Curve section does not list the same columns as the ~A section")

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
    return table
