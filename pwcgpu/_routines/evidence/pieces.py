"""Sums over pieces of a fixed length, whose rounding depends on neither batch nor threads."""

from ..._backends.arrays import Array, for_all_rows, library_of, namespace
from ..._compiler.scalar import Reals

PIECE = 2048
# From this length, a call for each row adds under a tenth. A block of this size stays in the cache.
_LEAST_ROW, _AT_ONCE = 2**13, 2**15


def piece_count(rows: Array) -> int:
    return -(-rows.shape[1] // PIECE)


def span(piece: int, n: int) -> tuple[int, int]:
    """A piece's first sample and its end, clipped to the row's `n`."""
    return min(piece * PIECE, n), min(piece * PIECE + PIECE, n)


def or_ones(weights: Array | None, like: Array) -> Array:
    """`weights`, or for None a single 1 that stands for all samples."""
    return for_all_rows(like, 1.0)[None] if weights is None else weights


def or_zeros(baseline: Array | None, like: Array) -> Array:
    """`baseline`, or for None a single 0 that stands for all samples."""
    return for_all_rows(like, 0.0)[None] if baseline is None else baseline


def weight(w: Reals, i: int) -> float:
    """w[i], or w[0] if one weight stands for all."""
    return w[min(i, len(w) - 1)]


def total(values: Array) -> Array:
    """The sum along the second axis, in order, so that trailing zeros cannot change rounding."""
    if values.shape[1] == 1:
        return values[:, 0]
    # A view would keep every partial sum alive.
    return namespace(values).cumulative_sum(values, axis=1)[:, -1].copy()


def columns(table: Array) -> Array:
    """A table's columns, each contiguous. A launch would otherwise copy them one by one."""
    return namespace(table).ascontiguousarray(table.T)


def add_up(y: Array) -> None:
    """Replace (rows, N) samples by their cumulative sums, in place.

    Long rows go one at a time, since NumPy releases the GIL only for one row and a separate output.
    """
    if library_of(y) != "numpy" or y.shape[1] < _LEAST_ROW:
        namespace(y).cumsum(y, axis=1, out=y)
        return
    for row in y:
        for start in range(0, len(row) - 1, _AT_ONCE):
            part = row[start : start + _AT_ONCE + 1]  # from the last sum so far
            part[...] = part.cumsum()
