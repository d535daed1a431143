"""Rows are sorted alike, whether at once or shared among threads."""

import numpy as np
import pytest

from pwcgpu._routines.support import sorting


@pytest.mark.parametrize("at_once", [10, 60, 10**6])
@pytest.mark.parametrize("lengths", [[20], [20, 1, 7, 20, 13, 2, 19]])
def test_padding_goes_last(monkeypatch, at_once, lengths):
    monkeypatch.setattr(sorting, "_AT_ONCE", at_once)
    x, n = np.random.default_rng(0).normal(size=(7, 20)).astype("f4"), np.array(lengths)
    values, order = sorting.sorted_values(x, n), sorting.sorted_order(x, n)
    assert values.dtype == x.dtype
    for row, size in enumerate(np.broadcast_to(n, 7)):
        expected = sorted(x[row, :size])
        assert values[row].tolist() == [*expected, *[np.inf] * (20 - size)]
        assert x[row, order[row, :size]].tolist() == expected
