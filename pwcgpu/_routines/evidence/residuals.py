"""One pass over a fit's residuals, for their likelihood and for diagnostics of the noise."""

from typing import NamedTuple

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import Reals, accumulate, log, peak, real, sqrt
from ..._compiler.scratch import Scratch
from ..support.noise import IGNORED
from .pieces import PIECE, columns, or_ones, or_zeros, piece_count, span, total

LONGEST_STRIDE = 64
BLOCK = 32
"""The samples in a block whose mean |z| is compared with the others', to detect uneven noise."""


class Residuals(NamedTuple):
    """Sums over the samples that are kept, of the residuals z in units of their own noise."""

    count: Array  # type: ignore[assignment]
    log_weights: Array
    sizes: Array  # |z|
    squares: Array
    fourths: Array
    levels: Array  # u: the level, less that at the row's middle, in units of the noise
    square_levels: Array
    sized_levels: Array  # |z| u
    square_blocks: Array  # for each block, (Σ |z|)² / count
    blocks: Array
    rough_one: Array  # squared differences at lag 1, within segments
    pairs_one: Array
    rough_two: Array
    pairs_two: Array
    rough: Array  # the same at the lag `stride`
    pairs: Array
    largest: Array  # the largest |z|


_COUNT, _LOG_WEIGHTS, _SIZES, _SQUARES, _FOURTHS, _LEVELS, _SQUARE_LEVELS = range(7)
_SIZED_LEVELS, _SQUARE_BLOCKS, _BLOCKS, _ROUGH = range(7, 11)
_LARGEST, _COLUMNS = 16, 17


class _Work(Scratch):
    z: Reals
    kept: Reals
    level: Reals


def examine(
    y: Array,
    m: Array,
    w: Array | None,
    n: Array,
    unit: Array,
    stride: Array,
    baseline: Array | None = None,
) -> Residuals:
    """The residuals are `y - baseline - m`."""
    pieces, size = piece_count(y), y.shape[1]
    inputs = (y, or_zeros(baseline, y), m, or_ones(w, y), n, unit, stride)
    outputs, work = [Buffer((pieces, _COLUMNS))], _Work(min(size, PIECE + LONGEST_STRIDE))
    (sums,) = launch(_examine, inputs, outputs, [work], pieces=pieces, work=size / 4)
    largest = namespace(y).max(sums[:, :, _LARGEST], axis=1)
    return Residuals._make((*columns(total(sums[:, :, :_LARGEST])), largest))


def _examine(
    piece: int,
    y: Reals,
    baseline: Reals,
    m: Reals,
    w: Reals,
    n: int,
    unit: float,
    stride: int,
    sums: Reals,
    work: _Work,
) -> None:
    start, stop = span(piece, n)
    z, kept, level, found = work.z, work.kept, work.level, sums[piece]
    own, seen = stop - start, min(stop + LONGEST_STRIDE, n) - start
    scale, middle = 1.0 / unit, m[n // 2]
    for i in range(seen):
        z[i], kept[i] = (y[start + i] - m[start + i]) * scale, 1.0
        level[i] = (m[start + i] - middle) * scale
    for i in range(seen if len(baseline) > 1 else 0):
        z[i] = (y[start + i] - baseline[start + i] - m[start + i]) * scale
    logs, last, last_log = 0.0, 1.0, 0.0
    for i in range(seen if len(w) > 1 else 0):
        kept[i] = real(w[start + i] > IGNORED)
        z[i] *= kept[i] * sqrt(w[start + i])
        if w[start + i] != last:
            last, last_log = w[start + i], kept[i] * log(w[start + i])
        logs += last_log if i < own else 0.0
    count, sizes, squares, fourths, u1, u2, sized = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(own):
        size, square, u = abs(z[i]), z[i] * z[i], kept[i] * level[i]
        count, sizes = accumulate(count, kept[i]), accumulate(sizes, size)
        squares, fourths = accumulate(squares, square), accumulate(fourths, square * square)
        u1, u2, sized = accumulate(u1, u), accumulate(u2, u * u), accumulate(sized, size * u)
    found[_COUNT], found[_LOG_WEIGHTS], found[_SIZES], found[_SQUARES] = count, logs, sizes, squares
    found[_FOURTHS], found[_LEVELS], found[_SQUARE_LEVELS] = fourths, u1, u2
    blocks, square_blocks, largest = (own + BLOCK - 1) // BLOCK, 0.0, 0.0
    for block in range(blocks):
        count, sizes, most = 0.0, 0.0, 0.0
        for i in range(block * BLOCK, min(block * BLOCK + BLOCK, own)):
            count, sizes = accumulate(count, kept[i]), accumulate(sizes, abs(z[i]))
            most = peak(most, abs(z[i]))
        square_blocks, largest = square_blocks + sizes * sizes / max(count, 1.0), max(largest, most)
    found[_SIZED_LEVELS], found[_SQUARE_BLOCKS] = sized, square_blocks
    found[_BLOCKS], found[_LARGEST] = real(blocks), largest
    for k in range(3):
        lag, rough, pairs = k + 1 if k < 2 else stride, 0.0, 0.0
        if k == 2 and stride == 1:
            lag, rough, pairs = seen, found[_ROUGH], found[_ROUGH + 1]
        for i in range(min(own, seen - lag)):
            both = kept[i] * kept[i + lag] * real(level[i] == level[i + lag])
            change = z[i + lag] - z[i]
            rough, pairs = accumulate(rough, both * change * change), accumulate(pairs, both)
        found[_ROUGH + 2 * k], found[_ROUGH + 2 * k + 1] = rough, pairs
