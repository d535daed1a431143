"""Model selection for `denoise`: each row's best fit under the settings that are given."""

import functools
import importlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import DTypeLike

from .._backends.arrays import namespace
from .._backends.progress import stage
from .._backends.types import Array
from .._compiler.fusion import fused
from .._inputs.rules import NON_NEGATIVE, Rule
from .._routines.evidence.pieces import total
from .._routines.support.noise import IGNORED, differences
from .fitting import PRICES, fit_models, fit_plain
from .long_rows import stretches
from .long_rows.marginal import fit_long_marginal
from .long_rows.states import fit_long_states
from .options import OPTIONS
from .part import SWITCH, Fit, Part, RowStats, Settings, add, take_rows
from .part_search import search
from .scoring.score import scored
from .state_space import selection
from .state_space.fit import marginal_fit


def _part(path: str) -> Part:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f".{module}", __package__), name)()


PARTS = tuple(_part(path) for option in OPTIONS.values() for path in option.parts.split())
RULES = {
    "noise": NON_NEGATIVE,
    "correlation": Rule("at least 0 and below 1", lambda v: (v >= 0) & (v < 1), 0.0),
    "gamma": NON_NEGATIVE,
    "marginal": SWITCH,
    "min_step": NON_NEGATIVE,
    **{name: rule for part in PARTS for name, rule in part.rules.items()},
}
"""The settings. Where they are given, −1 stands for one that is to be chosen."""

# Given all of these, nothing is searched for: the parts that are left out are off.
_COMPLETE = (*PRICES, "outlier_height", "local_noise")
# Noise below this share of the largest step counts as none: sums of squares would overflow.
_FINEST = 1e-60

Fits = Iterator[tuple[Array, Fit]]


def prepare(x: Array, n: Array, weights: Array, time: Array, given: Settings) -> tuple[Fit, Array]:
    """The rows with no model yet, and their mean weights, by which theirs have been divided.

    `weights` and `time` have a single column if there are no weights, or no gaps. `given` is
    completed with what follows from it, and from a row's having no noise.
    """
    xp, count = namespace(x), len(x)
    x, n = x.astype(xp.float64, copy=False), xp.broadcast_to(n, (count,)).astype(xp.int64)
    w: Any = None
    mean_weight = xp.ones(count)
    if weights.shape[1] > 1:
        w = xp.where(xp.arange(x.shape[1]) < n[:, None], weights.astype(xp.float64), 0.0)
        mean_weight = total(w) / n
        w = xp.maximum(w / mean_weight[:, None], 2 * IGNORED)
        given["noise"] = given["noise"] / xp.sqrt(mean_weight)
    found = differences(x, n, w)
    white = xp.maximum(found.noise, found.quantum / 12**0.5)
    silent = white <= _FINEST * found.largest
    white = xp.where(silent, xp.maximum(given["noise"], _FINEST * found.largest), white)
    white = xp.where(white > 0, white, 1.0)
    given |= _completed(given, silent, n)
    uneven = xp.broadcast_to(time, x.shape) if time.shape[1] > 1 else None
    stats = RowStats(
        white, found.quantum, found.growth, found.largest, n - 1 - found.changes, silent
    )
    return Fit(x, n, white, uneven, raw=x, raw_weights=w, stats=stats), mean_weight


@fused
def _completed(given: Settings, silent: Array, n: Array) -> Settings:
    xp, given = namespace(n), dict(given)

    def assume(name: str, rows: Array, value: Array | float) -> None:
        given[name] = xp.where(rows & (given[name] < 0), value, given[name])

    assume("local_noise", given["level_noise"] > 0, 1.0)
    assume("min_step", n > 0, 0.0)
    assume("gamma", silent, 1.5 * xp.log(n + 1.0))
    # Whoever sets the price of a jump, or limits the jumps, has free levels in mind.
    limited = (given["min_length"] > 1) | (given["min_step"] > 0) | (given["direction"] != 0)
    assume("states", _any_given(given, PRICES) | limited, 0.0)
    complete = functools.reduce(xp.minimum, (given[name] for name in _COMPLETE)) >= 0
    assume("min_length", given["states"] > 0, 1.0)
    for name in RULES:
        assume(name, silent | complete, 0.0)
    given["marginal"] = given["marginal"] * (selection.is_allowed(given, n) & ~silent)
    return given


@fused
def _at_start(given: Settings) -> tuple[Settings, Array]:
    """The settings with every part off that is not given; and the rows that have any to choose."""
    xp = namespace(given["noise"])
    start = {name: xp.maximum(value, 0.0) for name, value in given.items()}
    is_open = functools.reduce(xp.minimum, (given[name] for name in RULES)) < 0
    return start | {"direction": given["direction"]}, is_open


def plain_fits(rows: Fit, given: Settings) -> tuple[Array, Fit, Array] | None:
    """The rows whose search starts from plain steps, that fit, and where it ends with it."""
    start, is_open = _at_start(given)
    is_plain = _starts_plain(start, given, is_open, rows.n, 2 * stretches.LENGTH)
    (row,) = namespace(is_plain).nonzero(is_plain)
    if len(row) == 0:
        return None
    fit = fit_plain(rows.take(row), _of(start, row))
    return row, fit, _is_final(fit, selection.is_worth_trying(fit, given["marginal"][row]))


@fused
def _starts_plain(start: Settings, given: Settings, is_open: Array, n: Array, most: int) -> Array:
    is_free = is_open & ~_any_given(given, PRICES) & (given["marginal"] <= 0)
    return is_free & (add(part.is_on(start) for part in PARTS) == 0) & (n <= most)


@fused
def _is_final(fit: Fit, tries_marginal: Array) -> Array:
    return ~tries_marginal & (add(part.is_indicated(fit) for part in PARTS) == 0)


def best_fits(rows: Fit, given: Settings, dtype: DTypeLike) -> Fits:
    """Some rows at a time, with a fit. A row's last fit is its best."""
    xp = namespace(rows.x)
    start, is_open = _at_start(given)
    is_marginal = given["marginal"] > 0
    is_open &= ~is_marginal
    is_long = (is_open | is_marginal | (start["states"] > 0)) & (rows.n > 2 * stretches.LENGTH)
    for row in selection.in_groups(xp.nonzero(is_marginal & ~is_long)[0], rows.x.shape[1]):
        hums = _of(start, row, ("hum", "second_hum"))
        yield row, marginal_fit(rows.take(row), hums, _of(given, row)).fit
    (row,) = xp.nonzero(~is_open & ~is_long & ~is_marginal)
    if len(row):
        yield from _within(
            row, fit_models(rows.take(row), _of(start, row), PARTS, _of(given, row, PRICES))
        )
    (row,) = xp.nonzero(is_open & ~is_long)
    if len(row):
        yield from _within(row, _searched(rows.take(row), _of(start, row), _of(given, row), dtype))
    for row in xp.nonzero(is_long)[0][:, None]:
        yield row, _long_fit(rows.take(row), _of(start, row), _of(given, row), dtype)


def _long_fit(row: Fit, start: Settings, given: Settings, dtype: DTypeLike) -> Fit:
    """The parts are chosen on the row's middle, and the rest of it can then add others."""
    if bool(given["marginal"][0] > 0):
        return fit_long_marginal(row, start, given)
    middle = None
    if bool(functools.reduce(namespace(row.x).minimum, (given[k] for k in RULES))[0] < 0):
        with stage("choosing a model", 2) as advance:
            ((_, middle),) = fit_models(stretches.middle(row), start, PARTS)
            advance(1)
            ((_, middle, *_),) = search(middle, PARTS, given, dtype)
        start = middle.settings
        if bool(selection.is_worth_trying(middle, given["marginal"])[0]):
            rival = selection.incumbent_of(scored(middle, PARTS), 0 * row.n)
            for _, winner in selection.winners(stretches.middle(row), [rival], given, dtype):
                return fit_long_marginal(row, winner.settings, given)
        given = given | {"marginal": 0 * given["marginal"]}
    if middle is not None and not bool(start["states"][0] > 0):
        spent = [part for part in PARTS if bool(part.is_indicated(middle)[0])]
        middle = None
        for _, fit in _searched(row, start, given, dtype, spent):
            start = fit.settings
        if not bool(start["states"][0] > 0):
            return fit
        del fit  # states are fitted in one way, however they were found
    return fit_long_states(row, start, PARTS, given, dtype, middle)


def _searched(
    rows: Fit, start: Settings, given: Settings, dtype: DTypeLike, spent: Sequence[Part] = ()
) -> Fits:
    """Given prices come in only after the search, and change no other choice."""
    xp, rivals, first = namespace(rows.x), [], list(fit_models(rows, start, PARTS))
    while first:
        row = first[-1][0]
        for found in search(first.pop()[1], PARTS, _of(given, row), dtype, spent):
            own = row[found.row]
            yield own, found.model
            is_tried = found.is_open & selection.is_worth_trying(
                found.model, given["marginal"][own]
            )
            (tried,) = xp.nonzero(is_tried)
            if len(tried):
                rivals.append(
                    selection.incumbent_of(scored(found.model.take(tried), PARTS), own[tried])
                )
            yield from _within(own, _at_given_prices(found.model, found.is_open, _of(given, own)))
    if rivals:
        yield from selection.winners(rows, rivals, given, dtype)


def _at_given_prices(fit: Fit, final: Array, given: Settings) -> Fits:
    (row,) = namespace(final).nonzero(final & _any_given(given, PRICES))
    if len(row):
        some = fit.take(row)
        yield from _within(row, fit_models(some, some.settings, PARTS, _of(given, row, PRICES)))


def _any_given(given: Settings, names: Sequence[str]) -> Array:
    return functools.reduce(namespace(given["noise"]).maximum, (given[k] for k in names)) >= 0


def _within(row: Array, fits: Fits) -> Fits:
    # A generator would keep the last fit alive.
    return itertools.starmap(lambda some, fit: (row[some], fit), fits)


def _of(settings: Settings, row: Array, names: Sequence[str] | None = None) -> Settings:
    """Taking all rows copies nothing."""
    own = {name: settings[name] for name in names or settings}
    return own if len(row) == len(settings["noise"]) else take_rows(own, row)
