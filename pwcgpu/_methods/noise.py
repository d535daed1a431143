"""The size of the noise, from the differences between neighbouring samples."""

from .._backends.arrays import Array, namespace
from .._backends.control import call
from .._backends.derivatives import constant
from .._inputs.batch import Batch
from .._inputs.rows import Rows
from .._routines.sorting import sorted_values
from .entry import method

# The median of |a − b| for independent standard normal a and b.
_MEDIAN_DIFFERENCE = 0.9538725524089398


def noise(rows: Rows) -> Array:
    xp, x = namespace(rows.x), constant(rows.x)
    count = xp.broadcast_to(xp.maximum(rows.lengths - 1, 1), x.shape[:1])
    ordered = sorted_values(xp.abs(xp.concat([x[:, 1:], x[:, -1:]], axis=1) - x), count)
    middle = xp.stack([(count - 1) // 2, count // 2], axis=1)
    return xp.mean(xp.take_along_axis(ordered, middle, axis=1), axis=1) / _MEDIAN_DIFFERENCE


@method
def estimate_noise(
    x: Array, *, axis: int = -1, nan_policy: str = "raise", backend: str | None = None
) -> Array:
    """The standard deviation of each row's white noise, unaffected by jumps and outliers.

    Parameters
    ----------
    %(shared)s
    """
    batch = Batch(x, axis, nan_policy, backend)
    return batch.restore_rows(call(noise, batch.rows))
