"""Levels as smooth functions of the data at a fixed segmentation: the exact solvers' derivatives.

Only JAX runs this, and only when a derivative is asked for.
"""

from ..._autodiff.derivatives import constant
from ..._backends.arrays import Array, namespace
from ..._inputs.rows import Rows


def segment_numbers(m: Array) -> Array:
    """0 for the first run of equal values in each row, 1 for the next, and so on."""
    xp = namespace(m)
    return xp.cumulative_sum(xp.diff(m, axis=1) != 0, axis=1, dtype=int, include_initial=True)


def level_numbers(m: Array) -> Array:
    """A number below N for each sample, the same wherever the level is the same."""
    xp = namespace(m)
    order = xp.argsort(m, axis=1)
    ranks = segment_numbers(xp.take_along_axis(m, order, axis=1))
    return xp.put_along_axis(ranks, order, ranks, axis=1, inplace=False)


def _reduce(groups: Array, values: Array, operation: str = "add", start: float = 0.0) -> Array:
    """For each sample, the sum (or `min`, `max`) of `values` over its group."""
    xp = namespace(groups)
    values = xp.broadcast_to(values, groups.shape)
    row = xp.arange(groups.shape[0])[:, None]
    return getattr(xp.full_like(values, start).at[row, groups], operation)(values)[row, groups]


def group_mean(rows: Rows, groups: Array, values: Array, extra: Array | float = 0.0) -> Array:
    """(Σ w·values + Σ extra) / Σ w over each sample's group."""
    w = rows.mask(rows.sample_weights)
    # Measured from a member of the group, so that a baseline does not swamp the weights' effect.
    anchor = constant(_reduce(groups, constant(values), "max", -float("inf")))
    return anchor + _reduce(groups, w * (values - anchor) + extra) / _reduce(groups, w)


def total_variation_levels(rows: Rows, m: Array, prices: Array) -> Array:
    """Each segment's mean, drawn towards each neighbour by the price of the edge between them."""
    xp = namespace(m)
    rises = prices * xp.sign(xp.diff(m, axis=1, prepend=m[:, :1]))
    pull = xp.diff(rises, axis=1, append=xp.zeros_like(rises[:, :1]))
    return group_mean(rows, segment_numbers(m), rows.x, pull)


def nearest_samples(rows: Rows, m: Array) -> Array:
    """Levels that are medians or quantiles: midway between the segment's samples on either side."""
    xp, groups, x = namespace(m), segment_numbers(m), constant(rows.x)
    below = _reduce(groups, xp.where(x <= m, x, -xp.inf), "max", -xp.inf)
    above = _reduce(groups, xp.where(x >= m, x, xp.inf), "min", xp.inf)
    level = m
    for side in (below, above):
        chosen = rows.mask((x == side).astype(x.dtype))
        level += (
            0.5 * _reduce(groups, chosen * (rows.x - x)) / xp.maximum(_reduce(groups, chosen), 1)
        )
    return level
