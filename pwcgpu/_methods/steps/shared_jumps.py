"""`jump_penalty` for channels that share their jumps."""

from ..._autodiff.derivatives import constant, with_derivative
from ..._backends.arrays import Array, namespace
from ..._backends.control import call
from ..._backends.trees import replace, tree_map
from ..._backends.types import Native, Parameter
from ..._inputs.batch import Batch
from ..._inputs.channels import Channels, unpack
from ..._inputs.rows import Rows
from ..._inputs.rules import NON_NEGATIVE, POSITIVE_COUNT
from ..._models.steps.channels import price_for
from ..._results.result import Result
from ..._routines.jumps.shared import shared_jump_penalty
from ..._solvers.base import closed_form
from ..._solvers.exact import segmentwise
from ..._solvers.finish import finish
from .. import defaults


def share_jumps(
    batch: Batch,
    channel_axis: Native,
    gamma: Parameter | None,
    min_length: Parameter,
) -> Result:
    """Channels get the mean of their prices and the largest of their least lengths."""
    channels = Channels(batch, channel_axis)

    if gamma is None:
        price = call(_default_price, tree_map(channels.grouped, batch.rows), count=channels.count)
        gamma = batch.restore_rows(channels.restored(price), move=False)
    gamma = batch.per_row("gamma", batch.given("gamma", gamma, NON_NEGATIVE), NON_NEGATIVE)
    min_length = batch.choose("min_length", min_length, POSITIVE_COUNT, defaults.min_length)
    least = batch.per_row("min_length", min_length, POSITIVE_COUNT)
    batch.params["channel_axis"] = channel_axis
    unpack(batch)
    inputs = tree_map(channels.grouped, (batch.rows, gamma, least))
    m, energy = map(channels.restored, call(_solve, *inputs, count=channels.count))
    return finish(batch, closed_form(m, energy))


def _default_price(rows: Rows, count: int) -> Array:
    """For one channel this is `defaults.jump_gamma`."""
    xp, own = namespace(rows.x), defaults.jump_gamma(rows)
    single = xp.max(
        xp.reshape(2 + xp.log(xp.astype(rows.lengths, own.dtype)) + 0 * own, (-1, count)), axis=1
    )
    return xp.repeat(price_for(xp.reshape(own, (-1, count)) / single[:, None], single), count)


def _solve(rows: Rows, gamma: Array, least: Array, count: int) -> tuple[Array, Array]:
    xp, (total, size) = namespace(rows.x), rows.x.shape
    gamma, least = (
        xp.reshape(xp.broadcast_to(each, (total,)), (-1, count)) for each in (gamma, least)
    )
    gamma, weights = xp.mean(gamma, axis=1), xp.broadcast_to(rows.sample_weights, rows.x.shape)

    def solve(x: Array, weights: Array, gamma: Array, least: Array) -> tuple[Array, Array]:
        xp = namespace(x)  # a tensor arrives here as NumPy's or CuPy's
        x, weights = (xp.reshape(each, (-1, count, size)) for each in (x, weights))
        m, jumps = shared_jump_penalty(x, weights, gamma, least)
        return xp.reshape(m, (total, size)), jumps

    def at_fixed_jumps(found: tuple[Array, Array], x: Array, weights: Array, *_: Array) -> Native:
        own = replace(Rows(x), weights=weights)
        levels = segmentwise.group_mean(own, segmentwise.segment_numbers(found[0]), x)
        return found[0] + (levels - constant(levels)), found[1]

    m, jumps = with_derivative(solve, at_fixed_jumps, rows.x, weights, gamma, xp.max(least, axis=1))
    misfit = 0.5 * xp.sum(weights * (rows.x - m) ** 2, axis=1)
    return m, misfit + xp.repeat(gamma * jumps / count, count)
