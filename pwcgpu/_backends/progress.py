"""A progress bar that compiled loops can reach."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

# Runs shorter than this many seconds show nothing, unless a bar was asked for.
_DELAY = 2.0
# A compiled loop is reused between calls, so it cannot hold a bar of its own. One shows at a time.
_bars: list[Any] = []
_showing = threading.Lock()


@contextlib.contextmanager
def progress_bar(wanted: bool | None, total: int) -> Iterator[bool]:
    """Open a bar if it is wanted, or if that is left open and a person is watching."""
    watched = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    if not (watched if wanted is None else wanted) or not _showing.acquire(blocking=False):
        yield False
        return
    try:
        from tqdm import tqdm

        with tqdm(
            total=total, unit="step", delay=0 if wanted else _DELAY, leave=bool(wanted)
        ) as bar:
            _bars.append(bar)
            yield True
    finally:
        _bars.clear()
        _showing.release()


def report(step: Any) -> None:
    for bar in tuple(_bars):
        bar.update(int(step) + 1 - bar.n)
