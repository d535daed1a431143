"""Coordinate search with EM steps. All the trials of a round are one launch of the filter."""

from typing import NamedTuple

from ..._backends.arrays import namespace
from ..._backends.types import Array
from .detector import Rows
from .expectation import score, score_alone
from .model import NAMES, PARAMETERS, bounded, column_of, named, sizes_of

_OPTIONAL = [name for name, each in PARAMETERS.items() if each.price]
# The starts get so many steps of expectation-maximisation, the best few some rounds, and the best
# of those the rest.
_FIRST_PASSES, _FINALISTS, _FIRST_ROUNDS, _MOST_ROUNDS = 2, 2, 2, 8
_NEAR = 0.15  # nats a sample, by which a finalist may be behind the best
_WORTH_A_ROUND = 1.0  # nats
# A move is sized to lose this many nats each way, but shrinks or grows by these factors at most.
_LOSS, _SHRINK, _GROW = 2.0, 0.25, 1.5
_LAGS = (1.5, 3.0, 6.0)  # samples
_LOWEST = -1e300


class _Climb(NamedTuple):
    """One model for each of some rows, on its way up."""

    model: Array
    moves: Array  # the logarithms of the factors that are tried next
    score: Array
    goes_on: Array


def best_model(rows: Rows) -> Array:
    """(rows, parameters)."""
    xp, table = namespace(rows.span), bounded(_starts(rows), rows)
    for _ in range(_FIRST_PASSES):
        _, table, promise = score(rows, table)
    row = xp.arange(len(table))
    best = row[:, None], xp.argsort(-promise, axis=1)[:, :_FINALISTS]
    promise = xp.maximum(promise[best], _LOWEST)
    is_near = promise >= promise[:, :1] - _NEAR * rows.samples.n[:, None]
    first = _begun(table[best].reshape(-1, len(NAMES)))._replace(goes_on=is_near.ravel())
    found = _climb(rows.take(xp.repeat(row, _FINALISTS)), first, _FIRST_ROUNDS)
    winner = xp.argmax(found.score.reshape(-1, _FINALISTS), axis=1) + _FINALISTS * row
    return _climb(rows, _Climb(*(each[winner] for each in found)), _MOST_ROUNDS).model


def best_start(rows: Rows) -> Array:
    """The score that the best of the starts promises, after one pass of the filter for each."""
    xp, starts = namespace(rows.span), _starts(rows)
    # A few weak jumps do not show their time constant, so plain steps are tried with several.
    slow = xp.repeat(starts[:, :1], len(_LAGS), axis=1)
    named(slow)["lag"][...] = xp.asarray(_LAGS)
    return score(rows, bounded(xp.concat([starts, slow], axis=1), rows)).promise.max(axis=1)


def improved(rows: Rows, model: Array) -> Array:
    return _climb(rows, _begun(model), _MOST_ROUNDS).model


def _starts(rows: Rows) -> Array:
    """A model of each kind that no series of single changes leads to from plain steps."""
    xp, noise = namespace(rows.span), rows.rough
    rare, memory = {"rate": 0.003, "step": 0.6}, {"coloured": 1.3, "white": 0.2}
    smoothed = {**memory, "memory": 3, "smooth": 1.5, "white": 0.1}
    alike = {"onward": 4, "back": 1, "step": 5.5 * noise, "rate": 0.004}
    slow = {"white": 0.8, "step": rows.step * (1 + rows.lag / 6), "rate": 0.01}
    kinds: list[dict[str, Array]] = [
        {},
        {"walk": 0.3},
        {"walk": 1.4, "white": 0.1, "rate": 0.001, "step": 8 * noise},
        {"bend": 0.003},
        {"bend": 0.05, "white": 0.5, "rate": 0.003, "step": 15 * noise},
        {**memory, "memory": 8},
        {**memory, "memory": 5, "kicked": 1, "wild": 0.1, "rate": 0.003},
        {**memory, **alike, "memory": 40},
        {**memory, **alike, "memory": 6, "walk": 0.4},
        {"coloured": 0.4, "memory": 8, "smooth": 1.5},
        {"rate": 0.08, "step": 2 * noise, "pull": 1, "white": 0.9},
        {"rate": 0.05, "step": 1.3 * noise, "onward": 3, "white": 0.95},
        {"lag": 1.2, "rate": 0.1, "pull": 1, "step": 0.6, "white": 0.6},
        *({"lag": factor * rows.lag, **slow} for factor in (0.75, 1.0, 1.33)),
        {"spread": 1, "haze": 0.7},
        {"lag": 1.5, "twice": 1, "spread": 5, "haze": 0.5, **smoothed, **rare},
        {"lag": 1.5, "spread": 2, "haze": 0.5, "bend": 0.01},
        {"lag": 1.2, "twice": 1, "spread": 8, "haze": 1.2, **rare},
        {"lag": rows.lag, "bend": 0.02, **rare},
        {"spread": 4, "haze": 2, **memory, "memory": 5, **rare},
        {"louder": 1.5, "white": 0.4},
    ]
    table = xp.zeros((len(noise), len(kinds), len(NAMES)))
    usual = {"rate": rows.rate, "step": rows.step, "white": 1.0, "wild": 0.01}
    for k, kind in enumerate(kinds):
        for name, value in (usual | kind).items():
            table[:, k, NAMES.index(name)] = value
    return table * _units(noise)[:, None]


def _units(noise: Array) -> Array:
    return namespace(noise).where(column_of("is_noise", noise), noise[:, None], 1.0)


def _begun(model: Array) -> _Climb:
    xp, count = namespace(model), len(model)
    moves = xp.log(column_of("factor", model)) + 0 * model
    return _Climb(model.copy(), moves, xp.full(count, _LOWEST), xp.ones(count, dtype=bool))


def _climb(rows: Rows, climb: _Climb, rounds: int) -> _Climb:
    """In place, until a round with fine enough moves gains too little."""
    xp, (model, moves, best, goes_on) = namespace(rows.span), climb
    for _ in range(rounds):
        (row,) = xp.nonzero(goes_on)
        if len(row) == 0:
            break
        model[row], best[row], gain, factor = _round(rows.take(row), model[row], moves[row])
        moves[row] = xp.minimum(moves[row] * factor, xp.log(column_of("factor", model)))
        goes_on[row] = (gain > _WORTH_A_ROUND) | xp.any(factor <= _SHRINK, axis=1)
    return climb


def _round(rows: Rows, model: Array, moves: Array) -> tuple[Array, Array, Array, Array]:
    """Try each move and each switch alone, and then together those that promise a gain.

    Returns the best models, their scores and gains, and a factor on each move.
    """
    xp, (count, size) = namespace(model), model.shape
    ways = xp.concat([xp.zeros((1, size)), xp.eye(size), -xp.eye(size)])
    moved = model[:, None] * xp.exp(ways * moves[:, None])
    table = bounded(xp.concat([moved, _switched(model)], axis=1), rows)
    is_new = xp.any(table != table[:, :1], axis=2)
    is_new[:, 0] = True
    tried = score(rows, table, is_new)

    promise, first = xp.maximum(tried.promise, _LOWEST), len(ways)
    gains = xp.where(is_new, promise - promise[:, :1], -1.0)
    up, down, switches = gains[:, 1 : size + 1], gains[:, size + 1 : first], gains[:, first:]
    bend = xp.maximum(-up - down, 1e-3)
    # The top of the parabola through the three, in moves.
    top = xp.clip(0.5 * (up - down) / bend, -2.0, 2.0)
    factor = xp.where(abs(top) < 0.5, xp.clip(xp.sqrt(2 * _LOSS / bend), _SHRINK, _GROW), 1.0)

    row, half = xp.arange(count), xp.exp(0.5 * top * moves)
    stay, single = tried.better[:, 0], tried.better[row, xp.argmax(promise, axis=1)]
    other, every = tried.better[row, first + xp.argmax(switches, axis=1)], stay
    for k, name in enumerate(_OPTIONAL):
        if not PARAMETERS[name].excludes:
            changes = (table[:, first + k] != table[:, 0]) & (switches[:, k, None] > 0)
            every = xp.where(changes, table[:, first + k], every)
    together = [single, other, stay * half**2, other * half**2]
    together += [each * half for each in (stay, single, other, every)]
    second = bounded(xp.stack(together, axis=1), rows)
    scores = xp.maximum(xp.concat([tried.score, score_alone(rows, second)], axis=1), _LOWEST)
    choice = xp.argmax(scores, axis=1)
    best = scores[row, choice]
    return xp.concat([table, second], axis=1)[row, choice], best, best - scores[:, 0], factor


def _switched(model: Array) -> Array:
    """The model with each optional parameter in turn switched on, or off."""
    xp, noise = namespace(model), sizes_of(named(model)).fresh ** 0.5
    starts = column_of("start", model) * _units(noise)
    # Those that come with another are given their starts, which `bounded` takes away again.
    ready = xp.where((model > 0) | (column_of("price", model) > 0), model, starts)
    table = xp.repeat(ready[:, None], len(_OPTIONAL), axis=1)
    for k, name in enumerate(_OPTIONAL):
        own, rival = NAMES.index(name), PARAMETERS[name].excludes
        table[:, k, own] = xp.where(model[:, own] > 0, 0.0, starts[:, own])
        if rival:
            table[:, k, NAMES.index(rival)] = 0.0
    return table
