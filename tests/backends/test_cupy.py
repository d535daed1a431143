"""What a call on CuPy does to the device, as the stand-in counts it."""

import numpy as np
import pytest
from support import stand_in
from support.backends import has_gpu
from support.fits import method_names
from support.signals import steps

import pwcgpu as pwc
from pwcgpu import kernels, losses, solvers
from pwcgpu._backends import budget, constants
from pwcgpu._backends.arrays import namespace
from pwcgpu._compiler import cuda, few_rows

pytestmark = pytest.mark.gpu
X = steps(0, (2, 24), dwell=8, noise=0.1)
SQUARE, VARIATION = pwc.likelihood(losses.Square()), pwc.regularizer(losses.Absolute())


@pytest.fixture(autouse=True)
def few_rows_fill_the_device(request, monkeypatch):
    if "real_thresholds" not in request.fixturenames:
        monkeypatch.setattr(cuda, "LEAST_ROWS", 1)


@pytest.fixture
def real_thresholds():
    """Leaves the choice between host and device as users have it."""


@pytest.fixture
def without_lanes(monkeypatch):
    """The stand-in takes ten times as long for a group of lanes as for one thread in its place."""
    if not has_gpu():
        monkeypatch.setattr(cuda, "_group", lambda jobs: 1)


@pytest.mark.parametrize("shape", [(2000, 1000), (8, 250_000), (1, 2_000_000)], ids=str)
@pytest.mark.parametrize("name", ["total_variation", "jump_penalty", "denoise"])
@pytest.mark.usefixtures("without_lanes")
def test_large_input_fills_the_device_and_stays_there(
    any_cupy, real_thresholds, monkeypatch, name, shape
):
    if (
        name == "denoise" and shape[0] > 64
    ):  # so that enough rows are searched, as in a larger batch
        monkeypatch.setattr(cuda, "LEAST_ROWS", 64)
    x = steps(0, shape, dwell=100).astype(np.float32)
    on_device = any_cupy.asarray(x)
    with stand_in.recording() as ledger:
        fit = getattr(pwc, name)(on_device)
    assert has_gpu() or ledger.most_threads >= 512
    assert sum(copy.bytes for copy in ledger.downloads) < x.nbytes / 20, ledger.largest_download
    expected = getattr(pwc, name)(x)
    np.testing.assert_allclose(fit.energy.get(), expected.energy, rtol=1e-4)
    # Where two fits tie to within float32 rounding, either may come back.
    assert np.mean(np.abs(fit.signal.get() - expected.signal) > 1e-3) < 1e-3


@pytest.mark.usefixtures("without_lanes")
def test_only_the_few_rows_that_need_a_search_go_to_the_host(
    any_cupy, real_thresholds, monkeypatch
):
    monkeypatch.setattr(few_rows, "announced", set())
    x = np.repeat([0, 9, 3], 100) + np.random.default_rng(0).normal(size=(40, 300))
    x[3, 20::50] += 40
    x[7] += 3 * np.sin(np.arange(300))
    x[11], x[12, 5] = 1.0, np.nan
    options = {"nan_policy": "omit", "weights": 1.0 + np.arange(300) % 2}
    with stand_in.recording() as ledger, pytest.warns(pwc.HostFallbackWarning, match="said once"):
        fit = pwc.denoise(any_cupy.asarray(x), **options)
    assert ledger.largest_download.bytes < x.nbytes, ledger.largest_download
    expected = pwc.denoise(x, **options)
    assert expected.params["hum"][7] * expected.params["outlier_height"][3] > 0
    np.testing.assert_allclose(fit.segments()["level"], expected.segments()["level"], atol=1e-7)
    for name in ("signal", "baseline", "energy"):
        np.testing.assert_allclose(getattr(fit, name).get(), getattr(expected, name), atol=1e-7)
    for name, value in expected.params.items():
        np.testing.assert_allclose(fit.params[name].get(), value, atol=1e-9)
    pwc.denoise(any_cupy.asarray(x), **options)  # a second warning would be an error
    for _ in range(2):
        with pytest.warns(pwc.HostFallbackWarning, match="signals$"):
            pwc.denoise(any_cupy.asarray(x[[3, 7]]))


@pytest.mark.parametrize("name", method_names())
def test_each_method_stays_on_the_last_gpu_and_in_the_callers_stream(any_cupy, name):
    x = X.copy()
    x[0, [0, 7, 8, 23]] = np.nan
    with any_cupy.cuda.Device(last := any_cupy.cuda.runtime.getDeviceCount() - 1):
        on_device = any_cupy.asarray(x)
    with any_cupy.cuda.Stream(non_blocking=True) as stream, stand_in.recording() as ledger:
        fit = getattr(pwc, name)(on_device, nan_policy="omit")
    assert fit.signal.device.id == fit.energy.device.id == last
    assert {(launch.device, launch.stream) for launch in ledger.launches} <= {(last, stream)}
    assert ledger.largest_download.bytes < x[0].nbytes, ledger.largest_download


@pytest.mark.parametrize("name", method_names())
def test_no_method_changes_or_hands_out_a_number_that_is_kept(any_cupy, name):
    fit = getattr(pwc, name)(any_cupy.asarray(X[:1]))
    for each in (fit.signal, fit.energy, fit.iterations, fit.converged):
        assert constants.remembered(each) is None
    for kept in list(constants._numbers.values()):
        np.testing.assert_array_equal(kept.array.get(), kept.values)


def test_arguments_may_be_on_another_gpu_and_weights_are_checked_in_place(any_cupy):
    weights, gamma = 1 + X**2, np.array([0.5, 2.0])
    with any_cupy.cuda.Device(any_cupy.cuda.runtime.getDeviceCount() - 1):
        x, scaled = any_cupy.asarray(X), SQUARE + VARIATION / any_cupy.asarray(1 / gamma)
    with stand_in.recording() as ledger:
        fit = pwc.total_variation(
            x, gamma=any_cupy.asarray(gamma), weights=any_cupy.asarray(weights)
        )
    assert ledger.largest_download.bytes <= gamma.nbytes
    expected = pwc.total_variation(X, gamma=gamma, weights=weights)
    np.testing.assert_allclose(fit.signal.get(), expected.signal)
    np.testing.assert_allclose(
        scaled.energy(any_cupy.asarray(X), x).get(), gamma * VARIATION.energy(X, X)
    )
    with pytest.raises(ValueError, match=r"weights must be .* at index \(0, 0\)"):
        pwc.total_variation(x, weights=any_cupy.asarray(-weights))


STEPWISE = {
    "a kink": (SQUARE + VARIATION, solvers.Euler()),
    "odd powers": (SQUARE + pwc.regularizer(losses.Power(3)), solvers.RungeKutta()),
    "all pairs": (pwc.likelihood(losses.Soft(2.0), sequence=kernels.Global()), None),
    "proximal": (pwc.likelihood(losses.Huber(0.1)) + VARIATION, solvers.Proximal()),
    "backtracking": (pwc.likelihood(losses.Power(4)) + VARIATION, solvers.Proximal()),
}


@pytest.mark.parametrize("name", STEPWISE)
def test_a_step_never_stalls_the_device(cupy, real_thresholds, name):
    functional, solver = STEPWISE[name]

    def stalls(steps):
        with stand_in.recording() as ledger:
            pwc.minimize(functional, cupy.asarray(X), solver=solver, max_iter=steps, tol=0)
        return ledger.stalls

    assert stalls(12) == stalls(2)


@pytest.mark.parametrize("size", [3000, 40_000])
def test_proximal_keeps_a_few_long_rows_on_the_device(any_cupy, real_thresholds, size):
    x, (functional, solver) = steps(0, (2, size), dwell=100), STEPWISE["proximal"]
    with stand_in.recording() as ledger:
        fit = pwc.minimize(functional, any_cupy.asarray(x), solver=solver, max_iter=3, tol=0)
    assert ledger.largest_download.bytes < x[0].nbytes / 20, ledger.largest_download
    expected = pwc.minimize(functional, x, solver=solver, max_iter=3, tol=0)
    np.testing.assert_allclose(fit.signal.get(), expected.signal, atol=1e-9)


def test_sign_and_clip_are_the_standard_ones_and_do_not_stall(any_cupy):
    values = np.array([-2, -0.0, 0.5, np.inf, np.nan], np.float32)
    x = any_cupy.asarray(values)
    xp = namespace(x)
    with stand_in.recording() as ledger:
        found = [xp.sign(x), xp.clip(x, -1, any_cupy.ones(5)), xp.clip(x, max=0.25), xp.clip(x)]
    assert not ledger.stalls
    expected = [np.sign(values), values.clip(-1, 1), values.clip(max=0.25), values]
    np.testing.assert_array_equal(xp.stack(found).get(), np.stack(expected), strict=True)


@pytest.mark.parametrize("limits", [{}, {"tol": 1e-2}, {"tol": 0, "max_iter": 5}], ids=str)
def test_a_recorded_path_is_as_long_as_numpys(any_cupy, limits):
    functional = SQUARE + pwc.regularizer(losses.Square())
    found, expected = (
        pwc.minimize(functional, x, record_path=True, **limits).path
        for x in (any_cupy.asarray(X), X)
    )
    np.testing.assert_allclose(found.get(), expected)


@pytest.mark.parametrize("holder", ["xarray", "dask", "both"])
def test_containers_may_hold_cupy_arrays(any_cupy, holder):
    xarray, dask = pytest.importorskip("xarray"), pytest.importorskip("dask.array")
    x = any_cupy.asarray(X)
    x = x if holder == "xarray" else dask.from_array(x, chunks=(1, -1), asarray=False)
    x = x if holder == "dask" else xarray.DataArray(x, dims=("trace", "time"))
    for method in (pwc.total_variation, pwc.bilateral):
        fit, expected = method(x), method(X)
        for found, wanted in zip(fit.jumps(), expected.jumps(), strict=True):
            np.testing.assert_array_equal(found, wanted)
        for column in ("level", "standard_error"):
            np.testing.assert_allclose(fit.segments()[column], expected.segments()[column])
        assert list(map(len, fit.level_sets())) == list(map(len, expected.level_sets()))


def test_numbers_may_come_from_either_library_and_in_lists(any_cupy):
    x, gamma = any_cupy.asarray(X), np.array([0.5, 2.0])
    expected, listed = pwc.total_variation(X, gamma=gamma), list(any_cupy.asarray(gamma))
    fits = [
        pwc.total_variation(x, gamma=listed),
        pwc.total_variation(x, gamma=(0.5, listed[1])),
        pwc.minimize(SQUARE + listed * VARIATION, x),
        pwc.minimize(SQUARE + any_cupy.asarray(gamma**2) * (VARIATION / gamma), x),
        pwc.minimize(SQUARE + (1 / gamma) * (any_cupy.asarray(gamma**2) * VARIATION), x),
        pwc.total_variation([list(row) for row in x], gamma=gamma),
    ]
    for fit in fits:
        np.testing.assert_allclose(fit.signal.get(), expected.signal)
    assert len(fits[0].segments(tol=listed)) == len(expected.segments(tol=gamma))
    hard = [pwc.likelihood(losses.Hard(radius)) for radius in (listed, gamma)]
    np.testing.assert_allclose(hard[0].energy(0 * x, x).get(), hard[1].energy(0 * X, X))
    with pytest.raises(ValueError, match="at index 1"):
        pwc.total_variation(x, gamma=[listed[0], -listed[1]])


def test_the_budget_comes_from_what_is_free(cupy, monkeypatch):
    monkeypatch.delenv(budget.VARIABLE, raising=False)
    monkeypatch.setattr(stand_in.machine, "free", stand_in.machine.total // 4)  # JAX has the rest
    assert budget.memory_budget("cupy", False) == stand_in.machine.total // 8
    monkeypatch.setattr(stand_in.machine, "free", 2**14)
    monkeypatch.setattr(stand_in.machine, "pooled", 2**14)  # CuPy can use that again
    with stand_in.recording() as ledger:
        fit = pwc.total_variation(X, gamma=1, backend="cupy")
    assert max(copy.bytes for copy in ledger.uploads) == X[0].nbytes
    np.testing.assert_allclose(fit.signal, pwc.total_variation(X, gamma=1).signal)


ON_THE_HOST = {
    "Clarabel": lambda x: pwc.total_variation(x, solver=solvers.InteriorPoint()),
    "one thread": lambda x: pwc.kmeans(namespace(x).tile(x, (1, 100)), k=2),
    "its length depends on the data": pwc.jump_penalty_path,
    "this JAX has no GPU": lambda x: pwc.linear_diffusion(x, backend="jax"),
}


@pytest.mark.parametrize("reason", ON_THE_HOST)
def test_work_on_the_host_is_announced_once_with_its_reason(any_cupy, real_thresholds, reason):
    if "JAX" in reason and pytest.importorskip("jax").default_backend() == "gpu":
        pytest.skip("needs a JAX that has no GPU")
    if reason == "Clarabel":
        pytest.importorskip("clarabel")
    with pytest.warns(pwc.HostFallbackWarning, match=reason) as caught:
        ON_THE_HOST[reason](any_cupy.asarray(X))
    assert [warning.filename for warning in caught] == [__file__]


def test_the_host_that_was_asked_for_is_no_fallback(any_cupy, real_thresholds):
    pytest.importorskip("clarabel")
    fit = pwc.total_variation(any_cupy.asarray(X), backend="numpy", solver=solvers.InteriorPoint())
    np.testing.assert_allclose(fit.signal.get(), pwc.total_variation(X).signal, atol=1e-6)
