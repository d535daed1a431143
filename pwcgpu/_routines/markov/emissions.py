"""What the recursions of a Gaussian hidden Markov model work on, and each state's density."""

from typing import NamedTuple

from ..._backends.arrays import Array
from ..._compiler.scalar import Reals, exp

PIECE = 2048  # samples; a piece's scratch stays in the cache, and its joins cost a few percent
FARTHEST = 25.0  # deviations; a density there vanishes beside any floor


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


def piece_count(samples: Samples) -> int:
    return -(-samples.x.shape[1] // PIECE)


def density(offset: float, weight: float, precision: float, unit: float, floor: float) -> float:
    """Without the factor √(weight/2π), which all states share."""
    z = min(abs(offset) * precision, 1e100)
    return floor + unit * precision * exp(-0.5 * min(weight * z * z, FARTHEST * FARTHEST))


def fill_densities(
    x: Reals,
    weights: Reals,
    start: int,
    size: int,
    level: float,
    deviation: float,
    unit: float,
    floor: float,
    out: Reals,
) -> None:
    """Those of one state, for `size` samples from `start`."""
    precision = 1.0 / deviation
    for i in range(size if len(weights) == 1 else 0):
        out[i] = density(x[start + i] - level, 1.0, precision, unit, floor)
    for i in range(size if len(weights) > 1 else 0):
        out[i] = density(x[start + i] - level, weights[start + i], precision, unit, floor)
