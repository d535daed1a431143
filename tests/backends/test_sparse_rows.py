"""Weights and baselines that few rows have take no memory for the others, until they are read."""

import pickle
import tracemalloc

import numpy as np
import pytest
from support.signals import steps

import pwcgpu as pwc
from pwcgpu._backends import sparse_rows
from pwcgpu._backends.sparse_rows import SparseRows, densified, put_rows


@pytest.mark.parametrize("usual", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(8))
def test_rows_are_put_as_into_an_array(seed, usual):
    rng, expected = np.random.default_rng(seed), np.full((40, 3), usual)
    whole = SparseRows.like(usual, expected)
    for size in [2, 1, 30, *rng.choice([1, 2, 9, 40], 6)]:
        row = np.sort(rng.choice(40, size, replace=False))
        values = None if size == 30 or rng.random() < 0.3 else rng.normal(size=(size, 3))
        expected[row] = usual if values is None else values
        whole = put_rows(whole, row, values, usual)
        np.testing.assert_array_equal(densified(whole), expected)


def mostly_plain():
    x = steps(0, (60, 400), dwell=100)
    x[7, 20::37] += np.linspace(-40, 35, 11)
    x[41] += np.sin(np.arange(400) / 3)
    return x


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_fit_reads_as_it_would_with_whole_arrays(monkeypatch, axis, dtype):
    x = np.moveaxis(mostly_plain().reshape(6, 10, 400), 2, axis).astype(dtype)
    fit = pwc.denoise(x, axis=axis)
    assert {type(vars(fit)[name]) for name in ("_weights", "_baseline")} == {SparseRows}
    stored = pickle.dumps(pwc.denoise(x, axis=axis))
    assert b"SparseRows" not in stored
    monkeypatch.setattr(sparse_rows, "_FEW", 0)
    whole = pwc.denoise(x, axis=axis)
    np.testing.assert_array_equal(fit[4, 1].baseline, whole[4, 1].baseline, strict=True)
    for each in (fit, pickle.loads(stored)):
        np.testing.assert_array_equal(each.baseline, whole.baseline, strict=True)
        np.testing.assert_array_equal(each._weights, whole._weights, strict=True)
        assert each.segments().tobytes() == whole.segments().tobytes()


def test_such_a_fit_is_little_larger_than_its_signal():
    x = mostly_plain()
    pwc.denoise(x)
    tracemalloc.start()
    fit = pwc.denoise(x)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert fit.params["hum"][41] > 0
    assert fit.params["outlier_height"][7] > 0
    assert kept < 1.9 * x.nbytes
