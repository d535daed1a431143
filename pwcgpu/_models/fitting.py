"""Fitting one model by backfitting: the steps and each other part in turn, with the rest held."""

from collections.abc import Callable, Iterator, Sequence

from .._backends.arrays import namespace
from .._backends.types import Array
from .._routines.evidence.residuals import LONGEST_STRIDE
from .._routines.evidence.runs import Runs, count_runs
from .._routines.support.noise import differences
from .part import Fit, Part, RowStats, Settings, switched_on, switches
from .scoring.description_length import persistence
from .scoring.diagnostics import assess
from .steps.clear_jumps import fit_clear_jumps
from .steps.free_levels import Samples, best_price, fit_steps, with_rows

PRICES = ("noise", "correlation", "gamma")
"""The settings whose product is the price of a jump. They are chosen by every fit, unless given."""

# How often the steps follow a refit of the other parts.
_ROUNDS = 2
# At twice the lag, squared differences grow by 1 in white noise and by 2 or more after a filter.
_SMOOTH = 1.66
# By 4 at any stride on a curve with no noise.
CURVE = 3.7
_FEWEST_STRIDES = 50
_OF_STEPS = (
    *("steps", "noise", "costs", "settings", "diagnostics", "unit", "price", "stride", "squares"),
    "poor",
)


def fit_models(
    rows: Fit, settings: Settings, parts: Sequence[Part], prices: Settings | None = None
) -> Iterator[tuple[Array, Fit]]:
    """Fit each row's model afresh. Yields the rows that have the same parts on, with their fit.

    `prices` has the `PRICES` that are given, and −1 for the others.
    """
    for row, blank, on in unfitted(rows, settings, parts, prices):
        own = prices and {name: value[row] for name, value in prices.items()}
        yield row, fit_together([(blank, on)], own)[0]


def unfitted(
    rows: Fit, settings: Settings, parts: Sequence[Part], prices: Settings | None = None
) -> Iterator[tuple[Array, Fit, list[Part]]]:
    """The rows that have the same parts on, with nothing fitted yet, and those parts."""
    xp, blank, kinds = namespace(rows.x), _blank(rows, settings), switches(settings, parts)
    if prices is not None:  # these need no penalty path
        kinds = kinds + all_given(prices) * 2.0 ** len(parts)
    for kind in (distinct := xp.unique(kinds).tolist()):
        row = xp.nonzero(kinds == kind)[0] if len(distinct) > 1 else xp.arange(len(kinds))
        yield row, blank.take(row), switched_on(parts, kind)


def fit_plain(rows: Fit, settings: Settings) -> Fit:
    """As `fit_models`, for settings with no part on."""
    return fit_together([(_blank(rows, settings), [])])[0]


def _blank(rows: Fit, settings: Settings) -> Fit:
    zeros = 0 * rows.white
    return Fit(
        rows.raw,
        rows.n,
        rows.stats.white,
        rows.time,
        settings | dict.fromkeys(PRICES, zeros),
        weights=rows.raw_weights,
        stats=rows.stats,
        outliers=zeros,
        raw=rows.raw,
        raw_weights=rows.raw_weights,
        quantum=rows.stats.quantum,
    )


def all_given(prices: Settings) -> Array:
    return (prices["noise"] >= 0) & (prices["correlation"] >= 0) & (prices["gamma"] >= 0)


def fit_together(
    models: Sequence[tuple[Fit, list[Part]]], prices: Settings | None = None
) -> list[Fit]:
    """Fit some models that `unfitted` gave. `prices` are for a single one.

    Only the last steps follow given prices, so that giving the chosen ones repeats a fit.
    """
    fits = [_through([part.start for part in parts], fit) for fit, parts in models]
    makers = [next((part for part in parts if part.makes_steps), None) for _, parts in models]
    refits = [
        [part.refit for part in parts if part.alternates and part is not maker]
        for (_, parts), maker in zip(models, makers, strict=True)
    ]
    for is_last in [False] * _ROUNDS + [True]:
        due = [k for k in range(len(fits)) if refits[k] or is_last]
        free = [k for k in due if makers[k] is None and models[k][1]]
        free = [k for k in free if not _has_least_length(fits[k])]
        free = free if len(free) > 1 else []
        for k, fit in zip(free, _with_free_steps([fits[k] for k in free], is_last), strict=True):
            fits[k] = fit
        for k in due:
            if k not in free:
                if makers[k] is None:  # the old steps need not be kept beside the new
                    fits[k] = fits[k].replace(steps=None)
                given, is_plain = prices if is_last else None, not models[k][1]
                fits[k] = _with_steps(fits[k], makers[k], given, is_plain, is_last)
            last = [part.finish for part in models[k][1]]
            fits[k] = _through(last if is_last else refits[k], fits[k])
    return fits


def _through(changes: Sequence[Callable[[Fit], Fit]], fit: Fit) -> Fit:
    for change in changes:
        fit = change(fit)
    return fit


def _has_least_length(fit: Fit) -> bool:
    """Rows whose least lengths differ cannot share vector registers."""
    return bool((fit.settings["min_length"] > 1).any())


def _with_free_steps(fits: Sequence[Fit], is_last: bool) -> Iterator[Fit]:
    """The steps of several models in one batch, since a few rows cost as much as some dozens."""
    if not fits:
        return
    xp, found = namespace(fits[0].x), [samples_of(fit) for fit in fits]
    samples = [each for each, _ in found]
    weights = [xp.ones_like(each.y) if each.w is None else each.w for each in samples]
    stats = [fit.stats._replace(growth=each[1]) for fit, each in zip(fits, found, strict=True)]
    joined = Fit(
        xp.concat([each.y for each in samples]),
        xp.concat([each.n for each in samples]),
        xp.concat([each.unit for each in samples]),
        settings={k: xp.concat([fit.settings[k] for fit in fits]) for k in fits[0].settings},
        stats=RowStats(*map(xp.concat, zip(*stats, strict=True))),
        quantum=xp.concat([fit.quantum for fit in fits]),
    )
    if any(each.w is not None for each in samples):
        joined = joined.replace(weights=xp.concat(weights))
    joined, stop = _with_steps(joined, None, None, is_plain=False, is_last=is_last), 0
    for fit in fits:
        start, stop = stop, stop + len(fit.x)
        own = joined.take(xp.arange(start, stop))
        yield fit.replace(**{name: getattr(own, name) for name in _OF_STEPS})


def _with_steps(
    fit: Fit, maker: Part | None, prices: Settings | None, is_plain: bool, is_last: bool
) -> Fit:
    xp, count = namespace(fit.x), len(fit.x)
    fit = fit if maker is None else maker.refit(fit)
    samples, growth = samples_of(fit)
    settled = maker is None and prices is not None and bool(all_given(prices).all())
    stride = xp.ones(count, dtype=xp.int64)
    usual, free_steps, runs = xp.zeros(count), None, None
    if maker is not None:  # about what its jumps cost
        usual = 1 + xp.log(fit.n / count_runs(fit.steps, fit.n))
    elif is_plain and not settled:
        largest = fit.stats.largest * (growth <= _SMOOTH)
        usual, free_steps, runs = fit_clear_jumps(samples, largest)
    (rest,) = xp.nonzero((usual == 0) & (maker is None and not settled))
    if len(rest):
        others = samples.take(rest)
        for row, spacing, some in _thinned(others, growth[rest]):
            row = rest[row]
            stride[row] = spacing
            usual[row] = best_price(some) * spacing * (some.unit / samples.unit[row]) ** 2
        own = fit_steps(others, usual[rest])
        free_steps, runs = with_rows(free_steps, rest, own, count), None
        del own

    def at(price: Array, steps: Array | None = None, runs: Runs | None = None) -> Fit:
        if maker is None:
            steps = fit_steps(samples, price) if steps is None else steps
        elif bool((dearer := price > 1.01 * usual).any()):  # that thins out the maker's jumps
            steps = xp.where(
                dearer[:, None], fit_steps(samples._replace(y=fit.steps), price), fit.steps
            )
        else:
            steps = fit.steps
        priced = fit.replace(steps=steps, unit=samples.unit, price=price)
        return assess(priced, samples.y, stride, maker is None, runs, is_last)

    if prices is None:
        return at(usual, free_steps, runs)
    if not settled:
        chosen = at(usual, free_steps, runs).settings
        prices = {name: xp.where(prices[name] >= 0, prices[name], chosen[name]) for name in PRICES}
    variance = xp.minimum(prices["noise"] / samples.unit, 1e60) ** 2
    price = xp.minimum(prices["gamma"] * variance * persistence(prices["correlation"]), 1e200)
    return at(price).replace(settings=prices)


def samples_of(fit: Fit) -> tuple[Samples, Array]:
    """What the steps are fitted to, and the `growth` of its differences."""
    xp, unit, growth = namespace(fit.x), fit.white, fit.stats.growth
    coarse = fit.quantum > 0
    if fit.baseline is not None:  # a steep baseline has passed for noise
        found = differences(fit.x, fit.n, fit.weights, fit.baseline)
        unit = xp.where(coarse | (found.noise == 0), unit, xp.maximum(found.noise, 1e-6 * unit))
        growth = xp.where(coarse, growth, found.growth)
    lengths, ways = fit.settings["min_length"], fit.settings["direction"]
    longest, way = xp.stack([lengths.max(), ways[0]]).tolist()
    least = xp.maximum(lengths, 1).astype(xp.int64) if longest > 1 else None
    return Samples(fit.level_data(), fit.weights, fit.n, unit, coarse, least, int(way)), growth


def _thinned(samples: Samples, growth: Array) -> Iterator[tuple[Array, int, Samples]]:
    """Rows by their stride, which doubles while differences grow with the lag.

    Where a filter has smoothed the samples, a jump is a slow change at a stride of 1, which
    correlated noise would explain as well.
    """
    xp = namespace(growth)
    row, stride = xp.arange(len(growth)), 1
    while True:
        smooth = (growth > _SMOOTH) & (samples.n >= 2 * _FEWEST_STRIDES) & (stride < LONGEST_STRIDE)
        (on,) = xp.nonzero(smooth)
        if len(on) == 0:
            yield row, stride, samples
            return
        if len(on) < len(row):
            (off,) = xp.nonzero(~smooth)
            yield row[off], stride, samples.take(off)
        y, w = samples.y[on, ::2], None if samples.w is None else samples.w[on, ::2]
        n, least = (samples.n[on] + 1) // 2, samples.min_length
        least = None if least is None else (least[on] + 1) // 2
        found = differences(y, n, w)
        unit = xp.maximum(found.noise, samples.unit[on])
        samples = Samples(y, w, n, unit, samples.coarse[on], least)
        row, stride, growth = row[on], 2 * stride, found.growth
