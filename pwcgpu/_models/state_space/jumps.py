"""Decoding: from the posterior probabilities of jumps to a set of change points."""

import math
from typing import NamedTuple

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._routines.evidence.local import running_median
from ..._routines.evidence.pieces import total
from ..._routines.evidence.runs import segment_means
from ..._routines.run_length.chances import Chances, chances
from ..._routines.run_length.decision import declare
from ..._routines.support.noise import IGNORED
from ..part import put_rows
from ..priors import MISFIT_PRICE
from .detector import Rows
from .model import log_prior, named, sizes_of, system

# A jump's window is this share of a mean dwell, but has so many samples at least and at most.
_REACH, _NEAREST, _FARTHEST = 0.5, 2, 30
_LONGEST_DELAY = 64
_SURE = 2.0  # standard errors, by which the steepest point must be steeper than the first
_KEPT = 0.25  # the last share of a segment that counts for its level, however slow the response


class Jumps(NamedTuple):
    marks: Array  # 1 at the first sample of each segment but the first
    kept: Array  # whether a sample counts for the levels, unless it is an outlier
    wild: Array
    surprise: Array
    score: Array  # of the model, for densities in the units of the data


def find_jumps(rows: Rows, model: Array) -> Jumps:
    """The set with the fewest expected mistakes, each at the steepest point of its change."""
    xp, m, (y, n, weights, *_) = namespace(model), named(model), rows.samples
    found, sizes = chances(rows.samples, system(model[:, None], rows)[:, 0]), sizes_of(m)
    score = found.log_likelihood - n * xp.log(rows.span)
    score += log_prior(model, 1.0 * n)
    found = _with_dearer_jumps(found, rows, model)
    # Only white noise blurs a jump's place. In any other it shows at one sample, or not at all.
    blurred = ((m["white"] ** 2 + 0.5 * m["louder"] ** 2) / sizes.fresh) ** 2
    reach = blurred * xp.minimum(_REACH / m["rate"], _FARTHEST)
    reach = xp.maximum(reach, xp.maximum(2 * sizes.rise + 1, _NEAREST))
    # A second jump within the response to the first only corrects the shape of that response.
    apart = xp.ceil(m["spread"]) + xp.floor(xp.maximum(m["lag"] * (1 + m["twice"]) - 1, 0.0))
    onsets = declare(found.jump, n, reach, 0.5 * m["rate"], apart)
    index, last = xp.arange(y.shape[1]), (n - 1)[:, None]
    kept = index <= last if weights is None else (index <= last) & (weights > IGNORED)
    marks = onsets
    if bool((sizes.rise > 0).any()):
        delay = _delay(rows, onsets, sizes.rise, sizes.fresh)[:, None]
        source = xp.maximum(index - delay, 0)
        marks = (index <= last) * xp.take_along_axis(onsets, source, axis=1)
        # The change is over once what is left of it is half the noise.
        folds = 0.5 * xp.log1p(4 * sizes.step * (1 + sizes.growth) / sizes.noise)
        settled = m["spread"] + m["lag"] * (1 + 0.5 * m["twice"]) * folds
        labels = xp.cumulative_sum(onsets, axis=1)
        middle = segment_means(index + 0.0 * y, labels, None, n)
        length = 2 * segment_means(abs(index - middle) * 2, labels, None, n)
        age = index - middle + 0.5 * length
        kept &= (labels == 0) | (age > xp.minimum(settled[:, None], (1 - _KEPT) * length - 1))
        kept &= labels == xp.cumulative_sum(marks, axis=1)
    return Jumps(marks, kept, found.wild, found.surprise, score)


def _with_dearer_jumps(found: Chances, rows: Rows, model: Array) -> Chances:
    """Outliers, rails, and uneven or filtered noise are approximated. Misfit passes for jumps."""
    xp, m = namespace(model), named(model)
    (row,) = xp.nonzero(m["wild"] + m["louder"] + m["wobble"] + m["smooth"] + rows.censored > 0)
    if len(row) == 0:
        return found
    some, dearer = rows.take(row), model[row]
    named(dearer)["rate"][...] *= math.exp(-MISFIT_PRICE)
    again = chances(some.samples, system(dearer[:, None], some)[:, 0])
    return put_rows(found, row, again, len(model))


def _delay(rows: Rows, onsets: Array, rise: Array, noise: Array) -> Array:
    """The samples from the onset to the steepest point of the mean change."""
    xp, y, last = namespace(onsets), rows.samples.y, rows.samples.n[:, None] - 1
    y = running_median(y, rows.samples.n, 3)  # it drops outliers, and keeps a monotone change
    span = xp.minimum(xp.ceil(2 * rise), _LONGEST_DELAY).astype(xp.int64)
    width = max(int(onsets.sum(axis=1).max()), 1)
    places = xp.argsort(xp.arange(y.shape[1]) - y.shape[1] * onsets, axis=1)[:, :width]
    used = xp.take_along_axis(onsets, places, axis=1)

    def at(offset: Array | int) -> Array:
        return xp.take_along_axis(y, xp.clip(places + offset, 0, last), axis=1)

    signs = used * xp.sign(at(span[:, None]) - at(-1))
    slopes = [total(signs * (at(k) - at(k - 1))) for k in range(int(span.max()) + 1)]
    slopes[0] = slopes[0] + _SURE * xp.sqrt(2 * noise * total(used))
    table = xp.stack(slopes, axis=1)
    return xp.argmax(xp.where(xp.arange(len(slopes)) <= span[:, None], table, -xp.inf), axis=1)
