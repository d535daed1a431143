"""Signals from the columns of a table, whole or split by an id column."""

import numpy as np

from . import names, roles
from .options import Options, count, listing, option
from .recording import Recording, collect
from .table import Table


def read_columns(table: Table, options: Options, notes: list[str]) -> Recording:
    """Read a signal from each chosen column, or one for each id if the table is in long form."""
    _check_widths(table, notes)
    chosen = [names.locate(wanted, table.names, "column") for wanted in options.column]
    taken = list(chosen)
    if options.id_column is not None and not roles.is_off(options.id_column):
        taken.append(names.locate(options.id_column, table.names, "id_column"))
    axes = roles.find_time(table, options, taken)
    if table.cells is not None and (axes or options.id_column is not None):
        # A sample would have a time or an id, so these rows only space the table out.
        empty = np.isnan(table.values).all(1)
        empty[empty] = (table.cells[empty] == "").all(1)
        if empty.any():
            table.take_rows(~empty)
            notes.append(f"skipped {count(int(empty.sum()), 'empty row')}")
    time, time_name = _axis(table, axes, options, notes)
    key = roles.find_id(table, options, time, chosen + axes[:1])
    if key is None and options.layout == "long":
        raise ValueError(f"found no column of ids; set {option('id_column', 'NAME')}")
    chosen = chosen or _default_columns(table, axes if key is None else [*axes, key], notes)
    table.require_numbers(chosen)
    values = np.ascontiguousarray(table.values.T[chosen])
    column_names = [table.names[j] for j in chosen]
    if key is None:
        _note_restarts(time, time_name, notes)
        twins = [j for j in axes if table.names[j] == time_name and not table.holds_text(j)]
        if len(twins) > 1:
            table.require_numbers(twins)
            before = [max((k for k in twins if k < j), default=twins[0]) for j in chosen]
            return collect(values, column_names, list(table.values.T[before]), time_name, notes)
        return collect(values, column_names, time, time_name, notes)

    groups = roles.group_rows(table.labels(key))
    if "" in groups:
        raise ValueError(
            f"{table.where(groups[''][0])} has no id in column {table.names[key]!r}; fill it in, "
            f"or set {option('id_column', 'none')}"
        )
    notes.append(
        f"long form: {count(len(groups), 'id')} in {table.names[key]!r}; "
        f"if not, set {option('id_column', 'none')}"
    )
    signals = [column[rows] for rows in groups.values() for column in values]
    times = None if time is None else [time[rows] for rows in groups.values() for _ in chosen]
    labels = [
        f"{id_}/{name}" if len(chosen) > 1 else id_ for id_ in groups for name in column_names
    ]
    return collect(signals, labels, times, time_name, notes)


def _check_widths(table: Table, notes: list[str]) -> None:
    """Accept short rows only where it is clear that their last cells are the missing ones."""
    widths = table.widths
    if widths is None:
        return
    numeric = np.flatnonzero(~np.isnan(table.values).all(0))
    short = np.flatnonzero(widths <= numeric.max(initial=0))
    if table.cells is not None:
        short = short[(table.cells[short] != "").any(1)]
    if not len(short):
        return
    i = int(short[0])
    tapers = (np.diff(widths) <= 0).all() and i > 1
    if table.spaced or not (table.header or tapers):
        k = int(np.argmax(widths))
        raise ValueError(
            f"{table.where(i)} has {count(int(widths[i]), 'field')} but {table.where(k)} has "
            f"{widths[k]}; check {option('delimiter', 'CHAR')} and {option('skip_rows', 'N')}, "
            f"or set {option('layout', 'rows')} if each line is a signal"
        )
    notes.append(f"{count(len(short), 'short row')} filled with gaps, from {table.where(i)}")


def _axis(
    table: Table, axes: list[int], options: Options, notes: list[str]
) -> tuple[np.ndarray | None, str | None]:
    if not axes:
        return None, None
    j = axes[0]
    name = table.header[j] if table.header and table.header[j] else "time"
    if options.time_column is None:
        label = repr(name) if table.header and table.header[j] else f"column {j}"
        notes.append(f"{label} is the axis; if not, set {option('time_column', 'none')}")
    if axes[1:]:
        notes.append(f"not signals either: {listing([table.names[k] for k in axes[1:]])}")
    if table.holds_text(j):
        time = table.labels(j)
        # A date in one column and the time of day in the next make one axis.
        if axes[1:2] == [j + 1] and roles.holds_dates(table, j + 1) and ":" not in time[0]:
            return np.strings.add(np.strings.add(time, " "), table.labels(j + 1)), name
        return time, name
    table.require_numbers([j])
    time = table.values[:, j].copy()
    if table.cells is not None and 2**53 <= np.abs(time).max() < 2**63:
        # Nanosecond timestamps have more digits than a float holds.
        cells = table.cells[:, j]
        if np.strings.isdigit(cells).all():
            return cells.astype(np.int64), name
    return time, name


def _default_columns(table: Table, used: list[int], notes: list[str]) -> list[int]:
    chosen, skipped = [], []
    has_numbers = ~np.isnan(table.values).all(0)
    for j, name in enumerate(table.names):
        if j in used:
            continue
        whole = _is_label(name) and roles.may_label(table, j)
        if has_numbers[j] and not table.holds_text(j) and not whole:
            chosen.append(j)
        elif has_numbers[j] or table.holds_text(j) or (table.header and table.header[j]):
            skipped.append(j)
    if not chosen:
        table.require_numbers(skipped[-1:])
        raise ValueError(
            f"no column of samples among {listing(table.names)}; set {option('column', 'NAME')}"
        )
    if skipped:
        notes.append(
            f"skipped text, label or empty columns: {listing([table.names[j] for j in skipped])}"
        )
    return chosen


def _is_label(name: str) -> bool:
    return names.is_id(name) or names.is_chromosome(name)


def _note_restarts(time: np.ndarray | None, name: str | None, notes: list[str]) -> None:
    if time is None or time.dtype.kind == "U":
        return
    steps = np.diff(time[np.isfinite(time)])
    if turns := min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)):
        notes.append(
            f"{name!r} turns back {count(int(turns), 'time')}; rows stay in the file's order. "
            f"To split them into signals, set {option('id_column', 'NAME')}"
        )
