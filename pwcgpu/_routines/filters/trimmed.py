"""Means of part of each window, chosen by rank or by distance from a centre.

A window has 2·half_width + 1 samples, and the row is mirrored at its ends. Each mean is summed
afresh, so it owes nothing to where its piece began.
"""

from ..._backends.arrays import Array, namespace
from ..._compiler.launch import launch
from ..._compiler.native import Buffer, run_native
from ..._compiler.scalar import Reals, accumulate, real
from ..support.margins import cut, own_part, read_mirrored
from .median import exchange, open_window

_PLACES_PER_SAMPLE = 16  # of a window take as long as a sample of a linear routine


def mean_of_ranks(x: Array, n: Array, half_width: Array, first: Array, last: Array) -> Array:
    """The mean of each sorted window from place `first` up to and including `last`."""

    def run(x: Array, *settings: Array) -> tuple[Array, ...]:
        pieces, length, extended, work = _layout(x, settings[1])
        inputs, outputs = (x, *settings, length), [Buffer(x.shape[1])]
        return launch(_mean_of_ranks, inputs, outputs, [extended] * 2, work=work, pieces=pieces)

    return run_native(run, (x, n, half_width, first, last), [Buffer(x.shape[1])])[0]


def mean_within(x: Array, n: Array, half_width: Array, centres: Array, radius: Array) -> Array:
    """The mean of each window's samples within `radius` of its centre, which is one of them."""

    def run(x: Array, *settings: Array) -> tuple[Array, ...]:
        pieces, length, extended, work = _layout(x, settings[1])
        inputs, outputs = (x, *settings, length), [Buffer(x.shape[1])]
        return launch(_mean_within, inputs, outputs, [extended], work=work, pieces=pieces)

    return run_native(run, (x, n, half_width, centres, radius), [Buffer(x.shape[1])])[0]


def _layout(x: Array, half_width: Array) -> tuple[int, Array, Buffer, float]:
    reach = int(half_width.max())
    pieces, length = cut(x, reach)
    work = x.shape[1] * (1 + 2 * reach / _PLACES_PER_SAMPLE)
    return pieces, namespace(x).full(1, length), Buffer(length + 2 * reach + 1), work


def _mean_of_ranks(
    piece: int,
    x: Reals,
    n: int,
    half_width: int,
    first: int,
    last: int,
    length: int,
    m: Reals,
    extended: Reals,
    window: Reals,
) -> None:
    start, count = own_part(piece, length, m, n)
    width = 2 * half_width + 1
    read_mirrored(x, n, start - half_width, 1, count + width, extended)
    open_window(window, width, extended[0])
    for i in range(count + 2 * half_width if count > 0 else 0):
        exchange(window, width, extended[max(i - width, 0)], extended[i])
        if i >= 2 * half_width:
            centre, total = window[(first + last) // 2], 0.0
            for k in range(last + 1 - first):
                total = accumulate(total, window[first + k] - centre)
            m[start + i - 2 * half_width] = centre + total / real(last + 1 - first)


def _mean_within(
    piece: int,
    x: Reals,
    n: int,
    half_width: int,
    centres: Reals,
    radius: float,
    length: int,
    m: Reals,
    extended: Reals,
) -> None:
    start, count = own_part(piece, length, m, n)
    read_mirrored(x, n, start - half_width, 1, count + 2 * half_width, extended)
    for i in range(count):
        centre, total, near = centres[start + i], 0.0, 0.0
        for k in range(2 * half_width + 1):
            d = extended[i + k] - centre
            total = accumulate(total, d if abs(d) <= radius else 0.0)
            near = accumulate(near, 1.0 if abs(d) <= radius else 0.0)
        m[start + i] = centre + total / near
