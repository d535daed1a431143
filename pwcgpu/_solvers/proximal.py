"""Smooth terms plus total variation, by repeated exact solutions."""

from dataclasses import dataclass
from typing import Any

from .._backends.arrays import Array, namespace
from .._functional.losses import Absolute, Shape
from .._functional.problem import Problem
from .._functional.structure import is_chain, penalty_multiplicity
from .._functional.terms import Likelihood, Regularizer
from .._inputs.rows import Rows
from .base import Settings
from .exact import weighted_total_variation
from .iterative import Iterative

# A sample that the loss ignores still needs some weight. Any extra keeps the bound valid.
_LEAST_WEIGHT = 1e-6


def _split(problem: Problem) -> tuple[Problem, list[Regularizer]]:
    variation = [
        term
        for term in problem.terms
        if isinstance(term, Regularizer) and isinstance(term.loss, Absolute) and is_chain(term)
    ]
    return problem.with_terms(*(t for t in problem.terms if t not in variation)), variation


@dataclass(frozen=True, eq=False)
class Proximal(Iterative):
    """For smooth terms plus total variation. Its output is exactly flat.

    Each step bounds the smooth terms from above by weighted squares, and minimises that bound plus
    the total variation exactly, so the energy never rises. The weights are ψ(d)/d for likelihoods
    where that does not grow with |d|, and a bound on the curvature otherwise.
    """

    _flat = True

    def _objection(self, problem: Problem) -> str | None:
        smooth, variation = _split(problem)
        if variation and smooth.terms and smooth.shape >= Shape.SMOOTH:
            return None
        return "smooth terms plus total variation, regularizer(losses.Absolute())"

    def _prepare(self, problem: Problem, m: Array, settings: Settings) -> Any:
        smooth, variation = _split(problem)
        gamma = sum(term.scale * penalty_multiplicity(term) for term in variation)
        return smooth.curvature(m)[:, None], gamma

    def _step(self, problem: Problem, prepared: Any, m: Array, k: Any) -> tuple[Array, Array]:
        xp, smooth, (bound, gamma) = namespace(m), _split(problem)[0], prepared
        if smooth.shape == Shape.MAJORISED and all(isinstance(t, Likelihood) for t in smooth.terms):
            gradient, weight = smooth.sums(m, "gradient", "weight")
            weight = xp.maximum(weight, _LEAST_WEIGHT * xp.max(weight, axis=1, keepdims=True))
            weight = xp.where(weight == 0, bound, weight)
        else:
            gradient, weight = smooth.gradient(m), xp.broadcast_to(bound, m.shape)
        target = m - gradient / weight
        usable = xp.all(xp.isfinite(target) & (weight > 0), axis=1)
        target, weight = (xp.where(usable[:, None], each, 1.0) for each in (target, weight))
        moved = weighted_total_variation(Rows(target, problem.rows.n, weight), gamma)
        return moved, xp.where(usable, problem.rows.largest(moved - m), xp.nan)
