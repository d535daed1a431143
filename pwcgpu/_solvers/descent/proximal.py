"""Smooth terms plus total variation, by repeated exact solutions."""

from dataclasses import dataclass
from typing import Any

from ..._addresses import public
from ..._backends.arrays import Array, namespace
from ..._functional.losses import Absolute, Shape
from ..._functional.problem import Problem
from ..._functional.structure import edge_prices, is_chain
from ..._functional.terms import Likelihood, Regularizer
from ..._inputs.rows import Rows
from ..base import Settings
from ..exact.solver import weighted_total_variation
from .iterative import Iterative, State

# A sample that the loss ignores still needs some weight. Any extra keeps the bound valid.
_LEAST_WEIGHT = 1e-6


def _split(problem: Problem) -> tuple[Problem, list[Regularizer]]:
    variation = [
        term
        for term in problem.terms
        if isinstance(term, Regularizer) and isinstance(term.loss, Absolute) and is_chain(term)
    ]
    return problem.with_terms(*(t for t in problem.terms if t not in variation)), variation


@public("pwcgpu.solvers")
@dataclass(frozen=True, eq=False)
class Proximal(Iterative):
    """For smooth terms plus total variation or a `direction`. Its output is exactly flat.

    Each step bounds the smooth terms from above by weighted squares, and minimises that bound plus
    the total variation exactly, so the energy never rises. The weights are ψ(d)/d for likelihoods
    where that does not grow with |d|, and a bound on the curvature otherwise. For a loss that
    steepens, that bound is found by backtracking, and a step that proves too long changes nothing.
    """

    _flat = _takes_edges = _takes_direction = True

    def _objection(self, problem: Problem) -> str | None:
        smooth, variation = _split(problem)
        if (variation or problem.direction) and smooth.terms and smooth.shape >= Shape.SMOOTH:
            return None
        return "smooth terms plus total variation, regularizer(losses.Absolute())"

    def _prepare(self, problem: Problem, m: Array, settings: Settings) -> Any:
        smooth, variation = _split(problem)
        prices = sum(map(edge_prices, variation), namespace(m).zeros_like(m[:1, :1]))
        bound = smooth.curvature(m)
        return prices, bound, smooth.local_share(bound)

    def _start(self, problem: Problem, prepared: Any, m: Array) -> State:
        smooth = _split(problem)[0]
        if smooth.shape == Shape.MAJORISED:
            return (m,)
        share = namespace(m).broadcast_to(prepared[2], m.shape[:1])
        return m, share, *smooth.sums(m, "gradient", "energy")

    def _step(self, problem: Problem, prepared: Any, state: State, k: Any) -> tuple[State, Array]:
        smooth, m, (prices, bound, _) = _split(problem)[0], state[0], prepared
        if smooth.shape < Shape.MAJORISED:
            return _backtracking_step(problem, smooth, prepared, state)
        xp = namespace(m)
        if all(isinstance(term, Likelihood) for term in smooth.terms):
            gradient, weight = smooth.sums(m, "gradient", "weight")
            weight = xp.maximum(weight, _LEAST_WEIGHT * xp.max(weight, axis=1, keepdims=True))
            weight = xp.where(weight == 0, bound[:, None], weight)
        else:
            gradient, weight = smooth.gradient(m), bound[:, None]
        moved, distance = _minimise_bound(problem, prices, m, gradient, weight)
        return (moved,), distance


def _minimise_bound(
    problem: Problem, prices: Array, m: Array, gradient: Array, weight: Array
) -> tuple[Array, Array]:
    """The next signal, and its distance from `m`, which is NaN if there is no such bound."""
    xp, rows = namespace(m), problem.rows
    target, weight = m - gradient / weight, xp.broadcast_to(weight, m.shape)
    usable = xp.all(xp.isfinite(target) & (weight > 0), axis=1)
    target, weight = (xp.where(usable[:, None], each, 1.0) for each in (target, weight))
    moved = weighted_total_variation(Rows(target, rows.n, weight), prices, problem.direction)
    return moved, xp.where(usable, rows.largest(moved - m), xp.nan)


def _backtracking_step(
    problem: Problem, smooth: Problem, prepared: Any, state: State
) -> tuple[State, Array]:
    """Try a `share` of the bound on the curvature; stay put and raise it if it proves too low."""
    (prices, bound, least), (m, share, gradient, energy), rows = prepared, state, smooth.rows
    xp, weight = namespace(m), bound * share
    moved, distance = _minimise_bound(problem, prices, m, gradient, weight[:, None])
    new_gradient, new_energy = smooth.sums(moved, "gradient", "energy")
    change, limits = moved - m, xp.finfo(m.dtype)
    allowed = weight * rows.total(change * change)
    bend = rows.total((new_gradient - gradient) * change)
    rise = rows.total(new_energy - energy - gradient * change)
    rounding = 8 * limits.eps * rows.total(xp.abs(energy))
    holds = (share >= 1) | ((bend <= allowed) & (rise <= allowed / 2 + rounding))
    # A step that was shorter than the loss required says less about having arrived.
    caution = allowed / xp.maximum(4 * bend, limits.smallest_normal)
    caution = xp.maximum(xp.minimum(caution, share / least), 1.0)
    lower = xp.where(caution > 1, xp.maximum(share / 2, least), share)
    moved, gradient, energy = (
        xp.where(holds[:, None], new, old)
        for new, old in ((moved, m), (new_gradient, gradient), (new_energy, energy))
    )
    share = xp.where(holds, lower, xp.minimum(4 * share, 1.0))
    return (moved, share, gradient, energy), xp.where(holds, caution * distance, limits.max)
