"""The data that a Markov model is fitted to, and such a model with how well it fits.

There is a model for each row, or one that all rows share. Arrays "by model" have a first axis of
that length, and room for the most states that any may get.
"""

import dataclasses
from typing import NamedTuple

from ..._backends.arrays import Array, namespace
from ..._routines.markov.emissions import Samples, States
from ..._routines.markov.recursions import Expected

RAREST_TRANSITION = 1e-12
OUTLIER_DENSITY = 1e-7  # per σ of the noise: a Gaussian's density at 5.5 σ
NO_OUTLIERS = 1e-100
_TWINS = 1.5  # deviations between levels that no single sample tells apart
_DWELL_SHAPE = 0.5  # nats a jump: about what a mixture of two very different dwell times gains
_STRETCH = 1024  # samples in each stretch of an excerpt


@dataclasses.dataclass(frozen=True)
class Traces:
    samples: Samples  # its unit and floor are by model
    narrowest: Array  # the least deviation of a state, by model
    shared: bool = False

    @property
    def size(self) -> Array:
        """The number of samples, by model."""
        n = self.samples.n
        return self.pooled(n.astype(namespace(n).float64))

    @property
    def longest(self) -> Array:
        """The length of the longest row, by model."""
        return self.samples.n.max(keepdims=True) if self.shared else self.samples.n

    def pooled(self, values: Array) -> Array:
        """Sums by model, from sums by row."""
        return values.sum(axis=0, keepdims=True) if self.shared else values

    def take(self, models: Array) -> "Traces":
        """Those of the models with these rising indices."""
        count = len(self.narrowest)
        if len(models) == count:
            return self
        samples = Samples(*(each[models] if len(each) == count else each for each in self.samples))
        return Traces(samples, self.narrowest[models])

    def excerpt(self, length: int) -> "Traces":
        """Of each longer row, `length` samples in stretches that are spread over it."""
        x, n, weights = self.samples[:3]
        xp, place = namespace(x), namespace(x).arange(length)
        skipped = xp.maximum(n - length, 0) // (length // _STRETCH - 1)
        index = place + place // _STRETCH * skipped[:, None]
        if weights.shape[1] > 1:
            weights = xp.take_along_axis(xp.broadcast_to(weights, x.shape), index, axis=1)
        x, n = xp.take_along_axis(x, index, axis=1), xp.minimum(n, length)
        return dataclasses.replace(self, samples=self.samples._replace(x=x, n=n, weights=weights))

    def with_values(self, x: Array) -> "Traces":
        return dataclasses.replace(self, samples=self.samples._replace(x=x))


class Chain(NamedTuple):
    """By model: the fields of `States`, with rising levels; of `Expected`; and the training's."""

    k: Array
    levels: Array
    deviations: Array
    transitions: Array
    likelihood: Array
    visits: Array
    mass: Array
    first: Array
    second: Array
    moves: Array
    tied: Array  # whether all states have one deviation
    even: Array  # whether the levels are evenly spaced
    gain: Array  # in the likelihood, at the last step
    steps: Array

    @property
    def states(self) -> States:
        return States(*self[:4])

    @property
    def used(self) -> Array:
        return namespace(self.k).arange(self.levels.shape[1]) < self.k[:, None]

    @property
    def typical_deviation(self) -> Array:
        """The geometric mean over the samples."""
        xp = namespace(self.k)
        visits = self.visits + 1e-9 * self.used
        return xp.exp((visits * xp.log(self.deviations)).sum(axis=1) / visits.sum(axis=1))

    def take(self, models: Array) -> "Chain":
        return self if len(models) == len(self.k) else Chain(*(each[models] for each in self))

    def put(self, models: Array, other: "Chain") -> "Chain":
        """A copy with `other` in place of the models with these rising indices."""
        if len(models) == len(self.k):
            return other
        copy = Chain(*(each.copy() for each in self)) if len(models) else self
        for field, values in zip(copy, other, strict=True):
            field[models] = values
        return copy

    def adopt(self, models: Array, other: "Chain", wanted: Array) -> "Chain":
        """As `put`, for those of `other` that are `wanted`."""
        chosen = indices(wanted)
        return self.put(models[chosen], other.take(chosen))


def as_chain(states: States, expected: Expected, tied: Array, even: Array) -> Chain:
    xp = namespace(tied)
    untrained = xp.full(len(tied), xp.inf), xp.zeros(len(tied), dtype=xp.int64)
    return Chain._make([*states, *expected, tied, even, *untrained])


def untrained(states: States, tied: Array, even: Array) -> Chain:
    """States that have not yet seen any samples."""
    none = 0 * states.levels
    return as_chain(
        states, Expected(none[:, 0], none, none, none, none, 0 * states.transitions), tied, even
    )


def resolution(x: Array, n: Array) -> tuple[Array, Array]:
    """The least change between neighbours, and how many are equal."""
    xp, changes = namespace(x), abs(x[:, 1:] - x[:, :-1])
    is_repeat = changes == 0  # as all the padding is
    changes[is_repeat] = xp.inf
    least = changes.min(axis=1) if x.shape[1] > 1 else xp.full(len(x), xp.inf)
    return least, is_repeat.sum(axis=1) - (x.shape[1] - n)


def narrowest_for(sigma: Array, quantum: Array) -> Array:
    """Below 0.4 of the rounding step, a state on one value would claim a probability above 1."""
    xp = namespace(sigma)
    return xp.maximum(0.05 * sigma, xp.minimum(0.4 * quantum, sigma))


def indices(wanted: Array) -> Array:
    return namespace(wanted).nonzero(wanted)[0]


def in_order(states: States) -> States:
    """With rising levels. Unused states get the lowest one's level and deviation, and no moves."""
    xp, (k, levels, deviations, transitions) = namespace(states.k), states
    used, model = xp.arange(levels.shape[1]) < k[:, None], xp.arange(len(k))[:, None]
    order = xp.argsort(xp.where(used, levels, xp.inf), axis=1, stable=True)
    order = xp.where(used, order, order[:, :1])
    moved = transitions[model[:, :, None], order[:, :, None], order[:, None, :]]
    both = used[:, :, None] & used[:, None, :]
    return States(k, levels[model, order], deviations[model, order], moved * both)


def parameter_cost(chain: Chain, size: Array) -> Array:
    """What stating the model costs, in nats, beyond one level and one deviation.

    A parameter costs ½ log of the samples that inform it, as in BIC, so moves that never happen
    are free. A state costs as much as a parameter, and its level two, being picked from among all
    the samples.
    """
    xp, others = namespace(size), chain.k - 1
    moves = chain.moves * (1 - xp.eye(chain.moves.shape[1]))
    rates = (0.5 * xp.log1p(moves) + xp.minimum(moves, 1.0)).sum(axis=1).sum(axis=1)
    # Real dwells are not geometric. Twin states can model that, which is no evidence for a level.
    apart = xp.abs(chain.levels[:, :, None] - chain.levels[:, None, :])
    are_near = apart < _TWINS * xp.minimum(
        chain.deviations[:, :, None], chain.deviations[:, None, :]
    )
    has_twins = (are_near.diagonal(1, axis1=1, axis2=2) & chain.used[:, 1:]).any(axis=1)
    rates += _DWELL_SHAPE * has_twins * (moves * ~are_near).sum(axis=1).sum(axis=1)
    levels = xp.where(chain.even, xp.minimum(others, 1), others)
    return rates + xp.log(size) * (levels + 0.5 * others * (2 - chain.tied))


def score(chain: Chain, size: Array) -> Array:
    """The criterion, with the sign that makes more better."""
    return chain.likelihood - parameter_cost(chain, size)
