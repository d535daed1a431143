"""The search for states and a baseline: from none, take up hum and drift where they pay.

States can tile a drift, and a drift can follow slow steps, so refitting each in turn finds only the
nearest optimum. Where the drift is as large as the steps, several starts compete.
"""

import dataclasses
from typing import NamedTuple

from ..._backends.arrays import Array, namespace
from ..._routines.markov.recursions import decode
from ..._routines.support.noise import noise
from ..baseline.common import clear_padding
from ..baseline.drift import DRIFT
from ..baseline.hum import HUM, add_hum
from ..part import Part, Settings
from .attempt import (
    Attempt,
    has_baseline,
    proposal,
    retrained,
    settle,
    where_on,
    with_steps,
)
from .chain import Traces, indices, narrowest_for, resolution
from .choice import Wishes, amend, choose
from .first_drifts import first_drifts
from .residuals import Residuals, examine, standardised
from .starts import SHORT
from .thinning import choose_levels
from .training import ALL_HELD, Training, train

_ROUNDS, _TRIAL_ROUNDS, _MOST_CHOICES = 12, 2, 3
_MANY_ROWS = 0.1  # of those that share a model; chance alone gives a hint in one of a hundred
_MOVED = 0.35  # a baseline that moves by this much of the noise may change the choice of states
CLEAR_DRIFT = 5.0  # a standard score for the residuals' sums over blocks
_AS_GOOD = 1e-3  # nats a sample: two runs to one optimum end this near


class Search(NamedTuple):
    wishes: Wishes
    given: Settings  # by row, and negative where a setting is open
    training: Training

    def take(self, attempt: Attempt, models: Array) -> "Search":
        given = {name: value[attempt.rows(models)] for name, value in self.given.items()}
        return Search(self.wishes.take(models), given, self.training)


def search(blank: Attempt, task: Search) -> Attempt:
    """The best model. Unless its levels are held, `blank` has a chain only to give it room."""
    best = from_scratch(blank, task)
    is_open = (task.given["hum"] < 0) | (task.given["drift"] < 0)
    models = indices(best.by_model(is_open) > 0)
    if len(models):
        own = best.take(models)
        models = models[indices(own.by_model(_residuals(own).hint_at_baseline) > _MANY_ROWS)]
    if len(models):
        own, own_task = best.take(models), task.take(best, models)
        own = _take_up_drift(_take_up_hum(own, own_task), own_task)
        drifting = indices(own.by_model(own.fit.settings["drift"]) > 0)
        if len(drifting):  # weak hum shows only once the drift is gone
            own = own.put(drifting, _take_up_hum(own.take(drifting), own_task.take(own, drifting)))
        best = best.put(models, own)
    best = best._replace(chain=train(best.traces, best.chain, task.training))
    return _repeatable(blank, best, task)


def from_scratch(blank: Attempt, task: Search) -> Attempt:
    """The fit with just those parts of the baseline that are on in `blank`."""
    attempt = _with_states(blank.with_fit(where_on(HUM, "start", blank.fit)), task)
    models = indices(has_baseline(attempt))
    if len(models) == 0:
        return attempt
    old, task = attempt.take(models), task.take(attempt, models)
    new = settle(old, task.training, _TRIAL_ROUNDS)
    is_on = new.by_model(new.fit.settings["drift"]) > 0
    return attempt.put(models, _best_drift(new, old.traces, task, is_on & _spans_a_step(new)))


def _residuals(attempt: Attempt) -> Residuals:
    path = decode(attempt.traces.samples, attempt.chain.states)
    return examine(standardised(attempt.traces, attempt.chain, path)[0], attempt.fit.n)


def _repeatable(blank: Attempt, best: Attempt, task: Search) -> Attempt:
    """The baseline as a call that is given this model finds it, unless that is a worse one."""
    xp, models = namespace(best.chain.k), indices(has_baseline(best))
    is_open = any(bool((task.given[name] < 0).any()) for name in ("hum", "drift"))
    if len(models) == 0 or (task.training.held == ALL_HELD and not is_open):
        return best
    old, bare = best.take(models), blank.take(models)
    given = {name: old.fit.settings[name] for name in task.given}
    own_task = Search(task.wishes.take(models), given, task.training._replace(held=ALL_HELD))
    new = from_scratch(Attempt(bare.fit.replace(settings=given), bare.traces, old.chain), own_task)
    new = new._replace(chain=new.chain._replace(gain=old.chain.gain, steps=old.chain.steps))
    margin = xp.maximum(_AS_GOOD * old.traces.size, 5.0)
    return best.adopt(models, new, new.score > old.score - margin)


def _with_states(attempt: Attempt, task: Search, roughly: bool = False) -> Attempt:
    """Choose the states afresh for the samples less the baseline; `roughly`, for an excerpt."""
    fit, traces, chain = attempt
    xp, room = namespace(fit.x), chain.levels.shape[1]
    if task.training.held == ALL_HELD:
        return retrained(attempt, task.training)
    if fit.baseline is not None:  # a steep one has passed for noise
        white = xp.maximum(noise(traces.samples.x, fit.n)[0], 1e-4 * fit.white)
        least = attempt.by_model(narrowest_for(white, resolution(fit.x, fit.n)[0]))
        traces = dataclasses.replace(traces, narrowest=xp.minimum(least, traces.narrowest))
    if "levels" in task.training.held:
        chain = retrained(Attempt(fit, traces, chain), task.training).chain
        return Attempt(fit, traces, amend(traces, chain, task.wishes, task.training))
    if roughly:
        part = traces.excerpt(SHORT) if fit.x.shape[1] > SHORT else traces
        chain = choose(part, task.wishes, room, task.training)
        return retrained(Attempt(fit, traces, chain), task.training)
    return Attempt(fit, traces, choose_levels(traces, task.wishes, room, task.training))


def _converge(attempt: Attempt, chosen_for: Traces, task: Search, afresh: Array) -> Attempt:
    """Settle the baseline, and choose the states again whenever it has moved far."""
    xp, own, models = namespace(afresh), attempt, namespace(afresh).arange(len(afresh))
    for turn in range(_MOST_CHOICES):
        own = _rescaled(own, task)
        attempt = attempt.put(models, own)
        if task.training.held == ALL_HELD or turn == _MOST_CHOICES - 1:
            break
        change = (own.traces.samples.x - chosen_for.samples.x) / own.chain.typical_deviation[
            :, None
        ]
        clear_padding(change, own.fit.n)
        moved = own.traces.pooled(xp.einsum("ij,ij->i", change, change)) / own.traces.size
        again = indices((moved > _MOVED**2) | (afresh if turn == 0 else False))
        if len(again) == 0:
            break
        models, task = models[again], task.take(own, again)
        own = _with_states(own.take(again), task)
        chosen_for = own.traces
    return attempt


def _rescaled(attempt: Attempt, task: Search) -> Attempt:
    """Settle with the drift's scale chosen again, where it is on and open."""
    xp, fit = namespace(attempt.fit.x), attempt.fit
    is_open = (fit.settings["drift"] > 0) & (task.given["drift"] < 0)
    if bool(is_open.any()):
        found = proposal(attempt, DRIFT, with_steps(attempt), task.given)
        is_open &= found["drift"] > 0
        settings = {name: xp.where(is_open, found[name], fit.settings[name]) for name in found}
        attempt = attempt._replace(fit=fit.replace(settings=settings))
    return settle(attempt, task.training, _ROUNDS)


def _begun(attempt: Attempt, part: Part, task: Search) -> tuple[Array, Attempt]:
    """The models for which the part is proposed and soon pays, and all with those changed."""
    xp, is_open = namespace(attempt.fit.x), task.given[part.name] < 0
    models = indices(attempt.by_model(is_open & (attempt.fit.settings[part.name] == 0)) > 0)
    begun = xp.zeros(len(attempt.chain.k), dtype=bool)
    if len(models):
        own = attempt.take(models)
        found = proposal(own, part, with_steps(own), task.take(attempt, models).given)
        proposed = indices(own.by_model(found[part.name]) > 0)
        models, own = models[proposed], own._replace(fit=own.fit.replace(settings=found))
    if len(models):
        own = own.take(proposed)
        new = settle(own.with_fit(part.start(own.fit)), task.training, _TRIAL_ROUNDS)
        # States that have been tiling the baseline may need to be chosen again before it pays.
        begun[models] = new.score > own.score - _AS_GOOD * own.traces.size - 5.0
        attempt = attempt.adopt(models, new, begun[models])
    return begun, attempt


def _take_up_hum(attempt: Attempt, task: Search) -> Attempt:
    begun, new = _begun(attempt, HUM, task)
    models = indices(begun)
    if len(models) == 0:
        return attempt
    chosen_for, task = attempt.traces.take(models), task.take(attempt, models)
    return attempt.adopt(models, _converge(new.take(models), chosen_for, task, ~begun[models]))


def _take_up_drift(attempt: Attempt, task: Search) -> Attempt:
    begun, new = _begun(attempt, DRIFT, task)
    is_open = attempt.by_model(task.given["drift"]) < 0
    is_tiled = (attempt.chain.k > 1) & (attempt.by_model(_residuals(attempt).blocks) > CLEAR_DRIFT)
    in_doubt = is_open & (is_tiled | (begun & _spans_a_step(new)))
    models = indices(begun | in_doubt)
    if len(models) == 0:
        return attempt
    chosen_for, task = attempt.traces.take(models), task.take(attempt, models)
    return attempt.adopt(models, _best_drift(new.take(models), chosen_for, task, in_doubt[models]))


def _spans_a_step(attempt: Attempt) -> Array:
    xp, (fit, _, chain) = namespace(attempt.fit.x), attempt
    spacing = xp.where(chain.used[:, 1:], xp.diff(chain.levels, axis=1), xp.inf)
    drift = xp.zeros_like(fit.x) if fit.baseline is None else fit.baseline.copy()
    add_hum(drift, fit, -1.0)
    drift -= drift[:, :1].copy()
    clear_padding(drift, fit.n)
    span = attempt.by_model(drift.max(axis=1) - drift.min(axis=1))
    return span > xp.where(chain.k > 1, spacing.min(axis=1) / 2, 0.0)


def _best_drift(attempt: Attempt, chosen_for: Traces, task: Search, in_doubt: Array) -> Attempt:
    """Converge; where the drift is `in_doubt`, from the best of this start and some others."""
    doubted = indices(in_doubt)
    if len(doubted):
        old, own_task = attempt.take(doubted), task.take(attempt, doubted)
        for models, start in first_drifts(old, own_task.given):
            new = old.take(models).with_fit(start)
            new = _with_states(new, own_task.take(old, models), roughly=True)
            attempt = attempt.adopt(doubted[models], settle(new, task.training, _TRIAL_ROUNDS))
    return _converge(attempt, chosen_for, task, in_doubt)
