"""What a path leaves of the samples, and tests of whether that is white Gaussian noise.

The tests for a baseline are of the first 16 autocorrelations (Box and Pierce 1970), of a slope, and
of the variance of sums over blocks. Outliers count as 0 in all of them.
"""

from typing import NamedTuple

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import Flags, Reals, accumulate, parallel_range, power, real, sqrt
from .emissions import FARTHEST, HmmSamples, States, weight_of

OUTLIER_DEVIATIONS = 5.5
CORRELATED, STRAYS = 1, 2
_LAGS = 16
_BLOCK = 64  # samples; sums over so many show a drift too weak for the correlation of neighbours
_PIECE = 32 * _BLOCK
_SIGNIFICANT = 3.0  # a standard score
_BEYOND_CHANCE = 7.0  # standard errors of the kurtosis, whose own law has a long tail
_FEW_OUTLIERS = 0.001  # a share that is left to the floor on the densities
# A fit is poor beyond these, where the error of a dwell's mean is a third more than it seems, or a
# sample in fifty has no state.
_MOST_CORRELATION, MOST_OUTLIERS = 0.3, 0.02
# The columns of the sums. The last is the first of the lags.
_OUTLIERS, _ALL_SQUARES, _FOURTHS, _SLOPE, _BLOCKS, _PRODUCTS = range(6)


class ResidualTests(NamedTuple):
    """By row, in the states' deviations."""

    all_squares: Array  # with the outliers
    correlation: Array  # of autoregressive noise, from differences, which a drift does not change
    blocks: Array  # the standard score of the variance of the blocks' sums
    structure: Array  # the highest standard score of the tests for a baseline
    tails: Array  # the excess kurtosis, if it is beyond chance
    misfit: Array  # 0, `CORRELATED` or `STRAYS`


class Decoded(NamedTuple):
    """What a routine gets of a row, its states and its path."""

    x: Reals
    n: int
    weights: Reals
    levels: Reals
    deviations: Reals
    path: Flags


def residual_sums(
    samples: HmmSamples, states: States, path: Array, noise: Array | None = None
) -> tuple[ResidualTests, Array]:
    """With `noise`, also the weights that give each sample that variance; an outlier's is 0."""
    size = samples.x.shape[1]
    pieces, scale = -(-size // _PIECE), 0.0 if noise is None else noise
    sums, weights = launch(
        _sum_residuals,
        (*samples[:3], states.levels, states.deviations, path, scale),
        [Buffer((pieces, _PRODUCTS + _LAGS + 1)), Buffer(1 if noise is None else size)],
        [Buffer(min(size, _PIECE) + _LAGS)],
        pieces=pieces,
        work=size / 4,
        group=32,
    )
    outputs = [Buffer(1)] * len(ResidualTests._fields)
    found = launch(_test_residuals, (sums, samples.n), outputs, pieces=1, work=pieces)
    return ResidualTests(*(each[:, 0] for each in found)), weights


def standard_score(row: Decoded, i: int) -> float:
    state = int(row.path[i])
    z = (row.x[i] - row.levels[state]) / row.deviations[state]
    return z * sqrt(row.weights[i]) if len(row.weights) > 1 else z


def _sum_residuals(
    piece: int,
    row: Decoded,
    noise: float,
    sums: Reals,
    evened: Reals,
    z: Reals,
) -> None:
    start, outliers, squares, slope, blocks = piece * _PIECE, 0.0, 0.0, 0.0, 0.0
    n, fourths = row.n, 0.0
    size = max(min(_PIECE, n - start), 0)
    for j in parallel_range(0, size + _LAGS if size > 0 else 0):
        i = start + j - _LAGS
        z[j] = standard_score(row, i) if i >= 0 else 0.0
    for j in parallel_range(0, size + _LAGS if size > 0 else 0):
        score, own = z[j], 1.0 if j >= _LAGS else 0.0
        z[j] = 0.0 if abs(score) > OUTLIER_DEVIATIONS else score
        outliers = accumulate(outliers, own if abs(score) > OUTLIER_DEVIATIONS else 0.0)
        squares = accumulate(squares, own * min(score * score, FARTHEST * FARTHEST))
        fourths = accumulate(fourths, own * z[j] * z[j] * z[j] * z[j])
        slope = accumulate(slope, own * z[j] * real(2 * (start + j - _LAGS) + 1 - n))
    for lag in range(_LAGS + 1):
        products = 0.0
        for j in parallel_range(_LAGS, _LAGS + size):
            products = accumulate(products, z[j] * z[j - lag])
        sums[piece, _PRODUCTS + lag] = products
    for block in parallel_range(0, size // _BLOCK):
        total = 0.0
        for j in range(_LAGS + block * _BLOCK, _LAGS + (block + 1) * _BLOCK):
            total += z[j]
        blocks = accumulate(blocks, total * total)
    sums[piece, _OUTLIERS], sums[piece, _ALL_SQUARES] = outliers, squares
    sums[piece, _FOURTHS], sums[piece, _SLOPE], sums[piece, _BLOCKS] = fourths, slope, blocks
    for i in parallel_range(max(start, n), min(start + _PIECE, len(evened))):
        evened[i] = 0.0
    for i in parallel_range(start, min(start + size, len(evened))):
        ratio = noise / row.deviations[int(row.path[i])]
        is_kept = abs(standard_score(row, i)) <= OUTLIER_DEVIATIONS
        evened[i] = ratio * ratio * weight_of(row.weights, i) if is_kept else 0.0


def _test_residuals(
    whole: int,
    sums: Reals,
    n: int,
    all_squares: Reals,
    correlation: Reals,
    blocks: Reals,
    structure: Reals,
    tails: Reals,
    misfit: Reals,
) -> None:
    count, whole_blocks = real(n), real(n // _BLOCK)
    squares = _total(sums, _PRODUCTS) + 1e-6 * count  # an exact fit has no correlation
    one, two = _total(sums, _PRODUCTS + 1) / squares, _total(sums, _PRODUCTS + 2) / squares
    lags = 0.0
    for lag in range(1, _LAGS + 1):
        lags += count * (_total(sums, _PRODUCTS + lag) / squares) ** 2
    between = _total(sums, _BLOCKS) * count / (real(_BLOCK) * squares)
    slope = abs(_total(sums, _SLOPE)) / (count * sqrt(squares / 3.0))

    all_squares[0] = _total(sums, _ALL_SQUARES)
    correlation[0] = (one - two) / max(1.0 - one, 1e-6) if one * sqrt(count) > _SIGNIFICANT else 0.0
    blocks[0] = (between - whole_blocks) / sqrt(2.0 * whole_blocks + 1.0)
    summed = max(_as_normal(lags, real(_LAGS)), _as_normal(between, max(whole_blocks, 1.0)))
    structure[0] = max(slope, summed)
    # Rounded samples have scores with less than unit variance, which is no sign of tails.
    excess = _total(sums, _FOURTHS) * count / max(squares, count) ** 2 - 3.0
    if _total(sums, _OUTLIERS) > _FEW_OUTLIERS * count + _SIGNIFICANT:
        excess += _total(sums, _OUTLIERS) * OUTLIER_DEVIATIONS**4 / count
    tails[0] = excess if excess > _BEYOND_CHANCE * sqrt(24.0 / count) else 0.0
    misfit[0] = 0.0
    if abs(one) > _MOST_CORRELATION + _SIGNIFICANT / sqrt(count):
        misfit[0] = real(CORRELATED)
    if _total(sums, _OUTLIERS) > MOST_OUTLIERS * count + _SIGNIFICANT:
        misfit[0] = real(STRAYS)


def _total(sums: Reals, column: int) -> float:
    """Added in order, so that the pieces of the padding change no rounding."""
    total = 0.0
    for piece in range(len(sums)):
        total += sums[piece, column]
    return total


def _as_normal(chi_square: float, freedom: float) -> float:
    """Its standard score, by Wilson and Hilferty's cube root."""
    variance = 2.0 / (9.0 * freedom)
    return (power(chi_square / freedom, 1.0 / 3.0) - 1.0 + variance) / sqrt(variance)
