"""Warnings about rows: one of each kind for a call, however many blocks it runs in."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from .._addresses import public
from .._backends.fallback import warn_caller
from .._inputs.origin import current_namer


@public()
class ConvergenceWarning(UserWarning):
    """Some rows stopped before they had converged; `fit.converged` shows which."""


@public()
class FitWarning(UserWarning):
    """The residuals of some rows are far from what even their best model assumes."""


class Complaint(NamedTuple):
    template: str  # with a place for {rows}
    first: str
    rows: int
    category: type[Warning] = ConvergenceWarning

    def __str__(self) -> str:
        more = f" and {self.rows - 1} more" if self.rows > 1 else ""
        return self.template.format(rows=f"row {self.first}{more}")


_held: ContextVar[list[Complaint] | None] = ContextVar("held", default=None)


def _about(rows: np.ndarray, template: str) -> Complaint:
    return Complaint(template, current_namer()(int(np.argmax(rows))), int(rows.sum()))


def name_rows(rows: np.ndarray) -> str:
    return str(_about(rows, "{rows}"))


def warn_about(
    rows: np.ndarray, template: str, category: type[Warning] = ConvergenceWarning
) -> None:
    warn([_about(rows, template)._replace(category=category)])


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
    for complaint in merge(complaints):
        warn_caller(str(complaint), complaint.category)
