"""Mean shifts whose steps all run in one routine. They equal `AdaptiveEuler`'s steps."""

from ..._backends.arrays import full_rows, namespace
from ..._functional.losses import Hard
from ..._functional.problem import Problem
from ..._functional.structure import mean_shift_term
from ..._functional.terms import Likelihood
from ..._pairwise.sums import prefers_grid, prefers_near_linear
from ..._routines.levels.soft_mean_shift import soft_mean_shift
from ..._routines.sums.windows import mean_shift
from ..._routines.support.sorting import sorted_order
from ..base import Settings, Solution
from ..loop import stopping_threshold
from .iterative import PLATEAU


def fits_one_routine(problem: Problem, settings: Settings) -> bool:
    term, x = mean_shift_term(problem), problem.rows.x
    if term is None or not prefers_near_linear(x) or settings.record_path or settings.max_iter == 0:
        return False
    return isinstance(term.loss, Hard) or not prefers_grid(x)


def whole_mean_shift(problem: Problem, settings: Settings) -> Solution:
    rows, term = problem.rows, mean_shift_term(problem)
    assert term is not None
    xp, x, n = namespace(rows.x), rows.x, rows.lengths
    threshold = xp.maximum(stopping_threshold(rows, settings.tol), 0.0)
    blurring = full_rows(x[:1, :], int(not isinstance(term, Likelihood)))
    limit = full_rows(x, settings.max_iter)
    # A term of scale zero moves nothing.
    if isinstance(term.loss, Hard):
        radius = xp.where(term.scale > 0, term.loss.radius, 0.0)
        run = mean_shift(x, n, sorted_order(x, n), radius, blurring, threshold, limit)
        m, energy, steps, moved = run
    else:
        plateau = full_rows(x[:1, :], PLATEAU if settings.stop_at_plateau else 0.0)
        beta, baseline = term.loss.beta, rows.baseline()[:, 0]  # type: ignore[attr-defined]
        allowed = xp.where(term.scale > 0, limit, 0)
        run = soft_mean_shift(x, n, baseline, beta, blurring, plateau, threshold, allowed)
        m, energy, steps, moved = run
        steps, moved = xp.maximum(steps, 1), xp.where(term.scale > 0, moved, 0.0)
    steps = limit if settings.tol == 0 else xp.astype(steps, limit.dtype)
    converged = (moved <= threshold) & xp.isfinite(energy)
    return Solution(m, term.scale * energy, steps, converged, full_rows(x, False, xp.bool))
