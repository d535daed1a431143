"""Run-length encoding of a fit: its runs of equal values, and statistics of the samples in each.

A run belongs to the piece in which it starts.
"""

from typing import NamedTuple

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._compiler.cuda import WARP
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import Ints, Reals, accumulate, parallel_range, real, sqrt, trough
from ..support.common import fill
from ..support.noise import IGNORED
from .pieces import PIECE, columns, or_ones, or_zeros, piece_count, span, total, weight

_MISFIT, _ROUGH, _PULL, _LEVER, _SLOPED, _SLOPES, _ALONG, _STAIRS, _COLUMNS = range(9)


class Runs(NamedTuple):
    """Runs of samples, in units of their noise. Sums of squares are weighted."""

    count: Array  # type: ignore[assignment]
    means: Array  # this and the next three have an entry for each run
    masses: Array
    stops: Array
    edges: Array  # the squared difference between its first sample and the one before
    misfit: Array  # Σ w · (sample − its run's mean)²
    rough: Array  # the squared differences between neighbours within runs
    pull: (
        Array  # Σ w · (t − its run's mean t) · residual; over `lever`, the slope common to all runs
    )
    lever: Array  # Σ w · (t − its run's mean t)²
    sloped: Array  # the squares explained by a separate slope in each run
    slopes: Array  # the number of runs that were given a slope
    along: Array  # Σ of the standardised slopes of stairs, positive the way that those go
    stairs: Array  # the number of runs with a slope that lie between their neighbours

    def take(self, rows: Array) -> "Runs":
        return self if len(rows) == len(self.count) else Runs(*(each[rows] for each in self))


def collect(y: Array, m: Array, w: Array | None, n: Array, unit: Array) -> Runs:
    """The runs of the fit `m` to the samples `y`."""
    xp, pieces, starts = namespace(y), piece_count(y), _starts_by_piece(m, n)
    ends = xp.cumulative_sum(starts, axis=1) if pieces > 1 else starts
    most, work = int(xp.max(ends)), m.shape[1] / 4
    inputs = (y, m, or_ones(w, y), n, unit, ends)
    outputs = [*(Buffer(most, kind) for kind in (float, float, int, float))]
    outputs.append(Buffer((pieces, _COLUMNS)))
    *lists, sums = launch(_collect_runs, inputs, outputs, pieces=pieces, work=work, group=WARP)
    return Runs._make((ends[:, -1], *lists, *columns(total(sums))))


def count_runs(m: Array, n: Array) -> Array:
    return namespace(m).sum(_starts_by_piece(m, n), axis=1)


def _starts_by_piece(m: Array, n: Array) -> Array:
    pieces, work = piece_count(m), m.shape[1] / 20
    return launch(_count_runs, (m, n), [Buffer(pieces, int)], pieces=pieces, work=work)[0]


def _count_runs(piece: int, m: Reals, n: int, starts: Ints) -> None:
    first, last = span(piece, n)
    count = int(piece == 0)
    for i in range(max(first, 1), last):
        count += int(m[i] != m[i - 1])
    starts[piece] = count


def first_start(m: Reals, start: int, last: int) -> int:
    """The first index from `start` on at which a run begins, or else `last`."""
    while start > 0 and start < last and m[start] == m[start - 1]:
        start += 1
    return start


def _run_end(m: Reals, start: int, n: int) -> int:
    """The end of the run at `start`, by a parallel search over ranges that double in length."""
    level, stop, reach = m[start], n, WARP
    while start < stop:
        for i in parallel_range(start, min(start + reach, n)):
            stop = trough(stop, n if m[i] == level else i)
        start, reach = start + reach, min(2 * reach, PIECE)
    return stop


def _collect_runs(
    piece: int,
    y: Reals,
    m: Reals,
    w: Reals,
    n: int,
    unit: float,
    ends: Ints,
    means: Reals,
    masses: Reals,
    stops: Ints,
    edges: Reals,
    sums: Reals,
) -> None:
    first, last = span(piece, n)
    i, k = first_start(m, first, last), ends[piece - 1] if piece > 0 else 0
    scale, found = 1.0 / unit, sums[piece]
    fill(found, 0, _COLUMNS, 0.0)
    while i < last:
        level, start = m[i], i
        edge = (y[i] - y[max(i - 1, 0)]) * scale
        edges[k] = min(weight(w, i), weight(w, max(i - 1, 0))) * edge * edge
        i = _run_end(m, start, n)
        mass, squares, rough, lever, pull = _run_sums(y, w, start, i, level, scale)
        means[k], masses[k], stops[k] = level * scale, mass, i
        found[_MISFIT] += squares
        found[_ROUGH] += rough
        if i - start > 3 and lever > 0.0:
            found[_PULL] += pull
            found[_LEVER] += lever
            found[_SLOPED] += pull * pull / lever
            found[_SLOPES] += 1.0
        if i - start > 1 and lever > 0.0:
            left, right = level - m[max(start - 1, 0)], m[min(i, n - 1)] - level
            way = real(max(left, right) > 0.0) - real(min(left, right) < 0.0)
            found[_ALONG] += way * pull / sqrt(lever)
            found[_STAIRS] += way * way
        k += 1
    if first < n and last == n:  # unused masses are 1, so that they are safe divisors
        for unused in parallel_range(k, len(means)):
            means[unused], masses[unused], stops[unused], edges[unused] = 0.0, 1.0, 0, 0.0


def _run_sums(
    y: Reals, w: Reals, start: int, stop: int, level: float, scale: float
) -> tuple[float, float, float, float, float]:
    """A run's mass, misfit and squared differences; then Σ w(t − t̄)² and Σ w(t − t̄)·residual."""
    first, residual = weight(w, start), (y[start] - level) * scale
    mass, offset, squares = first, first * residual, first * residual * residual
    rough, t1, t2, pull = 0.0, 0.0, 0.0, 0.0
    for i in parallel_range(start + 1, stop):
        own, before = w[i] if len(w) > 1 else first, w[i - 1] if len(w) > 1 else first
        residual, change = (y[i] - level) * scale, (y[i] - y[i - 1]) * scale
        time = real(i - start)
        moment = own * time
        mass, offset = accumulate(mass, own), accumulate(offset, own * residual)
        squares = accumulate(squares, own * residual * residual)
        rough = accumulate(rough, min(own, before) * change * change)
        t1, t2 = accumulate(t1, moment), accumulate(t2, moment * time)
        pull = accumulate(pull, moment * residual)
    return mass, squares, rough, t2 - t1 * t1 / mass, pull - t1 * offset / mass


def segment_means(
    x: Array, m: Array, w: Array | None, n: Array, baseline: Array | None = None
) -> Array:
    """Each run of `m` at the weighted mean of its `x - baseline`, leaving out samples set aside."""
    inputs, size = (x, or_zeros(baseline, x), m, or_ones(w, x), n), x.shape[1]
    return launch(_segment_means, inputs, [Buffer(size)], pieces=piece_count(x), work=size / 4)[0]


def _segment_means(
    piece: int, x: Reals, baseline: Reals, m: Reals, w: Reals, n: int, means: Reals
) -> None:
    first, last = span(piece, n)
    start = first_start(m, first, last)
    while start < last:
        stop, anchor, mass, offset = start, 1.0 * m[start], 0.0, 0.0
        while stop < n and m[stop] == m[start]:
            own, y = weight(w, stop), x[stop] - weight(baseline, stop)
            if own > IGNORED:
                anchor = y if mass == 0.0 else anchor
                mass, offset = mass + own, offset + own * (y - anchor)
            stop += 1
        level = anchor + offset / (mass + real(mass == 0.0))
        fill(means, start, len(means) if stop == n else stop, level)
        start = stop
