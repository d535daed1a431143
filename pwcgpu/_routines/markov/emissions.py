"""What the recursions of a Gaussian hidden Markov model work on, and each state's density.

Pieces run in lock step. A job with fewer states than its neighbours gives the others a density of
0, and one with fewer samples repeats its last, so no job's answer depends on another's.
"""

from typing import NamedTuple

from ..._backends.arrays import Array, namespace
from ..._compiler.scalar import Reals, fma, widest
from ..._compiler.scratch import Scratch

PIECE = 512  # samples; from a sweep: longer ones leave the cache, shorter ones pay more for joins
FARTHEST = 25.0  # deviations; a density there vanishes beside any floor
LEVEL, PRECISION, HEIGHT, FLOOR = range(4)


class Samples(NamedTuple):
    x: Array
    n: Array
    weights: Array  # of length 1 for ones; a sample's variance is its state's over its weight
    unit: Array  # densities are per this much of the signal
    floor: Array  # an outlier's density, added to all so that no sample is impossible


class States(NamedTuple):
    """Each row uses the first `k` entries. All states are equally likely to be the first."""

    k: Array
    levels: Array
    deviations: Array
    transitions: Array  # all positive


class Model(Scratch):
    """A job's small tables, which have a column for each state."""

    states: Reals  # the rows from `LEVEL` to `FLOOR`
    matrix: Reals
    turns: Reals  # two rows that take turns to hold the odds
    sums: Reals
    square: Reals  # sums or products for each pair of states


def model_room(room: int) -> Model:
    return Model(max(room, 4), room)


def piece_count(samples: Samples) -> int:
    return -(-samples.x.shape[1] // PIECE)


def list_pieces(samples: Samples, states: States) -> tuple[Array, list[Array]]:
    """The row of each piece that has samples, and the inputs that every recursion begins with.

    Pieces that cost the same are listed together.
    """
    xp, count, (rows, size) = namespace(samples.x), piece_count(samples), samples.x.shape
    if count == rows == 1:
        row = piece = xp.zeros(1, dtype=xp.int64)
    else:
        sizes = xp.minimum(samples.n[:, None] - xp.arange(0, size, PIECE), PIECE)
        row, piece = (sizes > 0).nonzero()
    if rows > 1:
        order = (sizes + PIECE * states.k[:, None])[row, piece].argsort()
        row, piece = row[order], piece[order]
    flat = states.transitions.reshape(len(states.transitions), -1)
    return row, [*samples, *states[:3], flat, piece[None], xp.full(1, PIECE)]


def load_model(
    unit: float,
    floor: float,
    k: int,
    levels: Reals,
    deviations: Reals,
    transitions: Reals,
    model: Model,
) -> int:
    """Returns the most states of any job."""
    most = widest(k)
    for a in range(most):
        precision = 1.0 / deviations[a] if a < k else 0.0
        model.states[LEVEL, a], model.states[PRECISION, a] = levels[a] if a < k else 0.0, precision
        model.states[HEIGHT, a], model.states[FLOOR, a] = unit * precision, floor if a < k else 0.0
        for b in range(most):
            model.matrix[a, b] = transitions[a * len(levels) + b] if max(a, b) < k else 0.0
    return most


def weight_of(weights: Reals, i: int) -> float:
    weight = 1.0
    if len(weights) > 1:
        weight = weights[i]
    return weight


def distance(value: float, state: int, model: Model) -> float:
    """From the state's level, in deviations."""
    return max(
        -1e100, min((value - model.states[LEVEL, state]) * model.states[PRECISION, state], 1e100)
    )


def gaussian(value: float, weight: float, state: int, model: Model) -> float:
    """The density without the floor, and without the factor √(weight/2π) that all states share.

    Lanes have no `exp`, so this squares a Taylor series ten times, which is good to 1e-12 within
    ten deviations.
    """
    z = distance(value, state, model)
    is_near = weight * z * z < FARTHEST * FARTHEST
    u = weight * z * z * (-0.5 / 1024) if is_near else 0.0
    square = u * u
    high = fma(fma(u, 1 / 5040, 1 / 720), square, fma(u, 1 / 120, 1 / 24))
    power = 1.0 + fma(fma(high, square, fma(u, 1 / 6, 0.5)), square, u)
    for _ in range(10):
        power *= power
    return model.states[HEIGHT, state] * power if is_near else 0.0
