"""The levels of least-squares fits, once their jumps are known."""

from ..._compiler.scalar import Flags, Reals, accumulate, real
from .chains import first_segment, next_jump
from .common import entry, fill


def write_means(
    piece: int,
    x: Reals,
    n: int,
    w: Reals,
    prices: Reals,
    shrinks: int,
    labels: Flags,
    m: Reals,
    energies: Reals,
) -> None:
    """Give each segment its mean. If a jump's price `shrinks` it, that pulls on both its sides."""
    start, end = first_segment(piece, labels, n)
    energy = 0.0
    while start < end:
        stop = next_jump(labels, start + 1, n)
        anchor, after = x[start], min(stop, len(x) - 1)
        left = entry(prices, start) * real(labels[start])
        right = entry(prices, after) * real(labels[after]) if stop < len(x) else 0.0
        total, mass = right - left if shrinks else 0.0, 0.0
        if len(w) > 1:
            for i in range(start, stop):
                total, mass = accumulate(total, w[i] * (x[i] - anchor)), accumulate(mass, w[i])
        else:
            for i in range(start, stop):
                mass = accumulate(mass, x[i] - anchor)
            total, mass = total + w[0] * mass, w[0] * real(stop - start)
        level, misfit = anchor + total / mass, 0.0
        if len(w) > 1:
            for i in range(start, stop):
                m[i], misfit = level, accumulate(misfit, w[i] * (x[i] - level) * (x[i] - level))
        else:
            for i in range(start, stop):
                m[i], misfit = level, accumulate(misfit, (x[i] - level) * (x[i] - level))
            misfit *= w[0]
        # Each side pays for its own part of a jump, as measured from the sample after it.
        paid = left * (level - anchor) + right * (x[after] - level) if shrinks else left
        energy += 0.5 * misfit + paid
        fill(m, stop, len(m) if stop == n else stop, level)
        start = stop
    energies[piece] = energy
