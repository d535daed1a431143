"""Forward-backward and Viterbi, each on a piece whose ends are known."""

from typing import NamedTuple

import numpy as np

from ..._backends.arrays import Array, namespace
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Flags, Ints, Reals, any_lane, fma, real, widest
from ..._compiler.scratch import Scratch
from ..support.common import FACTOR, LOG_FACTOR
from . import emissions
from .emissions import (
    FLOOR,
    LEVEL,
    Model,
    Samples,
    States,
    distance,
    gaussian,
    list_pieces,
    load_model,
    model_room,
    piece_count,
    weight_of,
)
from .joins import piece_ends

_VISITS, _MASS, _FIRST, _SECOND, _MOVES = range(5)
_LOWEST, _HIGHEST = 0, 1
_VALUE, _WEIGHT, _SCALE = range(3)  # the last brings the odds of the states to a sum of 1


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
    """Tables with a column for each sample."""

    sample: Reals  # the rows from `_VALUE` to `_SCALE`
    gaussian: Reals
    prior: Reals  # the odds given the samples before; for Viterbi, the best state to come from


def _scratch(samples: Samples, room: int) -> list[Scratch]:
    # The spare entry keeps the states' rows from sharing cache sets.
    return [model_room(room), _Work(max(room, 3), min(emissions.PIECE, samples.x.shape[1]) + 1)]


def _work(size: int, states: States) -> float:
    """Measured at about 7 ns for each sample and state."""
    return size * int(states.k.max()) / 3


def expect(samples: Samples, states: States) -> Expected:
    xp, pieces, room = namespace(samples.x), piece_count(samples), states.levels.shape[1]
    (rows, inputs), count = list_pieces(samples, states), len(samples.x)
    size, kinds = min(emissions.PIECE, samples.x.shape[1]), _MOVES + room
    outputs = [xp.ones((count, pieces)), xp.zeros((count, pieces))]
    outputs.append(xp.zeros((count, pieces * kinds * room)))
    rest, factors, sums = launch(
        _expect,
        (*inputs, *piece_ends(samples, states, rows, inputs, False)),
        outputs,
        _scratch(samples, room),
        rows=rows,
        work=_work(size, states),
        lock_step=True,
    )
    # Added in order, the pieces of the padding change no rounding.
    likelihood = (xp.log(rest) + LOG_FACTOR * factors).cumsum(axis=1)[:, -1]
    sums = sums.reshape(count, pieces, kinds, room).sum(axis=1)
    return Expected._make([likelihood, *(sums[:, i] for i in range(_MOVES)), sums[:, _MOVES:]])


def decode(samples: Samples, states: States) -> Path:
    """The most probable states. The padding repeats the last."""
    xp, pieces, room = namespace(samples.x), piece_count(samples), states.levels.shape[1]
    (rows, inputs), (count, size) = list_pieces(samples, states), samples.x.shape
    longest = min(emissions.PIECE, size)
    bounds = [xp.full((count, pieces * room), each) for each in (xp.inf, -xp.inf)]
    path, steps, *bounds = launch(
        _decode,
        (*inputs, *piece_ends(samples, states, rows, inputs, True)),
        [Buffer(size, np.int8), Buffer(size), *bounds],
        _scratch(samples, room),
        rows=rows,
        work=_work(longest, states),
        lock_step=True,
    )
    lowest, highest = (each.reshape(count, pieces, room) for each in bounds)
    return Path(path, steps, lowest.min(axis=1), highest.max(axis=1))


def _read(
    x: Reals, weights: Reals, start: int, size: int, most: int, model: Model, work: _Work
) -> None:
    for i in range(widest(size)):
        place = start + min(i, size - 1)
        work.sample[_VALUE, i], work.sample[_WEIGHT, i] = x[place], weight_of(weights, place)
    for a in range(most):
        for i in range(widest(size)):
            value, weight = work.sample[_VALUE, i], work.sample[_WEIGHT, i]
            work.gaussian[a, i] = gaussian(value, weight, a, model)


def _expect(
    job: int,
    x: Reals,
    n: int,
    weights: Reals,
    unit: float,
    floor: float,
    k: int,
    levels: Reals,
    deviations: Reals,
    transitions: Reals,
    pieces: Ints,
    length: int,
    before: Reals,
    after: Reals,
    rests: Reals,
    factors: Reals,
    by_piece: Reals,
    model: Model,
    work: _Work,
) -> None:
    most = load_model(unit, floor, k, levels, deviations, transitions, model)
    piece, room = pieces[job], len(levels)
    size = min(length, n - piece * length)
    _read(x, weights, piece * length, size, most, model, work)
    for a in range(most):
        model.turns[0, a] = before[piece * room + a]
    even = 1.0 / real(k) if piece == 0 else 0.0
    rests[piece], factors[piece] = _forward(size, most, even, model, work)
    _backward(size, most, after, piece * room, model, work)
    first = piece * (_MOVES + room) * room
    for a in range(most):
        _weigh_state(size, a, model, work)
        for kind in range(_MOVES):
            by_piece[first + kind * room + a] = model.sums[kind, a]
        entering = before[piece * room + a] if piece > 0 else 0.0
        for b in range(most):
            moves = fma(entering, model.turns[0, b], model.square[a, b])
            by_piece[first + (_MOVES + a) * room + b] = moves * model.matrix[a, b]


def _forward(size: int, most: int, even: float, model: Model, work: _Work) -> tuple[float, float]:
    """The likelihood, as a number and a power of `FACTOR`. A row's first sample has the `even`
    odds, which are 0 for other pieces. The rows of `turns` take turns to hold the belief."""
    rest, factors, scale = 1.0, 0.0, 1.0
    for i in range(widest(size)):
        old, new, total = model.turns[i & 1], model.turns[1 - (i & 1)], 0.0
        for b in range(most):
            prior = 0.0
            for a in range(most):
                prior = fma(old[a], model.matrix[a, b], prior)
            prior = even if i == 0 and even > 0.0 else prior * scale
            work.prior[b, i] = prior
            new[b] = prior * (work.gaussian[b, i] + model.states[FLOOR, b])
            total += new[b]
        scale = 1.0 / total
        work.sample[_SCALE, i] = scale
        rest *= total if i < size else 1.0
        for _ in range(2 if any_lane(rest < 1.0 / FACTOR or rest > FACTOR) else 0):
            shift = 1.0 if rest > FACTOR else -1.0 if rest < 1.0 / FACTOR else 0.0
            rest *= 1.0 / FACTOR if shift > 0.0 else FACTOR if shift < 0.0 else 1.0
            factors += shift
    return rest, factors


def _backward(size: int, most: int, after: Reals, first: int, model: Model, work: _Work) -> None:
    """The rows of `turns` take turns to hold the evidence from a sample on, the first row last.
    It is scaled so that belief × transition × evidence is the chance of a move.

    Each of `work.gaussian` becomes the chance that the sample is that state's, and no outlier.
    """
    for a in range(most):
        model.turns[0, a], model.turns[1, a] = 0.0, 0.0
        for b in range(most):
            model.square[a, b] = 0.0
    for i in range(widest(size) - 1, -1, -1):
        new, old, scale = model.turns[i & 1], model.turns[1 - (i & 1)], work.sample[_SCALE, i]
        some_end, total = any_lane(i == size - 1), 0.0
        for a in range(most if some_end else 0):
            total += (
                work.prior[a, i] * (work.gaussian[a, i] + model.states[FLOOR, a]) * after[first + a]
            )
        for a in range(most):
            density = (work.gaussian[a, i] + model.states[FLOOR, a]) * scale
            belief, future = work.prior[a, i] * density, 0.0
            for b in range(most):
                future = fma(model.matrix[a, b], old[b], future)
                model.square[a, b] = fma(belief, old[b], model.square[a, b])
            if some_end:
                future = after[first + a] / (total * scale) if i == size - 1 else future
            new[a] = future * density
            work.gaussian[a, i] *= work.prior[a, i] * scale * future


def _weigh_state(size: int, state: int, model: Model, work: _Work) -> None:
    visits, mass, first, second = 0.0, 0.0, 0.0, 0.0
    for i in range(widest(size)):
        weight, z = work.sample[_WEIGHT, i], distance(work.sample[_VALUE, i], state, model)
        share = work.gaussian[state, i] * weight
        visits += work.gaussian[state, i] if weight > 0.0 else 0.0
        mass, first, second = mass + share, fma(share, z, first), fma(share * z, z, second)
    model.sums[_VISITS, state], model.sums[_MASS, state] = visits, mass
    model.sums[_FIRST, state], model.sums[_SECOND, state] = first, second


def _decode(
    job: int,
    x: Reals,
    n: int,
    weights: Reals,
    unit: float,
    floor: float,
    k: int,
    levels: Reals,
    deviations: Reals,
    transitions: Reals,
    pieces: Ints,
    length: int,
    before: Reals,
    after: Reals,
    path: Flags,
    steps: Reals,
    lowest: Reals,
    highest: Reals,
    model: Model,
    work: _Work,
) -> None:
    most = load_model(unit, floor, k, levels, deviations, transitions, model)
    start, first = pieces[job] * length, pieces[job] * len(levels)
    size, best, scale = min(length, n - start), 0, 1.0
    _read(x, weights, start, size, most, model, work)
    for a in range(most):
        model.turns[0, a] = before[first + a]
    for i in range(widest(size)):
        old, new, largest = model.turns[i & 1], model.turns[1 - (i & 1)], 0.0
        for b in range(most):
            arrival, source = 0.0, 0
            for a in range(most):
                chance = old[a] * model.matrix[a, b]
                arrival, source = max(arrival, chance), a if chance > arrival else source
            arrival = 1.0 if start + i == 0 else arrival * scale
            new[b] = arrival * (work.gaussian[b, i] + model.states[FLOOR, b])
            work.prior[b, i], largest = real(source), max(largest, new[b])
        scale, largest = 1.0 / largest, 0.0
        for a in range(most if any_lane(i == size - 1) else 0):
            chance = new[a] * after[first + a]
            best, largest = a if chance > largest and i == size - 1 else best, max(largest, chance)
    padding = len(path) - n if start + size == n else 0
    for i in range(widest(padding)):
        place = start + size - 1 + min(i + 1, padding)
        path[place], steps[place] = best, levels[best]
    for a in range(most):
        model.turns[_LOWEST, a], model.turns[_HIGHEST, a] = INF, -INF
    for i in range(widest(size) - 1, -1, -1):
        place, value, source, level = start + min(i, size - 1), work.sample[_VALUE, i], best, 0.0
        for a in range(most):
            model.turns[_LOWEST, a] = min(model.turns[_LOWEST, a], value if a == best else INF)
            model.turns[_HIGHEST, a] = max(model.turns[_HIGHEST, a], value if a == best else -INF)
            level = model.states[LEVEL, a] if a == best else level
            source = int(work.prior[a, i]) if a == best and i < size else source
        path[place], steps[place], best = best, level, source
    for a in range(most):
        lowest[first + a], highest[first + a] = model.turns[_LOWEST, a], model.turns[_HIGHEST, a]
