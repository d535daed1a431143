"""Choosing the price of a jump: fit at a ladder of prices, and keep the shortest description."""

from .._backends.scalar import INF, Ints, Reals, log, real, sqrt
from .evidence import describe
from .jump_penalty import pool
from .runs import join_runs, summarise

_LOWEST_PRICE = 2.0
_MOST_RUNGS = 600
# A trend is followed with steps until no more than this share of the row's variance is left.
_TREND_LEFT = 0.05
# To mistake a staircase for a trend costs far more than the reverse, so a trend must win by this
# many nats for each jump that it replaces.
_TREND_MARGIN = 2.5


def choose_price(
    y: Reals,
    w: Reals,
    n: int,
    stride: int,
    counting: Ints,
    stops: Ints,
    work: Reals,
    marks: Ints,
    candidates: Reals,
) -> tuple[float, float, float, int]:
    """The price, the noise's variance and correlation, and the number of segments at that price.

    Their stops are left in `stops`. Five rows of `work` and four of `marks` are overwritten.
    """
    means, masses, atoms, atom_masses, atom_stops = work[0], work[1], work[3], work[4], marks[3]
    # Dearer fits choose among the jumps of the cheapest, which makes them many times faster.
    price = _LOWEST_PRICE
    atom_count = join_runs(y, w, counting, n, price, atom_stops, work, marks, candidates)
    summarise(y, w, atom_stops, atom_count, atoms, atom_masses)
    total = _scatter(atoms, atom_masses, atom_count) + real(n)
    # The `latest` fit is the last that left no trend. It stands in for those that leave one.
    latest, latest_low, latest_high, latest_variance, latest_rho = 0, price, price, 1.0, 0.0
    chosen, low, high, variance, rho = 0, price, price, 1.0, 0.0
    least, winner, count, settled = INF, 0, 0, False
    for rung in range(_MOST_RUNGS):
        before = count
        count = join_runs(
            atoms, atom_masses, atom_stops, atom_count, price, stops, work, marks, candidates
        )
        if settled:
            break
        if count != before:
            cost, own_variance, own_rho, misfit, trend, smooth = describe(
                y, w, stops, count, stride, means, masses
            )
            if rung == 0 or not (trend or smooth) or misfit < _TREND_LEFT * total:
                latest, latest_low, latest_variance, latest_rho = (
                    count, price, own_variance, own_rho
                )  # fmt: skip
                latest_high = price
            if cost + (_TREND_MARGIN * real(max(winner - count, 0)) if trend else 0.0) < least:
                least, winner = cost, 0 if trend else count
                chosen, low, high = latest, latest_low, latest_high
                variance, rho = latest_variance, latest_rho
        latest_high = price if count == latest else latest_high
        high = price if count == chosen else high
        price *= sqrt(2.0) if price < 30.0 else 2.0
        if count == 1 or rung == _MOST_RUNGS - 2:
            # A range of prices gives the chosen fit, and its lower part is kindest to short dwells.
            usual = 1.5 * max(low, log(real(n)) * variance)
            price, settled = usual if chosen == 1 else min(usual, sqrt(low * high)), True
    return price, variance, rho, count


def _scatter(means: Reals, masses: Reals, count: int) -> float:
    mass, mean, cost = 0.0, 0.0, 0.0
    for k in range(count):
        mass, mean, cost = pool(masses[k], means[k], 0.0, mass, mean, cost)
    return 2.0 * cost
