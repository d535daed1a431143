"""Between values and a row of equal boxes: moments going in, and polynomials coming out.

Box b starts at `origin` + b/`per_width`, and the place u within it runs from −1 to 1.
"""

from ..._backends.arrays import Array, full_rows
from ..._compiler.launch import launch, on_cuda
from ..._compiler.native import Buffer
from ..._compiler.scalar import Reals, fma, real
from ..support.margins import cut

TERMS = 12
_WORK = 0.2  # of a sample of a linear routine
_LEAST_THREADS = 512


def box_moments(
    sources: Array, weights: Array, n: Array, origin: Array, per_width: Array, boxes: int
) -> Array:
    """For each box, Σ w uᵏ for k below `TERMS` and then Σ |w|, in the dtype of `origin`."""
    size = sources.shape[1]
    # Each piece has boxes of its own, so it should hold several values for each.
    pieces = -(-size // max(16 * boxes, 2**15))
    pieces = max(_LEAST_THREADS, size // (4 * boxes)) if on_cuda(sources) else pieces
    inputs, outputs = (origin, per_width, sources, weights, n), [Buffer((pieces, boxes, TERMS + 1))]
    (moments,) = launch(_box_moments, inputs, outputs, work=_WORK * size, pieces=pieces)
    return moments[:, 0] if pieces == 1 else moments.sum(axis=1)


def _box_moments(
    piece: int, origin: float, per_width: float, x: Reals, w: Reals, n: int, all_moments: Reals
) -> None:
    moments = all_moments[piece]
    for box in range(len(moments)):
        for k in range(TERMS + 1):
            moments[box, k] = 0.0
    length = len(x) // len(all_moments) + 1
    for j in range(piece * length, min((piece + 1) * length, min(n, len(x)))):
        place = (x[j] - origin) * per_width
        if place >= 0.0 and place < real(len(moments)):
            box, weight = int(place), w[min(j, len(w) - 1)]
            u = 2.0 * (place - real(box)) - 1.0
            square = u * u
            a, b, fourth = weight, weight * u, square * square
            c, d = a * square, b * square
            for group in range(TERMS // 4):
                moments[box, 4 * group] += a
                moments[box, 4 * group + 1] += b
                moments[box, 4 * group + 2] += c
                moments[box, 4 * group + 3] += d
                a, b, c, d = a * fourth, b * fourth, c * fourth, d * fourth
            moments[box, TERMS] += abs(weight)


def box_values(points: Array, n: Array, origin: Array, per_width: Array, series: Array) -> Array:
    """The polynomials `series`, of shape (rows, sums, boxes, terms), at each point; else zero."""
    size, count = points.shape[1], series.shape[1]
    pieces, length = cut(points, 0)
    inputs = (points, n, origin, per_width, series, full_rows(points[:1], length))
    outputs, work = [Buffer((count, size))], _WORK * count * size
    return launch(_box_values, inputs, outputs, work=work, pieces=pieces)[0]


def _box_values(
    piece: int,
    x: Reals,
    n: int,
    origin: float,
    per_width: float,
    all_series: Reals,
    length: int,
    values: Reals,
) -> None:
    for which in range(len(all_series)):
        series = all_series[which]
        for i in range(piece * length, min((piece + 1) * length, len(x))):
            place, value = (x[i] - origin) * per_width, 0.0
            if i < n and place >= 0.0 and place < real(len(series)):
                box = int(place)
                u = 2.0 * (place - real(box)) - 1.0
                square, even, odd = u * u, series[box, TERMS - 2], series[box, TERMS - 1]
                for step in range(2, TERMS // 2 + 1):
                    even = fma(even, square, series[box, TERMS - 2 * step])
                    odd = fma(odd, square, series[box, TERMS - 2 * step + 1])
                value = fma(odd, u, even)
            values[which, i] = value
