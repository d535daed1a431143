"""Delimited text to a Table."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ...options import Options, count, option
from ...tables.name_meanings import is_id
from ...tables.table import Table, build_table, clean_name
from ...text.cell_values import NULLS, Row, blank_nulls, is_number, to_number
from ...text.data_start import Heading, find_heading
from ...text.delimiter import SPACE, detect_delimiter, split
from ...text.encoding import load_text

_COMMENT = re.compile(r"\s*(?:#+|%+|//|!|```|;+ ?(?=[^\W\d][^;]*$)(?!NaN|nan|NA|inf))")
_TRAILING_COMMENT = re.compile(r'^([^"]*\d)[ \t]+(?:#|//) .*')
_RULE = re.compile(r"(?=.*?(?:----|====|____|\*{4})|\|.*---)[-=_*+|: \t]+")
_MARKERS = frozenset("#%/!`;-=_*+|")  # how comments and rules can start
_SAMPLE_WIDTH = 1000


def read_delimited(path: Path, options: Options, notes: list[str]) -> Table:
    """Read a text file, detecting whatever `options` leaves open."""
    text = load_text(path, options.encoding, notes)
    if re.match(r'\s*(?:\{\s*"|\[[\s\[]*-?[\d.]+\s*,|<\?xml|<!DOCTYPE|<html)', text):
        raise ValueError("this is JSON, XML or HTML; save the values as delimited text")
    skip, delimiter = options.skip_rows, options.delimiter
    if declared := re.match(r'"?sep=(.)"?\W*?\n', text):
        skip, delimiter = max(skip, 1), delimiter or declared[1]
    try:
        delimiter = delimiter or detect_delimiter(*_sample(text, skip), options.decimal)
        return _parse(text, skip, delimiter, options, notes)
    except csv.Error as error:
        raise ValueError(f"a quotation mark is never closed ({error})") from None


def _parse(text: str, skip: int, delimiter: str, options: Options, notes: list[str]) -> Table:
    comments: list[tuple[int, str]] = []
    blanks: list[int] = []
    rows = _rows(text, skip, delimiter, comments, blanks)
    heading = find_heading(rows, options, notes, spaced=delimiter == SPACE)
    first = heading.rows[0][0]
    if heading.names is None and options.header is not False:
        heading.names = _commented_header(comments, heading.rows[0], delimiter)
    if len(heading.rows[0][1]) > 1:
        name = {"\t": "tabs", SPACE: "spaces"}.get(delimiter, repr(delimiter))
        notes.append(f"delimited by {name}")
    table = _read_plain(text, delimiter, heading, options, notes)
    if table is None:
        body = itertools.chain(heading.rows, rows)
        table = build_table(heading, body, options, notes, spaced=delimiter == SPACE)
        last = first if table.lines is None else table.lines[-1]
        if inside := [line for line in blanks if first < line < last]:
            notes.append(f"skipped {count(len(inside), 'blank line')}, from line {inside[0]}")
    if comments:
        notes.append(f"skipped {count(len(comments), 'comment line')}")
    return table


def _lines(text: str, skip: int, respell: Callable[[str], str] = str) -> Iterator[str]:
    """Yield lines without holding a list of them all. `respell` edits a block of whole lines."""

    def blocks() -> Iterator[list[str]]:
        start = 0
        while (end := text.find("\n", start + 2**16)) >= 0:
            yield respell(text[start:end]).split("\n")
            start = end + 1
        yield respell(text[start:]).split("\n")

    return itertools.islice(itertools.chain.from_iterable(blocks()), skip, None)


def _is_comment(line: str) -> bool:
    # A spreadsheet's #N/A in the first column is a gap.
    return bool(_COMMENT.match(line)) and re.split(r"[\s,;|]", line.lstrip())[0] not in NULLS


def _sample(text: str, skip: int) -> tuple[list[str], list[str]]:
    """Return the first lines, and lines from all over the file, without comments."""

    def usable(lines: list[str]) -> list[str]:
        lines = [_TRAILING_COMMENT.sub(r"\1", line[:_SAMPLE_WIDTH]) for line in lines]
        return [line.strip(" ") for line in lines if line.strip() and not _is_comment(line)]

    start = list(itertools.islice(_lines(text, skip), 60))
    if len(start) < 60:
        return usable(start), usable(start)
    offset = sum(len(line) + 1 for line in itertools.islice(_lines(text, 0), skip))
    step = max((len(text) - offset) // 30, 1)
    starts = sorted({text.find("\n", at) + 1 for at in range(offset, len(text), step)} - {0})
    spread = [text[at : at + _SAMPLE_WIDTH].partition("\n")[0] for at in starts]
    spread += text[-20 * _SAMPLE_WIDTH :].split("\n")[1:][-10:]
    return usable(start), usable(spread) or usable(start)


def _rows(
    text: str, skip: int, delimiter: str, comments: list[tuple[int, str]], blanks: list[int]
) -> Iterator[Row]:
    numbered = enumerate(_lines(text, skip), skip + 1)
    for number, line in numbered:
        first = line.lstrip()[:1]
        if not first and (delimiter != "\t" or "\t" not in line):
            blanks.append(number)
            continue
        is_marked = first in _MARKERS and not (first in "+-" and line[1:2].isdigit())
        if is_marked and (_is_comment(line) or _RULE.fullmatch(line)):
            comments.append((number, line))
            continue
        if "# " in line or "// " in line:
            line = _TRAILING_COMMENT.sub(r"\1", line)
        if delimiter != SPACE and '"' in line:
            yield number, _quoted_record(number, line, numbered, delimiter)
        else:
            yield number, split(line, delimiter)


def _quoted_record(
    number: int, line: str, following: Iterator[tuple[int, str]], delimiter: str
) -> list[str]:
    """Read a record whose quoted cells may run over several lines."""
    lines = itertools.chain([line + "\n"], (text + "\n" for _, text in following))
    cells = next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    for cell in cells:
        # A stray quote would swallow the rows that follow it.
        swallowed = cell.split("\n")[1:]
        if any(is_number(part.strip()) for rest in swallowed for part in rest.split(delimiter)):
            raise ValueError(
                f"line {number} opens a quotation mark that it does not close; remove it, or "
                f"start lower with {option('skip_rows', number)}"
            )
    return [cell.strip() for cell in cells]


def _commented_header(
    comments: list[tuple[int, str]], first: Row, delimiter: str
) -> list[str] | None:
    """Take names from the last comment above the data, if it has one for each column."""
    above = [line for number, line in comments if number < first[0] and not _RULE.fullmatch(line)]
    if not above:
        return None
    line = _COMMENT.sub("", above[-1], count=1).strip(" ")
    names = split(line, delimiter if len(first[1]) > 1 else SPACE)
    if len(names) != len(first[1]) or any(map(is_number, names)):
        return None
    comments.remove(next(item for item in reversed(comments) if item[1] is above[-1]))
    return names


def _read_plain(
    text: str, delimiter: str, heading: Heading, options: Options, notes: list[str]
) -> Table | None:
    """Read a regular block of numbers with NumPy's parser; None if it needs a closer look."""
    names = heading.names
    if options.id_column or options.skip_footer or any(map(is_id, (names or [])[:64])):
        return None
    cells = [cell for _, row in heading.rows[:40] for cell in row[:64]]
    marks = [
        mark
        for mark, other in (".,", ",.")
        if any(mark in c and to_number(c, other) is None and is_number(c) for c in cells)
    ]
    decimal = options.decimal or (marks[0] if len(marks) == 1 else None)
    if (decimal is None and "." in text) or decimal == delimiter:
        return None
    first = heading.rows[0][0]
    try:
        values = np.loadtxt(
            _lines(text, first - 1, lambda block: _for_numpy(block, delimiter, decimal)),
            delimiter=None if delimiter == SPACE else delimiter,
            comments=None,
            ndmin=2,
        )
    except ValueError:
        return None
    end = len(text)
    while text[end - 1] in "\n ":
        end -= 1
    gaps = np.isnan(values)
    if (
        values.shape != (text.count("\n", 0, end) + 2 - first, len(names or heading.rows[0][1]))
        or (values.shape[1] > 1 and (gaps.all(1).any() or gaps[:, -1].all()))
        or (np.abs(values[:100]) >= 2**53).any()
    ):
        return None
    if decimal == ",":
        notes.append("decimal commas")
    blank_nulls(values, options.null, decimal or ".")
    header = names and [clean_name(name) for name in names]
    return Table(values, header, lines=np.arange(first, first + len(values)))


def _for_numpy(block: str, delimiter: str, decimal: str | None) -> str:
    """Spell the usual gaps and the decimal mark as NumPy reads them."""
    block = block.replace("NA", "nan")
    if delimiter != SPACE and delimiter in block:
        block = f"\n{block}\n"
        # Twice, because a run of empty cells shares its delimiters.
        for pair in (delimiter * 2, delimiter * 2, delimiter + "\n", "\n" + delimiter):
            block = block.replace(pair, f"{pair[0]}nan{pair[1]}")
        block = block[1:-1]
    # Swapping the marks makes the parser refuse any cell with a point.
    return block.translate(str.maketrans(",.", ".,")) if decimal == "," else block
