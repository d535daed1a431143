"""Baum-Welch's steps for many models at once. Each leaves the batch when it is done."""

import itertools
from typing import NamedTuple

from ..._backends.arrays import Array, arange, namespace
from ..._routines.markov.emissions import States
from ..._routines.markov.recursions import Expected, expect
from .chain import RAREST_TRANSITION, Chain, Traces, as_chain, in_order, indices, score

_PATIENCE = 100.0  # a model is given up if this many steps at its present gain would not be enough
_HASTE = 30.0  # and one that leads by as much as this many steps would add has won
_TRIAL_STEPS = 2  # for each start, before only the best one goes on
# Once the first steps have settled, one in so many is lengthened by up to this factor. It changes
# no chance or deviation by more than the last.
_LEAP_EVERY, _LONGEST_LEAP, _MOST_CHANGE = 4, 16.0, 4.0
ALL_HELD = frozenset({"levels", "deviations", "transitions"})
_EMPTY = 1e-9  # a state with fewer samples stays as it is


class Training(NamedTuple):
    max_iter: int = 2000
    tol: float = 1e-6
    held: frozenset[str] = frozenset()  # the fields of `States` that are given


def briefly(training: Training) -> Training:
    return training._replace(max_iter=min(training.max_iter, _TRIAL_STEPS))


def evaluate(traces: Traces, states: States, tied: Array, even: Array) -> Chain:
    expected = Expected(*map(traces.pooled, expect(traces.samples, states)))
    return as_chain(states, expected, tied, even)


def reevaluate(traces: Traces, chain: Chain) -> Chain:
    """The same models on other samples."""
    return evaluate(traces, chain.states, chain.tied, chain.even)


def train(traces: Traces, chain: Chain, training: Training, rival: Array | None = None) -> Chain:
    """Step until converged; or, given a `rival` score, until it is clear which is the better."""
    if training.held == ALL_HELD:
        return chain
    xp = namespace(chain.k)
    active, own, size = xp.arange(len(chain.k)), chain, traces.size
    earlier = xp.full(len(size), xp.inf)  # the gain before last
    for turn in itertools.count(1):
        going = own.steps < training.max_iter
        if training.tol > 0:
            going &= own.gain > training.tol * size
        if rival is not None:
            lead = score(own, size) - rival
            going &= own.gain > xp.maximum(-lead / _PATIENCE, lead / _HASTE)
        left = indices(going)
        if len(left) < len(active):
            chain = chain.put(active, own)
            if len(left) == 0:
                break
            active, own, traces, size = active[left], own.take(left), traces.take(left), size[left]
            rival, earlier = None if rival is None else rival[left], earlier[left]
        states = maximise(own, traces.narrowest, training.held)
        if turn % _LEAP_EVERY == 0 and turn > _LEAP_EVERY and training.tol > 0:
            own = _leap(traces, own, states, own.gain / earlier, training.held)
            continue
        new, earlier = evaluate(traces, in_order(states), own.tied, own.even), own.gain
        # A start need not keep to its constraints, so the first step may lose.
        gain = new.likelihood - own.likelihood
        gain = xp.where(own.steps > 0, gain, xp.abs(gain))
        own = new._replace(gain=gain, steps=own.steps + 1)
    return chain


def _leap(traces: Traces, chain: Chain, step: States, decay: Array, held: frozenset[str]) -> Chain:
    """Go at once where steps lead whose gains `decay` so, as Aitken does, if that is better.

    Only a plain step shows how far the optimum is, so the gain stays that of the last one.
    """
    xp = namespace(decay)
    stride = 1 / xp.maximum(1 - xp.sqrt(xp.maximum(decay, 0.0)), 1 / _LONGEST_LEAP)[:, None]

    def scaled(old: Array, new: Array, power: Array) -> Array:
        ratio = new / xp.maximum(old, 1e-300)
        return new * xp.minimum(xp.maximum(ratio ** (power - 1), 1 / _MOST_CHANGE), _MOST_CHANGE)

    levels = step.levels + (stride - 1) * (step.levels - chain.levels)
    _, _, deviations, chances = step
    if "deviations" not in held:
        deviations = xp.maximum(
            scaled(chain.deviations, deviations, stride), traces.narrowest[:, None]
        )
    if "transitions" not in held:
        chances = scaled(chain.transitions, chances, stride[:, None]) * chain.used[:, None, :]
        chances /= xp.maximum(chances.sum(axis=2, keepdims=True), _EMPTY)
        chances = xp.maximum(chances, RAREST_TRANSITION)
    states = in_order(States(step.k, levels, deviations, chances))
    new = evaluate(traces, states, chain.tied, chain.even)
    best = chain.adopt(xp.arange(len(decay)), new, new.likelihood > chain.likelihood)
    return best._replace(gain=chain.gain, steps=chain.steps + 1)


def maximise(chain: Chain, narrowest: Array, held: frozenset[str]) -> States:
    """The states that the chain's expectations favour, within its constraints."""
    xp, (k, levels, deviations, transitions) = namespace(chain.k), chain.states
    is_seen = chain.mass > _EMPTY
    if "levels" not in held:
        shift = xp.where(is_seen, deviations * chain.first / xp.maximum(chain.mass, _EMPTY), 0.0)
        levels = levels + shift
    if "levels" not in held and bool(chain.even.any()):
        precision = (chain.mass + _EMPTY * chain.used) * (deviations[:, :1] / deviations) ** 2
        levels = xp.where(chain.even[:, None], evenly_spaced(levels, precision), levels)
    if "deviations" not in held:
        # Relative to the widest, so that no square overflows or vanishes.
        unit = deviations.max(axis=1, keepdims=True)
        squares, visits = _squares(chain, levels) * (deviations / unit) ** 2, chain.visits
        squares = xp.where(chain.tied[:, None], squares.sum(axis=1, keepdims=True), squares)
        visits = xp.where(chain.tied[:, None], visits.sum(axis=1, keepdims=True), visits)
        spread = xp.maximum(
            unit * xp.sqrt(squares / xp.maximum(visits, _EMPTY)), narrowest[:, None]
        )
        deviations = xp.where(visits > _EMPTY, spread, deviations)
    if "transitions" not in held:
        leaving = chain.moves.sum(axis=2, keepdims=True)
        chances = xp.maximum(chain.moves / xp.maximum(leaving, _EMPTY), RAREST_TRANSITION)
        transitions = xp.where(leaving > _EMPTY, chances, transitions)
    return States(k, levels, deviations, transitions)


def expected_likelihood(chain: Chain, states: States) -> Array:
    """That of the samples in other `states`, at the chain's chances and up to a constant."""
    xp, ratio = namespace(chain.k), chain.deviations / states.deviations
    terms = chain.visits * xp.log(ratio) - 0.5 * _squares(chain, states.levels) * ratio**2
    return terms.sum(axis=1)


def _squares(chain: Chain, levels: Array) -> Array:
    """The sum of squares about other levels, in the chain's own deviations."""
    xp, shift = namespace(levels), (levels - chain.levels) / chain.deviations
    return xp.maximum(chain.second - shift * (2 * chain.first - shift * chain.mass), 0.0)


def evenly_spaced(levels: Array, precision: Array) -> Array:
    """The nearest straight line through the levels, by how well each is known."""
    xp = namespace(levels)

    def total(values: Array) -> Array:
        return xp.sum(precision * values, axis=1, keepdims=True)

    mass, heights = total(xp.ones_like(levels)) + 1e-30, levels - levels[:, :1]
    rank = xp.astype(arange(levels.shape[1], levels), levels.dtype)
    rank = rank - total(rank) / mass
    spacing = total(rank * heights) / (total(rank * rank) + 1e-30)
    return levels[:, :1] + total(heights) / mass + spacing * rank
