"""Sums over what a path leaves of the samples, in its states' deviations."""

from typing import NamedTuple

from ..._backends.arrays import Array, namespace
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import Flags, Reals, sqrt
from .emissions import FARTHEST, Samples, States, weight_of

OUTLIER_DEVIATIONS = 5.5
BLOCK = 64  # samples; sums over so many show a drift too weak for the correlation of neighbours
_PIECE = 32 * BLOCK


class Sums(NamedTuple):
    """By row. Outliers count as 0, except in the first two."""

    outliers: Array
    all_squares: Array
    squares: Array
    lag_one: Array  # products of neighbours
    lag_two: Array
    blocks: Array  # squares of the sums over whole blocks


def residual_sums(
    samples: Samples, states: States, path: Array, noise: Array | None = None
) -> tuple[Sums, Array]:
    """With `noise`, also the weights that give each sample that variance; an outlier's is 0."""
    xp, size = namespace(samples.x), samples.x.shape[1]
    pieces, scale = -(-size // _PIECE), xp.zeros(1) if noise is None else noise
    sums, weights = launch(
        _sum_residuals,
        (*samples[:3], states.levels, states.deviations, path, scale),
        [Buffer((pieces, len(Sums._fields))), Buffer(1 if noise is None else size)],
        pieces=pieces,
        work=size / 4,
    )
    # Added in order, the pieces of the padding change no rounding.
    return Sums(*xp.cumulative_sum(sums, axis=1)[:, -1].T), weights


def standard_score(
    x: Reals, weights: Reals, levels: Reals, deviations: Reals, path: Flags, i: int
) -> float:
    state = int(path[i])
    z = (x[i] - levels[state]) / deviations[state]
    return z * sqrt(weights[i]) if len(weights) > 1 else z


def _sum_residuals(
    piece: int,
    x: Reals,
    n: int,
    weights: Reals,
    levels: Reals,
    deviations: Reals,
    path: Flags,
    noise: float,
    sums: Reals,
    evened: Reals,
) -> None:
    start, stop = piece * _PIECE, min((piece + 1) * _PIECE, n)
    outliers, every, squares, one, two, blocks = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    last, earlier, block = 0.0, 0.0, 0.0
    for i in range(max(start - 2, 0), stop):
        score = standard_score(x, weights, levels, deviations, path, i)
        is_outlier = abs(score) > OUTLIER_DEVIATIONS
        z = 0.0 if is_outlier else score
        if i >= start:
            outliers += 1.0 if is_outlier else 0.0
            every += min(score * score, FARTHEST * FARTHEST)
            squares, one, two, block = squares + z * z, one + z * last, two + z * earlier, block + z
            if i % BLOCK == BLOCK - 1:
                blocks, block = blocks + block * block, 0.0
            if noise > 0.0:
                ratio = noise / deviations[int(path[i])]
                evened[i] = 0.0 if is_outlier else ratio * ratio * weight_of(weights, i)
        last, earlier = z, last
    for i in range(max(start, n) if noise > 0.0 else start, min(start + _PIECE, len(evened))):
        evened[i] = 0.0
    sums[piece, 0], sums[piece, 1], sums[piece, 2] = outliers, every, squares
    sums[piece, 3], sums[piece, 4], sums[piece, 5] = one, two, blocks
