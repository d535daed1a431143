import numpy as np
import pytest
from support.signals import steps

import pwcgpu as pwc
from pwcgpu import losses

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")

X = steps(0, (3, 24))
TIME = pd.date_range("2020-01-01", periods=24, name="time")
FRAME = pd.DataFrame(X.T, TIME, ["a", "b", "c"])
ARRAY = xr.DataArray(FRAME, dims=["time", "probe"], name="force", attrs={"units": "pN"})
GAMMA = pd.Series({"c": 0.9, "a": 0.1, "unused": 5.0, "b": 0.4})
PLAIN = pwc.total_variation(X, gamma=[0.1, 0.4, 0.9])


def test_the_columns_of_a_frame_are_its_signals():
    fit = pwc.total_variation(FRAME, gamma=GAMMA)
    pd.testing.assert_frame_equal(fit.signal, pd.DataFrame(PLAIN.signal.T, TIME, FRAME.columns))
    assert fit.energy.to_dict() == pytest.approx(dict(zip("abc", PLAIN.energy, strict=True)))
    assert fit.params["gamma"].to_dict() == {"a": 0.1, "b": 0.4, "c": 0.9}
    assert list(map(list, fit.jumps())) == list(map(list, PLAIN.jumps()))
    pd.testing.assert_frame_equal(fit.segments().to_pandas(), PLAIN.segments().to_pandas())
    assert pwc.estimate_noise(FRAME)["b"] == pwc.estimate_noise(X[1])


def test_paths_follow_the_columns_too():
    paths = pwc.total_variation_path(FRAME)
    assert [path.knots[-1] for path in paths] == pytest.approx(list(pwc.gamma_max(X)))


@pytest.mark.parametrize("axis", [1, -1, "columns"])
def test_a_frame_along_its_rows(axis):
    fit = pwc.total_variation(FRAME.T, gamma=GAMMA, axis=axis)
    pd.testing.assert_frame_equal(fit.signal, pd.DataFrame(PLAIN.signal, FRAME.columns, TIME))


def test_a_series_with_missing_values():
    series = pd.Series([1, None, 1, 9, 9], list("vwxyz"), "Int64", "count")
    fit = pwc.total_variation(series, gamma=1, nan_policy="omit")
    expected = pd.Series([1.5, 1.5, 1.5, 8.5, 8.5], series.index, name="count")
    pd.testing.assert_series_equal(fit.signal, expected)
    assert fit.jumps().tolist() == [3]
    assert pwc.total_variation(FRAME.astype("f4")).signal.dtypes.tolist() == [np.float32] * 3


def test_weights_are_matched_by_label():
    weights = np.random.default_rng(0).random(X.shape)
    frame = pd.DataFrame(weights.T, TIME, FRAME.columns).iloc[::-1, ::-1]
    array = xr.DataArray(frame, dims=ARRAY.dims).T
    for x, given, plain in [
        (FRAME, frame, weights),
        (FRAME, frame["b"], weights[1]),
        (ARRAY, array, weights),
        (ARRAY, array.sel(probe="b"), weights[1]),
    ]:
        fit = pwc.total_variation(x, gamma=0.3, weights=given)
        expected = pwc.total_variation(X, gamma=0.3, weights=plain).signal
        np.testing.assert_allclose(fit.signal.T, expected)


def test_labelled_numbers_in_a_functional_or_beside_a_plain_array():
    functional = pwc.likelihood(losses.Square()) + GAMMA * pwc.regularizer(losses.Absolute())
    np.testing.assert_allclose(pwc.minimize(functional, FRAME).signal.T, PLAIN.signal)
    fit = pwc.total_variation(X, gamma=GAMMA[["a", "b", "c"]])
    np.testing.assert_array_equal(fit.signal, PLAIN.signal)


@pytest.mark.parametrize("options", [{}, {"axis": "time"}, {"axis": 0}])
def test_a_data_array_keeps_its_labels(options):
    fit = pwc.total_variation(ARRAY, gamma=xr.DataArray(GAMMA, dims="probe"), **options)
    xr.testing.assert_identical(fit.signal, ARRAY.copy(data=PLAIN.signal.T))
    assert fit.energy.sel(probe="b") == pytest.approx(PLAIN.energy[1])
    assert list(map(list, fit.jumps())) == list(map(list, PLAIN.jumps()))


def test_parameters_are_broadcast_by_dimension_name():
    x = xr.DataArray(steps(0, (3, 3, 24)), dims=["u", "v", "depth"])
    fit = pwc.total_variation(x, gamma=xr.DataArray([0.1, 0.4, 0.9], dims="u"))
    expected = pwc.total_variation(x.values, gamma=[[0.1], [0.4], [0.9]])
    np.testing.assert_array_equal(fit.signal, expected.signal)
    assert pwc.total_variation(x[0, 0]).energy.dims == ()


def test_a_chunked_data_array_stays_lazy():
    dask = pytest.importorskip("dask")
    chunked = ARRAY.chunk(time=5, probe=2)
    fit = pwc.total_variation(chunked, gamma=3 * pwc.estimate_noise(chunked))
    assert fit.signal.chunks is not None
    expected = pwc.total_variation(X, gamma=3 * pwc.estimate_noise(X))
    np.testing.assert_array_equal(fit.signal.T, expected.signal)
    (states,), plain = dask.compute(pwc.hmm(chunked, k=[2, 2, 3])), pwc.hmm(X, k=[2, 2, 3])
    np.testing.assert_array_equal(states.signal.T, plain.signal)
    np.testing.assert_array_equal(states.params["levels"], plain.params["levels"])
    np.testing.assert_array_equal(states.segments().level, plain.segments().level)
    np.testing.assert_allclose(states.segments().standard_error, plain.segments().standard_error)


@pytest.mark.parametrize("x", [FRAME, FRAME["a"], ARRAY])
def test_a_labelled_fit_plots(x):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = pwc.total_variation(x).plot()
    assert any(axes.lines for axes in figure.axes)
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (FRAME.reset_index(), {}, "column 'time' is datetime.*set_index"),
        (FRAME.assign(b=np.nan), {}, r"NaN at row 1 \('b'\), index 0"),
        (FRAME, {"gamma": pd.Series([1, 2, 3])}, "gamma has no value for the label 'a'"),
        (FRAME, {"axis": "time"}, "axis must be"),
        (ARRAY, {"axis": "depth"}, r"one of the dimensions \('time', 'probe'\)"),
        (ARRAY, {"gamma": ARRAY}, r"gamma may have the dimensions \('probe',\)"),
        (ARRAY.where(ARRAY.probe != "c"), {}, r"NaN at row \(probe=2\)"),
        (ARRAY.to_dataset(), {}, "one variable of a Dataset"),
    ],
)
def test_mistakes_are_named(x, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pwc.total_variation(x, **options)
