"""A candidate model: a Markov chain on a baseline. Its score is their log-likelihood and priors.

`settle` is backfitting: the baseline is refitted to the residuals of Viterbi's path, and then the
chain to the samples less the baseline.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

from ..._backends.arrays import Array, namespace
from ..._routines.evidence.pieces import total
from ..._routines.markov.detector import read_detector
from ..._routines.markov.noise_laws import (
    AUTOREGRESSION,
    COUNTS,
    INNOVATION,
    ORDER,
    RESPONSE,
    SHARE,
)
from ..._routines.markov.residuals import ResidualTests, residual_sums
from ..._routines.markov.tables import LAST_RESORT
from ..._routines.markov.viterbi import decode, uncensored
from ..._routines.support.noise import noise
from ..baseline.common import clear_padding
from ..baseline.drift import DRIFT
from ..baseline.hum import HUM
from ..part import Fit, Part, Settings, put_rows, where_on
from .chain import Chain, Traces, indices
from .order_selection import SHORT, Wishes, amend, choose
from .training import Training, briefly, reevaluate

_SETTLED = 1.0, 1e-4  # the least gain of a round: nats, plus nats a sample
# Noise forgets within this many samples, and this share of the row. Anything slower is a drift,
# or levels that do not recur.
_LONGEST_MEMORY, _OF_THE_ROW = 100.0, 0.05
_AS_GOOD = 5.0, 1e-3  # nats, and nats a sample, by which two runs to one optimum may differ


class Candidate(NamedTuple):
    """`fit` is by row and the rest by model. The traces are the fit's samples less its baseline."""

    fit: Fit
    traces: Traces
    chain: Chain

    @property
    def every_model(self) -> Array:
        return namespace(self.chain.k).arange(len(self.chain.k))

    def rows(self, models: Array) -> Array:
        return namespace(models).arange(len(self.fit.x)) if self.traces.shared else models

    def by_row(self, values: Array) -> Array:
        return namespace(values).broadcast_to(values, (len(self.fit.x), *values.shape[1:]))

    def by_model(self, values: Array) -> Array:
        """The mean over the rows that share it."""
        return self.traces.pooled(values) / len(values) if self.traces.shared else values

    @property
    def score(self) -> Array:
        costs = sum((self.fit.costs[name] for name in sorted(self.fit.costs)), 0 * self.fit.white)
        return self.chain.score - self.traces.pooled(costs) - self.law_cost

    @property
    def has_part(self) -> Array:
        """Whether it has a baseline, correlated noise or outliers."""
        return has_baseline(self) | (self.law_cost > 0)

    @property
    def law_cost(self) -> Array:
        """As in BIC, for the numbers of the noise, less the deviations that counts lack."""
        xp, law = namespace(self.chain.k), self.traces.samples.law
        if law is None:
            return 0.0 * self.chain.k
        numbers = 2 * ORDER * (law[:, INNOVATION] != 0) + 2 * (law[:, SHARE] > 0)
        numbers = numbers - self.chain.k * law[:, COUNTS]
        return 0.5 * numbers * xp.log(self.traces.size) + LAST_RESORT * self._is_a_walk(law)

    def _is_a_walk(self, law: Array) -> Array:
        """Whether autoregressive noise is too slow to be noise, or a random walk fits as well."""
        xp, size, is_on = namespace(law), self.traces.size, law[:, INNOVATION] != 0
        if not bool(is_on.any()):
            return is_on
        x, n, _, unit = self.traces.samples[:4]
        moves = clear_padding(xp.diff(x, axis=1), n - 1) / unit[:, None]
        as_walk = -0.5 * size * (1 + xp.log(total(moves * moves) / size + 1e-300))
        forgetting = 1 - law[:, AUTOREGRESSION:RESPONSE].sum(axis=1)
        is_slow = forgetting * xp.minimum(_LONGEST_MEMORY, _OF_THE_ROW * size) <= 1
        return is_on & (is_slow | (self.chain.score < as_walk))

    def take(self, models: Array) -> "Candidate":
        fit = self.fit.take(self.rows(models))
        return Candidate(fit, self.traces.take(models), self.chain.take(models))

    def adopt(self, models: Array, other: "Candidate", wanted: Array | None = None) -> "Candidate":
        """With those of `other` that are `wanted`, by default the better, in place of `models`."""
        chosen = indices(other.score > self.score[models] if wanted is None else wanted)
        return self.put(models[chosen], other.take(chosen)) if len(chosen) else self

    def put(self, models: Array, other: "Candidate") -> "Candidate":
        if len(models) == len(self.chain.k):
            return other
        fit = self.fit.with_baseline_of(models, other.fit)
        narrowest = put_rows(self.traces.narrowest, models, other.traces.narrowest, len(fit.x))
        law = put_rows(self.traces.samples.law, models, other.traces.samples.law, len(fit.x))
        traces = Traces(self.traces.samples._replace(x=fit.level_data(), law=law), narrowest)
        return Candidate(fit, traces, self.chain.put(models, other.chain))

    def on_start(self, fit: Fit) -> "Candidate":
        """`with_fit`, for one that has only the first samples of each row."""
        size = fit.x.shape[1]
        samples = self.traces.samples.resampled(fit.level_data(), fit.n, lambda a: a[:, :size])
        return Candidate(fit, dataclasses.replace(self.traces, samples=samples), self.chain)

    def with_law(self, law: Array | None) -> "Candidate":
        return self._replace(traces=self.traces.with_law(law))

    def without_baseline(self, settings: Settings) -> "Candidate":
        """The same rows and chain with other settings, and no baseline yet."""
        fit = self.fit
        return self.with_fit(Fit(fit.x, fit.n, fit.white, fit.time, settings))

    def with_fit(self, fit: Fit) -> "Candidate":
        """The chain is left as it was, to be evaluated or chosen again."""
        return self._replace(fit=fit, traces=self.traces.with_values(fit.level_data()))


class Task(NamedTuple):
    wishes: Wishes
    given: Settings  # by row, and negative where a setting is open
    training: Training
    may_correlate: bool = False  # whether autoregressive noise is to be tried
    law: Mapping[str, Array] = MappingProxyType({})  # by model; negative where it is to be tried

    def take(self, candidate: Candidate, models: Array) -> "Task":
        given = {name: value[candidate.rows(models)] for name, value in self.given.items()}
        law = {name: value[models] for name, value in self.law.items()}
        return self._replace(wishes=self.wishes.take(models), given=given, law=law)


Trials = Iterator[tuple[Array, Candidate]]
"""Some models' indices, and what a move makes of them."""


class Move:
    """A change of the candidate for the search to try."""

    once = False
    """Whether its trials are the same whatever else has been taken."""

    def is_indicated(self, candidate: Candidate, task: Task) -> Array:
        """By model, whether it is free and worth its `trials`."""
        raise NotImplementedError

    def trials(self, candidate: Candidate, task: Task) -> Trials:
        raise NotImplementedError


def is_as_good(new: Candidate, old: Candidate) -> Array:
    return new.score > old.score - _AS_GOOD[0] - _AS_GOOD[1] * old.traces.size


def with_states(candidate: Candidate, task: Task, roughly: bool = False) -> Candidate:
    """Choose the states afresh for the samples less the baseline; `roughly`, for an excerpt."""
    fit, traces, chain = candidate
    xp, room = namespace(fit.x), chain.room
    if "deviations" in task.training.held:
        return retrained(candidate, task.training)
    if fit.baseline is not None:  # a steep one has passed for noise
        white = xp.maximum(noise(traces.samples.x, fit.n)[0], 1e-4 * fit.white)
        least = candidate.by_model(read_detector(fit.x, fit.n, white).narrowest)
        traces = dataclasses.replace(traces, narrowest=xp.minimum(least, traces.narrowest))
    if "levels" in task.training.held:
        chain = retrained(Candidate(fit, traces, chain), task.training).chain
        return Candidate(fit, traces, amend(traces, chain, task.wishes, task.training))
    if roughly and fit.x.shape[1] > SHORT:
        chain = choose(traces.excerpt(SHORT), task.wishes, room, task.training)
        return retrained(Candidate(fit, traces, chain), task.training)
    return Candidate(fit, traces, choose(traces, task.wishes, room, task.training))


def with_steps(candidate: Candidate) -> Fit:
    """The fit as the parts of the baseline need it: with steps, weights and noise."""
    fit, traces, chain = candidate
    xp, path = namespace(fit.x), decode(traces.samples, chain.states)
    noise = candidate.by_row(chain.typical_deviation)
    samples, steps = traces.samples._replace(x=uncensored(traces.samples, path)), path.steps
    left, weights = residual_sums(samples, chain.states, path.states, noise)
    if samples.sides is not None:  # so that the residual at a rail is the expected one
        steps = steps + traces.samples.x - samples.x
    correlation = xp.clip(left.correlation, 0.0, 0.95)
    settings = {"states": candidate.by_row(chain.k) * 1.0, "correlation": correlation}
    return fit.replace(steps=steps, weights=weights, noise=noise, settings=settings)


def without_steps(fit: Fit) -> Fit:
    return fit.replace(steps=None, weights=None, noise=None)


def proposal(candidate: Candidate, part: Part, fit: Fit, given: Settings) -> Settings:
    """What the part proposes, where that is open. Rows that share a model share the most common."""
    xp, found = namespace(fit.x), part.propose(fit)
    if candidate.traces.shared:
        order = xp.argsort(found[part.name])
        middle = order[-1 - xp.count_nonzero(found[part.name]) // 2]
        found = {name: candidate.by_row(value[middle][None]) for name, value in found.items()}
    return {name: xp.where(given[name] < 0, value, given[name]) for name, value in found.items()}


def settle(candidate: Candidate, training: Training, rounds: int) -> Candidate:
    """Refit the baseline and then the states, for as long as that gains."""
    xp, models = namespace(candidate.fit.x), indices(has_baseline(candidate))
    for turn in range(rounds):
        if len(models) == 0:
            break
        old = candidate.take(models)
        fit = where_on(DRIFT, "refit", where_on(HUM, "refit", stepped := with_steps(old)))
        if "levels" in training.held:  # they cannot take the mean, so the drift does
            left = (fit.level_data() - stepped.steps) * stepped.weights
            offset = left.sum(axis=1) / xp.maximum(xp.sum(stepped.weights, axis=1), 1e-300)
            fit = fit.replace(
                baseline=fit.baseline + (offset * (fit.settings["drift"] > 0))[:, None]
            )
        new = retrained(old.with_fit(without_steps(fit)), training)
        # The first round gives the parts their true costs, so it is always taken.
        gain = new.score - old.score if turn else xp.full(len(models), xp.inf)
        candidate = candidate.adopt(models, new, gain > 0)
        models = models[indices(gain > _SETTLED[0] + _SETTLED[1] * new.traces.size)]
    return candidate


def retrained(candidate: Candidate, training: Training) -> Candidate:
    return candidate._replace(
        chain=reevaluate(candidate.traces, candidate.chain, briefly(training))
    )


def residuals_of(candidate: Candidate) -> ResidualTests:
    samples, states = candidate.traces.samples, candidate.chain.states
    path = decode(samples, states)
    return residual_sums(samples._replace(x=path.values), states, path.states)[0]


def has_baseline(candidate: Candidate) -> Array:
    return candidate.by_model(candidate.fit.settings["hum"] + candidate.fit.settings["drift"]) > 0
