"""Step fitting (Section 4.1): least squares, with a rule for the number of jumps."""

from ..._backends.arrays import full_rows, peek
from ..._backends.control import call
from ..._backends.types import Data, Parameter
from ..._inputs.batch import Batch
from ..._inputs.rules import COUNT
from ..._results.result import Result
from ..._routines.jumps.step_fit import BY_COUNT, COUNTER_FIT, OBJECTIVE, most_jumps
from ..._solvers.base import Solver
from ..._solvers.choice import require_solver
from ..._solvers.exact.solver import Exact
from ..._solvers.finish import finish
from ..._solvers.greedy.solver import Greedy
from ..._solvers.greedy.steps import fit_steps
from ..entry import method

# An exact search over the number of jumps keeps a table of N²/4 integers: here 0.75 GiB.
_LONGEST_EXACT_SEARCH = 20_000


@method
def step_fit(
    x: Data,
    *,
    n_jumps: Parameter | None = None,
    solver: Solver | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Place jumps one at a time, each where it most lowers H = Σ (xᵢ − mᵢ)²/2.

    It takes about N log N. A strictly periodic signal, whose steps are peeled off from one end,
    costs a further N/64 for each jump.

    Parameters
    ----------
    n_jumps : int or array, optional
        The number of jumps; a row that fewer fit perfectly gets fewer. By default the counter-fit
        rule of Kerssemakers et al. (2006) chooses up to N/4. A counter-fit has one jump inside each
        of a fit's segments, and the fit wins whose H is the smallest share of its counter-fit's.
        So that noise gets no jumps, a fit with k jumps competes only if N log H + 2.5 k log N is
        lower than for every smaller k. The rule suits steps of similar size, and overlooks much
        smaller ones.
    solver : optional
        `solvers.Exact()` gives the best fit for each number of jumps, at the cost of a run of
        `jump_penalty` and 8N bytes for each. Without `n_jumps` it takes up to 20,000 samples.
    %(shared)s

    Examples
    --------
    >>> step_fit([1, 3, 10, 12], n_jumps=1).signal
    array([ 2.,  2., 11., 11.])
    >>> step_fit([0, 1, 0, 1, 7, 8, 7, 8, 3, 4, 3, 4]).jumps()
    array([4, 8])
    """
    batch = Batch(x, axis, nan_policy, backend)
    return _fit(batch, COUNTER_FIT if n_jumps is None else BY_COUNT, n_jumps, solver)


@method
def objective_step_fit(
    x: Data,
    *,
    solver: Solver | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """Place jumps for as long as they lower the criterion of Kalafut and Visscher (2008).

    H = N log Σ (xᵢ − mᵢ)²/2 + log N · (number of jumps), as in (4.2). For a perfect fit the
    smallest positive float stands in for the sum. The cost is that of `step_fit`.

    The criterion is lenient: it gives noise a few jumps, and a noisy signal of under about 30
    samples may come back unchanged. `step_fit` and `jump_penalty` are stricter.

    Parameters
    ----------
    solver : optional
        `solvers.Exact()` gives the lowest H of all fits with up to N/4 jumps, or the greedy fit if
        that is lower still. (With no bound the input itself would always win.) It fits much more
        noise, takes time and memory N², and is limited to 20,000 samples.
    %(shared)s

    Examples
    --------
    >>> objective_step_fit([0] * 10 + [4] * 10).jumps()
    array([10])
    """
    return _fit(Batch(x, axis, nan_policy, backend), OBJECTIVE, None, solver)


def _fit(batch: Batch, rule: int, n_jumps: Parameter | None, solver: Solver | None) -> Result:
    require_solver(solver)
    places = isinstance(solver, Greedy) and solver.strategy in (None, "placement")
    if not (solver is None or places or isinstance(solver, Exact)):
        raise ValueError(
            f"{solver!r} does not fit step fitting. Solvers that do: Greedy by placement, Exact"
        )
    count = full_rows(batch.rows.x, 0)
    if n_jumps is not None:
        count = batch.per_row("n_jumps", n_jumps, COUNT)
    most = _table_height(batch, n_jumps) if isinstance(solver, Exact) else None
    solution, found = call(fit_steps, batch.rows, count, rule=rule, most=most)
    batch.params["n_jumps"] = batch.restore_rows(found, move=False)
    return finish(batch, solution)


def _table_height(batch: Batch, n_jumps: Parameter | None) -> int:
    """The most jumps that the exact search may need, known even under `jit`."""
    size = batch.rows.x.shape[1]
    if n_jumps is None:
        if size > _LONGEST_EXACT_SEARCH:
            raise ValueError(
                f"Exact chooses the number of jumps for up to {_LONGEST_EXACT_SEARCH:,} samples; "
                f"got {size:,}. Use the default solver, step_fit with n_jumps, or jump_penalty"
            )
        return most_jumps(size)
    known = peek(n_jumps)
    if known is None:
        raise TypeError("for Exact, n_jumps sets the size of arrays, so it must be static")
    return min(int(known.max()), size - 1)
