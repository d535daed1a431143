"""Statistics of a fit's segments and jumps, for its cost and for diagnosing the signal."""

from typing import NamedTuple

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import Ints, Reals, log, real, sqrt
from ..support.common import fill
from .pieces import columns, piece_count, span, total
from .runs import Runs, first_start


class Tally(NamedTuple):
    """Sums over segments that are made of whole runs, in the runs' units."""

    count: Array  # type: ignore[assignment]
    misfit: Array  # Σ mass · (run's mean − segment's level)²
    edges: Array  # Σ `Runs.edges` over the boundaries inside segments
    log_lengths: Array
    log_masses: Array
    square_steps: Array
    log_steps: Array
    square_log_steps: Array
    rises: Array


_COUNT, _MISFIT, _EDGES, _LENGTHS, _MASSES, _SQUARES, _LOGS, _SQUARE_LOGS, _RISES, _SUMS = range(10)


class Pattern(NamedTuple):
    """Counts of the kinds of run that `Clues` describes; the largest brief and lasting steps."""

    returns: Array
    crowded: Array
    spikes: Array
    slides: Array
    weak: Array
    wildest: Array
    lasting: Array
    above: Array  # the most by which a level is above the first
    below: Array


_RETURNS, _CROWDED, _SPIKES, _SLIDES, _WEAK_JUMPS, _WILDEST, _LASTING = range(7)
_ABOVE, _BELOW, _KINDS = range(7, 10)

BRIEF = 4
"""A segment of up to this many samples is brief: a running median of nine removes it."""
FLEETING = 20
"""A segment this many times shorter than the mean may be part of a gradual change."""
# Two levels count as equal within this many standard errors, which fails once in 400 times.
_SAME = 3.0
# A jump is weak if it gains fewer prices than this. Steps that only follow a curve gain about
# three.
_WEAK = 8.0


def tally(runs: Runs, levels: Array) -> Tally:
    """Add up the segments of `levels`, which has a value for each run."""
    pieces = piece_count(levels)
    inputs = (levels, runs.count, runs.means, runs.masses, runs.stops, runs.edges)
    (sums,) = launch(_tally_segments, inputs, [Buffer((pieces, _SUMS))], pieces=pieces)
    return Tally(*columns(total(sums)))


def _tally_segments(
    piece: int,
    levels: Reals,
    count: int,
    means: Reals,
    masses: Reals,
    stops: Ints,
    edges: Reals,
    sums: Reals,
) -> None:
    first, last = span(piece, count)
    start, found = first_start(levels, first, last), sums[piece]
    fill(found, 0, _SUMS, 0.0)
    lengths, weights = 1.0, 1.0  # kept as products, since a logarithm would dominate the loop
    while start < last:
        level, stop, mass, misfit, rough = levels[start], start, 0.0, 0.0, 0.0
        while stop < count and levels[stop] == level:
            mass += masses[stop]
            misfit += masses[stop] * (means[stop] - level) * (means[stop] - level)
            rough += edges[stop] if stop > start else 0.0
            stop += 1
        found[_COUNT] += 1.0
        found[_MISFIT] += misfit
        found[_EDGES] += rough
        lengths *= real(stops[stop - 1] - (stops[start - 1] if start > 0 else 0))
        weights *= mass
        if start > 0:
            step = level - levels[start - 1]
            size = log(abs(step))
            found[_SQUARES] += step * step
            found[_LOGS] += size
            found[_SQUARE_LOGS] += size * size
            found[_RISES] += real(step > 0.0)
        start = stop
        if start >= last or max(lengths, weights) > 1e200 or weights < 1e-200:
            found[_LENGTHS] += log(lengths)
            found[_MASSES] += log(weights)
            lengths, weights = 1.0, 1.0


def pattern(runs: Runs, variance: Array, price: Array) -> Pattern:
    """Classify the runs. `variance` is the noise's and `price` a jump's, in the runs' units."""
    xp, pieces = namespace(runs.means), piece_count(runs.means)
    inputs = (runs.means, runs.count, runs.masses, runs.stops, variance, price)
    (found,) = launch(_find_pattern, inputs, [Buffer((pieces, _KINDS))], pieces=pieces)
    return Pattern(
        *columns(total(found[:, :, :_WILDEST])), *xp.max(found[:, :, _WILDEST:], axis=1).T
    )


def run_length(stops: Ints, k: int) -> int:
    return stops[k] - (stops[k - 1] if k > 0 else 0)


def _find_pattern(
    piece: int,
    means: Reals,
    count: int,
    masses: Reals,
    stops: Ints,
    variance: float,
    price: float,
    sums: Reals,
) -> None:
    first, last = span(piece, count)
    found, fleeting = sums[piece], max(stops[count - 1] // (FLEETING * count), 1)
    fill(found, 0, _KINDS, 0.0)
    for k in range(first, last):
        before, after = max(k - 1, 0), min(k + 1, count - 1)
        left = means[k] - means[before]
        right = means[after] - means[k]
        length = run_length(stops, k)
        inner = k > 0 and k < count - 1
        height = min(abs(left), abs(right)) if inner else abs(left + right)
        height *= sqrt(masses[k] / real(length))
        doubt = _SAME * _SAME * variance * (1.0 / masses[before] + 1.0 / masses[after])
        returns = (left + right) * (left + right) < doubt
        found[_ABOVE] = max(found[_ABOVE], means[k] - means[0])
        found[_BELOW] = max(found[_BELOW], means[0] - means[k])
        if inner:
            found[_RETURNS] += real(returns)
            found[_SLIDES] += real(left * right > 0.0 and length <= fleeting)
        if length <= BRIEF and left * right <= 0.0:
            found[_WILDEST] = max(found[_WILDEST], height)
            found[_SPIKES] += real(length == 1 and (returns or not inner))
        if k > 0:
            pair = length + run_length(stops, before)
            gain = 0.5 * left * left / (1.0 / masses[before] + 1.0 / masses[k])
            found[_WEAK_JUMPS] += real(gain < _WEAK * price)
            found[_CROWDED] += real(pair <= 2 * BRIEF)
            if min(length, pair - length) > BRIEF:
                found[_LASTING] = max(found[_LASTING], abs(left) * sqrt(masses[k] / real(length)))
