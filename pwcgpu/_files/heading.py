"""Where a table's data starts, and which line names its columns."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .cells import NULLS, classify, is_number, to_number
from .names import is_axis, is_id, is_title
from .options import Options, count, option

Row = tuple[int, list[str]]  # a 1-based line number and that line's cells

MAX_TITLE_LINES = 5000
_UNIT = re.compile(
    r"[(\[].*[)\]]|-|%|°.?|(?i:a\.?u\.?|units?|counts?|sec(?:ond)?s?|volts?|min|deg.*|rad|ppm|ft|api)"
    r"|[pnuµμmckMG]?(?:s|m|V|A|N|g|K|Hz|Pa|W|J|S|M|Ω|Ohm|bar|l|L|h)(?:/\S+)?"
)
_FAULT = re.compile(r"(?i)\W*(?:err(?:or)?|ovf|over.?(?:flow|load|range)|invalid|fail(?:ed)?)\W*")
# Wide tables are judged by their first columns.
_LOOK = 64


class NoDataError(ValueError):
    """A file or sheet holds no table of numbers."""


@dataclass
class Heading:
    """The column names, if any, and the rows of data that were read while looking for them."""

    names: list[str] | None
    rows: list[Row]


def find_heading(
    rows: Iterator[Row], options: Options, notes: list[str], spaced: bool = False
) -> Heading:
    """Consume `rows` up to and a little beyond the first row of data."""
    nulls = NULLS.union(options.null)
    head, kinds = _read_head(rows, nulls)
    if not any("n" in kind for kind in kinds[bool(options.header) :]):
        raise NoDataError(
            f"found no rows of numbers; check {option('delimiter', 'CHAR')} and "
            f"{option('skip_rows', 'N')}, or whether the file holds data"
        )
    if options.header is False:
        return Heading(None, head)
    typical = _typical(kinds)
    if options.header:
        start = 1 + ("n" not in kinds[1] and _is_units(head[1][1]))
        return Heading(head[0][1], head[start:])

    start = _first_data_row(head, kinds, typical)
    above = [row for row in head[:start] if any(row[1])]
    has_header = start > 0 and _is_header(kinds[start - 1], typical)
    if (
        not has_header
        and head[start + 1 :]
        and _numbers_the_columns(head[start][1], head[start + 1 :])
    ):
        line, cells = head[start]
        notes.append(f"line {line} is the header; if it is data, set {option('header', False)}")
        names: list[str] | None = cells
        start += 1
    else:
        names = _choose_names(above, head[start:], typical, spaced, notes)
    numeric = [line for line, cells in above if all(is_number(c) for c in cells if c)]
    if len(numeric) > 1:
        raise ValueError(
            f"line {numeric[0]} starts rows of numbers above another table; split the file, or "
            f"skip them with {option('skip_rows', numeric[-1])}"
        )
    if above:
        first = next(cell for cell in above[0][1] if cell)
        notes.append(f"skipped {count(len(above), 'line')} above the table, from {first[:40]!r}")
    return Heading(names, head[start:])


def _read_head(rows: Iterator[Row], nulls: frozenset[str]) -> tuple[list[Row], list[str]]:
    """Read until a long run of like rows shows that the title block has ended."""
    head: list[Row] = []
    kinds: list[str] = []
    run = 0
    for row in itertools.islice(rows, MAX_TITLE_LINES):
        kind = "".join([classify(cell, nulls) for cell in row[1][:_LOOK]])
        run = run + 1 if "n" in kind and kinds and len(kind) == len(kinds[-1]) else 0
        head.append(row)
        kinds.append(kind)
        # Rows that start with text may be a long list of settings.
        if run >= (400 if kind[0] == "t" else 40):
            break
    return head, kinds


def _typical(kinds: list[str]) -> str:
    """Return the usual kind of each column over the last rows that hold numbers."""
    last = [kind for kind in kinds if "n" in kind][-25:]
    first_cell = Counter(kind[0] == "t" for kind in last[-3:][::-1]).most_common(1)[0][0]
    last = [kind for kind in last if (kind[0] == "t") == first_cell][::-1]
    width = Counter(map(len, last[:5])).most_common(1)[0][0]
    columns = zip(*(kind.ljust(width, "e")[:width] for kind in last), strict=True)
    votes = [Counter(kind for kind in column if kind != "e") for column in columns]
    return "".join(
        "n" if 3 * vote["n"] > vote.total() else vote.most_common(1)[0][0] if vote else "e"
        for vote in votes
    )


def _clashes(kind: str, typical: str) -> bool:
    """Tell whether a row has text where the data has numbers, dates or an empty margin."""
    margin = len(typical) - len(typical.lstrip("e"))
    return "t" in kind[:margin] or any(
        (usual == "n" and cell in "td") or (usual == "d" and cell == "t")
        for cell, usual in zip(kind, typical, strict=False)
    )


def _is_header(kind: str, typical: str) -> bool:
    """Tell whether a row has no numbers, and text above every column of numbers."""
    above = [cell for cell, usual in zip(kind.ljust(_LOOK), typical, strict=False) if usual == "n"]
    return "n" not in kind and "t" in above and all(cell == "t" for cell in above[1:])


def _first_data_row(head: list[Row], kinds: list[str], typical: str) -> int:
    needed = typical.rfind("n") + 1
    fits = ["n" in k and len(k) >= needed and not _clashes(k, typical) for k in kinds]
    start = fits.index(True) if True in fits else next(i for i, k in enumerate(kinds) if "n" in k)
    # Settings such as "Rate,1000" can pass for data; a header further down gives them away.
    if not any(_is_header(kind, typical) for kind in kinds[:start]):
        for i in range(start, len(kinds) - 1):
            if len(typical) > 1 and _is_header(kinds[i], typical) and any(fits[i:]):
                start = fits.index(True, i)
                break
            if kinds[i][0] != "t" and any(head[i][1]):
                break
    # Samples that are short, empty or spoiled must not be dropped as if they were titles.
    while start and _is_imperfect_sample(head, kinds, typical, start - 1):
        start -= 1
    if not any(_is_header(kind, typical) for kind in kinds[:start]):
        while not any(head[start][1]) and len(head[start][1]) > 1:
            start += 1
    return start


def _is_imperfect_sample(head: list[Row], kinds: list[str], typical: str, i: int) -> bool:
    kind, cells = kinds[i], head[i][1][:_LOOK]
    below_header = any(_is_header(earlier, typical) for earlier in kinds[max(i - 3, 0) : i])
    if set(cells) - {""} == {"-"} and i:
        # Dashes stand for "no unit", unless the data uses them for gaps.
        return len(cells) == 1 and any("-" in row for _, row in head[i + 1 :])
    if not _clashes(kind, typical):
        if "t" in kind and "n" not in kind:
            return below_header and len(kind) >= len(typical) and not _is_units(cells)
        return len(kind) >= len(typical) or kind[0] != "t"
    if re.search(r"^[^\W\d][^:=]*[:=]", cells[0]):  # a setting, like "Gain: 2.5"
        return False
    numbers = [cell for cell, k in zip(cells, kind, strict=True) if k == "n"]
    if not numbers:
        texts = [cell for cell, usual in zip(cells, typical, strict=False) if usual == "n"]
        if below_header and all(map(_FAULT.fullmatch, texts)):
            return True
        pattern = r"\d[.,\ufffd]\d" if below_header else r"^\W*\d+[.,\ufffd]\d+\W*$"
        return "d" in kind[:1] == typical[:1] or (
            len(texts) == 1 and bool(re.search(pattern, texts[0]))
        )
    if len(kind) < len(typical):
        return bool(re.match(r"[+-]?\d+[.,]\d", cells[0])) or (kind[0] == "n" and below_header)
    # Numbers can be names, as in "time,405,488", if the text comes first.
    if "t" in kind[kind.index("n") :] or kind[0] == "d":
        return below_header or not (is_axis(cells[0]) or is_id(cells[0]))
    if is_axis(cells[0]) or is_id(cells[0]) or len(numbers) >= 8:
        return False
    return below_header or not all(number.isdigit() for number in numbers)


def _numbers_the_columns(cells: list[str], below: list[Row]) -> bool:
    """Recognise a header of numbers: pandas' 0,1,2, or the times of signals that run along rows."""
    following = below[0][1]
    while len(cells) > 1 and not cells[-1]:
        cells, following = cells[:-1], following[: len(cells) - 1]
    if not is_number(following[0]) and (is_id(cells[0]) or is_title(cells[0])):
        return True
    if not cells[0] and [row[0] for _, row in below[:3]] == ["0", "1", "2"]:
        return cells[1:] == [str(k) for k in range(len(cells) - 1)]
    whole = any(cell.lstrip("-").isdigit() for cell in following[:_LOOK])
    labels = list(itertools.dropwhile(lambda cell: not is_number(cell), cells))
    if len(labels) >= 8:
        return _evenly_rising(labels) and not _evenly_rising(following[-len(labels) :])
    counted = any(labels == [str(k + base) for k in range(len(labels))] for base in (0, 1))
    return counted and len(labels) >= 3 and not whole


def _evenly_rising(cells: list[str]) -> bool:
    numbers = [to_number(cell, "," if "," in cell else ".") for cell in cells[:_LOOK]]
    steps = np.diff(np.array(numbers, float))
    return bool(len(steps) and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:_LOOK] if cell]
    return bool(filled) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def _choose_names(
    above: list[Row], data: list[Row], typical: str, spaced: bool, notes: list[str]
) -> list[str] | None:
    """Take the header and any row of units off the end of `above`."""
    width = Counter(len(cells) for _, cells in data[:9]).most_common(1)[0][0]
    numeric = [j for j, kind in enumerate(typical) if kind == "n"]

    def named(cells: list[str]) -> int:
        return len({cells[j] for j in numeric if j < len(cells)} - {""})

    def spans(cells: list[str]) -> bool:
        return len(cells) == width if spaced else len(cells) > numeric[-1] and named(cells) > 0

    if not above or not numeric:
        return None
    cells = above[-1][1]
    upper = above[-2][1] if len(above) > 1 else []
    is_caption = sum(map(bool, cells)) < 2 and (not spans(cells) or len(numeric) > 1)
    if spans(upper) and (_is_units(cells) or named(cells) < named(upper) == len(numeric)):
        notes.append(f"skipped the units on line {above.pop()[0]}")
        cells = upper
    elif len(cells) == width - 1 and _has_row_names(data, typical) and all(cells):
        cells = ["", *cells]
    elif is_caption or (spaced and not spans(cells)):
        return None
    above.pop()
    return cells


def _has_row_names(data: list[Row], typical: str) -> bool:
    """Recognise R's tables, whose header has no field above the row names."""
    counted = [cells[0] for _, cells in data[:3]] == ["1", "2", "3"]
    fractional = any("." in cell for cell in data[0][1][:_LOOK])
    return typical[-1] != "e" and fractional and (typical[0] == "t" or counted)
