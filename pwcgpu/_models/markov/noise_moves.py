"""The moves that change the law of a Markov chain's noise."""

from ..._backends.arrays import Array, namespace
from ..._routines.markov.noise_laws import COUNTS, INNOVATION, SHARE
from ..._routines.markov.residuals import STRAYS, ResidualTests
from ..baseline.drift import DRIFT
from ..baseline.hum import HUM
from ..part import where_on
from .backfitting import TRIAL_ROUNDS, may_be_tiles
from .candidate import Candidate, Move, Task, Trials, residuals_of, with_states
from .chain import indices
from .noise import (
    are_counts,
    begun_law,
    excerpt_of,
    fitted_law,
    law_of,
    may_fit_law,
    refitted,
    rough,
)
from .order_selection import choose
from .state_moves import has_brief_state, with_fewer_states
from .thinning import MOST_CORRELATION
from .training import reevaluate

_HEAVY = 0.5  # the excess kurtosis from which tails begin to pass for brief visits


class Counts(Move):
    """Poisson's law has no baseline, and each state's deviation follows from its level."""

    def is_indicated(self, candidate: Candidate, task: Task) -> Array:
        is_free = (task.law["counts"] < 0) & (task.wishes.tied < 1)
        is_free &= (task.given["hum"] <= 0) & (task.given["drift"] <= 0)
        return is_free & (task.law["outlier_share"] <= 0) & ~are_counts(candidate)

    def trials(self, candidate: Candidate, task: Task) -> Trials:
        law = 0 * law_of(candidate.traces)
        law[:, COUNTS] = 1.0
        bare = candidate.without_baseline({name: 0 * value for name, value in task.given.items()})
        task = task._replace(wishes=task.wishes._replace(tied=0 * task.wishes.tied))
        yield candidate.every_model, with_states(bare.with_law(law), task)


class Autoregression(Move):
    def is_indicated(self, candidate: Candidate, task: Task) -> Array:
        is_correlated = residuals_of(candidate).correlation > MOST_CORRELATION / 2
        is_on, chain = law_of(candidate.traces)[:, INNOVATION] != 0, candidate.chain
        is_free = may_fit_law(candidate) & task.may_correlate
        return is_free & (is_on | is_correlated | may_be_tiles(chain) | has_brief_state(chain))

    def trials(self, candidate: Candidate, task: Task) -> Trials:
        """States and a quick drift may have been following the noise, and leave little of it to
        see. So it is also tried without the drift, and with states that are chosen afresh."""
        is_off = law_of(candidate.traces)[:, INNOVATION] == 0
        has_drift = (task.given["drift"] < 0) & (candidate.fit.settings["drift"] > 0)
        yield from _under(begun_law(candidate, task, is_off, None), is_off, candidate, task)
        if task.training.held:
            return
        models = indices(is_off | has_drift | may_be_tiles(candidate.chain))
        if len(some := indices(has_drift)):
            bare, own = _without_drift(candidate.take(some)), task.take(candidate, some)
            for part, new in _under(begun_law(bare, own, some >= 0, None), some >= 0, bare, own):
                yield some[part], new
            candidate = candidate.put(some, bare)
        if len(models):
            yield models, _afresh(candidate.take(models), task.take(candidate, models))


def _without_drift(candidate: Candidate) -> Candidate:
    hum = candidate.fit.settings["hum"]
    bare = candidate.without_baseline(dict.fromkeys(DRIFT.rules, 0 * hum) | {"hum": hum})
    return bare.with_fit(where_on(HUM, "start", bare.fit))


def _afresh(candidate: Candidate, task: Task) -> Candidate:
    """From one state, whose noise seems too slow. White noise overstates the number of states, so
    no more are chosen than it has."""
    chain, training = candidate.chain, rough(task.training)
    one, most = 0 * chain.k + 1, task.wishes.with_most(namespace(chain.k).maximum(chain.k, 2))
    traces = excerpt_of(candidate.traces.with_law(begun_law(candidate, task, one < 0, None)))
    chain = choose(traces, most._replace(k=one, most=one), chain.room, training)
    traces = traces.with_law(begun_law(candidate, task, one > 0, None))
    for _ in range(TRIAL_ROUNDS):
        traces = traces.with_law(fitted_law(traces, chain, task))
        chain, new = reevaluate(traces, chain, training), choose(traces, most, chain.room, training)
        chain = chain.replaced((new.score > chain.score) | (new.k == most.k), new)
    return refitted(candidate.with_law(traces.samples.law)._replace(chain=chain), task)


class Outliers(Move):
    def is_indicated(self, candidate: Candidate, task: Task) -> Array:
        left, is_on = residuals_of(candidate), law_of(candidate.traces)[:, SHARE] > 0
        is_free = may_fit_law(candidate) & (task.law["outlier_share"] < 0)
        return is_free & (is_on | are_heavy(left) | has_brief_state(candidate.chain))

    def trials(self, candidate: Candidate, task: Task) -> Trials:
        is_off = law_of(candidate.traces)[:, SHARE] == 0
        yield from _under(begun_law(candidate, task, None, is_off), is_off, candidate, task)


def are_heavy(left: ResidualTests) -> Array:
    return (left.tails > _HEAVY) | (left.misfit == STRAYS)


def _under(law: Array, may_merge: Array, candidate: Candidate, task: Task) -> Trials:
    """States may have stood in for a new part of the law."""
    new = refitted(candidate.with_law(law), task)
    yield new.every_model, new
    yield from with_fewer_states(new, task, may_merge)
