"""The best least-squares split of a long segment, without reading most of its samples.

Greedy splits are often lopsided, so plain scans would read each sample hundreds of times. A block's
summary bounds what any split inside it can save, and few blocks come near the best.
"""

from ..._compiler.scalar import Reals, real
from .splits import square_split

BLOCK = 64
# The mean less the first sample, the sum of squares about the mean, and the largest running sum.
_OFFSET, _SQUARES, _BULGE = range(3)


def summarise(x: Reals, n: int, blocks: Reals) -> None:
    for block in range(n // BLOCK):
        start, total = block * BLOCK, 0.0
        for i in range(start, start + BLOCK):
            total += x[i] - x[start]
        offset, squares, excess, bulge = total / real(BLOCK), 0.0, 0.0, 0.0
        for i in range(start, start + BLOCK):
            d = x[i] - x[start] - offset
            squares, excess, bulge = squares + d * d, excess + d, max(bulge, abs(excess))
        blocks[block, _OFFSET], blocks[block, _SQUARES] = offset, squares
        blocks[block, _BULGE] = bulge


def block_split(
    x: Reals, w: Reals, blocks: Reals, start: int, stop: int
) -> tuple[int, float, float]:
    """What `square_split` gives with no minimum length, where `w` is all ones."""
    if stop - start < 8 * BLOCK:
        return square_split(x, w, start, stop, 1)
    anchor, total, share, i = x[start], 0.0, 1.0 / real(stop - start), start
    while i < stop:
        whole = (i % BLOCK == 0) & (i + BLOCK <= stop)
        size = BLOCK if whole else 1
        total += real(size) * (x[i] - anchor + (blocks[i // BLOCK, _OFFSET] if whole else 0.0))
        i += size
    mean, split, best, squares = total / real(stop - start), (start + stop) // 2, 0.0, 0.0
    # The first sweep sets a mark at the blocks' edges; the second enters those that may beat it.
    for sweep in range(2):
        excess, squares, i = 0.0, 0.0, start
        while i < stop:
            balance = real(i - start) * real(stop - i) * share
            if excess * excess > best * balance:
                split, best = i, excess * (excess / balance)
            d = x[i] - anchor - mean
            if (i % BLOCK == 0) & (i + BLOCK <= stop):
                block = blocks[i // BLOCK]
                shift = d + block[_OFFSET]
                beyond = excess + real(BLOCK) * shift
                reach = max(abs(excess), abs(beyond)) + block[_BULGE]
                balance = min(balance, real(i + BLOCK - start) * real(stop - i - BLOCK) * share)
                if (sweep == 0) | (reach * reach <= best * balance):
                    squares += block[_SQUARES] + real(BLOCK) * shift * shift
                    excess, i = beyond, i + BLOCK
                    continue
            squares, excess, i = squares + d * d, excess + d, i + 1
    return split, 0.5 * best, 0.5 * squares
