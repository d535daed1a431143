"""Which solver runs: the one asked for if it fits, or else the best that does."""

from typing import Any

from .._functional.problem import Problem
from .base import Solver
from .descent.coordinates import CoordinateDescent
from .descent.integrators import AdaptiveEuler, Euler, Midpoint, RungeKutta
from .descent.proximal import Proximal
from .exact.interior_point import InteriorPoint
from .exact.solver import Exact
from .greedy.solver import Greedy

_IN_ORDER_OF_PREFERENCE: tuple[Solver, ...] = (
    Exact(),
    Proximal(),
    Greedy(),
    CoordinateDescent(),
    InteriorPoint(),
    AdaptiveEuler(),
    Euler(),
    Midpoint(),
    RungeKutta(),
)


def require_solver(solver: Any) -> None:
    if not (solver is None or isinstance(solver, Solver)):
        raise TypeError(
            f"solver must be an instance from pwcgpu.solvers, such as solvers.Euler(); "
            f"got {solver!r}"
        )


def choose_solver(problem: Problem, solver: Solver | None, stepwise: bool = False) -> Solver:
    """`stepwise` says that the steps themselves are wanted: to record, or to differentiate."""
    require_solver(solver)
    if solver is not None and solver._objection(problem) is None:
        return solver
    fitting = [each for each in _IN_ORDER_OF_PREFERENCE if each._objection(problem) is None]
    if solver is not None:
        names = ", ".join(type(each).__name__ for each in fitting) or "none"
        raise ValueError(
            f"{type(solver).__name__} does not fit this functional: it needs "
            f"{solver._objection(problem)}. Solvers that do: {names}"
        )
    for each in fitting:
        if isinstance(each, InteriorPoint) and (stepwise or not each._is_default(problem)):
            continue
        if not isinstance(each, AdaptiveEuler) or each._is_safe(problem):
            return each
    raise ValueError(
        "no solver fits this functional: a loss such as losses.Count has no slope, and can be "
        "minimised only as likelihood(losses.Power(p)) + gamma * regularizer(losses.Count()) "
        "with p ≥ 1"
    )
