"""Recurring levels in a long row: one chain, and every other part fitted by stretches.

Free levels need none of this. Their few jumps take little memory, and on the whole row they are
the exact optimum.
"""

from collections.abc import Sequence
from typing import NamedTuple

from numpy.typing import DTypeLike

from ..._backends.arrays import namespace
from ..._backends.progress import stage
from ..._backends.types import Array
from ..baseline.among_steps import HumAmongSteps
from ..baseline.hum import add_hum
from ..fitting import PRICES, fit_models
from ..markov.held_levels import HeldLevels
from ..markov.part import count_states, kept_states, spread_states
from ..markov.tracking import tracked_drift
from ..part import Fit, Part, Settings, WaveShape
from ..part_search import search
from ..priors import SWITCH_PRICE
from ..scoring.description_length import persistence
from ..scoring.diagnostics import total_cost
from ..steps.free_levels import Samples, fit_steps
from . import stretches
from .stretches import Stretch, Whole, cut, stretches_of, sweep

_MOST_AMENDMENTS = 3


class _Joined(NamedTuple):
    fit: Fit
    parts: list[Part]  # with the row's chain held
    cost: float
    worst: int  # where the stretch begins that has most misfit


class _HumOnce(HumAmongSteps):
    """Each stretch's first estimate is needed twice, and is a fifth of all the work."""

    def __init__(self) -> None:
        self.known: dict[tuple[float, ...], tuple[dict[str, WaveShape], Settings]] = {}

    def start(self, fit: Fit) -> Fit:
        key = (*fit.settings["first"].tolist(), *fit.settings["hum"].tolist())
        if key not in self.known:
            begun = super().start(fit)
            waves = {"hum": begun.waves["hum"]}
            self.known[key] = waves, {"hum": begun.costs["hum"]}
            return begun
        waves, costs = self.known.pop(key)
        fit = fit.replace(baseline=namespace(fit.x).zeros_like(fit.x), waves=waves, costs=costs)
        add_hum(fit.baseline, fit, 1.0)
        return fit


def fit_long_states(
    row: Fit,
    settings: Settings,
    parts: Sequence[Part],
    given: Settings,
    dtype: DTypeLike,
    middle: Fit | None = None,
) -> Fit:
    """The fit of one row, with any open part that its worst stretch calls for.

    `middle` is the excerpt's fit with these settings, if that is at hand.
    """
    best = _joined(row, settings, parts, middle, recount=bool(given["states"][0] < 0))
    for _ in range(_MOST_AMENDMENTS):
        settings, cost, amended = best.fit.settings, best.cost, _amended(row, best, given, dtype)
        if amended is None:
            break
        del best  # one answer at a time
        best = _joined(row, amended, parts)
        if best.cost >= cost:
            del best
            best = _joined(row, settings, parts)
            break
    return _at_prices(best.fit, given)


def _amended(row: Fit, best: _Joined, given: Settings, dtype: DTypeLike) -> Settings | None:
    """The settings with parts that gain more on the worst stretch than they cost on all."""
    old, one = best.fit.settings, cut(row, [best.worst])
    spent = [p for p in best.parts if bool(p.is_on(old)[0] | (given[p.name][0] >= 0))]
    if len(spent) == len(best.parts):
        return None
    ((_, fit),) = fit_models(one, _placed(old, [best.worst]), best.parts)
    (found,) = search(fit, best.parts, given | {"states": old["states"]}, dtype, spent)
    gain = float((total_cost(fit) - total_cost(found.model))[0])
    if not gain > 2 * SWITCH_PRICE * len(stretches_of(int(row.n[0]))):
        return None
    return {name: found.model.settings[name] for name in old}


def _placed(settings: Settings, firsts: list[int]) -> Settings:
    xp = namespace(settings["states"])
    first = xp.asarray(firsts, dtype=xp.float64)
    return {name: value + 0 * first for name, value in settings.items()} | {"first": first}


def _held_levels(
    row: Fit, settings: Settings, parts: Sequence[Part], middle: Fit | None, recount: bool
) -> tuple[HeldLevels, Settings]:
    """Levels on a drift are the middle's. Others are chosen from samples all over the row."""
    level = _before_steps(row, settings, parts)
    if middle is not None and bool(settings["drift"][0] > 0):
        states = kept_states(middle)
        with stage("following the drift", 1):
            return HeldLevels(states, tracked_drift(level.x, row.n, states)), settings
    if recount:
        k = namespace(row.x).maximum(count_states(level), settings["states"])
        settings = settings | {"states": k}
    return HeldLevels(spread_states(level.replace(settings=settings)), None), settings


def _before_steps(row: Fit, settings: Settings, parts: Sequence[Part]) -> Fit:
    """The samples less the hum, and their weights, as the parts first estimate them."""
    on = [p for p in parts if bool(p.is_on(settings)[0]) and not p.makes_steps]
    level = Fit(row.raw, row.n, row.white, weights=row.raw_weights, quantum=row.stats.quantum)
    if all(type(part).start is Part.start for part in on):
        return level
    whole = Whole(row)

    def begin(group: list[Stretch], fit: Fit) -> None:
        own = _placed(settings, [each.first for each in group])
        fit = fit.replace(settings=own, weights=fit.raw_weights, quantum=fit.stats.quantum)
        for part in on:
            fit = part.start(fit)
        whole.keep(group, x=fit.level_data(), weights=fit.weights)

    sweep("preparing stretches", row, begin)
    return level.replace(**whole.arrays)


def _joined(
    row: Fit,
    settings: Settings,
    parts: Sequence[Part],
    middle: Fit | None = None,
    recount: bool = False,
) -> _Joined:
    xp, n, whole = namespace(row.x), int(row.n[0]), Whole(row)
    if middle is None and bool(settings["drift"][0] > 0):
        ((_, middle),) = fit_models(stretches.middle(row), settings, parts)
    parts = [_HumOnce() if isinstance(part, HumAmongSteps) else part for part in parts]
    levels, settings = _held_levels(row, settings, parts, middle, recount)
    held = [levels if part.makes_steps else part for part in parts]
    found: dict[int, Array] = {}

    def fit_some(group: list[Stretch], rows: Fit) -> None:
        ((_, fit),) = fit_models(rows, _placed(settings, [each.first for each in group]), held)
        whole.keep(group, steps=fit.steps, baseline=fit.baseline, weights=fit.weights)
        numbers = [total_cost(fit), fit.noise**2, fit.unit, fit.price, fit.poor]
        table = xp.stack([each.astype(xp.float64) for each in numbers], axis=1)
        found.update((each.core.start, table[i]) for i, each in enumerate(group))

    sweep("fitting stretches", row, fit_some)
    table = xp.stack([found[start] for start in sorted(found)])
    cost, variance, unit, price, poor = table.mean(axis=0)[:, None]
    steps, baseline = whole.arrays["steps"], whole.arrays.get("baseline")
    steps[:, n:] = steps[:, n - 1 : n]
    if baseline is not None:  # the steps hold the mean
        mean = baseline[:, :n].mean()
        baseline -= mean
        steps += mean
    noise = xp.sqrt(variance)
    prices = {"noise": noise, "correlation": 0 * noise, "gamma": price * unit**2 / variance}
    fit = row.replace(
        settings=settings | prices,
        unit=unit,
        price=price,
        noise=noise,
        poor=poor > 0,
        stride=0 * row.n + 1,
        quantum=row.stats.quantum,
        **whole.arrays,
    )
    worst = stretches_of(n)[int(xp.argmax(table[:, 1]))].first
    return _Joined(fit, held, float(cost[0]), worst)


def _at_prices(fit: Fit, given: Settings) -> Fit:
    """As in a short row, a higher price than the chain's own thins out its jumps."""
    xp, unit = namespace(fit.x), fit.unit
    prices = {name: xp.where(given[name] >= 0, given[name], fit.settings[name]) for name in PRICES}
    variance = xp.minimum(prices["noise"] / unit, 1e60) ** 2
    price = xp.minimum(prices["gamma"] * variance * persistence(prices["correlation"]), 1e200)
    if bool(price[0] > 1.01 * fit.price[0]):
        samples = Samples(fit.steps, fit.weights, fit.n, unit, fit.quantum > 0)
        fit = fit.replace(steps=fit_steps(samples, price))
    return fit.replace(settings=prices, price=price)
