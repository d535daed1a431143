"""A long row as stretches of one length, so that memory follows the stretch and not the row.

Each stretch answers for its core, and sees a margin on either side. The cuts depend on the row's
length alone.
"""

import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..._backends.arrays import library_of, namespace
from ..._backends.devices import thread_count
from ..._backends.progress import stage
from ..._backends.threads import share
from ..._backends.types import Array
from ..part import Fit, RowStats

LENGTH = 2**17
"""Also that of the excerpt on which the parts of a row twice as long are chosen."""
_MARGINS = 32  # to a stretch; a chain forgets in far less, and a drift is then known to σ/50
# A stretch under way takes about fifteen times the memory of its answer, so one in so many may be.
_AT_ONCE = 20
_TO_A_THREAD = 2  # they share the calls in Python, during which the other threads wait


class Stretch(NamedTuple):
    first: int
    core: slice  # of the row


class Whole:
    """Arrays as long as a row, which its stretches fill with their cores from any thread."""

    def __init__(self, row: Fit) -> None:
        self.row, self.lock = row, threading.Lock()
        self.arrays: dict[str, Array] = {}

    def keep(self, group: list[Stretch], **found: Array | None) -> None:
        for name, values in found.items():
            if values is None:
                continue
            with self.lock:
                if name not in self.arrays:
                    self.arrays[name] = namespace(values).zeros(
                        self.row.x.shape, dtype=values.dtype
                    )
            for (first, core), own in zip(group, values, strict=True):
                self.arrays[name][0, core] = own[core.start - first : core.stop - first]


def stretches_of(n: int) -> list[Stretch]:
    margin = LENGTH // _MARGINS
    core = LENGTH - 2 * margin
    return [
        Stretch(min(max(start - margin, 0), n - LENGTH), slice(start, min(start + core, n)))
        for start in range(0, n, core)
    ]


def cut(row: Fit, firsts: list[int]) -> Fit:
    """The stretches of a row with no model that begin at `firsts`, as rows."""
    xp = namespace(row.x)

    def rows(values: Array | None) -> Any:
        if values is None:
            return None
        return xp.stack([values[0, first : first + LENGTH] for first in firsts])

    x, time, same = rows(row.raw), rows(row.time), xp.zeros(len(firsts), dtype=xp.int64)
    return Fit(
        x,
        same + LENGTH,
        row.white[same],
        None if time is None else time - time[:, :1],
        stats=RowStats(*(each[same] for each in row.stats)),
        raw=x,
        raw_weights=rows(row.raw_weights),
    )


def middle(row: Fit) -> Fit:
    return cut(row, [(int(row.n[0]) - LENGTH) // 2])


def sweep(name: str, row: Fit, work: Callable[[list[Stretch], Fit], None]) -> None:
    """Do `work` on every stretch: a few to a thread, or on a device some at a time."""
    every = stretches_of(int(row.n[0]))
    at_once = max(len(every) // _AT_ONCE, 2)
    size, threads = at_once, 1
    if library_of(row.x) == "numpy":  # a batch rounds otherwise, so threads must not set its size
        size = min(at_once // 2, _TO_A_THREAD)
        threads = min(thread_count(), at_once // size)

    def run(groups: Iterator[list[Stretch]]) -> None:
        for group in groups:
            work(group, cut(row, [each.first for each in group]))
            advance(len(group))

    with stage(name, len(every)) as advance:
        share(run, [every[i : i + size] for i in range(0, len(every), size)], threads)
