"""Choosing how to sum a pair function. The choice depends on N alone, never on the batch."""

from collections.abc import Callable
from typing import Any

from .._autodiff.derivatives import accelerated
from .._backends.arrays import Array, full_rows, library_of
from .._routines.sums.fused import fuse, fused_sums
from .definition import Pair, banded_sums, tiled_sums

# Below this many samples, array code finishes before a routine would have been loaded.
SHORTEST_COMPILED = 64
# A GPU sums all N² pairs of shorter rows in about the time of a trip to the host. This is reasoned
# from operation counts, not measured.
LONGEST_QUADRATIC_ON_GPU = 16_384


def lengths(x: Array, n: Array | None) -> Array:
    return full_rows(x[:1, :], x.shape[1]) if n is None else n


def prefers_near_linear(m: Array) -> bool:
    shortest = LONGEST_QUADRATIC_ON_GPU + 1 if library_of(m) == "cupy" else SHORTEST_COMPILED
    return m.shape[1] >= shortest


def reference_sums(
    pair: Pair, m: Array, x: Array, n: Array | None, reach: int
) -> tuple[Array, ...]:
    if 2 * reach + 1 < m.shape[1]:
        return banded_sums(pair, m, x, n, reach)
    return tiled_sums(pair, m, x, n)


def pair_sums(
    pair: Pair,
    m: Array,
    x: Array,
    n: Array | None,
    reach: int | None,
    near_linear: Callable[..., tuple[Array, ...]] | None = None,
) -> tuple[Array, ...]:
    """Σⱼ pair(i, j) for every i, and zero beyond each row's `n` samples.

    The pair is zero where |i − j| > `reach`. `near_linear(pair, m, x, n)` is a faster way to the
    same sums, where the caller knows one.
    """
    size = m.shape[1]
    width = size - 1 if reach is None else min(reach, size - 1)

    def reference(*arguments: Any) -> tuple[Array, ...]:
        return reference_sums(*arguments, width)  # type: ignore[call-arg]

    def fused(pair: Pair, m: Array, x: Array, n: Array | None) -> tuple[Array, ...]:
        return fused_sums(pair, m, x, lengths(m, n), width)

    if size < SHORTEST_COMPILED or width <= 1:
        return reference(pair, m, x, n)
    if near_linear is not None and prefers_near_linear(m):
        cpu_only = size <= LONGEST_QUADRATIC_ON_GPU
        return accelerated(near_linear, reference, pair, m, x, n, cpu_only=cpu_only)
    if fuse(pair) is not None:
        return accelerated(fused, reference, pair, m, x, n)
    return reference(pair, m, x, n)
