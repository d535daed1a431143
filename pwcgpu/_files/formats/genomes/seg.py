"""SEG, as DNAcopy writes it and IGV reads it: bases count from 1, and ends are included."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...text.spelling import one_row, open_text
from ..contract import AppendRows

_COLUMNS = {
    "sample": "ID",
    "chromosome": "chrom",
    "first": "loc.start",
    "last": "loc.end",
    "markers": "num.mark",
    "level": "seg.mean",
}


@contextmanager
def open_regions(path: Path) -> Iterator[AppendRows]:
    """Write the header, and then a line for each segment."""
    with open_text(path, "\t") as write:
        write(one_row(list(_COLUMNS.values())))
        yield lambda columns: write(
            [c.values for name in _COLUMNS for c in columns if c.name == name]
        )
