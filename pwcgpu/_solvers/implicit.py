"""Derivatives of a minimiser from the condition that it satisfies, whatever found it.

Samples that a kink holds together move as one level. A level that a kink holds at a sample follows
that sample. The other levels move so that H stays stationary, which is a linear system in the
Hessian. Only JAX runs this, and only when a derivative is asked for.
"""

from collections.abc import Callable
from typing import Any

from .._autodiff.derivatives import constant
from .._backends.arrays import Array, namespace
from .._backends.control import while_loop
from .._backends.devices import require_jax
from .._functional.losses import Shape
from .._functional.problem import Problem
from .._functional.terms import Regularizer
from .._inputs.rows import Rows
from .exact import segmentwise

# In exact arithmetic conjugate gradients end within N steps. Rounding delays them.
_STEPS_PER_SAMPLE = 10


def stationary(problem: Problem, m: Array, start: Array | None = None) -> Array:
    """`m`, a local minimiser whose ties are exact, with its derivatives of any order.

    In a direction where H is flat it moves as `start` does, by default the data.
    """
    jax, rows, m = require_jax(), problem.rows, constant(m)
    xp, average = namespace(m), _averaging(problem, m)
    pinned, following = _pins(problem, m, average)
    start = rows.x if start is None else start

    def free(values: Array) -> Array:
        return rows.mask(xp.where(pinned, 0.0, average(values)))

    def signal(shift: Array) -> Array:
        return m + following + free(shift + (start - constant(start)))

    def solve(hessian: Callable[[Array], Array], right: Array) -> Array:
        return jax.lax.custom_linear_solve(hessian, right, _conjugate_gradients, symmetric=True)

    def imbalance(shift: Array) -> Array:
        return free(problem.gradient(signal(shift)))

    return signal(jax.lax.custom_root(imbalance, xp.zeros_like(m), lambda _, zero: zero, solve))


def _kinked(problem: Problem, kind: type) -> list[Any]:
    return [term for term in problem.terms if isinstance(term, kind) and term.shape < Shape.SMOOTH]


def _averaging(problem: Problem, m: Array) -> Callable[[Array], Array]:
    """The projection that gives each sample the mean over those that it is tied to."""
    xp, ties = namespace(m), _kinked(problem, Regularizer)
    if not ties:
        return lambda values: values
    chained = all(term.reach == 1 for term in ties)
    groups = segmentwise.segment_numbers(m) if chained else segmentwise.level_numbers(m)
    free = sum(term.scale for term in ties)[:, None] == 0
    groups = xp.where(free, xp.arange(m.shape[1]), groups)
    size = xp.maximum(segmentwise._reduce(groups, problem.rows.mask(xp.ones_like(m))), 1.0)
    return lambda values: segmentwise._reduce(groups, problem.rows.mask(values)) / size


def _pins(problem: Problem, m: Array, average: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Which levels lie at a kink of a likelihood, and a zero that moves with their samples."""
    xp, rows = namespace(m), problem.rows
    kinks = [term for term in problem.terms if not isinstance(term, Regularizer)]
    kinks = [term for term in kinks if term.shape < Shape.SMOOTH]
    if not kinks:
        return xp.zeros(m.shape, bool), xp.zeros_like(m)
    x = rows.x if all(getattr(term, "reach", 0) == 0 for term in kinks) else _matching(rows, m)
    touching = xp.astype(constant(x) == m, m.dtype)
    share = average(touching)
    return share > 0, average(touching * (x - constant(x))) / xp.where(share > 0, share, 1.0)


def _matching(rows: Rows, m: Array) -> Array:
    """For each level, a sample of its row that equals it, if any does."""
    xp, x = namespace(m), constant(rows.x)
    order = xp.argsort(x, axis=1)  # stable, so a sample comes before the padding that repeats it
    ranks = require_jax().vmap(xp.searchsorted)(xp.take_along_axis(x, order, axis=1), m)
    index = xp.take_along_axis(order, xp.minimum(ranks, m.shape[1] - 1), axis=1)
    return xp.where(x == m, rows.x, xp.take_along_axis(rows.x, index, axis=1))


def _conjugate_gradients(hessian: Callable[[Array], Array], right: Array) -> Array:
    """Each row's own system, with a ridge near rounding error, since H may be flat somewhere."""
    xp = namespace(right)
    eps, unit = xp.finfo(right.dtype).eps, xp.max(xp.abs(right), axis=1, keepdims=True)
    right = right / xp.where(unit > 0, unit, 1.0)

    def dot(a: Array, b: Array) -> Array:
        return xp.sum(a * b, axis=1, keepdims=True)

    def ratio(a: Array, b: Array, wanted: Array) -> Array:
        return xp.where(wanted, a / xp.where(wanted, b, 1.0), 0.0)

    target = eps**1.5 * dot(right, right)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, solution, residual, direction, squares, ridge = state
        product = hessian(direction)
        ridge = xp.where(k > 0, ridge, eps**0.75 * xp.max(xp.abs(product), axis=1, keepdims=True))
        product += ridge * direction
        bend = dot(direction, product)
        moves = (squares > target) & (bend != 0)
        length = ratio(squares, bend, moves)
        solution, residual = solution + length * direction, residual - length * product
        following = xp.where(moves, dot(residual, residual), 0.0)
        direction = residual + ratio(following, squares, moves) * direction
        return k + 1, solution, residual, direction, following, ridge

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < _STEPS_PER_SAMPLE * right.shape[1]) & xp.any(state[4] > target)

    start = (0, xp.zeros_like(right), right, right, dot(right, right), xp.zeros_like(unit))
    return while_loop(unfinished, step, start)[1] * unit
