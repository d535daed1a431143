"""Which column of a table is the time axis, and which tells its signals apart."""

import numpy as np

from . import names
from .cells import DATE
from .options import Column, Options
from .table import Table

# Axes and ids stand among a table's first columns, or last; the rest need not be examined.
_EDGE = 16


def is_off(setting: Column | None) -> bool:
    """Tell whether an option says that there is no such column."""
    return setting == "none"


def _edges(table: Table) -> list[int]:
    width = table.values.shape[1]
    return sorted({*range(min(width, _EDGE)), *range(max(width - _EDGE, 0), width)})


def _steps(values: np.ndarray) -> np.ndarray:
    return np.diff(values[np.isfinite(values)])


def mostly_monotonic(values: np.ndarray) -> bool:
    """Tell whether values run one way, allowing repeats and the odd restart."""
    steps = _steps(values)
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(10 * min(up, down) < max(up, down) and 20 * max(up, down) > len(steps))


def _recurs(values: np.ndarray) -> bool:
    """Tell whether values come back again and again, as the times of many short signals do."""
    values = values[np.isfinite(values)]
    return 0 < 2 * len(np.unique(values)) <= len(values)


def is_regular(values: np.ndarray) -> bool:
    """Tell whether unnamed values can only be an axis: no noisy signal rises so steadily."""
    steps = _steps(values)
    if len(steps) < 3 or 2 * len(steps) < len(values):
        return False
    even = steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    return bool(even or (len(steps) >= 12 and (steps > 0).all()))


def holds_dates(table: Table, j: int) -> bool:
    """Tell whether a column has dates or clock times."""
    if table.cells is None or not table.holds_text(j):
        return False
    first = [cell for cell in table.cells[:50, j].tolist() if cell]
    return 2 * sum(bool(DATE.fullmatch(cell)) for cell in first) > len(first)


def find_time(table: Table, options: Options, taken: list[int]) -> list[int]:
    """Return the axis column, then any others that also only count time. `taken` are signals."""
    if is_off(options.time_column):
        return []
    header = table.header or []
    candidates = [j for j in _edges(table) if j not in taken]
    # Some instruments write a time column before each signal.
    recurring = {header[j] for j in candidates if header and names.is_clock(header[j])}
    repeats = {j for j, name in enumerate(header) if name in recurring and j not in taken}
    candidates = sorted(repeats.union(candidates))
    candidates = [j for j in candidates if not table.holds_nothing(j)]
    clocks, axes, counters = [], [], []
    for j in candidates:
        if holds_dates(table, j) or (header and names.is_clock(header[j])):
            clocks.append(j)
        elif header and header[j] == "t" and _recurs(table.values[:, j]):
            axes.append(j)
        elif header and names.is_axis(header[j]) and mostly_monotonic(table.values[:, j]):
            if not names.is_counter(header[j]):
                axes.append(j)
            elif header[j] or is_regular(table.values[:, j]):
                counters.append(j)
    if options.time_column is not None:
        chosen = names.locate(options.time_column, table.names, "time_column")
        return [chosen, *(j for j in clocks + counters if j != chosen)]
    found = (clocks or axes[:1]) + counters
    numeric = [j for j in candidates if not table.holds_text(j)]
    # A few even steps are weak evidence against a column's own name.
    may_be_axis = numeric and (not header or len(table.values) >= 10)
    if not found and may_be_axis and is_regular(table.values[:, numeric[0]]):
        found = numeric[:1]
    # A file's only numbers are its signal, whatever they are called.
    if not taken and set(numeric) <= set(found):
        return [j for j in found if j not in numeric[-1:]]
    return found


def group_rows(labels: np.ndarray) -> dict[str, np.ndarray]:
    """Return the rows of each label, in order of first appearance."""
    unique, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    groups = np.split(np.argsort(inverse, kind="stable"), np.cumsum(np.bincount(inverse))[:-1])
    return {str(unique[k]): groups[k] for k in np.argsort(first)}


def find_id(
    table: Table, options: Options, time: np.ndarray | None, taken: list[int]
) -> int | None:
    """Return the column that splits a long table into signals, if there is one."""
    if options.id_column is not None and not is_off(options.id_column):
        return names.locate(options.id_column, table.names, "id_column")
    if is_off(options.id_column) or options.layout == "columns":
        return None
    candidates = [j for j in _edges(table) if j not in taken and not table.holds_nothing(j)]
    candidates = [j for j in candidates if not names.is_chromosome(table.names[j])]
    named = [j for j in candidates if names.is_id(table.names[j]) and may_label(table, j)]
    texts = [j for j in candidates if table.holds_text(j) and j not in named]
    if options.layout == "long":
        return next(iter(named + texts), None)
    # The most rows that share a time: 1 unless several signals run side by side.
    shared = 1
    if time is not None and (time.dtype.kind == "U" or not (time[1:] > time[:-1]).all()):
        shared = int(np.unique(time, return_counts=True)[1].max())
    others = [j for j in candidates if j not in named + texts] if len(candidates) > 1 else []
    likely = named + [j for j in texts if names.is_title(table.names[j])]
    for j in likely + (texts + [j for j in others if may_label(table, j)] if shared > 1 else []):
        groups = list(group_rows(table.labels(j)).values())
        if not 1 < len(groups) <= len(table.values) / 2:
            continue
        if (j in named and table.holds_text(j)) or (
            j in likely and all(map(_evenly_spaced, groups))
        ):
            return j
        if time is None or shared == 1 or (j in others and len(groups) != shared):
            continue
        if all(len(np.unique(time[rows])) == len(rows) for rows in groups):
            return j
    return None


def may_label(table: Table, j: int) -> bool:
    """Tell whether a column has text or whole numbers, as labels are."""
    values = table.values[:, j]
    return table.holds_text(j) or not (values != np.round(values))[np.isfinite(values)].any()


def _evenly_spaced(rows: np.ndarray) -> bool:
    """Tell whether an id's rows come in one run, or take regular turns with the others."""
    return len(np.unique(np.diff(rows))) <= 1
