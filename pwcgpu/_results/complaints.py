"""Warnings about rows: one of each kind for a call, however many blocks it runs in."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._addresses import public
from .._inputs.origin import current_namer

_PACKAGE = str(Path(__file__).parents[1])


@public()
class ConvergenceWarning(UserWarning):
    """Some rows stopped before they had converged; `fit.converged` shows which."""


class Complaint(NamedTuple):
    template: str  # with a place for {rows}
    first: str
    rows: int

    def __str__(self) -> str:
        more = f" and {self.rows - 1} more" if self.rows > 1 else ""
        return self.template.format(rows=f"row {self.first}{more}")


_held: ContextVar[list[Complaint] | None] = ContextVar("held", default=None)


def _about(rows: np.ndarray, template: str) -> Complaint:
    return Complaint(template, current_namer()(int(np.argmax(rows))), int(rows.sum()))


def name_rows(rows: np.ndarray) -> str:
    return str(_about(rows, "{rows}"))


def warn_about(rows: np.ndarray, template: str) -> None:
    warn([_about(rows, template)])


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[Complaint]]:
    """Collect complaints in place of warning. Unlike `catch_warnings`, it is safe in threads."""
    held: list[Complaint] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def merge(complaints: list[Complaint]) -> list[Complaint]:
    merged: dict[str, Complaint] = {}
    for each in complaints:
        before = merged.get(each.template)
        merged[each.template] = before._replace(rows=before.rows + each.rows) if before else each
    return list(merged.values())


def warn(complaints: list[Complaint]) -> None:
    held = _held.get()
    if held is not None:
        held.extend(complaints)
        return
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for complaint in merge(complaints):
        warnings.warn(str(complaint), ConvergenceWarning, stacklevel=level)
