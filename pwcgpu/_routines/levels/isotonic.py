"""Isotonic regression of x − γ·force in the order of x, by pooling adjacent violators."""

from ..._backends.arrays import Array, full_rows, namespace
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import EPS, Ints, Reals, real
from ..support.common import pad

_MEAN, _FORCE, _DOUBT, _LEVEL = range(4)


def isotonic(x: Array, n: Array, force: Array, gamma: Array, order: Array) -> Array:
    size, rounding = x.shape[1], full_rows(x[:1, :], float(namespace(x).finfo(x.dtype).eps))
    inputs = (x, n, force, gamma, rounding, order)
    scratch = [Buffer((size, 4)), Buffer(size + 1, int)]
    return launch(_isotonic, inputs, [Buffer(size)], scratch, single=True)[0]


def _isotonic(
    x: Reals,
    n: int,
    force: Reals,
    gamma: float,
    rounding: float,
    order: Ints,
    m: Reals,
    pools: Reals,
    starts: Ints,
) -> None:
    """Forces within a cluster cancel. They are summed apart from x, and a sum that is only their
    `rounding` error counts as zero, so that a huge γ cannot drown the data.
    """
    # Gathering in a loop of its own lets the cache misses overlap.
    for k in range(n):
        pools[k, _MEAN], pools[k, _FORCE] = x[order[k]], force[order[k]]
    count = 0
    for k in range(n):
        mean, total, start = pools[k, _MEAN], pools[k, _FORCE], k
        level, doubt = mean - gamma * total, 4.0 * rounding * abs(total)
        while count > 0 and pools[count - 1, _LEVEL] >= level - EPS * abs(level):
            count -= 1
            size = real(k + 1 - starts[count])
            mean += (pools[count, _MEAN] - mean) * (real(start - starts[count]) / size)
            total, doubt = total + pools[count, _FORCE], doubt + pools[count, _DOUBT]
            level = mean - gamma * (total / size) if abs(total) > doubt else mean
            start = starts[count]
        pools[count, _MEAN], pools[count, _FORCE], pools[count, _DOUBT] = mean, total, doubt
        pools[count, _LEVEL], starts[count] = level, start
        count += 1
    starts[count] = n
    for pool in range(count):
        for k in range(starts[pool], starts[pool + 1]):
            m[order[k]] = pools[pool, _LEVEL]
    pad(m, n)
