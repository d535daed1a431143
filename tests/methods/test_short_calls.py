"""The shortcut for one short signal gives what the general path does."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from support.signals import awkward, steps

import pwcgpu as pwc
from pwcgpu._inputs.batch import Batch

METHODS = [
    pwc.total_variation,
    pwc.robust_total_variation,
    pwc.jump_penalty,
    pwc.robust_jump_penalty,
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_field_is_that_of_the_general_path(method, dtype):
    rows = [row for size in (100, 1, 65, 2) for row in awkward(size, size)]
    for x in [*rows, np.sqrt(np.linspace(0, 1, 2000)), steps(0, 200)[::2]]:
        x = x.astype(dtype, copy=False)
        for gamma in (0, 0.3, 20):
            quick, general = method(x, gamma=gamma), method(x, gamma=gamma, nan_policy="raise")
            assert vars(quick).keys() == vars(general).keys()
            for name, value in vars(general).items():
                assert type(vars(quick)[name]) is type(value)
                np.testing.assert_equal(vars(quick)[name], value)
                assert getattr(vars(quick)[name], "dtype", None) == getattr(value, "dtype", None)


def test_it_is_taken_and_threads_do_not_share_its_arrays():
    x = steps(0, (200, 100))
    expected = pwc.total_variation(x, gamma=1).signal
    pwc.total_variation(x[0], gamma=1)
    with mock.patch.object(Batch, "__init__", None), ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda row: pwc.total_variation(row, gamma=1), x))
    np.testing.assert_array_equal([fit.signal for fit in fits], expected)


def test_bad_input_still_gets_its_error():
    with pytest.raises(ValueError, match="NaN at row 0, index 1"):
        pwc.total_variation(np.array([1, np.nan]), gamma=1)
    with pytest.raises(ValueError, match="gamma must be"):
        pwc.total_variation(np.ones(3), gamma=float("nan"))
