"""Reading jumps, segments and level sets from fitted rows. All of it is NumPy, on the host."""

from typing import Any

import numpy as np

from .._addresses import public

_COLUMNS = [
    ("row", np.int64),
    ("start", np.int64),
    ("stop", np.int64),
    ("level", np.float64),
    ("step", np.float64),
    ("standard_error", np.float64),
]


class Table(np.recarray):
    def to_pandas(self) -> Any:
        """The table as a `pandas.DataFrame`."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError(
                'to_pandas needs pandas, from the "io" extra: pip install "pwcgpu[io]"'
            ) from error

        return pandas.DataFrame({name: np.asarray(self[name]) for name in self.dtype.names or ()})


@public()
class Segments(Table):
    """A table with a record for each segment, indexed by record or by column name.

    `row` counts the signals in C order. The segment is `start:stop`. `step` is its level less the
    one before, and NaN for a row's first. `standard_error` is that of a mean of the segment's
    samples, with the noise estimated from the whole row's residuals and the jumps and the
    baseline taken as known.
    """


def segment_starts(m: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Whether each sample of (rows, N) begins a segment."""
    starts = np.ones(m.shape, bool)
    starts[:, 1:] = np.abs(np.diff(m, axis=1)) > tolerance[:, None]
    return starts


def tabulate(
    m: np.ndarray, x: np.ndarray, weights: np.ndarray, starts: np.ndarray, correlation: np.ndarray
) -> Segments:
    """The segments of (rows, N) arrays, where gaps have weight 0."""
    first = np.flatnonzero(starts)
    row, start = np.divmod(first, m.shape[1])
    lengths = np.diff(first, append=m.size)
    anchor = m.ravel()[first]
    level = anchor + np.add.reduceat(m.ravel() - np.repeat(anchor, lengths), first) / lengths
    residuals = np.where(weights > 0, x - m, 0.0)
    freedom = np.count_nonzero(weights, axis=1) - starts.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.where(freedom > 0, (weights * residuals**2).sum(axis=1) / freedom, np.nan)
        variance *= (1 + correlation) / (1 - correlation)
        error = np.sqrt(variance[row] / np.add.reduceat(weights.ravel(), first))
    step = np.where(start > 0, np.diff(level, prepend=np.nan), np.nan)
    return as_table([row, start, start + lengths, level, step, error])


def as_table(columns: list[np.ndarray]) -> Segments:
    return np.rec.fromarrays(columns, dtype=_COLUMNS).view(Segments)


def level_sets(m: np.ndarray, tolerance: float) -> dict[float, np.ndarray]:
    order = np.argsort(m, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(m[order]) > tolerance) + 1)
    return {float(m[g[0]] + np.mean(m[g] - m[g[0]])): np.sort(g) for g in groups}
