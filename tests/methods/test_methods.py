"""The named methods against the paper's update formulas."""

import numpy as np
import pytest
from scipy import linalg
from support.signals import awkward, steps

import pwcgpu as pwc
from pwcgpu import solvers
from pwcgpu._backends.arrays import to_numpy


def weighted_mean(weights, values):
    return weights @ values / weights.sum(axis=1)


def gaussian(a, b):
    return np.exp(-4 * (a[:, None] - b) ** 2 / 2)


def near(a, b, radius):
    return np.abs(a[:, None] - b) <= radius


UPDATES = {
    "mean_shift": ({"radius": 0.4}, lambda m, x: weighted_mean(near(m, m, 0.4), m)),
    "likelihood_mean_shift": ({"radius": 0.4}, lambda m, x: weighted_mean(near(m, x, 0.4), x)),
    "soft_mean_shift": ({"beta": 4}, lambda m, x: weighted_mean(gaussian(m, m), m)),
    "soft_likelihood_mean_shift": ({"beta": 4}, lambda m, x: weighted_mean(gaussian(m, x), x)),
    "bilateral": (
        {"beta": 4, "half_width": 3},
        lambda m, x: weighted_mean(gaussian(m, m) * near(*[np.arange(len(m))] * 2, 3), m),
    ),
}


@pytest.mark.parametrize("size", [12, 90])
@pytest.mark.parametrize("name", UPDATES)
def test_the_mean_shifts_are_their_weighted_means(backend, name, size):
    options, update = UPDATES[name]
    m = x = backend.round(steps(size, size))
    for _ in range(3):
        m = update(m, x)
    backend.check(getattr(pwc, name)(backend.array(x), **options, max_iter=3, tol=0).signal, m)


def test_soft_mean_shift_tv_by_midpoint_is_the_papers_scheme(backend):
    x = backend.round(steps(0, 12))

    def slope(m):
        signs = np.sign(np.diff(m))
        variation = np.append(0, signs) - np.append(signs, 0)
        return (gaussian(m, x) * (m[:, None] - x)).sum(axis=1) + 0.7 * variation

    solver = solvers.Midpoint(0.01)
    fit = pwc.soft_mean_shift_tv(
        backend.array(x), beta=4, gamma=0.7, solver=solver, max_iter=1, tol=0
    )
    backend.check(fit.signal, x - 0.01 * slope(x - 0.005 * slope(x)))


@pytest.mark.parametrize("soft", [False, True])
def test_kmeans_iterations_are_the_papers(backend, soft):
    x = backend.round(steps(4, 30))
    if soft:
        centres = np.unique(pwc.kmeans(x, k=3).signal)
        fit = pwc.soft_kmeans(backend.array(x), k=3, beta=4, max_iter=2, tol=0)
    else:
        centres = np.sort(x)[[5, 15, 25]]
        fit = pwc.kmeans(backend.array(x), k=3, solver=solvers.AdaptiveEuler(), max_iter=2, tol=0)
    for _ in range(2):
        kernel = gaussian(centres, x)
        centres = weighted_mean(
            kernel / kernel.sum(axis=0) if soft else kernel == kernel.max(axis=0), x
        )
    m = centres[gaussian(centres, x).argmax(axis=0)]
    backend.check(fit.signal, m)
    free_energy = -np.log(gaussian(centres, x).sum(axis=0)).sum() / 4
    backend.check(fit.energy, free_energy if soft else ((x - m) ** 2).sum() / 2)


@pytest.mark.parametrize("boundary", ["free", "zero"])
def test_linear_diffusion_is_the_matrix_exponential(backend, boundary):
    def solve(x, time):
        ends = np.eye(len(x)) if boundary == "free" else np.eye(len(x) + 2)[:, 1:-1]
        difference = np.diff(ends, axis=0)
        m = linalg.expm(-time * difference.T @ difference) @ x
        return m, ((difference @ m) ** 2).sum() / 2

    x = [backend.round(3 + steps(size, size)) for size in (11, 1, 2, 11)]
    times = [0.7, 1.0, 0.2, 0.0]
    fits = pwc.linear_diffusion([backend.array(row) for row in x], time=times, boundary=boundary)
    fits.append(pwc.linear_diffusion(backend.array(x[0]), time=times[0], boundary=boundary))
    for fit, row, time in zip(fits, [*x, x[0]], [*times, times[0]], strict=True):
        backend.check(fit.signal, solve(row, time)[0])
        backend.check(fit.energy, solve(row, time)[1], loosen=5)


def median_pass(x, half_width, boundary):
    padded = np.pad(x, half_width, "edge" if boundary == "free" else "constant")
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, 2 * half_width + 1), axis=1)


@pytest.mark.parametrize("boundary", ["free", "zero"])
@pytest.mark.parametrize("half_width", [0, 1, 2, 7, 48, 49, 130, 500])
def test_iterated_median_is_the_literal_filter(half_width, boundary):
    for x in [*awkward(half_width, 130), np.array([2.0]), np.array([2.0, -1.0])]:
        options = {"half_width": half_width, "boundary": boundary}
        previous, m, passes = x, median_pass(x, half_width, boundary), 1
        np.testing.assert_array_equal(
            pwc.iterated_median(x, **options, max_iter=1, tol=0).signal, m
        )
        while (m != previous).any():
            previous, m, passes = m, median_pass(m, half_width, boundary), passes + 1
        fit = pwc.iterated_median(x, **options)
        np.testing.assert_array_equal(fit.signal, m)
        assert (fit.iterations, fit.converged) == (passes, True)
        assert fit.energy == pytest.approx(np.abs(np.diff(m)).sum())


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (pwc.total_variation_diffusion, {"time": 0.5}),
        (pwc.convex_mean_shift, {"time": 0.02, "radius": 0.8}),
        (pwc.convex_mean_shift, {"time": 0.02, "beta": 1.5}),
    ],
)
def test_the_exact_flows_are_the_limit_of_small_steps(backend, method, options):
    x = backend.array(steps(5, 14, dwell=5))
    exact = method(x, **options)
    small_steps = method(x, **options, solver=solvers.Euler(options["time"] / 200))
    assert int(small_steps.iterations) == 200
    assert np.abs(to_numpy(exact.signal) - to_numpy(x)).max() > 0.1
    np.testing.assert_allclose(to_numpy(small_steps.signal), to_numpy(exact.signal), atol=0.01)
    assert float(small_steps.energy) == pytest.approx(float(exact.energy), rel=0.03)


@pytest.mark.parametrize("method", [pwc.soft_mean_shift, pwc.soft_likelihood_mean_shift])
def test_soft_mean_shift_stops_with_the_clusters_apart(method):
    x = np.repeat([0.0, 1.0], 50) + 0.15 * np.random.default_rng(0).normal(size=100)
    fit = method(x, beta=15)
    assert fit.jumps().tolist() == [50]
    np.testing.assert_allclose(list(fit.level_sets()), [0, 1], atol=0.06)


def test_soft_mean_shift_stops_before_close_clusters_fall_into_each_other(backend):
    truth = np.repeat([0.0, 1.0], 50)
    x = backend.array(truth + 0.25 * np.random.default_rng(0).normal(size=(20, 100)))
    stopped, run_on = (
        to_numpy(pwc.soft_mean_shift(x, beta=15, tol=tol).signal) for tol in (None, 1e-4)
    )
    assert np.median(np.abs(stopped - truth)) < 0.1
    assert np.median(np.abs(run_on - truth)) > 0.4
