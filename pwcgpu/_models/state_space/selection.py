"""Which rows are given the marginal fit, and where its score beats that of the penalised fit."""

from collections.abc import Iterator
from typing import NamedTuple

from numpy.typing import DTypeLike

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._compiler.fusion import fused
from ..._compiler.launch import on_cuda
from ..baseline.hum import FEWEST_TEETH, SEASONS
from ..baseline.periodogram import find_line
from ..part import SIGNIFICANT, Fit, Settings
from ..scoring.score import other_segmentations, score_at
from ..search import Position, Trial, climb
from .fit import Marginal, first_look, marginal_fit

CHANNEL = -2.0
"""For `marginal`: it is free, and weak jumps that are really a walk would be forced on others."""
FEWEST_SAMPLES = 32
_NOT_WITH = ("outlier_bursts", "clip", "rounded", "states")
_SIGNS = ("clip", "local_noise", "rise", "states")
_SLIGHT_CORRELATION, _QUICK_DRIFT = 0.15, 10.0  # missed jumps leave less, or a slower one
# Jumps too weak to find leave about this correlation, and chance adds up to so many times 1/√N.
_FAINT, _BY_CHANCE = 0.03, 2.5
_NEARLY_WHITE = 0.3  # a correlation; chance gives up to so much in a row of 200 samples
# A start is rough, and falls short by more the longer the row. Up to this length, screening by the
# starts lost one of 1,000 random recordings its marginal fit.
_LONGEST_SCREENED = 2**12
_CHANCE_FAULTS = 3  # outliers, spikes or equal neighbours that a plain row seldom has
# Stairs are at least so many jumps, of which most are weak. On a climb or a walk the weak ones
# span so many steps. A hundred independent Gaussian levels span about five.
_FEWEST_STAIRS, _ROAMING = 12, 6.0
# Samples, each of which takes about 300 bytes. A GPU gains only with many rows at once.
_AT_ONCE, _AT_ONCE_ON_CUDA = 2**18, 2**22


class Incumbent(NamedTuple):
    """What is kept of the best penalised fits of some rows."""

    row: Array
    score: Array
    jumps: Array  # their number
    hums: Array  # a column for each season
    is_plain: Array  # whether it is short, with no part and noise that is nearly white


def is_allowed(given: Settings, n: Array) -> Array:
    """Which rows have no setting that the filter cannot meet."""
    others = sum(given[name] > 0 for name in _NOT_WITH) + (given["min_length"] > 1)
    return (others == 0) & (given["direction"] == 0) & (n >= FEWEST_SAMPLES)


def is_worth_trying(fit: Fit, wish: Array) -> Array:
    """Which rows are tried: all but those of plain steps. `wish` is the given `marginal`."""
    rise = None if fit.baseline is None else fit.baseline[:, -1] - fit.baseline[:, 0]
    return _shows_signs(fit, wish, rise)


@fused
def _shows_signs(fit: Fit, wish: Array, rise: Array) -> Array:
    """The baseline, if any, climbs by `rise` from end to end."""
    xp, diagnostics = namespace(fit.x), fit.diagnostics
    signs = sum(fit.settings[name] > 0 for name in _SIGNS) + fit.poor + (fit.stride > 1)
    signs += fit.outliers + fit.stats.ties * (diagnostics.jumps > 0) > _CHANCE_FAULTS
    signs += (diagnostics.spikes > SIGNIFICANT) & (diagnostics.spike_count >= _CHANCE_FAULTS)
    signs += fit.settings["correlation"] > _SLIGHT_CORRELATION
    is_correlated = fit.settings["correlation"] > _FAINT + _BY_CHANCE / xp.sqrt(1.0 * fit.n)
    signs += is_correlated & (diagnostics.jumps > 2 * _FEWEST_STAIRS)
    drift, are_weak = fit.settings["drift"], diagnostics.weak > 0.5
    rises = 0.0 if rise is None else abs(rise)
    signs += are_weak & (fit.settings["hum"] > 0)
    is_strong = (drift < _QUICK_DRIFT) | (_FEWEST_STAIRS * fit.noise < rises)
    signs += (drift > 0) & (are_weak | (diagnostics.jumps == 0) | is_strong)
    # The more of the jumps are weak, the fewer rows of plain steps there are to pass by chance.
    signs += diagnostics.along > xp.maximum(0.5 * SIGNIFICANT / diagnostics.weak, _BY_CHANCE)
    signs += are_weak & (diagnostics.slopes > SIGNIFICANT)
    are_stairs = are_weak & (diagnostics.jumps >= _FEWEST_STAIRS)
    signs += are_stairs & (xp.maximum(diagnostics.slides, diagnostics.crowded) > SIGNIFICANT)
    roams = diagnostics.weak * diagnostics.extent > _ROAMING * xp.exp(diagnostics.log_step)
    signs += are_stairs & (roams | (wish == CHANNEL) | (fit.settings["correlation"] > 0))
    return (wish < 0) & (signs > 0) & ~fit.is_exact()


def incumbent_of(fit: Fit, row: Array) -> Incumbent:
    """`fit` has been scored."""
    xp = namespace(row)
    hums = xp.stack([fit.settings[season.name] for season in SEASONS], axis=1)
    # That sum takes the noise to be white. Correlated noise leaves a jump's place in less doubt.
    others = (1 - fit.settings["correlation"]) * other_segmentations(fit)
    score = score_at(fit, xp.ones_like(fit.n)) + others
    has_no_part = fit.costs.keys() == {"noise", "steps"}
    is_plain = has_no_part & (fit.settings["states"] == 0) & (fit.stride == 1) & ~fit.poor
    is_plain &= (fit.settings["correlation"] < _NEARLY_WHITE) & (fit.stats.ties == 0)
    is_plain &= fit.n <= _LONGEST_SCREENED
    return Incumbent(row, score, fit.diagnostics.jumps, hums, is_plain)


def in_groups(row: Array, size: int) -> Iterator[Array]:
    """As many rows of this size at a time as the memory of a marginal fit allows."""
    step = max((_AT_ONCE_ON_CUDA if on_cuda(row) else _AT_ONCE) // size, 1)
    return (row[start : start + step] for start in range(0, len(row), step))


def winners(
    rows: Fit, incumbents: list[Incumbent], given: Settings, dtype: DTypeLike
) -> Iterator[tuple[Array, Fit]]:
    """The rows whose marginal fit has the higher score, with that fit."""
    xp = namespace(rows.x)
    every = Incumbent(*map(xp.concat, zip(*incumbents, strict=True)))
    for some in in_groups(xp.argsort(every.row), rows.x.shape[1]):
        old = Incumbent(*(each[some] for each in every))
        old = _with_hope(rows, old)
        if len(old.row) == 0:
            continue
        own = {name: value[old.row] for name, value in given.items()}
        for part, found in _with_hums(rows.take(old.row), old, own, dtype):
            # Shared jumps are a minimum of H, to which this fit can give only a better baseline.
            is_of_use = (own["marginal"][part] != CHANNEL) | (found.fit.settings["drift"] > 0)
            (wins,) = xp.nonzero(is_of_use & (found.score > old.score[part]))
            if len(wins):
                yield old.row[part[wins]], found.fit.take(wins)


def _with_hope(rows: Fit, old: Incumbent) -> Incumbent:
    """Plain rows show a sign by chance, and then no start of the marginal fit scores as they do.

    That takes a tenth of the fit's time to see.
    """
    xp = namespace(old.row)
    (plain,) = xp.nonzero(old.is_plain)
    if len(plain) == 0:
        return old
    is_kept = ~old.is_plain
    is_kept[plain] = first_look(rows.take(old.row[plain])) > old.score[plain]
    return Incumbent(*(each[is_kept] for each in old))


def _with_hums(
    rows: Fit, old: Incumbent, given: Settings, dtype: DTypeLike
) -> Iterator[tuple[Array, Marginal]]:
    """Each row's best fit: with the incumbent's hums, with one more, or with none."""
    xp, hums, names = namespace(old.row), old.hums, [season.name for season in SEASONS]

    def fitted(row: Array, hums: Array) -> Marginal:
        settings = dict(zip(names, hums.astype(dtype).astype(xp.float64).T, strict=True))
        return marginal_fit(rows.take(row), settings, {k: v[row] for k, v in given.items()})

    every = xp.arange(len(hums))
    first = fitted(every, hums)
    line, _ = find_line(first.surprise, rows.n, rows.time, 0 * rows.n + FEWEST_TEETH)
    # Regular steps are a wave too, with one or two jumps in a cycle. Stairs on a drift are not.
    is_steps = abs(old.jumps / xp.maximum(line * rows.n, 1.0) - 1.5) <= 1
    line *= ~is_steps | (first.fit.settings["drift"] > 0)
    free, more = xp.stack([given[name] < 0 for name in names], axis=1), hums.copy()
    more[every, xp.argmax(1 * (hums == 0), axis=1)] = line

    def trials(_: Position[Marginal]) -> Iterator[Trial[Marginal]]:
        for other in (xp.where(free & (hums == 0), more, hums), hums * ~free):
            (row,) = xp.nonzero(xp.any(other != hums, axis=1))
            if len(row):
                found = fitted(row, other[row])
                yield Trial(None, row, found, found.score - first.score[row])

    for at in climb(first, every, [trials], most_moves=1):
        (own,) = xp.nonzero(at.is_open)
        if len(own):
            yield at.row[own], at.model.take(own)
