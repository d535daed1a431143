"""Lists of runs."""

import numpy as np
from support.signals import steps

import pwcgpu as pwc
from pwcgpu._routines.evidence import runs


def test_runs_that_are_put_in_are_those_of_the_rows_that_are():
    x, n, unit = steps(0, (5, 200), dwell=20), np.full(5, 200), np.ones(5)
    m, listed = np.empty_like(x), None
    for row, gamma in (([0, 2, 3], 2.0), ([1, 2], 0.02), ([2, 4], 50.0)):
        m[row] = pwc.jump_penalty(x[row], gamma=gamma).signal
        own = runs.collect(x[row], m[row], None, n[row], unit[row])
        listed = runs.with_runs(listed, np.array(row), own, 5)
    for found, expected in zip(listed, runs.collect(x, m, None, n, unit), strict=True):
        np.testing.assert_array_equal(found[tuple(map(slice, expected.shape))], expected)
