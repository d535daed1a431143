"""The moves of `denoise`'s search: to switch a part on, to change its settings, or to drop it."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from numpy.typing import DTypeLike

from .._backends.arrays import namespace
from .._backends.types import Array
from .._compiler.fusion import fused
from .fitting import fit_together, unfitted
from .part import Fit, Part, Settings, take_rows
from .scoring.score import most_added, other_segmentations, score_at, scored
from .search import Position, Trial, climb

_MOST_CHANGES = 8
# Trials are fitted together up to this many samples. By then a fit's fixed costs are a tenth.
_TOGETHER = 2**19


class _Proposal(NamedTuple):
    part: Part
    row: Array
    settings: Settings


class _Waiting(NamedTuple):
    part: Part
    row: Array
    model: tuple[Fit, list[Part]]


def search(
    fit: Fit, parts: Sequence[Part], given: Settings, dtype: DTypeLike, spent: Sequence[Part] = ()
) -> Iterator[Position[Fit]]:
    """Improve on `fit`, whose rows have the same parts on. `given` is −1 where a setting is free.

    A later position replaces an earlier one for the rows that were not open there. Recurring levels
    cost most to fit, so they are tried once nothing else gains. Settings are rounded to `dtype`, in
    which the user will get them and give them back. The parts that are `spent` propose nothing.
    """

    def trials(phase: list[Part], at: Position[Fit]) -> Iterator[Trial[Fit]]:
        own = take_rows(given, at.row)
        proposals = list(_proposals(at.model, phase, own, at.taken, at.is_open, dtype))
        fit = scored(at.model, parts) if proposals and at.model.score is None else at.model
        for part, row, trial in _fitted(fit, proposals, parts):
            yield Trial(part, row, trial, _gain(trial, fit.take(row), at.needed[row]))
            del trial

    active = [part for part in parts if part not in spent]
    phases = [[part for part in active if part.makes_steps == late] for late in (False, True)]
    neighbourhoods = [functools.partial(trials, phase) for phase in phases if phase]
    positions = climb(fit, namespace(fit.x).arange(len(fit.x)), neighbourhoods, _MOST_CHANGES)
    return filter(lambda at: bool(at.is_open.any()), positions)


def _gain(trial: Fit, rival: Fit, needed: Array) -> Array:
    """The difference of the scores. It is left unfinished where it cannot exceed `needed`."""
    xp = namespace(needed)
    stride = xp.minimum(trial.stride, rival.stride)
    gain = score_at(trial, stride) - score_at(rival, stride)
    (row,) = xp.nonzero(gain + most_added(trial, rival) > needed)
    if len(row):
        gain[row] += other_segmentations(trial.take(row)) - other_segmentations(rival.take(row))
    return gain


def _proposals(
    fit: Fit,
    parts: Sequence[Part],
    given: Settings,
    taken: Sequence[object],
    is_open: Array,
    dtype: DTypeLike,
) -> Iterator[_Proposal]:
    """What the parts propose; and to drop an earlier part, which may have stood in for a later."""
    xp, count = namespace(fit.x), len(fit.x)
    masks = _indicated(fit, parts, given, is_open)
    for part, mask, has_any in zip(parts, masks, xp.stack(masks).any(axis=1).tolist(), strict=True):
        row = xp.nonzero(mask)[0] if has_any else mask[:0]
        for change in part.proposals(fit.take(row)) if len(row) else []:
            yield from _if_new(
                _Proposal(part, row, change), change[part.name] > 0, fit, given, dtype
            )
        earlier = part in taken[:-1] and part is not taken[-1] and not part.makes_steps
        if earlier and bool(part.is_on(fit.settings)[0]):
            off = _Proposal(part, xp.arange(count), dict.fromkeys(part.rules, xp.zeros(count)))
            yield from _if_new(off, is_open, fit, given, dtype)


@fused
def _indicated(fit: Fit, parts: Sequence[Part], given: Settings, is_open: Array) -> list[Array]:
    """For each part, the rows in which it is free and the diagnostics speak for it."""
    xp, masks, is_open = namespace(is_open), [], is_open & ~fit.is_exact()
    for part in parts:
        free = functools.reduce(xp.minimum, (given[name] for name in part.rules)) < 0
        masks.append(free & (given[part.name] != 0) & part.is_indicated(fit) & is_open)
    return masks


def _if_new(
    proposal: _Proposal, wanted: Array, fit: Fit, given: Settings, dtype: DTypeLike
) -> Iterator[_Proposal]:
    """The `wanted` rows in which it changes a setting that is free, with all their settings."""
    part, row, proposed = proposal
    if not bool(wanted.any()):
        return
    xp, new, differs = namespace(row), {}, False
    for name, value in proposed.items():
        fixed = given[name][row]
        new[name] = xp.where(fixed >= 0, fixed, value.astype(dtype).astype(xp.float64))
        differs = differs | (new[name] != fit.settings[name][row])
    (some,) = xp.nonzero(differs & wanted)
    if len(some):
        yield _Proposal(part, row[some], {name: value[some] for name, value in new.items()})


def _fitted(
    fit: Fit, proposals: list[_Proposal], parts: Sequence[Part]
) -> Iterator[tuple[Part, Array, Fit]]:
    """Each proposal's part, and some of its rows with their scored fit."""
    waiting: list[_Waiting] = []

    def done() -> Iterator[tuple[Part, Array, Fit]]:
        fits = fit_together([each.model for each in waiting])
        while waiting:
            yield *waiting.pop(0)[:2], scored(fits.pop(0), parts)

    for part, row, change in proposals:
        if sum(len(each.row) for each in waiting) + len(row) > _TOGETHER / fit.x.shape[1]:
            yield from done()
        before = fit.take(row)
        models = unfitted(before, before.settings | change, parts)
        waiting += [_Waiting(part, row[some], (blank, on)) for some, blank, on in models]
        del before
    yield from done()
