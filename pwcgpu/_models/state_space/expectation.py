"""The score of state-space models, log p(x | model) + log p(model), and an EM step for each."""

from typing import NamedTuple

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._routines.run_length.evidence import evidence
from .components import highest_rate
from .detector import Rows
from .model import bounded, column_of, log_prior, named, sizes_of, system


class Scored(NamedTuple):
    """For each of a table of models."""

    score: Array
    better: Array  # after a step of expectation-maximisation
    promise: Array  # the score that this step is expected to reach


def score(rows: Rows, table: Array, wanted: Array | None = None) -> Scored:
    """Models that are not `wanted` score −∞."""
    xp, m, n = namespace(table), named(table), 1.0 * rows.samples.n[:, None]
    likelihood, jumps, jump_misfit, misfit, wild = _filtered(rows, table, wanted)
    jumps, wild = xp.minimum(jumps, n - 1), xp.minimum(wild, n - 1)

    # Each estimate counts one more sample, or half an event, so that none can become 0.
    tame = xp.maximum(n - jumps - wild, 0.0) + 1
    noise = xp.clip((misfit - wild + 2) / tame, 1e-2, 1e2)
    noise = xp.where(m["wobble"] > 0, 1.0, noise)
    step = (xp.maximum(jump_misfit, 0.0) + 1) / (jumps + 2)
    better = table * xp.where(column_of("is_noise", table), noise[..., None] ** 0.5, 1.0)
    new = named(better)
    new["rate"][...] = xp.minimum((jumps + 0.5) / (n - jumps), highest_rate(m, sizes_of(m)))
    new["step"] *= step**0.5
    new["wild"][...] = (m["wild"] > 0) * (wild + 0.5) / (n - wild)
    better = bounded(better, rows)
    new = named(better)
    scaled = xp.where(new["white"] > rows.floor[:, None], noise, 1.0)
    gain = _scale_gain(tame, scaled) + _scale_gain(jumps, step)
    gain += _rate_gain(jumps, n, m["rate"], new["rate"])
    gain += _rate_gain(wild, n, m["wild"], new["wild"])
    before, after = log_prior(xp.stack([table, better]), n)
    return Scored(likelihood + before, better, likelihood + gain + after)


def score_alone(rows: Rows, table: Array) -> Array:
    return _filtered(rows, table, None)[0] + log_prior(table, 1.0 * rows.samples.n[:, None])


def _filtered(rows: Rows, table: Array, wanted: Array | None) -> list[Array]:
    """The `Evidence`, with −∞ and zeros for a model that is not wanted or has broken down."""
    xp, found = namespace(table), evidence(rows.samples, system(table, rows), wanted)
    is_sound = xp.isfinite(sum(found)) & (True if wanted is None else wanted)
    sums = (xp.where(is_sound, each, 0.0) for each in found[1:])
    return [xp.where(is_sound, found.log_likelihood, -xp.inf), *sums]


def _scale_gain(count: Array, ratio: Array) -> Array:
    return 0.5 * count * (ratio - 1 - namespace(ratio).log(ratio))


def _rate_gain(count: Array, n: Array, old: Array, new: Array) -> Array:
    xp = namespace(count)
    return count * xp.log((new + 1e-30) / (old + 1e-30)) - n * (xp.log1p(new) - xp.log1p(old))
