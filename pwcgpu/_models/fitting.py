"""The fit of one model, which depends on the row and the settings alone."""

from collections.abc import Iterator, Sequence

from .._backends.arrays import namespace
from .._backends.types import Native
from .._routines.evidence.residuals import LONGEST_STRIDE
from .._routines.support.noise import differences
from .assessment import assess
from .criterion import persistence
from .free_levels import Samples, best_price, fit_steps
from .part import Fit, Part, Settings

PRICES = ("noise", "correlation", "gamma")
"""The settings whose product is the price of a jump. They are chosen by every fit, unless given."""

# How often the steps follow a refit of the other parts.
_ROUNDS = 2
# At twice the lag, squared differences grow by 1 in white noise and by 2 or more after a filter.
_SMOOTH = 1.66
# By 4 at any stride on a curve with no noise.
_CURVE = 3.7
_FEWEST_STRIDES = 50


def fit_models(
    rows: Fit, settings: Settings, parts: Sequence[Part], prices: Settings | None = None
) -> Iterator[tuple[Native, Fit]]:
    """Fit each row's model afresh. Yields the rows that have the same parts on, with their fit.

    `prices` has the `PRICES` that are given, and −1 for the others.
    """
    xp = namespace(rows.x)
    kept = {name: rows.own[name] for name in ("white", "quantum", "growth")}
    blank = Fit(
        rows.raw,
        rows.n,
        kept["white"],
        rows.time,
        settings | dict.fromkeys(PRICES, 0 * rows.white),
        weights=rows.raw_weights,
        own=kept,
        raw=rows.raw,
        raw_weights=rows.raw_weights,
        quantum=kept["quantum"],
    )
    kinds = sum(part.is_on(settings).astype(xp.int64) << k for k, part in enumerate(parts))
    if prices is not None:  # these need no ladder
        kinds = kinds + (all_given(prices).astype(xp.int64) << len(parts))
    for kind in xp.unique(kinds).tolist():
        (row,) = xp.nonzero(kinds == kind)
        on = [part for k, part in enumerate(parts) if kind >> k & 1]
        yield row, _fit(blank.take(row), on, prices and {k: v[row] for k, v in prices.items()})


def all_given(prices: Settings) -> Native:
    return (prices["noise"] >= 0) & (prices["correlation"] >= 0) & (prices["gamma"] >= 0)


def _fit(fit: Fit, parts: list[Part], prices: Settings | None) -> Fit:
    """Only the last steps follow given prices, so that giving the chosen ones repeats a fit."""
    for part in parts:
        fit = part.start(fit)
    maker = next((part for part in parts if part.makes_steps), None)
    others = [part for part in parts if part.alternates and part is not maker]
    for _ in range(_ROUNDS if others else 0):
        fit = _with_steps(fit, maker, None)
        for part in others:
            fit = part.refit(fit)
    fit = _with_steps(fit, maker, prices)
    for part in parts:
        fit = part.judge(fit)
    return fit


def _with_steps(fit: Fit, maker: Part | None, prices: Settings | None) -> Fit:
    xp = namespace(fit.x)
    fit = fit.replace(steps=None) if maker is None else maker.refit(fit)
    samples, growth = samples_of(fit)
    settled = maker is None and prices is not None and bool(all_given(prices).all())
    stride, usual = xp.ones(len(fit.x), dtype=xp.int64), 2 + xp.log(fit.n.astype(xp.float64))
    if maker is not None:  # about what its jumps cost
        usual = 1 + xp.log(fit.n / (1.0 + xp.sum(fit.steps[:, 1:] != fit.steps[:, :-1], axis=1)))
    curved = xp.zeros(len(fit.x), dtype=bool)
    for row, spacing, some, last_growth in [] if settled or maker else spaced(samples, growth):
        stride[row], curved[row] = spacing, (last_growth > _CURVE) & (spacing > 1)
        usual[row] = best_price(some) * spacing * (some.unit / samples.unit[row]) ** 2

    def at(price: Native) -> Fit:
        if maker is None:
            steps = fit_steps(samples, price)
        elif bool((dearer := price > 1.01 * usual).any()):  # that thins out the maker's jumps
            steps = xp.where(
                dearer[:, None], fit_steps(samples._replace(y=fit.steps), price), fit.steps
            )
        else:
            steps = fit.steps
        priced = fit.replace(
            steps=steps, own={"unit": samples.unit, "price": price, "curved": curved}
        )
        return assess(priced, samples.y, stride, free=maker is None)

    if prices is None:
        return at(usual)
    if not settled:
        chosen = at(usual).settings
        prices = {name: xp.where(prices[name] >= 0, prices[name], chosen[name]) for name in PRICES}
    variance = xp.minimum(prices["noise"] / samples.unit, 1e60) ** 2
    price = xp.minimum(prices["gamma"] * variance * persistence(prices["correlation"]), 1e200)
    return at(price).replace(settings=prices)


def samples_of(fit: Fit) -> tuple[Samples, Native]:
    """What the steps are fitted to, and the `growth` of its differences."""
    xp, unit, growth = namespace(fit.x), fit.white, fit.own["growth"]
    coarse = fit.quantum > 0
    if fit.baseline is not None:  # a steep baseline has passed for noise
        found = differences(fit.x, fit.n, fit.weights, fit.baseline)
        unit = xp.where(coarse | (found.noise == 0), unit, xp.maximum(found.noise, 1e-6 * unit))
        growth = xp.where(coarse, growth, found.growth)
    limits = (xp.maximum(fit.settings["min_length"], 1), fit.settings["direction"])
    least, way = (each.astype(xp.int64) for each in limits)
    return Samples(fit.level_data(), fit.weights, fit.n, unit, coarse, least, way), growth


def spaced(samples: Samples, growth: Native) -> Iterator[tuple[Native, int, Samples, Native]]:
    """Rows by their stride, which doubles while differences grow with the lag; and that growth.

    Where a filter has smoothed the samples, a jump is a slow change at a stride of 1, which
    correlated noise would explain as well.
    """
    xp = namespace(growth)
    row, stride = xp.arange(len(growth)), 1
    while True:
        smooth = (growth > _SMOOTH) & (samples.n >= 2 * _FEWEST_STRIDES) & (stride < LONGEST_STRIDE)
        (on,) = xp.nonzero(smooth)
        if len(on) == 0:
            yield row, stride, samples, growth
            return
        if len(on) < len(row):
            yield (
                row[~smooth],
                stride,
                Samples(*(v if v is None else v[~smooth] for v in samples)),
                growth[~smooth],
            )
        y, w = samples.y[on, ::2], None if samples.w is None else samples.w[on, ::2]
        n, unit, coarse, least, way = (each[on] for each in samples[2:])
        found = differences(y, (n + 1) // 2, w)
        samples = Samples(
            y, w, (n + 1) // 2, xp.maximum(found.noise, unit), coarse, (least + 1) // 2, way
        )
        row, stride, growth = row[on], 2 * stride, found.growth
