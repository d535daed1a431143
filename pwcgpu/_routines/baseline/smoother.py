"""The most probable slow curve through cells whose level may also jump, by Kalman's recursions.

A sample of weight 1 has unit variance. The curve of order 1 is a straight line plus a random walk
whose steps have the variance 1/scale². In that of order 2 the slope walks, with 1/scale⁴. Either
follows the data over about `scale` samples. The curve of order 0 is flat.

The forward pass carries the mean and covariance of (height, slope), and the backward pass what the
later cells say about them. Together they give what a jump at each boundary gains when the whole
curve is free to adapt, so jumps that the curve can replace are dropped, and missing ones added.
"""

from typing import NamedTuple

from ..._backends.arrays import Array, namespace
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Ints, Reals, log, progress
from ..._compiler.scratch import Scratch
from .cells import Cells

_MOST_PASSES = 30  # each halves the weak jumps, or adds one to every segment that lacks any


class Smoothed(NamedTuple):
    """The first two have a column for each curve tried, and are in nats."""

    score: Array  # minus the log marginal likelihood, and the price of the jumps
    cost: Array  # the curve's roughness and Occam factor: what its score holds beyond its misfit
    curve: Array  # at each cell, if there is only one; it ends at 0
    level: Array  # the rest of the fit, which changes only at jumps


class _Work(Scratch):
    mean: Reals
    height: Reals  # predicted from the cells before, as are the next four
    slope: Reals
    height_variance: Reals
    covariance: Reals
    slope_variance: Reals
    gain: Reals
    jump: Ints


def smooth(cells: Cells, scale: Array, order: Array, price: Array) -> Smoothed:
    """Fit a curve for each column of `scale` and `order`. With an infinite `price`, jumps stay."""
    xp, size, tried = namespace(scale), cells.mean.shape[1], scale.shape[1]
    kept = Buffer(size if tried == 1 else 1)
    inputs = [cells.mean, cells.used, cells.time, cells.mass, cells.jump, scale]
    inputs += [order.astype(xp.int64), price]
    outputs = [Buffer(tried), Buffer(tried), kept, kept]
    work = 20 * size * tried
    return Smoothed(*launch(_smooth, inputs, outputs, [_Work(size)], pieces=tried, work=work))


def _smooth(
    trial: int,
    mean: Reals,
    count: int,
    time: Reals,
    mass: Reals,
    jump: Ints,
    scales: Reals,
    orders: Ints,
    price: float,
    scores: Reals,
    costs: Reals,
    curve: Reals,
    level: Reals,
    work: _Work,
) -> None:
    steepest = _prepare(mean, count, time, jump, work)
    rate = 1.0 / (scales[trial] * scales[trial])
    walk, bend = rate if orders[trial] == 1 else 0.0, rate * rate if orders[trial] == 2 else 0.0
    start = steepest * steepest + bend * (time[count - 1] - time[0]) if orders[trial] > 0 else 0.0
    changes, passes, total, misfit = 1, 0, 0.0, 0.0
    while changes > 0:
        progress(passes, _MOST_PASSES)
        total = _filter(count, time, mass, walk, bend, start, work)
        misfit = _look_back(count, time, mass, walk, bend, len(scores) == 1, curve, level, work)
        passes += 1
        changes = _move_jumps(count, price, work) if price < INF and passes < _MOST_PASSES else 0
    costs[trial] = total - misfit
    for cell in range(1, count):
        total += price if work.jump[cell] > 0 and price < INF else 0.0
    scores[trial] = total
    for cell in range(count if len(scores) == 1 else 0, len(curve)):
        curve[cell], level[cell] = 0.0, 0.0


def _prepare(mean: Reals, count: int, time: Reals, jump: Ints, work: _Work) -> float:
    """Copy the cells, with a neighbour's mean for those with none; returns a slope to expect."""
    known = 0.0
    for cell in range(count - 1, -1, -1):
        known = mean[cell] if mean[cell] == mean[cell] else known
    low, high, climb, run = known, known, 0.0, 0.0
    for cell in range(count):
        known = mean[cell] if mean[cell] == mean[cell] else known
        work.mean[cell], work.jump[cell] = known, jump[cell] if cell > 0 else 1
        low, high = min(low, known), max(high, known)
        if work.jump[cell] == 0:
            climb += abs(known - work.mean[cell - 1])
            run += time[cell] - time[cell - 1]
    overall = (high - low) / max(time[count - 1] - time[0], 1.0)
    return min(overall, climb / run) if run > 0.0 else overall


def _filter(
    count: int, time: Reals, mass: Reals, walk: float, bend: float, start: float, work: _Work
) -> float:
    """Minus the log marginal likelihood, less the Occam factor that flat levels would have too."""
    height, slope, hh, hs, ss = 0.0, 0.0, 0.0, 0.0, start
    squares, occam, widening, gathered = 0.0, 0.0, 1.0, 0.0
    for cell in range(count):
        dt, noise = time[cell] - time[max(cell - 1, 0)], 1.0 / mass[cell]
        height += dt * slope
        hh += dt * (2.0 * hs + dt * ss + walk + bend * dt * dt / 3.0)
        hs += dt * (ss + 0.5 * bend * dt)
        ss += dt * bend
        work.height[cell], work.slope[cell], work.height_variance[cell] = height, slope, hh
        work.covariance[cell], work.slope_variance[cell] = hs, ss
        if work.jump[cell] > 0:
            height, hh, hs, gathered = work.mean[cell], noise, 0.0, mass[cell]
            continue
        error, precision = work.mean[cell] - height, 1.0 / (hh + noise)
        squares += error * error * precision
        widening *= (hh + noise) / (1.0 / gathered + noise)
        if widening > 1e100:  # a logarithm for every cell would be slow
            occam, widening = occam + log(widening), 1.0
        gathered += mass[cell]
        height, slope = height + hh * precision * error, slope + hs * precision * error
        ss = max(ss - hs * hs * precision, 0.0)
        hh, hs = hh * precision * noise, hs * precision * noise
    return 0.5 * (squares + occam + log(widening))


def _blur(
    hh: float, hs: float, ss: float, h: float, s: float, vhh: float, vhs: float, vss: float
) -> tuple[float, float, float, float, float]:
    """Information S = (hh, hs, ss), z = (h, s) after noise of covariance V: (I + SV)⁻¹(S, z)."""
    a, b = 1.0 + hh * vhh + hs * vhs, hh * vhs + hs * vss
    c, d = hs * vhh + ss * vhs, 1.0 + hs * vhs + ss * vss
    inverse = 1.0 / max(a * d - b * c, 1.0)
    a, b, c, d = a * inverse, b * inverse, c * inverse, d * inverse
    return d * hh - b * hs, d * hs - b * ss, a * ss - c * hs, d * h - b * s, a * s - c * h


def _look_back(
    count: int,
    time: Reals,
    mass: Reals,
    walk: float,
    bend: float,
    keep: bool,
    curve: Reals,
    level: Reals,
    work: _Work,
) -> float:
    """Each boundary's gain, and the fit if it is to `keep`; returns the fit's misfit."""
    hh, hs, ss, h, s = 0.0, 0.0, 0.0, 0.0, 0.0  # about the height over this cell's mean
    misfit, current = 0.0, 0.0
    for cell in range(count - 1, -1, -1):
        hh += mass[cell]
        height, slope = work.height[cell] - work.mean[cell], work.slope[cell]
        vhh, vhs = work.height_variance[cell], work.covariance[cell]
        nhh, nhs, _, pull, turn = _blur(
            hh, hs, ss, h - hh * height - hs * slope, s - hs * height - ss * slope,
            vhh, vhs, work.slope_variance[cell],
        )  # fmt: skip
        step = pull / max(nhh, 1e-300)
        work.gain[cell] = 0.5 * pull * step
        step = step if work.jump[cell] > 0 else 0.0
        height += step + vhh * (pull - nhh * step) + vhs * (turn - nhs * step)
        misfit += 0.5 * mass[cell] * height * height
        current = work.mean[cell] + height if cell == count - 1 else current
        if keep:
            curve[cell], level[cell] = work.mean[cell] + height - current, current
        current -= step
        if work.jump[cell] > 0:
            hh, hs, ss, h, s = 0.0, 0.0, max(ss - hs * hs / hh, 0.0), 0.0, s - hs * h / hh
        before = max(cell - 1, 0)
        dt, shift = time[cell] - time[before], work.mean[cell] - work.mean[before]
        hh, hs, ss, h, s = _blur(
            hh, hs, ss, h + hh * shift, s + hs * shift,
            dt * (walk + bend * dt * dt / 3.0), 0.5 * bend * dt * dt, bend * dt,
        )  # fmt: skip
        hs, ss, s = hs + dt * hh, ss + dt * (2.0 * hs + dt * hh), s + dt * h
    return misfit


def _move_jumps(count: int, price: float, work: _Work) -> int:
    """Drop every other jump that is not worth its price; or else add each segment's best."""
    changes, spared, last = 0, 0, 0
    for cell in range(1, count + 1):
        if cell == count or work.jump[cell] > 0:
            # Of two neighbours that are weak because each can stand in for the other, one stays.
            rival = work.gain[min(cell, count - 1)] if cell < count else INF
            if last > 0 and work.gain[last] < price and (work.gain[last] <= rival or spared > 0):
                work.jump[last], changes, spared, last = 0, changes + 1, 0, 0
            else:
                spared, last = int(last > 0 and work.gain[last] < price), cell
    best = 0
    for cell in range(1, count + 1 if changes == 0 else 0):
        if cell == count or work.jump[cell] > 0:
            if best > 0:
                work.jump[best], changes, best = 1, changes + 1, 0
        elif work.gain[cell] > (work.gain[best] if best > 0 else price):
            best = cell
    return changes
