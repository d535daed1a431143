"""Total variation by Johnson's programme, which is linear on any data and allows one-way fits."""

import numpy as np

from ..._backends.arrays import asarray_like
from ..._backends.types import Native
from ..._compiler.scalar import EPS, INF, Flags, Ints, Reals, real
from ..._compiler.scratch import Scratch
from ..._compiler.windows import FAILED, Windows, window
from ..support.chains import Chain
from ..support.common import entry


class _Knots(Scratch):
    """Of the cost's derivative: where each is, and the changes on crossing it rightwards."""

    position: Reals
    slope: Reals
    intercept: Reals


class _Bounds(Scratch):
    """A sample's level is that of the next, clipped to these."""

    floor: Reals
    ceiling: Reals


def label_by_knots(chain: Chain, windows: Windows, earlier: Native = None) -> Native:
    """Label the windows, or only those that an `earlier` routine failed on."""
    size, x = windows.longest, chain.x
    earlier = asarray_like(np.full(len(windows.rows), FAILED), x) if earlier is None else earlier
    direction = asarray_like([chain.direction], x)
    inputs = (x, chain.w, chain.prices, direction, earlier[None])
    return windows.run(_follow_knots, inputs, [_Knots(2 * size), _Bounds(size)], 2, single=True)


def _follow_knots(
    job: int,
    x: Reals,
    w: Reals,
    prices: Reals,
    direction: int,
    earlier: Ints,
    n: int,
    table: Ints,
    labels: Flags,
    final: Ints,
    knots: _Knots,
    bounds: _Bounds,
) -> None:
    """The derivative is piecewise linear, and is clipped at each edge to the price of a jump."""
    first, size, offset, closes = window(job, table, n)
    final[job] = earlier[job]
    if earlier[job] != FAILED:
        return
    origin, left, right = x[first], size, size - 1
    # The derivative's two outer pieces.
    low_slope, low_intercept = 0.0, entry(prices, first) * real(labels[offset])
    high_slope, high_intercept = 0.0, low_intercept
    for i in range(size):
        weight, is_last = entry(w, first + i), i == size - 1
        price, moment = (
            0.0 if is_last else entry(prices, first + i + 1),
            weight * (x[first + i] - origin),
        )
        low_slope, low_intercept = low_slope + weight, low_intercept - moment
        high_slope, high_intercept = high_slope + weight, high_intercept - moment
        bounds.floor[i], bounds.ceiling[i], own = -INF, INF, 0
        if direction <= 0 or is_last:
            while left <= right and low_slope * knots.position[left] + low_intercept < -price:
                low_slope += knots.slope[left]
                low_intercept += knots.intercept[left]
                left += 1
            bounds.floor[i] = (-price - low_intercept) / low_slope
            left, own = left - 1, 1
            knots.position[left], knots.slope[left] = bounds.floor[i], low_slope
            knots.intercept[left], low_slope, low_intercept = low_intercept + price, 0.0, -price
        if direction >= 0 and not is_last:
            while left + own <= right and (
                high_slope * knots.position[right] + high_intercept > price
            ):
                high_slope -= knots.slope[right]
                high_intercept -= knots.intercept[right]
                right -= 1
            bounds.ceiling[i] = (price - high_intercept) / high_slope
            right += 1
            knots.position[right], knots.slope[right] = bounds.ceiling[i], -high_slope
            knots.intercept[right], high_slope, high_intercept = price - high_intercept, 0.0, price
    settled, low, high = 0, -INF, INF
    if closes and size > 0:
        settled, low, high = size, bounds.floor[size - 1], bounds.floor[size - 1]
    for i in range(size - 2, -1, -1):
        level, sign = max(bounds.floor[i], min(bounds.ceiling[i], low)), 0
        if low < high:
            low, high = level, max(bounds.floor[i], min(bounds.ceiling[i], high))
        elif abs(level - low) > min(
            8.0 * EPS * (abs(low) + abs(origin)), entry(prices, first + i + 1)
        ):
            sign, settled = 1 if low > level else -1, max(settled, i + 1)
            low, high = level, level
        labels[offset + i + 1] = sign
    final[job] = settled
