"""Quantisation, saturation and dropouts, as repeated values show them; and the rows' scale."""

from typing import NamedTuple

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._routines.evidence.local import running_median
from ..._routines.evidence.pieces import total
from ..._routines.run_length.system import Samples
from ..._routines.support.noise import differences

FINEST = 1e-6
"""The least noise, where the levels span −1 to 1. Its variance then keeps four digits."""
_FARTHEST = 1e12
_LAG = 4  # samples: half the width of the running median that stands for the levels
_ATOM = 3  # so many equal samples are no chance, unless all were rounded
_VOID = 3.0  # noises between a fault's value and the nearest reading
_SPREAD = 1.048  # white noise over the median size of its differences


class Rows(NamedTuple):
    """Samples in units in which the levels span −1 to 1, and a number for each row."""

    samples: Samples
    centre: Array
    span: Array  # the unit
    rough: Array  # about the white noise
    step: Array  # about the size of a jump
    rate: Array  # and its chance
    lag: Array  # and the time constant that it would have
    floor: Array  # the least white noise
    ceiling: Array  # the highest odds of a jump
    censored: Array  # how many samples are lost or at a rail, and so have no density
    # Each is 1 or −1, so that no model depends on the sign of the samples.
    onward: Array  # the way that the row goes in all
    heavy: Array  # the side of the longer tail
    loud: Array  # the end of the range with more noise

    def take(self, rows: Array) -> "Rows":
        return Rows(self.samples.take(rows), *(each[rows] for each in self[1:]))


def read(
    x: Array, n: Array, weights: Array | None, time: Array | None, hum: Array | None = None
) -> Rows:
    """Rails and dropouts show in `x` itself. The levels are those of `x` less the `hum`."""
    xp, index = namespace(x), namespace(x).arange(x.shape[1])
    inside, last = index < n[:, None], (n - 1)[:, None]
    x = xp.take_along_axis(x, xp.minimum(index, last), axis=1)
    quantum, sides, lost = find_faults(x, n, inside)
    kept, y = inside & ~lost, x if hum is None else x - hum
    y = bridged(y, kept)

    levels = running_median(y, n, 2 * _LAG + 1)
    low, high, moves = levels.min(axis=1), levels.max(axis=1), abs(xp.diff(y, axis=1))
    rough = xp.maximum(_SPREAD * lower_median(moves, moves > 0) * (quantum == 0), 0.5 * quantum)
    rough = xp.maximum(rough, differences(y, n).noise * (quantum > 0))
    centre, span = 0.5 * low + 0.5 * high, xp.maximum(0.5 * high - 0.5 * low, rough)
    span = xp.where(span > 0, span, 1.0)
    y, levels = ((each - centre[:, None]) / span[:, None] for each in (y, levels))
    y, rough = xp.clip(y, -_FARTHEST, _FARTHEST), xp.maximum(rough / span, FINEST)

    changes = levels[:, _LAG:] - levels[:, :-_LAG]
    clear = inside[:, _LAG:] & (abs(changes) > 3 * rough[:, None])
    count = clear.sum(axis=1) + _LAG
    step = xp.sqrt((total(clear * changes**2) + _LAG * (4 * rough) ** 2) / count)
    rate = xp.minimum(count / (_LAG * n), 0.03)
    lag = _lag(xp.where(inside[:, 1:], xp.diff(y, axis=1), 0.0))
    left = inside * xp.clip((y - levels) / rough[:, None], -10, 10)
    heights = inside * (levels - (total(levels * inside) / n)[:, None])
    ways = (heights * (2 * index - last), left * abs(left), heights * abs(left))
    if bool(lost.any()):
        weights = ~lost * (1.0 if weights is None else weights)
    gaps = None
    if time is not None:  # even times must not differ by their rounding, which would cost powers
        gaps = 1.0 * xp.diff(time, axis=1, prepend=time[:, :1] - 1)
        gaps = xp.where(inside & (abs(gaps - 1) > 1e-3), gaps, 1.0)
    y = y - sides * (0.5 * quantum / span)[:, None]
    samples = Samples(y, n, weights, sides if bool(sides.any()) else None, gaps)
    # Rounding errors reach half a step, and in slow noise they do not average out.
    floor = xp.maximum(0.5 * quantum / span, FINEST)
    censored = xp.sum(inside & (lost | (sides != 0)), axis=1)
    signs = (xp.where(total(each) < 0, -1.0, 1.0) for each in ways)
    return Rows(
        samples, centre, span, rough, step, rate, lag, floor, 1 + 0 * floor, censored, *signs
    )


def bridged(x: Array, kept: Array) -> Array:
    """A sample that is not kept takes the value before it."""
    xp, index = namespace(x), namespace(x).arange(x.shape[1])
    before = xp.maximum(xp.cumulative_sum(kept, axis=1) - 1, 0)
    order = xp.argsort(xp.where(kept, index, index + x.shape[1]), axis=1)
    return xp.take_along_axis(x, xp.take_along_axis(order, before, axis=1), axis=1)


def _lag(moves: Array) -> Array:
    """From two samples apart on, the covariance of the differences is that of the response."""
    xp = namespace(moves)
    echoes = [total(moves[:, k:] * moves[:, :-k]) for k in range(2, _LAG + 4)]
    kept = sum(echoes[2:]) / xp.maximum(sum(echoes[:-2]), 1e-300)
    return -2 / xp.log(xp.clip(kept, 0.1, 0.95))


def lower_median(values: Array, counted: Array) -> Array:
    """The lower median of those that are counted, or 0."""
    xp = namespace(values)
    ordered, count = xp.sort(xp.where(counted, values, xp.inf), axis=1), counted.sum(axis=1)
    middle = xp.take_along_axis(ordered, xp.maximum(count - 1, 0)[:, None] // 2, axis=1)
    return xp.where(count > 0, middle[:, 0], 0.0)


def find_faults(x: Array, n: Array, inside: Array) -> tuple[Array, Array, Array]:
    """The rounding step, or 0; the side of each sample at a rail; and the samples that are lost.

    A rail is an extreme value that is commoner than the next. If it lies beyond a void and comes
    at random times, it marks dropouts. Other repeats are a sensor that is stuck.
    """
    xp, repeats = namespace(x), namespace(x).zeros(x.shape, dtype=bool)
    repeats[:, 1:] = (x[:, 1:] == x[:, :-1]) & inside[:, 1:]
    ends = [x == extreme(x, axis=1, keepdims=True) for extreme in (xp.min, xp.max)]
    ordered = xp.sort(x, axis=1)
    spaces = xp.diff(ordered, axis=1)
    # Rounded samples come back to the values that they have had.
    visits = xp.sum(inside & ~repeats & ~ends[0] & ~ends[1], axis=1)
    distinct = xp.sum(spaces > 0, axis=1) - 1
    quantum = lower_median(spaces, spaces > 0) * (4 * distinct <= 3 * visits)

    moves = abs(xp.diff(x, axis=1))
    between = ~(ends[0] | ends[1])
    noise = _SPREAD * lower_median(moves, inside[:, 1:] & between[:, 1:] & between[:, :-1])
    sides, lost = xp.zeros(x.shape), xp.zeros(x.shape, dtype=bool)
    for side, end in zip((-1.0, 1.0), ends, strict=True):
        outward = side * x
        following = xp.max(xp.where(end, -xp.inf, outward), axis=1, keepdims=True)
        count = xp.sum(end & inside, axis=1)
        is_atom = (count >= _ATOM) & (count > xp.sum(inside & (outward == following), axis=1))
        is_far = outward.max(axis=1) - following[:, 0] > _VOID * xp.maximum(noise, quantum)
        pairs = count * count / n  # by chance
        is_brief = (xp.sum(end & repeats, axis=1) <= pairs + 3 * pairs**0.5) & (2 * count < n)
        drops = (count >= _ATOM) & is_far & is_brief
        lost |= end & drops[:, None]
        sides += side * (end & (is_atom & ~drops)[:, None])
    for _ in range(_ATOM - 1):
        repeats[:, 1:] &= repeats[:, :-1].copy()
    is_fine = (quantum <= 0.1 * noise)[:, None]
    return quantum, sides, lost | (repeats & is_fine & (sides == 0))
