"""Sorting rows with the array library's own sort, which is several times faster than XLA's."""

from ..._backends.arrays import Array, arange, namespace
from ..._backends.waiting import interruptibly
from ..._compiler.native import Buffer, run_native


def _padding_last(x: Array, n: Array) -> Array:
    return namespace(x).where(arange(x.shape[1], x) < n[:, None], x, float("inf"))


def sorted_order(x: Array, n: Array) -> Array:
    """The indices that sort the first `n` samples of each row."""

    def order(x: Array, n: Array) -> list[Array]:
        return [interruptibly(lambda: _padding_last(x, n).argsort(axis=1), x)]

    return run_native(order, (x, n), [Buffer(x.shape[1], int)])[0]


def sorted_values(x: Array, n: Array) -> Array:
    """The first `n` samples of each row in increasing order, then infinities."""

    def values(x: Array, n: Array) -> list[Array]:
        ordered = _padding_last(x, n)
        interruptibly(lambda: ordered.sort(axis=1), x)
        return [ordered]

    return run_native(values, (x, n), [Buffer(x.shape[1])])[0]
