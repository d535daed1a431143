"""Weights for a row whose noise is stronger in some stretches than in others.

Signals here are in units of the row's white noise.
"""

from .._compiler.scalar import Ints, Reals, log, real, sqrt
from .._routines.jumps.runs import join_runs
from .._routines.support.common import fill
from .._routines.support.noise import clipped_noise

_BLOCK = 4
# The variance of a block's loudness in Gaussian noise.
_LOUDNESS_VARIANCE = 0.3
_SHORTEST_STRETCH = 6  # blocks
_QUIETEST = 0.05


def weigh_stretches(
    sizes: Reals,
    n: int,
    quantum: float,
    w: Reals,
    loudness: Reals,
    ones: Reals,
    counting: Ints,
    stops: Ints,
    work: Reals,
    marks: Ints,
    candidates: Reals,
) -> bool:
    """Set `w` to 1 / the local noise variance, given the n − 1 absolute differences `sizes`.

    The noise is itself taken to be piecewise constant. Returns whether it changes at all.
    """
    fill(w, 0, n, 1.0)
    blocks = (n - 1) // _BLOCK
    if blocks < 2 * _SHORTEST_STRETCH:
        return False
    quietest = max(_QUIETEST, quantum / sqrt(12.0))
    variance = _measure_loudness(sizes, blocks, quietest, loudness)
    gamma = 2.0 * max(variance, _LOUDNESS_VARIANCE) * log(real(n))
    count = join_runs(loudness, ones, counting, blocks, gamma, stops, work, marks, candidates)
    start, stretches, before = 0, 0, 0.0
    for k in range(count):
        if k == count - 1 or min(stops[k] - start, blocks - stops[k]) >= _SHORTEST_STRETCH:
            first, stop = _BLOCK * start, n - 1 if k == count - 1 else _BLOCK * stops[k]
            if first == 0 and k == count - 1:
                return False
            local = max(clipped_noise(sizes, first, stop, quantum), quietest)
            weight = 1.0 / (local * local)
            fill(w, first, stop + 1, weight)
            if stretches > 0:  # the border is uncertain, so the noisier side has it
                fill(w, first - 2 * _BLOCK, first + 2 * _BLOCK, min(weight, before))
            start, stretches, before = stops[k], stretches + 1, weight
    return True


def _measure_loudness(sizes: Reals, blocks: int, quietest: float, loudness: Reals) -> float:
    """Each block's log size without its largest difference, and the variance of that."""
    scatter = 0.0
    for block in range(blocks):
        total, largest = 0.0, 0.0
        for i in range(_BLOCK * block, _BLOCK * block + _BLOCK):
            total += min(sizes[i], largest)
            largest = max(largest, sizes[i])
        loudness[block] = log(total + 3.0 * quietest)
        change = loudness[block] - loudness[max(block - 1, 0)]
        scatter += change * change
    return 0.5 * scatter / real(blocks - 1)
