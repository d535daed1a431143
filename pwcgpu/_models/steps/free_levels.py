"""Penalty selection for the jump penalty: the fit on its path with the shortest description."""

from typing import NamedTuple

import numpy as np

from ..._backends.arrays import for_all_rows, library_of, namespace
from ..._backends.devices import thread_count
from ..._backends.threads import map_shared
from ..._backends.types import Array
from ..._compiler.fusion import fused
from ..._routines.evidence.pieces import or_ones
from ..._routines.evidence.runs import Runs, collect
from ..._routines.evidence.segments import Tally, tally
from ..._routines.jumps.jump_penalty import jump_penalty
from ..._routines.one_way.jump_penalty import one_way_jump_penalty
from ..scoring.description_length import Description, Remainder, best_on_path, describe, persistence

# In units of the white noise's variance. At a lower price, noise alone is cut every few samples.
_LOWEST_PRICE = 2.0
_PER_STAGE = 8  # prices
_PRICES = _LOWEST_PRICE * 2 ** (0.5 * np.arange(60 * _PER_STAGE))
_FEWEST_RUNS = 100  # are kept for dearer fits to choose their jumps from
# Small batches fit several prices in one launch, up to this many runs.
_RUNS_AT_ONCE = 2**19
# A fit this many nats behind the best, and not gaining, ends the path.
_HOPELESS = 10.0


class Samples(NamedTuple):
    """What steps are fitted to."""

    y: Array
    w: Array | None
    n: Array
    unit: Array  # the white noise
    coarse: Array
    min_length: Array | None = None
    direction: int = 0  # 1 for up, −1 for down, 0 for either

    def take(self, rows: Array) -> "Samples":
        """The rows with these rising indices. Taking all of them copies nothing."""
        if len(rows) == len(self.y):
            return self
        return Samples._make([*(a if a is None else a[rows] for a in self[:-1]), self.direction])


class PenaltyPath(NamedTuple):
    """Each row's fits at rising prices. Those above the last that was made have no segments."""

    segments: Array
    cost: Array
    variance: Array  # of a mean, times its samples
    saving: Array  # of correlated noise over white


def fit_steps(samples: Samples, price: Array) -> Array:
    """`price` is in units of the white noise's variance."""
    y, w, n, unit, _, min_length, direction = samples
    return _solve(y, n, w, _in_units(price, unit), min_length, direction)


@fused
def _in_units(price: Array, unit: Array) -> Array:
    return namespace(price).minimum(price * unit * unit, 1e300)


def _solve(
    y: Array, n: Array, w: Array | None, gamma: Array, least: Array | None, direction: int
) -> Array:
    arguments = (y, n, or_ones(w, y), gamma, for_all_rows(y, 1) if least is None else least)
    if direction:
        return one_way_jump_penalty(*arguments, direction=direction)[0]
    return jump_penalty(*arguments)[0]


def with_rows(steps: Array | None, row: Array, own: Array, count: int) -> Array:
    """`steps`, which may be None so far, with some of its `count` rows set."""
    if len(row) == count:
        return own
    steps = namespace(own).zeros((count, own.shape[1])) if steps is None else steps
    steps[row] = own
    return steps


def levels_of_runs(runs: Runs, price: Array, samples: Samples) -> Array:
    """The best fit whose jumps are among those between the runs of `samples`."""
    return _solve(runs.means, runs.count, runs.masses, price, None, samples.direction)


def described(runs: Runs, steps: Tally, samples: Samples) -> tuple[Remainder, Description]:
    """The description length of `steps` that are made of the runs of `samples`."""
    xp, n = namespace(steps.count), 1.0 * samples.n
    rough = (runs.rough + steps.edges) / xp.maximum(n - steps.count, 1.0)
    misfit = runs.misfit + steps.misfit
    least = 0 * n + 1 if samples.min_length is None else samples.min_length
    left = Remainder(n, steps.count, misfit, rough, 1, samples.coarse, least)
    return left, describe(left, steps)


def best_price(samples: Samples) -> Array:
    """A price at which the jump penalty gives the fit with the shortest description.

    A change against the `direction` is no noise and must not raise the price, so that is ignored.
    """
    xp, (prices, table) = namespace(samples.y), _trace_path(samples._replace(direction=0))
    path = PenaltyPath(*table)
    best = best_on_path(path.cost, path.saving, path.segments - 1)
    chosen = PenaltyPath(*table[:, xp.arange(len(best)), best])
    same = path.segments == chosen.segments[:, None]
    high, top = (xp.max(each * prices, axis=1) for each in (same, path.segments > 0))
    return _within_range(chosen, samples.n, prices[xp.argmax(same, axis=1)], high, top)


@fused
def _within_range(chosen: PenaltyPath, n: Array, low: Array, high: Array, top: Array) -> Array:
    """The prices from `low` to `high` give the chosen fit, and may go on above the `top` one tried.

    The lower part of that range is kindest to short dwells.
    """
    xp = namespace(n)
    price = 1.5 * xp.maximum(low, xp.log(1.0 * n) * chosen.variance)
    middle = xp.sqrt(low * xp.where(high == top, 2 * high, high))
    return xp.where(chosen.segments > 1, xp.minimum(price, middle), price)


def _trace_path(samples: Samples) -> tuple[Array, Array]:
    """The prices, and the fields of their `PenaltyPath` along a first axis.

    Dearer fits choose among the jumps of a cheaper one, which makes them many times faster.
    """
    xp, count = namespace(samples.y), len(samples.y)
    cheapest = fit_steps(samples, for_all_rows(samples.y, _LOWEST_PRICE))
    runs = collect(samples.y, cheapest, samples.w, samples.n, samples.unit)
    del cheapest
    prices, row = xp.asarray(_PRICES), xp.arange(count)
    table, edges, dearest = _fit_runs(runs, prices[:_PER_STAGE], samples, row, is_first=True)
    for stop in range(_PER_STAGE, len(prices), _PER_STAGE):
        best = PenaltyPath(*table[:, row, xp.argmin(PenaltyPath(*table).cost, axis=1)[row]])
        before, last = (PenaltyPath(*table[:, row, k]) for k in (-2, -1))
        (on,) = xp.nonzero(_goes_on(best, before, last, samples.n[row], prices[stop - 1 : stop]))
        if len(on) == 0:
            break
        runs, many = runs.take(on), last.segments[on] > _FEWEST_RUNS
        levels = xp.where(many[:, None], dearest[on], runs.means)
        row, runs = row[on], _pool(runs, levels, edges[on] * many)
        more = xp.zeros((len(table), count, _PER_STAGE))
        PenaltyPath(*more).cost[...] = xp.inf
        more[:, row], edges, dearest = _fit_runs(runs, prices[stop:][:_PER_STAGE], samples, row)
        table = xp.concat([table, more], axis=2)
    return prices[: table.shape[2]], table


@fused
def _goes_on(
    best: PenaltyPath, before: PenaltyPath, last: PenaltyPath, n: Array, price: Array
) -> Array:
    # Noise alone gains about log N variances from its best jump.
    noise_remains = price < 2.5 * namespace(n).log(1.0 * n) * best.variance
    hopeful, gains = last.cost < best.cost + _HOPELESS, last.cost < before.cost - _HOPELESS
    return ((noise_remains & hopeful) | gains) & (last.segments > 1)


def _fit_runs(
    runs: Runs, prices: Array, samples: Samples, row: Array, is_first: bool = False
) -> tuple[Array, Array, Array]:
    """The tables of a `PenaltyPath` for these prices; and the last fit's edges and levels."""
    xp, (count, width) = namespace(prices), runs.means.shape
    share = _PER_STAGE if _PER_STAGE * count * width <= _RUNS_AT_ONCE else 1
    if share > 1:
        runs, row = Runs(*(xp.concat([each] * share) for each in runs)), xp.concat([row] * share)
    limits = Samples._make(
        [runs.means, None, *(a if a is None else a[row] for a in samples[2:-1]), 0]
    )

    def fit(first: int) -> tuple[Array, Array, Array | None]:
        if is_first and first + share == 1:
            levels = runs.means  # they were found at this price
        else:
            levels = levels_of_runs(runs, xp.repeat(prices[first : first + share], count), limits)
        steps = tally(runs, levels)
        column = xp.stack([*_on_path(runs, steps, limits)])
        return (
            column,
            steps.edges[-count:],
            levels[-count:] if first + share == _PER_STAGE else None,
        )

    fits: list[tuple[Array, Array, Array | None]] = []
    threads = thread_count() if library_of(prices) == "numpy" else 1
    map_shared(fit, range(0, _PER_STAGE, share), threads, fits.append)
    columns, edges, levels = zip(*fits, strict=True)
    table = xp.concat(columns, axis=1).reshape(-1, _PER_STAGE, count).transpose(0, 2, 1)
    return table, edges[-1], levels[-1]


@fused
def _on_path(runs: Runs, steps: Tally, samples: Samples) -> PenaltyPath:
    _, found = described(runs, steps, samples)
    variance = found.variance * persistence(found.correlation)
    return PenaltyPath(steps.count, found.noise_cost + found.steps_cost, variance, found.saving)


def _pool(runs: Runs, levels: Array, edges: Array) -> Runs:
    """Join the runs that share a level. `edges` are those that then lie within runs."""
    xp = namespace(levels)
    pooled = collect(runs.means, levels, runs.masses, runs.count, xp.ones(len(levels)))
    last = xp.maximum(pooled.stops - 1, 0)
    first = xp.concat([0 * last[:, :1], xp.minimum(last[:, :-1] + 1, levels.shape[1] - 1)], axis=1)
    return pooled._replace(
        stops=xp.take_along_axis(runs.stops, last, axis=1),
        edges=xp.take_along_axis(runs.edges, first, axis=1),
        misfit=runs.misfit + pooled.misfit,
        rough=runs.rough + edges,
    )
