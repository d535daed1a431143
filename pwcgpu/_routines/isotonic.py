"""Isotonic regression of x + shift in the order of x, by pooling adjacent violators."""

from .._backends.arrays import Array
from .._backends.launch import launch
from .._backends.native import Buffer
from .._backends.scalar import EPS, Ints, Reals, real
from .common import pad


def isotonic(x: Array, n: Array, shift: Array, order: Array) -> Array:
    size = x.shape[1]
    scratch = [Buffer(size), Buffer(size + 1, int)]
    return launch(_isotonic, (x, n, shift, order), [Buffer(size)], scratch, single=True)[0]


def _isotonic(
    x: Reals, n: int, shift: Reals, order: Ints, m: Reals, means: Reals, starts: Ints
) -> None:
    # Gathering in a loop of its own lets the cache misses overlap.
    for k in range(n):
        means[k] = x[order[k]] + shift[order[k]]
    pools = 0
    for k in range(n):
        mean, start = means[k], k
        while pools > 0 and means[pools - 1] >= mean - EPS * abs(mean):
            pools -= 1
            mean += (means[pools] - mean) * (
                real(start - starts[pools]) / real(k + 1 - starts[pools])
            )
            start = starts[pools]
        means[pools], starts[pools] = mean, start
        pools += 1
    starts[pools] = n
    for pool in range(pools):
        for k in range(starts[pool], starts[pool + 1]):
            m[order[k]] = means[pool]
    pad(m, n)
