"""Sums of exp(−β|d|) over all pairs, by one recurrence up the sorted values and one down."""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import Ints, Reals, exp, expm1
from ..._compiler.scratch import Scratch
from ..support.common import clear_sums, gather


class _Sorted(Scratch):
    points: Reals
    sources: Reals
    loss: Reals
    influence: Reals


def laplace_sums(
    m: Array, n: Array, m_order: Array, x: Array, x_order: Array, beta: Array
) -> Array:
    """Σⱼ of the loss and influence of mᵢ − xⱼ for `Soft(beta, p=1)`; the third column is zero."""
    size = m.shape[1]
    inputs, scratch = (m, n, m_order, x, x_order, beta), [_Sorted(size)]
    return launch(_laplace_sums, inputs, [Buffer((size, 3))], scratch, work=6 * size)[0]


def _laplace_sums(
    m: Reals,
    n: int,
    m_order: Ints,
    x: Reals,
    x_order: Ints,
    beta: float,
    sums: Reals,
    work: _Sorted,
) -> None:
    if not clear_sums(m, n, sums):
        return
    gather(m, m_order, n, work.points)
    gather(x, x_order, n, work.sources)
    for k in range(n):
        work.loss[k], work.influence[k] = 0.0, 0.0
    _sweep(n, beta, 1, work)
    _sweep(n, beta, -1, work)
    for k in range(n):
        i = m_order[k]
        sums[i, 0], sums[i, 1], sums[i, 2] = work.loss[k] / beta, work.influence[k], 0.0


def _sweep(n: int, beta: float, direction: int, work: _Sorted) -> None:
    """Add what the sources strictly behind each point contribute.

    `near` is Σ exp(−β|d|) and `far` is Σ (1 − exp(−β|d|)), carried apart so that neither cancels.
    """
    points, sources = work.points, work.sources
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
        work.loss[k] += far
        work.influence[k] += direction * near


def _decay(near: float, far: float, distance: float) -> tuple[float, float]:
    if distance == 0.0:
        return near, far
    lost = -near * expm1(-distance)
    return near - lost if distance < 1.0 else near * exp(-distance), far + lost
