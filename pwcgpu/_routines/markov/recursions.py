"""Forward-backward and Viterbi, each on a piece whose ends are known."""

from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array, namespace
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Flags, Reals, accumulate, log, real
from ..._compiler.scratch import Scratch
from . import emissions
from .emissions import Samples, States, fill_densities, piece_count
from .joins import piece_ends

_VISITS, _MASS, _FIRST, _SECOND, _MOVES = range(5)
_LOWEST, _HIGHEST = 0, 1
_ONWARD, _BACK = 0, 1


class Expected(NamedTuple):
    """Sums over a row, by the chance of each state. Outliers count for the moves alone."""

    likelihood: Array  # its logarithm, per unit and without the factors that `density` leaves out
    visits: Array  # samples
    mass: Array  # weights
    first: Array  # weights × z, for z the distance from the level in deviations
    second: Array  # weights × z²
    moves: Array  # from each state to each


class Path(NamedTuple):
    states: Array  # int8
    steps: Array  # their levels
    lowest: Array  # the least sample in each state, or infinity
    highest: Array


class _Work(Scratch):
    density: Reals
    belief: Reals  # given the samples before this one; so it has one more entry
    evidence: Reals  # from this sample on
    chance: Reals  # given all samples


def _scratch(samples: Samples, room: int) -> list[Buffer | Scratch]:
    # The spare entries keep the states' rows from sharing cache sets.
    return [_Work(room, min(emissions.PIECE, samples.x.shape[1]) + 8), Buffer(room + 3)]


def expect(samples: Samples, states: States) -> Expected:
    xp, pieces, room = namespace(samples.x), piece_count(samples), states.levels.shape[1]
    likelihood, sums = launch(
        _expect,
        (*samples, *states, xp.full(1, emissions.PIECE), *piece_ends(samples, states, False)),
        [Buffer(pieces), Buffer((pieces, _MOVES + room, room))],
        [*_scratch(samples, room), Buffer((2, room, room + 3))],
        pieces=pieces,
        work=room * samples.x.shape[1] / 2,
        vectorise=True,
    )
    # Added in order, the pieces of the padding change no rounding.
    likelihood, sums = xp.cumulative_sum(likelihood, axis=1)[:, -1], sums.sum(axis=1)
    return Expected._make([likelihood, *(sums[:, i] for i in range(_MOVES)), sums[:, _MOVES:]])


def decode(samples: Samples, states: States) -> Path:
    """The most probable states. The padding repeats the last."""
    xp, pieces, room = namespace(samples.x), piece_count(samples), states.levels.shape[1]
    size = samples.x.shape[1]
    path, steps, bounds = launch(
        _decode,
        (*samples, *states, xp.full(1, emissions.PIECE), *piece_ends(samples, states, True)),
        [Buffer(size, np.int8), Buffer(size), Buffer((pieces, 2, room))],
        _scratch(samples, room),
        pieces=pieces,
        work=room * size / 4,
        vectorise=True,
    )
    return Path(path, steps, bounds[:, :, _LOWEST].min(axis=1), bounds[:, :, _HIGHEST].max(axis=1))


def _expect(
    piece: int,
    x: Reals,
    n: int,
    weights: Reals,
    unit: float,
    floor: float,
    k: int,
    levels: Reals,
    deviations: Reals,
    transitions: Reals,
    length: int,
    before: Reals,
    after: Reals,
    likelihoods: Reals,
    by_piece: Reals,
    work: _Work,
    odds: Reals,
    padded: Reals,
) -> None:
    start, sums = piece * length, by_piece[piece]
    size = min(length, n - start)
    likelihoods[piece] = 0.0
    for kind in range(len(sums)):
        for state in range(len(levels)):
            sums[kind, state] = 0.0
    if size <= 0:
        return
    for state in range(k):
        level, deviation = levels[state], deviations[state]
        fill_densities(x, weights, start, size, level, deviation, unit, floor, work.density[state])
        work.belief[state, 0] = before[piece, state]
    _pad(transitions, k, padded)
    likelihoods[piece] = _forward(size, k, padded[_ONWARD], piece == 0, odds, work)
    _backward(size, k, padded[_BACK], after[piece], odds, work)
    for state in range(k):
        for to in range(k):
            moves = 0.0
            for i in range(int(piece == 0), size):
                moves = accumulate(moves, work.belief[state, i] * work.evidence[to, i])
            sums[_MOVES + state, to] = moves * transitions[state, to]
        _weigh_state(x, weights, start, size, state, levels, deviations, floor, sums, work)


def _pad(transitions: Reals, k: int, padded: Reals) -> None:
    """The matrix and its transpose, in rows that hold a whole number of blocks of four."""
    for a in range(k):
        for b in range(len(padded[_ONWARD, a])):
            padded[_ONWARD, a, b] = transitions[a, b] if b < k else 0.0
            padded[_BACK, a, b] = transitions[b, a] if b < k else 0.0


def _multiply(values: Reals, i: int, matrix: Reals, k: int, out: Reals) -> None:
    """Column `i` of `values` times `matrix`. Four sums at a time share a vector register."""
    for block in range(0, k, 4):
        a, b, c, d = 0.0, 0.0, 0.0, 0.0
        for state in range(k):
            value = values[state, i]
            a, b = a + value * matrix[state, block], b + value * matrix[state, block + 1]
            c, d = c + value * matrix[state, block + 2], d + value * matrix[state, block + 3]
        out[block], out[block + 1], out[block + 2], out[block + 3] = a, b, c, d


def _forward(size: int, k: int, matrix: Reals, is_first: bool, prior: Reals, work: _Work) -> float:
    likelihood = 0.0
    for i in range(size):
        _multiply(work.belief, i, matrix, k, prior)
        total = 0.0
        for state in range(k):
            belief = (1.0 / real(k) if is_first and i == 0 else prior[state]) * work.density[
                state, i
            ]
            work.belief[state, i + 1] = belief
            total += belief
        work.evidence[0, i] = 1.0  # the scaling, until `_backward` comes here
        if total < 1e-50 or total > 1e50 or i == size - 1:  # at every sample it would be slow
            likelihood += log(total)
            work.evidence[0, i] = 1.0 / total
            for state in range(k):
                work.belief[state, i + 1] /= total
    return likelihood


def _backward(size: int, k: int, matrix: Reals, after: Reals, future: Reals, work: _Work) -> None:
    """Evidence is scaled so that belief × transition × evidence is the chance of a move."""
    total = 0.0
    for state in range(k):
        total += work.belief[state, size] * after[state]
    for state in range(k):
        future[state] = after[state] / total
    for i in range(size - 1, -1, -1):
        scaling = work.evidence[0, i]
        for state in range(k):
            work.evidence[state, i] = future[state] * (scaling * work.density[state, i])
            work.chance[state, i] = future[state] * work.belief[state, i + 1]
        _multiply(work.evidence, i, matrix, k, future)


def _weigh_state(
    x: Reals,
    weights: Reals,
    start: int,
    size: int,
    state: int,
    levels: Reals,
    deviations: Reals,
    floor: float,
    sums: Reals,
    work: _Work,
) -> None:
    level, precision = levels[state], 1.0 / deviations[state]
    visits, mass, first, second = 0.0, 0.0, 0.0, 0.0
    for i in range(size):
        weight = weights[start + i] if len(weights) > 1 else 1.0
        inlier = (work.density[state, i] - floor) / work.density[state, i]
        share = work.chance[state, i] * inlier if weight > 0.0 else 0.0
        z = max(-1e100, min((x[start + i] - level) * precision, 1e100))
        visits, mass = accumulate(visits, share), accumulate(mass, share * weight)
        first = accumulate(first, share * weight * z)
        second = accumulate(second, share * weight * z * z)
    sums[_VISITS, state], sums[_MASS, state] = visits, mass
    sums[_FIRST, state], sums[_SECOND, state] = first, second


def _decode(
    piece: int,
    x: Reals,
    n: int,
    weights: Reals,
    unit: float,
    floor: float,
    k: int,
    levels: Reals,
    deviations: Reals,
    transitions: Reals,
    length: int,
    before: Reals,
    after: Reals,
    path: Flags,
    steps: Reals,
    by_piece: Reals,
    work: _Work,
    onward: Reals,
) -> None:
    start, bounds = piece * length, by_piece[piece]
    size = min(length, n - start)
    for state in range(len(levels)):
        bounds[_LOWEST, state], bounds[_HIGHEST, state] = INF, -INF
    if size <= 0:
        return
    for state in range(k):
        level, deviation = levels[state], deviations[state]
        fill_densities(x, weights, start, size, level, deviation, unit, floor, work.density[state])
        work.belief[state, 0], onward[state] = before[piece, state], after[piece, state]
    _best_arrivals(size, k, transitions, piece == 0, work)
    for i in range(start + size - 1, start - 1, -1):
        best, most = 0, -INF
        for state in range(k):
            odds = work.belief[state, i - start + 1] * onward[state]
            best, most = state if odds > most else best, max(most, odds)
        for state in range(k):
            onward[state] = transitions[state, best]
        bounds[_LOWEST, best] = min(bounds[_LOWEST, best], x[i])
        bounds[_HIGHEST, best] = max(bounds[_HIGHEST, best], x[i])
        for place in range(i, i + 1 if i < n - 1 else len(path)):
            path[place], steps[place] = best, levels[best]


def _best_arrivals(size: int, k: int, transitions: Reals, is_first: bool, work: _Work) -> None:
    for i in range(size):
        largest = 0.0
        for state in range(k):
            arrival = 0.0
            for source in range(k):
                arrival = max(arrival, work.belief[source, i] * transitions[source, state])
            odds = (1.0 if is_first and i == 0 else arrival) * work.density[state, i]
            work.belief[state, i + 1], largest = odds, max(largest, odds)
        if largest < 1e-50 or largest > 1e50:
            for state in range(k):
                work.belief[state, i + 1] /= largest
