"""A default for each parameter, from the data. Each scales with the units as its parameter does."""

from .._backends.arrays import Array, full_rows, namespace
from .._backends.derivatives import constant
from .._inputs.rows import Rows
from .noise import noise

MOST_LEVELS = 12


def sigma(rows: Rows) -> Array:
    """The noise, but always positive: for clean data, a scale far below its steps."""
    xp, estimate = namespace(rows.x), noise(rows)
    extent = constant(rows.extent())
    return xp.where(estimate > 0, estimate, xp.where(extent > 0, 1e-6 * extent, 1.0))


def _log_length(rows: Rows) -> Array:
    return namespace(rows.x).log(rows.counts + 1)


def _mean_weight(rows: Rows) -> Array:
    return 1.0 if rows.weights is None else rows.total(constant(rows.weights)) / rows.counts


def radius(rows: Rows) -> Array:
    return 1.7 * sigma(rows)


def beta(rows: Rows) -> Array:
    return 1 / sigma(rows) ** 2


def half_width(rows: Rows) -> Array:
    return full_rows(rows.x, 3)


def levels(rows: Rows) -> Array:
    return full_rows(rows.x, 2)


def total_variation_gamma(rows: Rows) -> Array:
    return 6 * sigma(rows) * _mean_weight(rows)


def robust_total_variation_gamma(rows: Rows) -> Array:
    return full_rows(rows.x, 4.0) * _mean_weight(rows)


def jump_gamma(rows: Rows) -> Array:
    return 1.5 * sigma(rows) ** 2 * _log_length(rows) * _mean_weight(rows)


def robust_jump_gamma(rows: Rows) -> Array:
    return 1.75 * sigma(rows) * _log_length(rows) * _mean_weight(rows)


def mean_shift_tv_gamma(rows: Rows) -> Array:
    return 0.1 * sigma(rows) * rows.counts


def clustering_gamma(rows: Rows) -> Array:
    return 2 * sigma(rows) / rows.counts


def weighted_clustering_gamma(rows: Rows) -> Array:
    return 16 * sigma(rows) / rows.counts


def diffusion_time(rows: Rows) -> Array:
    return full_rows(rows.x, 4.0)


def median(rows: Rows) -> Array:
    return full_rows(rows.x, 0.5)


def min_length(rows: Rows) -> Array:
    return full_rows(rows.x, 1)
