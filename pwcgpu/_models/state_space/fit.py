"""The marginal fit: jumps from their posterior probabilities under the best state-space model.

It depends on the row and its hums alone. Other settings that are given are imposed on that model
afterwards, so that giving the chosen ones repeats the fit.
"""

from typing import NamedTuple

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._compiler.few_rows import on_host_if_few_rows
from ..._routines.evidence.pieces import total
from ..._routines.evidence.runs import segment_means
from ..._routines.support.noise import IGNORED
from ..baseline.drift import DRIFT
from ..baseline.hum import SEASONS, hums_of
from ..fitting import PRICES
from ..part import Fit, Settings, add, where_on
from ..priors import MARGINAL_PRICE
from ..scoring.description_length import persistence
from .annealing import annealed
from .components import OUTLIER_HEIGHT
from .detector import FINEST, Rows, read
from .jumps import Jumps, find_jumps
from .model import bounded, column_of, differs, impose, named, sizes_of
from .search import best_model, best_start, improved

EXCERPT = 2**14
"""A longer row's model is chosen on so many samples from its middle."""
_MOST_CORRELATION = 0.999
# To be compared with a density, a value that is repeated exactly is given this share of the noise
# as its width. That is as narrow as a state and the noise of its level can make it.
_ATOM_WIDTH = 1e-3
# A fit is poor if the errors of its predictions are so correlated. Chance stays well below that
# from so many samples on.
_POOR_ECHO, _FEWEST_TO_TELL = 0.3, 300
# Smooth noise is modelled only roughly. After Bessel filters, the fits that were right reached
# 0.53, and those that were wrong had over 0.8.
_SMOOTH_ECHO = 0.65


class Marginal(NamedTuple):
    fit: Fit
    score: Array
    surprise: Array  # the standardised errors of its predictions

    def take(self, rows: Array) -> "Marginal":
        return Marginal(self.fit.take(rows), self.score[rows], self.surprise[rows])


@on_host_if_few_rows("the marginal fit of denoise")
def marginal_fit(blank: Fit, hums: Settings, given: Settings) -> Marginal:
    """`blank` has the rows and no model. `given` is −1 where a setting is free."""
    xp = namespace(blank.raw)
    zeros = dict.fromkeys(given, xp.zeros(len(blank.raw)))
    fit = blank.replace(x=blank.raw, weights=blank.raw_weights, settings=zeros | hums)
    for season in SEASONS:
        fit = where_on(season, "start", fit)
    rows = _read(fit)
    model = annealed(_middle(rows), best_model(_middle(rows)))
    (row,) = xp.nonzero(sum(hums.values()) > 0)
    if len(row):  # the first estimate of a hum has had to do without the steps
        some, own = fit.take(row), rows.take(row)
        some = _fitted(some, own, *impose(model[row], own, _free(some.settings)))[0]
        for season in SEASONS:
            some = where_on(season, "refit", some)
        fit = fit.with_baseline_of(
            row, fit.take(row).replace(baseline=hums_of(some), waves=some.waves, costs=some.costs)
        )
        before, rows = rows.span[row, None], _read(fit)
        is_size = column_of("is_noise", model)
        model[row] *= xp.where(is_size, before / rows.span[row, None], 1.0)
        model[row] = improved(_middle(rows.take(row)), model[row])

    model, settings = impose(model, rows, given)
    found, jumps = _fitted(fit, rows, model, settings)
    score = jumps.score - sum(fit.costs.values()) - MARGINAL_PRICE + _for_atoms(fit, rows)
    # The jumps of such a fit follow the finer points of the filter's shape.
    is_too_smooth = (named(model)["smooth"] > 0) & (_echo(jumps.surprise, fit.n) > _SMOOTH_ECHO)
    score = xp.where(is_too_smooth, -xp.inf, score)
    chosen = {name: found.settings[name] for name in PRICES}
    other = add(differs(given[name], chosen[name]) for name in PRICES) > 0
    if bool(other.any()):
        prices = {k: xp.where(other & (given[k] >= 0), given[k], chosen[k]) for k in PRICES}
        model = xp.where(other[:, None], _at_prices(model, rows, prices, chosen), model)
        found = _fitted(fit, rows, model, settings)[0].replace(settings=prices)
    return Marginal(found, score, jumps.surprise)


@on_host_if_few_rows("the marginal fit of denoise")
def first_look(blank: Fit) -> Array:
    """What a marginal fit without hum scores before its search."""
    xp, rows = namespace(blank.raw), _read(blank.replace(baseline=None))
    score = best_start(rows) - blank.n * xp.log(rows.span)
    return score - MARGINAL_PRICE + _for_atoms(blank, rows)


def _for_atoms(fit: Fit, rows: Rows) -> Array:
    return -rows.censored * namespace(rows.span).log(_ATOM_WIDTH * fit.white / rows.span)


def _free(settings: Settings) -> Settings:
    return {name: 0 * value - 1 for name, value in settings.items()}


def _read(fit: Fit) -> Rows:
    return read(fit.raw, fit.n, fit.raw_weights, fit.time, fit.baseline)


def _middle(rows: Rows) -> Rows:
    xp, n = namespace(rows.span), rows.samples.n
    if rows.samples.y.shape[1] <= EXCERPT:
        return rows
    index = xp.maximum(n - EXCERPT, 0)[:, None] // 2 + xp.arange(EXCERPT)
    cut = {
        name: xp.take_along_axis(values, index, axis=1)
        for name, values in rows.samples._asdict().items()
        if name != "n" and values is not None
    }
    return rows._replace(samples=rows.samples._replace(n=xp.minimum(n, EXCERPT), **cut))


def _at_prices(model: Array, rows: Rows, prices: Settings, chosen: Settings) -> Array:
    """The noise grows with σ²τ, and a jump has the odds exp(−γ)."""
    xp = namespace(model)
    ratio = persistence(prices["correlation"]) / persistence(chosen["correlation"])
    ratio = xp.clip(prices["noise"] / chosen["noise"] * ratio**0.5, 1e-30, 1e30)
    model = model * xp.where(column_of("is_noise", model), ratio[:, None], 1.0)
    model = bounded(model[:, None], rows)[:, 0]
    named(model)["rate"][...] = xp.exp(-xp.minimum(prices["gamma"], 200.0))
    return model


def _fitted(fit: Fit, rows: Rows, model: Array, settings: Settings) -> tuple[Fit, Jumps]:
    """The levels and the baseline for the model's jumps, and the noise that they leave."""
    xp, m, n = namespace(model), named(model), fit.n
    jumps, sizes, unit = find_jumps(rows, model), sizes_of(m), rows.span
    labels, noise = xp.cumulative_sum(jumps.marks, axis=1), unit * sizes.noise**0.5
    given = 1.0 if fit.raw_weights is None else fit.raw_weights

    def with_levels(kept: Array, precision: Array | float) -> Fit:
        is_empty = segment_means(1.0 * kept, labels, None, n) == 0
        weights = xp.where(kept | is_empty, xp.maximum(precision * given, 2 * IGNORED), IGNORED)
        # The smoother of the drift takes these steps for their jumps alone.
        smoothed = fit.replace(
            steps=fit.raw[:, :1] + unit[:, None] * labels,
            weights=weights,
            noise=unit * sizes.lasting**0.5,
            settings=settings | {"marginal": 1.0 + 0 * unit},
        )
        (row,) = xp.nonzero(settings["drift"] > 0)
        baseline = fit.baseline
        if len(row):
            baseline = xp.zeros_like(fit.x) if baseline is None else baseline.copy()
            baseline[row] = DRIFT.refit(smoothed.take(row)).baseline
        smoothed = smoothed.replace(baseline=baseline)
        return smoothed.replace(steps=segment_means(smoothed.level_data(), labels, weights, n))

    found = with_levels(jumps.kept & (jumps.wild < 0.5), 1.0)
    level = found.steps if found.baseline is None else found.steps + found.baseline
    height = rows.loud[:, None] * (level - rows.centre[:, None]) / unit[:, None]
    more = m["louder"][:, None] ** 2 * (xp.clip(0.5 + 0.5 * height, 0.0, 1.0) - 0.5)
    precision = 1 / (1 + more / sizes.noise[:, None])
    left = abs(fit.raw - level) / noise[:, None] * xp.sqrt(precision * given)
    limit = xp.where(settings["outlier_height"] > 0, settings["outlier_height"], OUTLIER_HEIGHT)
    found = with_levels(jumps.kept & ~((jumps.wild >= 0.5) & (left > limit[:, None])), precision)

    used = (found.weights > IGNORED) & (xp.arange(fit.x.shape[1]) < n[:, None])
    left = xp.where(used, (found.level_data() - found.steps) / noise[:, None], 0.0)
    left *= xp.sqrt(found.weights)
    squares = xp.maximum(total(left * left), 1e-12)
    rho = xp.clip(total(left[:, 1:] * left[:, :-1]) / squares, 0.0, _MOST_CORRELATION)
    noise = noise * xp.sqrt(squares / used.sum(axis=1))
    prices = {"noise": noise, "correlation": rho * (m["coloured"] > 0), "gamma": -xp.log(m["rate"])}
    most = xp.where(m["smooth"] > 0, _SMOOTH_ECHO, _POOR_ECHO)
    poor = (_echo(jumps.surprise, n) > most) & (n >= _FEWEST_TO_TELL)
    own = {"unit": noise, "stride": 0 * n + 1, "poor": poor | _is_out_of_range(rows, labels)}
    return found.replace(noise=noise, settings=prices, **own), jumps


def _is_out_of_range(rows: Rows, labels: Array) -> Array:
    """Whether every segment is mostly at a rail. A change of level then looks like one of noise."""
    xp, sides, n = namespace(labels), rows.samples.sides, rows.samples.n
    if sides is None:
        return n < 0
    is_rounded = rows.floor > FINEST  # as counts are, whose zeros are true readings
    return ~is_rounded & (xp.min(segment_means(abs(sides), labels, None, n), axis=1) > 0.5)


def _echo(surprise: Array, n: Array) -> Array:
    """The largest correlation of the prediction errors, at a lag of up to 3."""
    echoes = [abs(total(surprise[:, k:] * surprise[:, :-k])) for k in (1, 2, 3)]
    xp = namespace(n)
    variance = xp.maximum(total(surprise * surprise), n)  # errors below the model's do no harm
    return xp.stack(echoes).max(axis=0) / variance
