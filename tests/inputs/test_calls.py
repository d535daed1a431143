"""Calls that users of similar libraries have met trouble with."""

import json

import numpy as np
import pytest
from support.fits import method_names
from support.signals import steps

import pwcgpu as pwc
from pwcgpu import losses
from pwcgpu._backends.arrays import to_numpy

X = steps(0, (3, 24), dwell=8, noise=0.1)
FUNCTIONAL = pwc.likelihood(losses.Huber(0.2)) + 0.3 * pwc.regularizer(losses.Absolute())


@pytest.mark.parametrize("name", [*method_names(), "estimate_noise", "total_variation_path"])
def test_a_column_gets_one_warning_that_names_axis(name):
    with pytest.warns(UserWarning, match="axis=0 for a column") as caught:
        getattr(pwc, name)(X[0, :, None])
    assert [warning.filename for warning in caught] == [__file__]


def test_any_layout_with_one_sample_a_signal_is_warned_of_and_no_other():
    pandas = pytest.importorskip("pandas")
    for x, axis in [(X[..., None], -1), (X[:1], 0), ([[1], [2]], -1), (pandas.DataFrame(X[:1]), 0)]:
        with pytest.warns(UserWarning, match="has one sample"):
            pwc.total_variation(x, axis=axis)
    for x, axis in [(X[0, :, None], 0), ([[4.0]], -1), (X[:, :2], -1), ([[1], [2, 3]], -1)]:
        pwc.total_variation(x, axis=axis)


def assert_only_the_middle_row_failed(fit, expected):
    assert to_numpy(fit.converged).tolist() == [True, False, True]
    assert np.isnan(to_numpy(fit.signal[1])).all()
    assert np.isnan(to_numpy(fit.energy)[1])
    for row, wanted in zip((0, 2), expected, strict=True):
        np.testing.assert_allclose(to_numpy(fit.signal[row]), wanted, atol=1e-5)
    assert fit.jumps()[1].size == 0
    table = fit.segments()
    assert np.isnan(table["level"]).tolist() == (table["row"] == 1).tolist()


@pytest.mark.parametrize("name", method_names())
def test_an_empty_row_does_not_stop_its_batch(name):
    method, x = getattr(pwc, name), X.copy()
    x[1] = np.nan
    with pytest.warns(pwc.ConvergenceWarning, match="NaN is returned for row 1:") as caught:
        fit = method(x, nan_policy="omit")
    assert len(caught) == 1
    assert_only_the_middle_row_failed(fit, method(X[::2]).signal)


def test_a_row_may_be_empty_in_any_way(backend):
    middle, expected = np.arange(3)[:, None] == 1, pwc.total_variation(X[::2]).signal
    x = backend.array(np.where(middle, np.inf, X))
    calls = [
        (x, {"nan_policy": "omit"}),
        (backend.array(X), {"weights": ~middle * np.ones(24)}),
        (np.ma.masked_array(X, middle * np.ones(24)), {}),
        ([X[0], [np.nan] * 5, X[2]], {"nan_policy": "omit"}),
    ]
    for data, options in calls:
        with pytest.warns(pwc.ConvergenceWarning, match="row 1"):
            fit = pwc.total_variation(data, **options)
        assert_only_the_middle_row_failed(pwc.Results(fit), expected)
    with pytest.warns(pwc.ConvergenceWarning, match="row 1"):
        assert np.isnan(to_numpy(pwc.gamma_max(x, nan_policy="omit"))).tolist() == [0, 1, 0]
    energy = FUNCTIONAL.energy(x, x, nan_policy="omit")
    assert np.isnan(to_numpy(energy)).tolist() == [0, 1, 0]


def test_a_block_may_hold_nothing_but_empty_rows(monkeypatch):
    monkeypatch.setenv("PWCGPU_MEMORY_BUDGET", "1kB")
    x = np.where(np.arange(3)[:, None] == 1, np.nan, X)
    with pytest.warns(pwc.ConvergenceWarning, match="row 1"):
        fit = pwc.minimize(FUNCTIONAL, x, nan_policy="omit")
    assert_only_the_middle_row_failed(fit, pwc.minimize(FUNCTIONAL, X[::2]).signal)
    with pytest.raises(ValueError, match="no sample to fit"):
        pwc.total_variation(x[1], nan_policy="omit")
    with pytest.raises(ValueError, match="no path, in row 1"):
        pwc.jump_penalty_path(x, nan_policy="omit")


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">f2", ">i2", np.longdouble])
@pytest.mark.parametrize(
    "backend", ["jax32", pytest.param("cupy", marks=pytest.mark.gpu)], indirect=True
)
def test_any_byte_order_and_width_reaches_any_back_end(backend, dtype):
    x, gamma, weights = (np.asarray(each, dtype) for each in (9 * X, [1, 2, 3], 2 + 0 * X))
    fit = pwc.total_variation(x, gamma=gamma, weights=weights, backend=backend.name.strip("32"))
    expected = pwc.total_variation(x, gamma=gamma, weights=weights)
    np.testing.assert_allclose(fit.signal, expected.signal, rtol=1e-3, strict=True)
    fit = pwc.total_variation(backend.array(x), gamma=gamma, weights=weights)
    backend.check(fit.signal, pwc.total_variation(x.astype(float), gamma=gamma / 2).signal)


@pytest.mark.parametrize("name", method_names())
def test_tiny_units_in_float32_give_the_same_fit(name):
    method, x = getattr(pwc, name), X.astype(np.float32)
    for unit in np.float32([2.0**-63, 2.0**-110]):
        fit = method(x * unit)
        assert fit.signal.dtype == np.float32
        np.testing.assert_allclose(fit.signal / unit, method(x.astype(float)).signal, atol=1e-5)


@pytest.mark.parametrize("method", [pwc.soft_mean_shift, pwc.bilateral])
def test_no_unit_falls_between_single_and_double_precision(method):
    x = X.astype(np.float32)
    for unit in np.float32(2.0 ** -np.arange(36, 66, 2)):
        np.testing.assert_allclose(method(x * unit).signal / unit, method(x).signal, atol=1e-4)


def test_a_tiny_row_is_found_among_others_beside_gaps_and_on_an_offset(backend):
    units = np.array([[1], [2.0**-63], [2.0**-63]])
    x = np.float32(X + np.array([[0], [0], [1000]]))
    gappy = np.where(np.arange(24) == 3, np.nan, x)
    for data in (x, gappy):
        fit = pwc.bilateral(backend.array(data * units, np.float32), nan_policy="omit")
        expected = pwc.bilateral(data.astype(float), nan_policy="omit").signal
        np.testing.assert_allclose(to_numpy(fit.signal) / units, expected, atol=2e-4)
    assert to_numpy(backend.array([1.0], np.float64)).dtype == backend.dtype  # JAX is as it was


@pytest.mark.parametrize("name", method_names())
def test_parameters_go_through_json_and_back(name):
    method = getattr(pwc, name)
    again = pwc.step_fit if name == "objective_step_fit" else method
    for x in (X[0], np.stack([X, X[::-1]]), [X[0], X[1, :15]]):
        fit = method(x)
        repeated = again(x, **json.loads(json.dumps(fit.plain_params())))
        for found, wanted in zip(repeated.signal, fit.signal, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-9)
