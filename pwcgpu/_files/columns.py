"""Signals from the columns of a table, whole or split by an id column."""

import numpy as np

from . import axis, ids, names, roles
from .options import Options, count, listing, option
from .recording import Recording, collect
from .table import Table


def read_columns(table: Table, options: Options, notes: list[str]) -> Recording:
    """Read a signal from each chosen column, or one for each id if the table is in long form."""
    _check_widths(table, notes)
    chosen = [names.locate(wanted, table.names, "column") for wanted in options.column]
    axes = roles.find_time(table, options, chosen + ids.given_id(table, options))
    if table.cells is not None and (axes or options.id_column):
        # A sample would have a time or an id, so these rows only space the table out.
        empty = np.isnan(table.values).all(1)
        empty[empty] = (table.cells[empty] == "").all(1)
        if empty.any():
            table.take_rows(~empty)
            notes.append(f"skipped {count(int(empty.sum()), 'empty row')}")
    axis.drop_totals(table, axes, notes)
    parts = axis.axis_parts(table, axes)
    time, time_name = axis.read_axis(table, axes, parts, options, notes)
    key = ids.find_id(table, options, time, chosen + parts)
    if not key and options.layout == "long":
        raise ValueError(f"found no column of ids; set {option('id_column', 'NAME')}")
    chosen = chosen or _default_columns(table, axes + key, notes)
    table.require_numbers(chosen)
    values = np.ascontiguousarray(table.values.T[chosen])
    column_names = [table.names[j] for j in chosen]
    if not key:
        axis.note_restarts([] if time is None else [time], time_name, notes)
        if len(twins := axis.twins(table, axes)) > 1:
            table.require_numbers(twins)
            before = [max((k for k in twins if k < j), default=twins[0]) for j in chosen]
            return collect(values, column_names, list(table.values.T[before]), time_name, notes)
        return collect(values, column_names, time, time_name, notes)

    found = _groups(table, key, notes)
    groups = axis.sort_shuffled(time, time_name, list(found.values()), notes)
    axis.note_restarts([] if time is None else [time[rows] for rows in groups], time_name, notes)
    signals = [column[rows] for rows in groups for column in values]
    times = None if time is None else [time[rows] for rows in groups for _ in chosen]
    labels = [f"{id_}/{name}" if len(chosen) > 1 else id_ for id_ in found for name in column_names]
    return collect(signals, labels, times, time_name, notes)


def _groups(table: Table, key: list[int], notes: list[str]) -> dict[str, np.ndarray]:
    for j in key:
        if (blank := table.labels(j) == "").any():
            raise ValueError(
                f"{table.where(int(np.argmax(blank)))} has no id in column {table.names[j]!r}; "
                f"fill it in, or set {option('id_column', 'none')}"
            )
    groups = ids.group_rows(table, key)
    notes.append(
        f"long form: {count(len(groups), 'id')} in {listing([table.names[j] for j in key])}; "
        f"if not, set {option('id_column', 'none')}"
    )
    return groups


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


def _default_columns(table: Table, used: list[int], notes: list[str]) -> list[int]:
    chosen, skipped = [], []
    has_numbers = ~np.isnan(table.values).all(0)
    for j in range(len(table.names)):
        if j in used:
            continue
        if has_numbers[j] and not table.holds_text(j) and not _is_label(table, j):
            chosen.append(j)
        elif has_numbers[j] or table.holds_text(j) or (table.header and table.header[j]):
            skipped.append(j)
    if not chosen:
        table.require_numbers(skipped[-1:])
        raise ValueError(
            f"no column of samples among {listing(table.names)}; set {option('column', 'NAME')}"
        )
    if skipped:
        advice = f"; to split the rows by one, set {option('id_column', 'NAME')}"
        notes.append(
            f"skipped text, label or empty columns: {listing([table.names[j] for j in skipped])}"
            + advice * any(_is_label(table, j) for j in skipped)
        )
    return chosen


def _is_label(table: Table, j: int) -> bool:
    name, values = table.names[j], table.values[:, j]
    if not (names.is_id(name) or names.is_chromosome(name)) or not roles.may_label(table, j):
        return False
    # Photon counts may be called "trace" or "ROI" too, but they jitter over many values.
    jitters = 2 * np.count_nonzero(np.diff(values)) > len(values) and len(np.unique(values)) > 8
    return not (names.is_bare_id(name) and jitters and not roles.mostly_monotonic(values))
