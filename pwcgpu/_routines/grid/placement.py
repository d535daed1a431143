"""Placing levels where the data are, as closely as the loss can tell them apart."""

from ..._backends.arrays import Array, arange, full_rows, namespace
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Flags, Ints, Reals, real
from ..support.common import fill
from ..support.sorting import sorted_values
from .cost import linked_level_costs
from .probes import (
    Probes,
    best_level,
    cost_at,
    noise_cost,
    plausible_reach,
    second_difference,
    set_sizes,
)
from .trellis import Grid, Trellis

# If the best level is not the sample itself, it is found for about this many samples.
_MOST_SEARCHED = 2048
# A gap is filled in full if the samples at its ends are this share of the row. Few segments, and
# only short ones, have their level where there are fewer.
_CROWDED = 1 / 32
_MARGIN_LEVELS = 12
_MOST_CLOSER = 256.0  # in cost, so 16 times the levels
_SUBDIVISIONS = 4
_AHEAD = 8  # samples whose levels are tried at once


def place(
    trellis: Trellis, fineness: Array, most: int, coarsest: Array, margins: bool = False
) -> tuple[Grid, Array]:
    """Up to `most` levels, and the cost of being one level off.

    `fineness` is the number of levels to a standard deviation of the noise, or what stands for that
    in the loss's own measure. More are placed, within reason, to keep that cost below `coarsest`.
    With `margins`, for a loss in nats, the grid goes as far beyond the data as is plausible.
    """
    x, xp = trellis.x, namespace(trellis.x)
    ordered = sorted_values(x, trellis.n)
    spare = full_rows(x[:1], min(_MARGIN_LEVELS, most // 8) if margins else 0)
    _, levels, count, step_cost = launch(
        _place_levels,
        (x, trellis.n, trellis.table, fineness, coarsest, spare),
        [ordered, Buffer(most), Buffer(1, int), Buffer(1)],
        [Probes(_MOST_SEARCHED)],
        vectorise=True,
        replacing=trellis.code,
    )
    levels = xp.sort(levels[:, : int(count.max())], axis=1, stable=False)
    index = arange(levels.shape[1], x)
    levels = xp.take_along_axis(levels, xp.minimum(index, count - 1), axis=1)
    return Grid(levels, count[:, 0]), step_cost[:, 0]


def _place_levels(
    x: Reals,
    n: int,
    table: Reals,
    fineness: float,
    coarsest: float,
    spare: int,
    ordered: Reals,
    levels: Reals,
    count: Ints,
    step_cost: Reals,
    work: Probes,
) -> None:
    set_sizes(ordered[n - 1] - ordered[0], work)
    centred = True
    for k in range(3):
        sample = ordered[(n - 1) * k // 2]
        centred = centred and best_level(sample, table, work) == sample
    step = noise_cost(x, n, table, centred, work) / (2.0 * fineness * fineness)
    step = min(step, max(coarsest, step / _MOST_CLOSER))
    size = min(n, len(work.samples))
    for k in range(0 if centred else size):
        work.samples[k] = ordered[k * (n - 1) // max(size - 1, 1)]
        work.best[k] = best_level(work.samples[k], table, work)
    room, used, most_parts = len(levels) - 2 * spare, len(levels) + 1, 32.0 * fineness
    while used > room:
        if centred:
            used = _walk(ordered, ordered, n, table, step, most_parts, levels, work)
        else:
            used = _walk(work.samples, work.best, size, table, step, most_parts, levels, work)
        step_cost[0] = step
        surplus = max(real(used) / real(room), 1.1)
        most_parts /= surplus
        step = max(step, 1e-300) * surplus * surplus / min(most_parts, 1.0)
    lowest, highest = levels[0], levels[used - 1]
    for end in range(2 if spare > 0 else 0):
        level = lowest if end == 0 else highest
        reach = plausible_reach(ordered[(n - 1) * end], level, real(2 * end - 1), table, work)
        for k in range(spare if reach != 0.0 else 0):
            levels[used] = level + reach * real(k + 1) / real(spare)
            used += 1
    fill(levels, used, len(levels), INF)
    count[0] = used


def _walk(
    samples: Reals,
    best: Reals,
    n: int,
    table: Reals,
    step: float,
    most_parts: float,
    levels: Reals,
    work: Probes,
) -> int:
    """Keep each sample's `best` level if the last sample kept would lose a `step` there.

    Wider gaps are filled, by how the loss of a mixture of the two samples bends there. The result
    is how many levels that takes, whether or not there is room for them.
    """
    levels[0], used, kept, i = best[0], 1, 0, 0
    while i < n - 1:
        own, rise, last = cost_at(samples[kept], best[kept], table, work), 0.0, best[kept]
        while i < n - 1 and not rise > step:
            first = i + 1
            linked_level_costs(
                samples[kept], first, min(first + _AHEAD, n), best, table, work.costs
            )
            while i + 1 < min(first + _AHEAD, n) and not rise > step:
                i += 1
                rise = work.costs[i - first] - own
        crowd = i + 1
        while crowd < n and samples[crowd] == samples[i]:
            crowd += 1
        allowed = step / min(real(crowd - kept) / (_CROWDED * real(n)), 1.0)
        done, stride = 0.0 if best[i] != last and (rise > step or used > 1) else 1.0, 1.0
        while done < 1.0:
            level, stride = last + (best[i] - last) * done, min(stride, 1.0 - done)
            if rise > 2.0 * allowed and stride * most_parts > 1.0:
                share, width = done + 0.5 * stride, (best[i] - last) * stride
                bend = (1.0 - share) * second_difference(samples[kept], level, width, table, work)
                if (
                    not bend + share * second_difference(samples[i], level, width, table, work)
                    <= allowed
                ):
                    stride *= 0.5
                    continue
            done, stride = done + stride, 2.0 * stride
            levels[min(used, len(levels) - 1)] = best[i] + (last - best[i]) * (1.0 - done)
            used += 1
        kept = i
    return used


def subdivide(grid: Grid, marks: Array, most: int) -> Grid:
    """Divide the cells on both sides of each marked level, as far as `most` allows."""
    room = min(most, _SUBDIVISIONS * grid.levels.shape[1])
    # As one piece it stays on a GPU however few the rows, which so little work can afford.
    levels, count = launch(_subdivide, (*grid, marks), [Buffer(room), Buffer(1, int)], pieces=1)
    return Grid(levels[:, : int(count.max())], count[:, 0])


def _subdivide(piece: int, old: Reals, size: int, marks: Flags, levels: Reals, count: Ints) -> None:
    cells = 0
    for k in range(1, size):
        cells += int(marks[k - 1] + marks[k] > 0)
    parts, used = min(_SUBDIVISIONS, 1 + (len(levels) - size) // max(cells, 1)), 1
    levels[0] = old[0]
    for k in range(1, size):
        own = parts if marks[k - 1] + marks[k] > 0 else 1
        for part in range(own):
            levels[used + part] = old[k] + (old[k - 1] - old[k]) * real(own - 1 - part) / real(own)
        used += own
    fill(levels, used, len(levels), old[size - 1])
    count[0] = used
