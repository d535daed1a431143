"""Following the descent flow of a regulariser for a given time."""

import math

from .._backends.arrays import Array, namespace, peek
from .._backends.control import call
from .._backends.trees import replace
from .._backends.types import Parameter
from .._functional.functional import Functional
from .._functional.problem import Problem
from .._functional.structure import is_chain
from .._inputs.batch import Batch
from .._inputs.rules import NON_NEGATIVE, POSITIVE_COUNT, single
from .._results.result import Result
from .._solvers.base import Settings, Solution, Solver, closed_form
from .._solvers.choice import require_solver
from .._solvers.descent.integrators import FixedStep
from .._solvers.exact.solver import Exact, cluster, weighted_total_variation
from .._solvers.finish import finish
from .._solvers.run import run

_STEPS = 1000


def follow_flow(
    batch: Batch,
    functional: Functional,
    time: Parameter,
    solver: Solver | None,
    max_iter: int | None,
) -> Result:
    require_solver(solver)
    problem, time = functional._bind(batch), batch.per_row("time", time, NON_NEGATIVE)
    if solver is None or isinstance(solver, Exact):
        return finish(batch, call(_exact_flow, problem, time))
    if not isinstance(solver, FixedStep):
        raise ValueError(
            f"{type(solver).__name__} cannot follow a flow for a given time. "
            "Solvers that do: Exact, Euler, Midpoint, RungeKutta"
        )
    steps = _STEPS if max_iter is None else single("max_iter", max_iter, POSITIVE_COUNT)
    if solver.step is not None:
        needed = peek(time / batch.bind(solver).step)
        if needed is None or needed.min() != needed.max() or max_iter is not None:
            raise ValueError(
                "a solver's step needs one known time and no max_iter; otherwise leave the step "
                "out, and set the number of steps with max_iter"
            )
        steps = max(1, math.ceil(float(needed.max()) * (1 - 1e-6)))
    solution = run(replace(solver, step=time / steps), problem, None, Settings(steps, tol=0))
    arrived = namespace(solution.energy).isfinite(solution.energy)
    return finish(batch, solution._replace(converged=arrived), flat=False)


def _exact_flow(problem: Problem, time: Array) -> Solution:
    """Fused values never part, so one implicit step of length `time` is the flow itself."""
    term = problem.terms[0]
    if is_chain(term):
        m = weighted_total_variation(problem.rows, time[:, None])
        return closed_form(m, problem.energy(m))
    return closed_form(*cluster(problem.rows, term, time))  # type: ignore[arg-type]
