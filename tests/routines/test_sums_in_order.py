"""Running sums that are made a block at a time."""

import numpy as np
import pytest

from pwcgpu._routines.evidence.pieces import add_up


@pytest.mark.parametrize("size", [1, 100, 2**13, 2**15, 2**15 + 1, 2**15 + 2, 100_003])
def test_running_sums_in_place_are_numpys_to_the_bit(size):
    y = np.random.default_rng(size).normal(size=(3, size))
    expected = y.cumsum(axis=1)
    add_up(y)
    np.testing.assert_array_equal(y, expected)
