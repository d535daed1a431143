"""Solving long rows in pieces, and joining the answers exactly.

A run starts at each cut as if the signal began there. It then goes on into the next run's samples
until both give one of them the same label: from there on they agree. A run that its predecessor
has passed without that is dropped, so where nothing is shared the first run carries on alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends.arrays import asarray_like, namespace, to_numpy
from .._backends.devices import thread_count
from .._backends.types import Native
from .cpu import lanes
from .launch import launch, on_cuda
from .scalar import Ints, Reals
from .windows import Windows, plan_windows

# A cut spoils some tens of samples on ordinary step signals, so the first try goes this far beyond.
MARGIN = 256
# The shortest piece spends about a tenth of its time on the seam. The longest bounds scratch, at
# 16 MiB for a thread's lanes. A GPU is taken to need this many threads; none of that is measured.
SHORTEST, LONGEST = 2**12, 2**18
_SHORTEST_ON_CUDA, _CUDA_THREADS = 2**10, 2**14

Solve = Callable[[Windows], Native]
"""Labels some windows, and returns what `Windows.run` does."""


def piece_count(x: Native) -> int:
    """Enough pieces in each row to keep every lane of every thread busy."""
    rows, size = x.shape
    shortest = _SHORTEST_ON_CUDA if on_cuda(x) else SHORTEST
    if size < 2 * shortest:
        return 1
    workers = _CUDA_THREADS if on_cuda(x) else thread_count() * lanes()
    turns = -(-rows * size // (workers * LONGEST))
    return min(-(-turns * workers // rows), size // shortest)


def label_rows(
    solve: Solve, x: Native, n: Native, dtype: Any, entry: Native = None, is_open: bool = False
) -> tuple[Native, Native]:
    """The label of every sample, and for each row how many samples are final.

    `entry` has each row's first label, if the row goes on from an earlier one. If it `is_open`,
    more samples will follow, and the first one that is not final has the next entry.
    """
    (rows, size), pieces = x.shape, piece_count(x)
    labels = _void(x, rows * size, dtype).reshape(rows, size)
    if entry is not None:
        labels[:, 0] = entry
    row, piece = np.divmod(np.arange(rows * pieces), pieces)
    start, stop = size * piece // pieces, size * (piece + 1) // pieces
    plan = plan_windows(start, stop, row * size + start, is_open)
    final = solve(Windows(row, plan, n, labels.reshape(1, -1)))
    if pieces == 1:
        return labels, final
    length = np.broadcast_to(to_numpy(n), (rows,))[row]
    end = start + to_numpy(final)
    runs = _Runs(row, length, start, end, np.minimum(stop, length))
    runs, margin = runs.only((piece == 0) | ((end > start) & (start < length))), MARGIN
    while (runs.is_followed() | (runs.reached < runs.length)).any():
        runs, margin = _extend(solve, runs, labels, n, margin, is_open), 2 * margin
    return labels, asarray_like(runs.end, labels)


def _void(like: Native, size: int, dtype: Any) -> Native:
    xp = namespace(like)
    is_float = np.dtype(dtype).kind == "f"
    return xp.full((1, size), np.nan, dtype=dtype) if is_float else xp.zeros((1, size), dtype=dtype)


class _Runs(NamedTuple):
    """Runs in order. Each has read up to `reached`, and owns the labels in (`begin`, `end`]."""

    row: np.ndarray
    length: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    reached: np.ndarray

    def only(self, chosen: np.ndarray) -> "_Runs":
        return _Runs(*(each[chosen] for each in self))

    def is_followed(self) -> np.ndarray:
        return np.append(self.row[1:] == self.row[:-1], False)


def _extend(
    solve: Solve, runs: _Runs, labels: Native, n: Native, margin: int, is_open: bool
) -> _Runs:
    """Take every run further, and join or drop those that meet."""
    followed = runs.is_followed()
    going = np.flatnonzero(followed | (runs.reached < runs.length))
    own, followed = runs.only(going), followed[going]
    ahead = runs.only(going + followed)
    # The next run's samples, or none. No run writes further, so none gets in another's way.
    first = np.where(followed, np.maximum(ahead.begin, own.end) + 1, own.length)
    last = np.where(followed, ahead.end, own.length)

    (stop,) = _on_seams(_next_label, own.row, [labels], [np.maximum(first, own.reached), last], 1)
    more = margin if margin == MARGIN else np.maximum(margin, own.reached - own.end)
    stop = np.minimum(np.maximum(stop, own.reached) + more, own.length)
    sizes = stop - own.end
    offset = np.cumsum(sizes) - sizes
    found = _void(labels, int(sizes.sum()), labels.dtype)
    at, row, end = (asarray_like(each, labels) for each in (offset, own.row, own.end))
    found[0, at] = labels[row, end]
    windows = Windows(own.row, plan_windows(own.end, stop, offset, is_open), n, found)
    final = own.end.copy()
    # Scratch is sized by a launch's longest window, so the few very long ones go on their own.
    for chosen in (sizes <= LONGEST, sizes > LONGEST):
        if chosen.any():
            final[chosen] += to_numpy(solve(windows.only(chosen)))
    seams = [own.end, first, np.minimum(np.minimum(final, last), own.length - 1), offset]
    joined, end = _on_seams(_merge, own.row, [found, labels], seams, 2)

    joined, overtook = joined > 0, final > last
    begin, kept = runs.begin.copy(), np.ones(len(runs.row), bool)
    passed = followed & ~joined & ((final >= last) | (stop >= ahead.reached))
    kept[going[joined]] = kept[going[passed] + 1] = False
    begin[going[followed] + 1] = np.maximum(ahead.begin, np.where(joined, 0, end))[followed]
    # Runs that have joined are one, which is known by the last of them and begins with the first.
    is_head = np.ones_like(kept)
    is_head[going[joined] + 1] = False
    begin = begin[np.flatnonzero(is_head)[np.cumsum(is_head) - 1]]
    runs.end[going] = np.where(overtook, end, final)
    runs.reached[going] = np.where(overtook, end, stop)
    return runs._replace(begin=begin).only(kept)


def _on_seams(
    routine: Callable[..., None],
    rows: np.ndarray,
    arrays: list[Native],
    columns: list[np.ndarray],
    answers: int,
) -> np.ndarray:
    like = arrays[0]
    table = asarray_like(np.stack(columns, axis=1)[None], like)
    found = namespace(like).empty((1, len(rows), answers), dtype=np.int64)
    void = _void(like, 1, like.dtype)[0]
    launch(routine, [table, void], [*arrays, found], work=MARGIN, rows=asarray_like(rows, like))
    return to_numpy(found)[0].T


def _next_label(job: int, seams: Ints, void: float, labels: Reals, found: Ints) -> None:
    i = seams[job, 0]
    while i < seams[job, 1] and (labels[i] == void or labels[i] != labels[i]):
        i += 1
    found[job, 0] = i


def _merge(job: int, seams: Ints, void: float, own: Reals, labels: Reals, found: Ints) -> None:
    """Copy a window's labels up to the first that the next run shares, or else to the last."""
    start, first, last, offset = seams[job, 0], seams[job, 1], seams[job, 2], seams[job, 3]
    found[job, 0], found[job, 1] = 0, start
    for i in range(start + int(start > 0), last + 1):
        label = own[offset + i - start]
        if label != void and label == label:
            found[job, 1] = i
            if i >= first and label == labels[i]:
                found[job, 0] = 1
                break
        labels[i] = label
