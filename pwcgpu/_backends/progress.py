"""One progress bar for a call, which its loops and routines feed from any thread."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

# Runs shorter than this many seconds show nothing, unless a bar was asked for.
_DELAY = 2.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n:.0f}/{total:.0f} [{elapsed}]"


class Meter:
    """The bar of one call. It shows the outermost stage that is under way.

    A loop that JAX has compiled is reused between calls, and runs on threads of JAX's own, so the
    bar is the process's. One shows at a time, and a call within a call leaves it to the outer one.
    """

    current: "Meter | None" = None
    _taken = threading.Lock()

    def __init__(self, title: str, wanted: bool | None) -> None:
        self.title, self.wanted, self.owner = title, wanted, False

    def __enter__(self) -> None:
        if self.wanted is None and not _is_watched():
            return
        self.owner = self._taken.acquire(blocking=False)
        if self.owner:
            self.bar: Any = None
            self.step, self.total, self.done, self.busy = "", 1.0, 0.0, False
            self.within = ""  # the stage of one step that is under way
            self.due = time.monotonic() + (0 if self.wanted else _DELAY)
            self._drawing = threading.Lock()
            Meter.current = None if self.wanted is False else self

    def __exit__(self, error: object, *_: object) -> None:
        if not self.owner:
            return
        try:
            if error is None and self.wanted:  # a loop that converges has steps to spare
                self.advance(self.total)
            with self._drawing:
                self.due = float("inf")  # abandoned work may still report
                if self.bar is not None:
                    self.bar.close()
        finally:
            Meter.current = None
            self._taken.release()

    def advance(self, amount: float) -> None:
        with self._drawing:
            self.done += amount
            if time.monotonic() < self.due:
                return
            if self.bar is None:
                from tqdm import tqdm

                options = {"leave": bool(self.wanted), "bar_format": _FORMAT, "miniters": 0}
                self.bar = tqdm(desc=self.title, total=1.0, **options, **_assumed_size())
            self.bar.desc = self.title + (f" ({self.step})" if self.step else "")
            self.bar.n, self.bar.total = min(self.done, self.total), self.total
            self.bar.last_print_n = 0  # or tqdm would wait for it to pass an earlier stage's count
            self.bar.update(0)


class stage:
    """`with stage(name, total) as advance`: some work, which calls `advance(amount)` as it goes.

    A routine's name says little to a user, so it is shown only outside every other stage.
    """

    def __init__(self, name: str, total: float, is_routine: bool = False) -> None:
        self.name, self.total, self.is_routine, self.meter = name, total, is_routine, Meter.current

    def __enter__(self) -> Callable[[float], None]:
        meter = self.meter
        if meter is None or meter.busy:
            self.meter = None
            return _ignore if meter is None else lambda _: meter.advance(0)
        self.outer = meter.within
        if self.is_routine:
            meter.step = meter.within or self.name.rstrip("_0123456789").replace("_", " ")
        else:
            meter.step = meter.within = self.name
        # A stage that is all one step has little to show, and lets those within it show instead.
        meter.total, meter.done, meter.busy = max(self.total, 1), 0, self.total > 1
        return meter.advance

    def __exit__(self, *_: object) -> None:
        if self.meter is not None:
            self.meter.busy, self.meter.within = False, self.outer


def _ignore(amount: float) -> None:
    pass


def _is_watched() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def _assumed_size() -> dict[str, int]:
    """A container's terminal may give its size as 0, and tqdm would then draw nothing."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if 0 in os.get_terminal_size(sys.stderr.fileno()):
            return {"ncols": 79, "nrows": 24}
    return {}


def is_showing() -> bool:
    return Meter.current is not None and not Meter.current.busy


def report(step: Any) -> None:
    """Step number `step` of the stage under way is done."""
    if (meter := Meter.current) is not None:
        meter.advance(int(step) + 1 - meter.done)


@contextlib.contextmanager
def notice(text: str) -> Iterator[None]:
    """Keep a line on the terminal during a wait."""
    shown = bool(text) and _is_watched()
    if shown:
        print(f"\r\033[K{text}", end="", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        if shown:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
