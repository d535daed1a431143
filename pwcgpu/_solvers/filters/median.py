"""The iterated median, with its derivative: every output is a copy of some input."""

from ..._autodiff.derivatives import constant, with_derivative
from ..._backends.arrays import Array, full_rows, namespace
from ..._inputs.rows import Rows
from ..._routines.filters.median import iterated_median, source_samples
from ..base import Settings, Solution

_Outputs = tuple[Array, ...]


def repeat_median(rows: Rows, half_width: Array, zero_ends: bool, settings: Settings) -> Solution:
    xp = namespace(rows.x)
    threshold = settings.tol * rows.spread() if settings.tol > 0 else full_rows(rows.x, 0.0)
    limit = full_rows(rows.x, settings.max_iter)

    def solve(rows: Rows, half_width: Array, threshold: Array, limit: Array) -> _Outputs:
        ends = full_rows(rows.x[:1, :], int(zero_ends))
        return iterated_median(rows.x, rows.lengths, half_width, ends, threshold, limit)

    def model(solution: _Outputs, rows: Rows, *_: Array) -> _Outputs:
        m = solution[0]
        copied = xp.take_along_axis(rows.x, source_samples(rows.x, rows.lengths, m), axis=1)
        m = xp.where(constant(copied) == m, copied, m)
        rises = xp.diff(m, axis=1)
        return m, xp.sum(xp.sign(rises) * rises, axis=1), *solution[2:]

    m, energy, passes, change = with_derivative(solve, model, rows, half_width, threshold, limit)
    return Solution(m, energy, limit if settings.tol == 0 else passes, change <= threshold)
