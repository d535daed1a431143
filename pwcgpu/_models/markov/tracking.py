"""The drift that known levels show, which cannot slip from one of them to the next."""

from ..._backends.arrays import Array, namespace
from ..._routines.markov.emissions import States
from ..._routines.markov.offsets import CELL, track_offset

# Samples are averaged until the levels are this many noises apart, so that none seems to lie
# between two; but over no more than this share of a dwell, or this many.
_CLEAR, _OF_A_DWELL, _LONGEST_BLOCK = 8.0, 1 / 8, 16


def tracked_drift(y: Array, n: Array, states: States) -> Array:
    """The drift of one row about the levels of `states`, roughly, for each `CELL` of samples."""
    xp, k, noise = namespace(y), int(states.k[0]), float(states.deviations[0].min())
    levels, staying = states.levels[0, :k], xp.diagonal(states.transitions[0])[:k]
    gap = max(float(xp.diff(levels).min()), 1e-3 * noise) if k > 1 else _CLEAR * noise
    dwell = 1 / max(1 - float(staying.sum()) / k, 1e-9)
    block = max(int(min((_CLEAR * noise / gap) ** 2, _OF_A_DWELL * dwell, _LONGEST_BLOCK)), 1)
    return track_offset(y, n, levels, max(noise / block**0.5, gap / _CLEAR), block)


def drift_at(cells: Array, first: Array, size: int) -> Array:
    """A tracked drift at `size` samples from each of `first`."""
    return cells[0][(first[:, None] + namespace(cells).arange(size)) // CELL]
