"""Choosing the price of a jump: fit at a ladder of prices, and keep the shortest description."""

from .._compiler.scalar import INF, Ints, Reals, log, real, sqrt
from .._routines.jumps.jump_penalty import pool
from .._routines.jumps.runs import join_runs, summarise
from .._routines.support.common import fill
from .evidence import describe

_LOWEST_PRICE = 2.0
_MOST_RUNGS = 600
# A trend is followed with steps until no more than this share of the row's variance is left.
_TREND_LEFT = 0.05
# To mistake a staircase for a trend costs far more than the reverse, so a trend must win by this
# many nats for each jump that it replaces.
_TREND_MARGIN = 2.5
# A fit's record: its segments, its range of prices and its noise. Then the least cost so far, the
# segments of the stepped fit that has it, and the misfit that a trend may leave. As variables
# these would not fit in a CUDA thread's registers.
_COUNT, _LOW, _HIGH, _VARIANCE, _RHO, _COST, _RIVAL, _ALLOWED, _FIELDS = range(9)


def choose_price(
    y: Reals,
    w: Reals,
    n: int,
    stride: int,
    coarse: bool,
    counting: Ints,
    stops: Ints,
    work: Reals,
    marks: Ints,
    candidates: Reals,
) -> tuple[float, float, float, int]:
    """The price, the noise's variance and correlation, and the number of segments at that price.

    Their stops are left in `stops`. Seven rows of `work` and four of `marks` are overwritten.
    """
    means, masses, atoms, atom_masses, atom_stops = work[0], work[1], work[3], work[4], marks[3]
    # Dearer fits choose among the jumps of the cheapest, which makes them many times faster.
    price = _LOWEST_PRICE
    atom_count = join_runs(y, w, counting, n, price, atom_stops, work, marks, candidates)
    summarise(y, w, atom_stops, atom_count, atoms, atom_masses)
    # The `latest` fit is the last that left no trend. It stands in for those that leave one.
    latest, chosen = work[5], work[6]
    fill(chosen, 0, _FIELDS, 1.0)
    chosen[_COST], chosen[_RIVAL] = INF, 0.0
    latest[_ALLOWED] = _TREND_LEFT * (_scatter(atoms, atom_masses, atom_count) + real(n))
    count, settled = 0, False
    for rung in range(_MOST_RUNGS):
        before = count
        count = join_runs(
            atoms, atom_masses, atom_stops, atom_count, price, stops, work, marks, candidates
        )
        if settled:
            break
        if count != before:
            cost, variance, rho, misfit, trend, smooth = describe(
                y, w, stops, count, stride, coarse, means, masses, work[2]
            )
            if rung == 0 or not (trend or smooth) or misfit < latest[_ALLOWED]:
                latest[_COUNT], latest[_LOW], latest[_HIGH] = real(count), price, price
                latest[_VARIANCE], latest[_RHO] = variance, rho
            margin = _TREND_MARGIN * max(chosen[_RIVAL] - real(count), 0.0) if trend else 0.0
            if cost + margin < chosen[_COST]:
                for field in range(_COST):
                    chosen[field] = latest[field]
                chosen[_COST], chosen[_RIVAL] = cost, 0.0 if trend else real(count)
        latest[_HIGH] = price if real(count) == latest[_COUNT] else latest[_HIGH]
        chosen[_HIGH] = price if real(count) == chosen[_COUNT] else chosen[_HIGH]
        price *= sqrt(2.0) if price < 30.0 else 2.0
        if count == 1 or rung == _MOST_RUNGS - 2:
            # A range of prices gives the chosen fit, and its lower part is kindest to short dwells.
            price, settled = 1.5 * max(chosen[_LOW], log(real(n)) * chosen[_VARIANCE]), True
            if chosen[_COUNT] > 1.0:
                price = min(price, sqrt(chosen[_LOW] * chosen[_HIGH]))
    return price, chosen[_VARIANCE], chosen[_RHO], count


def _scatter(means: Reals, masses: Reals, count: int) -> float:
    mass, mean, cost = 0.0, 0.0, 0.0
    for k in range(count):
        mass, mean, cost = pool(masses[k], means[k], 0.0, mass, mean, cost)
    return 2.0 * cost
