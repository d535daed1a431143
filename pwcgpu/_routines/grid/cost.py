"""The cost of a sample at a level, as the grid's routines see it.

They call the `linked_` loops over `cost` and `slope`, which read a table of a loss of x − m. For
nearly every loss, code generated from it is compiled in their place, and the table is just its
parameters.
"""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from ..._autodiff.symbolic import NotFusableError, Writer
from ..._backends.arrays import Array, asarray_like, namespace
from ..._backends.trees import flatten, tree_map, unflatten
from ..._compiler.scalar import INF, Reals, floor, log, real

Code = Mapping[Callable[..., object], str]

# The table's differences are 0 and ±exp(k · _SPACING) for |k| ≤ _REACH: 2% apart, from 10⁻²⁶ to
# 10²⁶. Cubic interpolation is then good to about _SPACING⁴ / 384, or 10⁻⁹.
_SPACING, _REACH = 0.02, 3000
_ZERO = 2 * _REACH + 1
TABLE_SIZE = 3 * (2 * _ZERO + 1)


def _interpolate(d: float, table: Reals) -> tuple[float, float]:
    rank = int(floor(max(min(log(abs(d)) / _SPACING, real(_REACH - 1)), real(-_REACH - 1))))
    at = 3 * (_ZERO + _REACH + 1 + rank if d >= 0.0 else _ZERO - _REACH - 2 - rank)
    width = table[at + 3] - table[at]
    t, chord = (d - table[at]) / width, (table[at + 4] - table[at + 1]) / width
    square = 3.0 * chord - 2.0 * table[at + 2] - table[at + 5]
    cube = table[at + 2] + table[at + 5] - 2.0 * chord
    value = table[at + 1] + width * t * (table[at + 2] + t * (square + t * cube))
    return value, table[at + 2] + t * (2.0 * square + 3.0 * t * cube)


def cost(x: float, m: float, table: Reals) -> float:
    value, _ = _interpolate(x - m, table)
    return value


def slope(x: float, m: float, table: Reals) -> float:
    _, influence = _interpolate(x - m, table)
    return -influence


def linked_level_costs(
    sample: float, begin: int, end: int, levels: Reals, table: Reals, out: Reals
) -> None:
    """One sample's cost at each of some levels. It is infinite where it is not defined."""
    for k in range(end - begin):
        value = cost(sample, levels[begin + k], table)
        out[k] = value if value < INF else INF


def linked_sample_costs(
    level: float, begin: int, end: int, x: Reals, table: Reals, out: Reals
) -> None:
    for i in range(end - begin):
        value = cost(x[begin + i], level, table)
        out[i] = value if value < INF else INF


def linked_sample_slopes(
    level: float, begin: int, end: int, x: Reals, table: Reals, out: Reals
) -> None:
    for i in range(end - begin):
        out[i] = slope(x[begin + i], level, table)


def generate(loss: Any) -> Code | None:
    """Source for a tree with the methods `cost` and `slope` of (xp, x, m), if it can be written."""
    leaves, structure = flatten(loss)
    return _generate(structure, len(leaves))


@functools.lru_cache(maxsize=256)
def _generate(structure: Hashable, parameter_count: int) -> Code | None:
    writer = Writer()
    numbers = [writer.symbol(f"table[{k}]", fixed=True) for k in range(parameter_count)]
    loss, code = unflatten(structure, numbers), {}
    for helper in (cost, slope):
        try:
            result = getattr(loss, helper.__name__)(writer, writer.symbol("x"), writer.symbol("m"))
        except NotFusableError:
            return None
        lines = ["def generated(x, m, table):", *writer.lines([result]), f"return {result.name}"]
        code[helper] = "\n    ".join(lines)
    return code  # type: ignore[return-value]


def table_of(loss: Any) -> Array:
    """The last argument of `cost`, for each row or for all, from float64 parameters."""
    leaves = flatten(loss)[0]
    xp = namespace(leaves[0])
    if generate(loss) is not None:
        return xp.stack(xp.broadcast_arrays(*leaves), axis=1)
    sizes = np.exp(_SPACING * np.arange(-_REACH, _REACH + 1))
    d = asarray_like(np.concatenate([-sizes[::-1], [0.0], sizes])[None], leaves[0])
    loss = tree_map(lambda number: number[:, None], loss)
    columns = xp.broadcast_arrays(d, loss.cost(xp, d, 0.0), -loss.slope(xp, d, 0.0))
    return xp.reshape(xp.stack(columns, axis=2), (-1, TABLE_SIZE))
