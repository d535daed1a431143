"""Sums of exp(−β|d|) over all pairs, by one recurrence up the sorted values and one down."""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import Ints, Reals, exp, expm1
from ..support.common import clear_sums, gather


def laplace_sums(
    m: Array, n: Array, m_order: Array, x: Array, x_order: Array, beta: Array
) -> Array:
    """Σⱼ of the loss and influence of mᵢ − xⱼ for `Soft(beta, p=1)`; the third column is zero."""
    size = m.shape[1]
    inputs, scratch = (m, n, m_order, x, x_order, beta), [Buffer((2, size)), Buffer((size, 2))]
    return launch(_laplace_sums, inputs, [Buffer((size, 3))], scratch, work=6 * size)[0]


def _laplace_sums(
    m: Reals,
    n: int,
    m_order: Ints,
    x: Reals,
    x_order: Ints,
    beta: float,
    sums: Reals,
    ordered: Reals,
    totals: Reals,
) -> None:
    if not clear_sums(m, n, sums):
        return
    points, sources = ordered[0], ordered[1]
    gather(m, m_order, n, points)
    gather(x, x_order, n, sources)
    for k in range(n):
        totals[k, 0], totals[k, 1] = 0.0, 0.0
    _sweep(points, sources, n, beta, 1, totals)
    _sweep(points, sources, n, beta, -1, totals)
    for k in range(n):
        i = m_order[k]
        sums[i, 0], sums[i, 1], sums[i, 2] = totals[k, 0] / beta, totals[k, 1], 0.0


def _sweep(
    points: Reals, sources: Reals, n: int, beta: float, direction: int, totals: Reals
) -> None:
    """Add what the sources strictly behind each point contribute.

    `near` is Σ exp(−β|d|) and `far` is Σ (1 − exp(−β|d|)), carried apart so that neither cancels.
    """
    first = 0 if direction > 0 else n - 1
    passed, near, far = 0, 0.0, 0.0
    position = direction * min(direction * points[first], direction * sources[first])
    for step in range(n):
        k = first + direction * step
        while passed < n and direction * (points[k] - sources[first + direction * passed]) > 0.0:
            source = sources[first + direction * passed]
            near, far = _decay(near, far, beta * abs(source - position))
            near, position, passed = near + 1.0, source, passed + 1
        near, far = _decay(near, far, beta * abs(points[k] - position))
        position = points[k]
        totals[k, 0] += far
        totals[k, 1] += direction * near


def _decay(near: float, far: float, distance: float) -> tuple[float, float]:
    if distance == 0.0:
        return near, far
    lost = -near * expm1(-distance)
    return near - lost if distance < 1.0 else near * exp(-distance), far + lost
