"""`estimate_noise`, and the parameters that methods take from the data."""

import numpy as np
import pytest
from support.signals import steps

import pwcgpu as pwc
from pwcgpu._backends.arrays import to_numpy

# Each method's parameters, and the power of the data's units that each has.
UNITS = {
    "total_variation": {"gamma": 1},
    "robust_total_variation": {"gamma": 0},
    "total_variation_diffusion": {"time": 1},
    "jump_penalty": {"gamma": 2},
    "robust_jump_penalty": {"gamma": 1},
    "iterated_median": {"half_width": 0},
    "trimmed_mean": {"half_width": 0, "trim": 0},
    "modified_trimmed_mean": {"half_width": 0, "median_half_width": 0, "radius": 1},
    "linear_diffusion": {"time": 0},
    "bilateral": {"beta": -2, "half_width": 0},
    "mean_shift": {"radius": 1},
    "likelihood_mean_shift": {"radius": 1},
    "soft_mean_shift": {"beta": -2},
    "soft_likelihood_mean_shift": {"beta": -2},
    "soft_mean_shift_tv": {"beta": -2, "gamma": 1},
    "kmeans": {"k": 0},
    "soft_kmeans": {"k": 0, "beta": -2},
    "convex_clustering": {"gamma": 1},
    "weighted_convex_clustering": {"gamma": 1, "radius": 1},
    "convex_mean_shift": {"time": 1, "radius": 1},
}
LEVELS = np.repeat([0.0, 6, 12, 6, 0], 40)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("dwell", [2, 20, 10**6])
def test_noise_is_measured_through_jumps(dwell):
    estimates = pwc.estimate_noise(steps(0, (40, 1000), dwell, 0.01))
    assert estimates.mean() == pytest.approx(0.01, rel=0.05)
    np.testing.assert_allclose(estimates, 0.01, rtol=0.25)


def test_noise_is_measured_through_outliers(backend):
    x = normal(2, 2000)
    x[:, ::10] = 1e6 * x[:, ::10]
    np.testing.assert_allclose(to_numpy(pwc.estimate_noise(backend.array(x))), 1, rtol=0.06)


@pytest.mark.parametrize("noise", [0.2, 0.4, 1, 5])
def test_rounded_noise_is_measured(noise):
    rounded = np.round(noise * normal(10, 4000) + 0.2)
    estimates = pwc.estimate_noise(0.1 * (rounded + 30 * (np.arange(4000) // 500)))
    np.testing.assert_allclose(estimates, 0.1 * rounded.std(axis=1), rtol=0.06)


def test_a_stuck_stretch_does_not_hide_the_noise():
    assert pwc.estimate_noise(np.r_[normal(1000), np.zeros(3000)]) == pytest.approx(1, rel=0.06)


def test_clean_rows_have_no_noise():
    clean = [*steps(0, (5, 500), 4, 0), *np.round(3 * steps(1, (5, 500), 20, 0)), [2.0], [1.0] * 9]
    np.testing.assert_array_equal(pwc.estimate_noise(clean), 0)


def test_a_bad_row_under_jit_is_nan(jax):
    x = normal(2, 50)
    x[1, 3] = np.nan
    np.testing.assert_allclose(jax.jit(pwc.estimate_noise)(x), [pwc.estimate_noise(x[0]), np.nan])


@pytest.mark.parametrize("name", UNITS)
@pytest.mark.parametrize("scale", [1e-12, -1e12])
def test_defaults_follow_the_units_in_float32(name, scale):
    x = (LEVELS + normal(200)).astype(np.float32)
    fit, scaled = getattr(pwc, name)(x), getattr(pwc, name)(np.float32(scale) * (x + 3))
    for parameter, power in UNITS[name].items():
        expected = float(fit.params[parameter]) * abs(scale) ** power
        np.testing.assert_allclose(scaled.params[parameter], expected, rtol=1e-3)
    np.testing.assert_allclose(scaled.signal / scale - 3, fit.signal, atol=0.02)


@pytest.mark.parametrize("name", UNITS)
@pytest.mark.parametrize("scale", [1, 1e-15])
def test_clean_steps_come_back_unchanged(name, scale):
    x = np.float32(scale) * np.float32([[2, 2, 2, 9, 2, 2, 2.5, 2.5, 2.5, 2.5], [4] * 10])
    np.testing.assert_allclose(getattr(pwc, name)(x).signal, x, rtol=1e-5)


@pytest.mark.parametrize("name", UNITS)
def test_rows_of_one_and_two_samples(name):
    fits = getattr(pwc, name)([[3.0], [1.0, 2.0]])
    assert fits[0].signal == pytest.approx([3])
    assert fits[1].signal.mean() == pytest.approx(1.5, abs=0.5)


def test_soft_mean_shift_tv_finds_one_step_among_outliers():
    x = np.repeat([0.0, 1], 50) + 0.25 * normal(60, 100)
    x[:, [25, 75]] = -1.5, 2.5
    assert np.mean([len(jumps) == 1 for jumps in pwc.soft_mean_shift_tv(x).jumps()]) >= 0.9


def best_multiple(name, parameter, x, truth):
    """The default's squared error, over the least at any multiple of it from 1/4 to 4."""
    method = getattr(pwc, name)
    chosen = method(x).params[parameter]
    values = [chosen * factor for factor in (1, 0.25, 0.5, 0.7, 1.4, 2, 4)]
    values = [np.ceil(value) for value in values] if parameter == "half_width" else values
    errors = [np.mean((method(x, **{parameter: value}).signal - truth) ** 2) for value in values]
    return errors[0] / min(errors)


@pytest.mark.parametrize("dwell", [20, 200])
@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("total_variation", "gamma"),
        ("robust_total_variation", "gamma"),
        ("jump_penalty", "gamma"),
        ("robust_jump_penalty", "gamma"),
        ("iterated_median", "half_width"),
        ("trimmed_mean", "half_width"),
        ("modified_trimmed_mean", "half_width"),
        ("modified_trimmed_mean", "radius"),
        ("linear_diffusion", "time"),
    ],
)
def test_defaults_are_near_the_best_for_random_steps(name, parameter, dwell):
    x, truth = steps(0, (30, 1000), dwell, 0.4), steps(0, (30, 1000), dwell, 0)
    assert best_multiple(name, parameter, x, truth) < 1.4


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("mean_shift", "radius"),
        ("likelihood_mean_shift", "radius"),
        ("soft_mean_shift", "beta"),
        ("soft_likelihood_mean_shift", "beta"),
        ("bilateral", "beta"),
        ("convex_clustering", "gamma"),
        ("weighted_convex_clustering", "gamma"),
    ],
)
def test_defaults_are_near_the_best_for_a_few_levels(name, parameter):
    assert best_multiple(name, parameter, LEVELS + normal(20, 200), LEVELS) < 1.6


def test_the_number_of_levels_is_found(backend):
    truth = [np.arange(600) // 25 % k * 6.0 for k in (1, 2, 3, 5, 8)]
    fit = pwc.kmeans(backend.array(truth + normal(5, 600)))
    assert to_numpy(fit.params["k"]).tolist() == [1, 2, 3, 5, 8]


@pytest.mark.parametrize("name", ["total_variation", "iterated_median", "linear_diffusion"])
def test_defaults_agree_between_back_ends(backend, name):
    x = backend.round(steps(0, (3, 100), 20))
    fit, expected = getattr(pwc, name)(backend.array(x)), getattr(pwc, name)(x)
    backend.check(fit.signal, expected.signal, loosen=5)
