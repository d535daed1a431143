"""A shortcut past the penalty path, for jumps that stand clear of white noise.

The description length is flat around its best price, and such a fit shows what one more jump would
cost. So it is kept if it was made at about that price, has sharp jumps, leaves white noise, and has
no shorter description with fewer jumps.
"""

import math

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._compiler.fusion import fused
from ..._routines.evidence.runs import Runs, collect
from ..._routines.evidence.segments import Pattern, Tally, pattern, tally
from ..part import SIGNIFICANT
from ..scoring.description_length import LEAST_VARIANCE, correlation, marginal_price
from ..scoring.diagnostics import slide_score
from .free_levels import Samples, described, fit_steps, levels_of_runs, with_rows

_MOST_FITS = 2
_NEAR = 2**0.25  # any price is as near as this to one on the path
_DEARER = 3.0  # from a sweep: at 2, more of the stairs that a camera's frames add to a jump stay
_LEAST_SIZE = 2.0  # noises, as the jumps' geometric mean
# Residuals may be correlated by so many standard errors, or as jumps too weak to find leave them.
_CHANCE, SLIGHT = 2.0, 0.03
_MOST_CORRELATION = 0.1  # or a short row's false jumps would hide it, as a sweep on AR(1) showed


def fit_clear_jumps(samples: Samples, largest: Array) -> tuple[Array, Array | None, Runs | None]:
    """Each row's price, or 0 if it needs the path; and the steps and runs, if any row does not.

    Only a row whose `largest` difference is more than noise gives is tried.
    """
    xp, count = namespace(largest), len(largest)
    is_open, price, found = _begun(samples, largest)
    steps, runs = None, None
    for _ in range(0 if samples.direction else _MOST_FITS):
        (row,) = xp.nonzero(is_open)
        if len(row) == 0:
            break
        row = xp.arange(count) if 4 * len(row) > 3 * count else row  # a copy would take longer
        some, tried = samples.take(row), price[row]
        own = fit_steps(some, tried)
        listed = collect(some.y, own, some.w, some.n, some.unit)
        sums = tally(listed, listed.means)
        dearer = tally(listed, levels_of_runs(listed, _DEARER * tried, some))
        kinds = pattern(listed, _variance(listed, sums, some), tried)
        verdict = _judged(some, listed, sums, dearer, kinds, is_open[row], tried, found[row])
        is_open[row], price[row], found[row] = verdict
        if steps is None and not bool(found.any()):
            del own, listed
        else:
            steps, runs = with_rows(steps, row, own, count), listed if len(row) == count else None
    return found, steps, runs


@fused
def _begun(samples: Samples, largest: Array) -> tuple[Array, Array, Array]:
    """As `_judged`, before any fit. Schwarz's price is tried first."""
    xp = namespace(largest)
    log_n = xp.log(1.0 * samples.n)
    # Differences deviate by √2 noises, and reach √(2 log n) of that; half a deviation is added.
    is_open = largest > (2 * xp.sqrt(log_n) + 0.7) * samples.unit
    return is_open & ~samples.coarse, log_n, 0 * log_n


@fused
def _variance(runs: Runs, sums: Tally, samples: Samples) -> Array:
    xp = namespace(sums.count)
    return xp.maximum(runs.misfit / xp.maximum(samples.n - sums.count, 1.0), LEAST_VARIANCE)


@fused
def _judged(
    samples: Samples,
    runs: Runs,
    sums: Tally,
    fewer: Tally,
    kinds: Pattern,
    is_open: Array,
    price: Array,
    found: Array,
) -> tuple[Array, Array, Array]:
    """The rows that deserve another fit, the price for that, and the price of each kept fit."""
    xp = namespace(price)
    (left, own), (_, dearer) = described(runs, sums, samples), described(runs, fewer, samples)
    implied = marginal_price(left, sums, own.variance) * own.variance
    is_near = (price < _NEAR * implied) & (implied < _NEAR * price)
    allowed = xp.minimum(xp.maximum(_CHANCE / xp.sqrt(left.samples), SLIGHT), _MOST_CORRELATION)
    is_white = correlation(left.rough, own.variance) < allowed
    is_large = sums.log_steps > math.log(_LEAST_SIZE) * (sums.count - 1)
    is_best = own.noise_cost + own.steps_cost <= dearer.noise_cost + dearer.steps_cost + 1e-6
    is_sharp = slide_score(kinds, sums.count - 1, left.samples) < SIGNIFICANT
    is_clear = is_open & is_large & is_sharp
    is_kept, goes_on = is_clear & is_near & is_white & is_best, is_clear & ~is_near
    # A kept row may be fitted again beside the others, so it keeps its price.
    return goes_on, xp.where(goes_on, implied, price), found + is_kept * price
