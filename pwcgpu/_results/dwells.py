"""The visits that fitted rows pay to their states. All of it is NumPy, on the host."""

import numpy as np

from .._addresses import public
from .segments import Table, segment_starts

_COLUMNS = [
    ("row", np.int64),
    ("state", np.int64),
    ("level", np.float64),
    ("start", np.int64),
    ("duration", np.int64),
    ("cut_short", np.bool_),
]


@public()
class Dwells(Table):
    """A table with a record for each visit to a state, indexed by record or by column name.

    `row` counts the signals in C order. The visit begins at `start` and lasts `duration` samples,
    gaps included. `cut_short` marks each row's first and last visit, whose true durations are
    longer than what was recorded.
    """


def tabulate_dwells(m: np.ndarray, states: np.ndarray | None) -> Dwells:
    """The visits of (rows, N) arrays. Without `states`, each distinct level is one."""
    first = np.flatnonzero(segment_starts(m if states is None else states, np.zeros(len(m))))
    row, start = np.divmod(first, m.shape[1])
    duration, level = np.diff(first, append=m.size), m[row, start]
    if states is None:
        by_row = np.split(level, np.flatnonzero(start == 0)[1:])
        state = np.concatenate([np.unique(each, return_inverse=True)[1] for each in by_row])
    else:
        state = states[row, start]
    cut_short = (start == 0) | (start + duration == m.shape[1])
    columns = [row, np.where(np.isnan(level), -1, state), level, start, duration, cut_short]
    return np.rec.fromarrays(columns, dtype=_COLUMNS).view(Dwells)


def join_dwells(tables: list[Dwells]) -> Dwells:
    """One table from a table for each row."""
    joined: np.ndarray = np.concatenate(tables)
    joined["row"] = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    return joined.view(Dwells)
