"""The exact solvers against brute force, linear programming and optimality conditions."""

import itertools

import numpy as np
import pytest
from scipy import optimize
from support.signals import awkward, steps

import pwcgpu as pwc
from pwcgpu import kernels, losses, solvers
from pwcgpu._backends.arrays import to_numpy


def random_weights(seed, shape):
    rng = np.random.default_rng(seed)
    return [np.ones(shape), rng.integers(1, 4, shape) * 1.0, rng.uniform(0.05, 5, shape)][seed % 3]


def assert_total_variation_optimal(x, w, m, gamma, tolerance=1e-9):
    """The running sum of w(m − x) stays within ±γ, is ±γ at each jump, and ends at zero."""
    dual, rises = np.cumsum(w * (m - x)), np.diff(m)
    tolerance *= 1 + np.sum(w * np.abs(x - np.median(x)))
    assert abs(dual[-1]) <= tolerance
    assert (np.abs(dual) <= gamma + tolerance).all()
    assert (np.abs(dual[:-1] - gamma * np.sign(rises))[rises != 0] <= tolerance).all()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:each signal has one sample")
def test_total_variation_meets_the_optimality_conditions(seed):
    x = awkward(seed, [1, 2, 3, 7, 40, 300][seed // 2])
    w = random_weights(seed, x.shape)
    for gamma in (0, 0.05, 0.5, 1, 7, 1e12):
        fit = pwc.total_variation(x, gamma=gamma, weights=w)
        for row in zip(x, w, fit.signal, strict=True):
            assert_total_variation_optimal(*row, gamma)
        rises = np.abs(np.diff(fit.signal))
        assert not ((rises > 0) & (rises < 1e-12)).any()
        energy = (w * (x - fit.signal) ** 2).sum(axis=1) / 2 + gamma * rises.sum(axis=1)
        np.testing.assert_allclose(fit.energy, energy, rtol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_total_variation_on_smooth_signals_which_take_the_second_algorithm(seed):
    t = np.linspace(0, 1, 5000)
    x = np.stack([t, np.sqrt(t), np.sin(9 * t), np.round(t**2, 3), 1e4 + t])
    w = random_weights(seed, x.shape)
    for gamma in (1, 30):
        for row in zip(x, w, pwc.total_variation(x, gamma=gamma, weights=w).signal, strict=True):
            assert_total_variation_optimal(*row, gamma)


def quantile_programme(x, w, gamma, q):
    n = len(x)
    identity, difference = np.eye(n), np.diff(np.eye(n), axis=0)
    equations = np.block(
        [
            [identity, identity, -identity, np.zeros((n, 2 * n - 2))],
            [difference, np.zeros((n - 1, 2 * n)), np.eye(n - 1), -np.eye(n - 1)],
        ]
    )
    cost = np.concatenate([np.zeros(n), 2 * q * w, 2 * (1 - q) * w, np.full(2 * n - 2, gamma)])
    bounds = [(None, None)] * n + [(0, None)] * (4 * n - 2)
    return optimize.linprog(
        cost, A_eq=equations, b_eq=np.append(x, np.zeros(n - 1)), bounds=bounds
    ).fun


@pytest.mark.parametrize("seed", range(9))
def test_robust_total_variation_matches_linear_programming(seed):
    x = awkward(seed, [2, 9, 45][seed // 3])
    w = random_weights(seed, x.shape)
    for gamma, q in [(0, 0.3), (0.5, 0.5), (1, 0.5), (2.3, 0.15), (9, 0.8)]:
        fit = pwc.robust_total_variation(x, gamma=gamma, weights=w, quantile=q)
        d = x - fit.signal
        energy = (2 * w * (q - (d < 0)) * d).sum(axis=1) + gamma * np.abs(np.diff(fit.signal)).sum(
            axis=1
        )
        best = [quantile_programme(*row, gamma, q) for row in zip(x, w, strict=True)]
        np.testing.assert_allclose(energy, best, atol=1e-7)
        np.testing.assert_allclose(fit.energy, best, atol=1e-7)


def segment_costs(x, w, p):
    costs = np.full((len(x) + 1,) * 2, np.inf)
    for start, stop in itertools.combinations(range(len(x) + 1), 2):
        a, b = x[start:stop], w[start:stop]
        levels = a if p == 1 else np.array([a @ b / b.sum()])
        costs[start, stop] = (np.abs(levels[:, None] - a) ** p @ b).min() / p
    return costs


def least_energy(costs, gamma, min_length):
    """The unpruned programme over all partitions."""
    n = len(costs) - 1
    best = np.full(n + 1, np.inf)
    best[0] = -gamma
    for stop in range(min(min_length, n), n + 1):
        starts = slice(stop - min(min_length, n) + 1)
        best[stop] = (best[starts] + gamma + costs[starts, stop]).min()
    return best[n]


@pytest.mark.parametrize(("p", "method"), [(2, pwc.jump_penalty), (1, pwc.robust_jump_penalty)])
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:each signal has one sample")
def test_jump_penalties_match_the_unpruned_programme(p, method, seed):
    x = awkward(seed, [1, 6, 23, 60][seed // 3])
    w = random_weights(seed, x.shape)
    costs = [segment_costs(*row, p) for row in zip(x, w, strict=True)]
    for gamma, min_length in itertools.product([0, 0.02, 0.25, 1, 4, 1e9], [1, 2, 3, 7]):
        fit = method(x, gamma=gamma, weights=w, min_length=min_length)
        best = [least_energy(each, gamma, min_length) for each in costs]
        jumps = fit.jumps()
        energy = (w * np.abs(x - fit.signal) ** p).sum(axis=1) / p + gamma * np.array(
            list(map(len, jumps))
        )
        np.testing.assert_allclose(energy, best, atol=1e-6 if gamma > 1e6 else 1e-10)
        np.testing.assert_allclose(fit.energy, energy, atol=1e-10)
        for row in jumps:
            assert np.diff([0, *row, x.shape[1]]).min() >= min(min_length, x.shape[1])


def test_robust_levels_are_medians():
    x = steps(0, 200)
    fit = pwc.robust_jump_penalty(x, gamma=1)
    for segment in fit.segments():
        assert segment["level"] == pytest.approx(np.median(x[segment["start"] : segment["stop"]]))


@pytest.mark.parametrize("method", [pwc.jump_penalty, pwc.robust_jump_penalty, pwc.total_variation])
@pytest.mark.parametrize("at", [0, 40])
def test_a_huge_outlier_does_not_disturb_the_rest(method, at):
    x = steps(0, 100)
    near, far = x.copy(), x.copy()
    near[at], far[at] = 1e3, 1e13
    expected, actual = (np.delete(method(each, gamma=0.3).signal, at) for each in (near, far))
    np.testing.assert_allclose(actual, expected, atol=1e-9)


def clustering_by_duality(x, links, gamma):
    """The projection form of the problem, by bounded least squares."""
    i, j = np.nonzero(np.triu(links, 1) > 1e-14)
    if len(i) == 0:
        return x
    incidence = np.eye(len(x))[:, i] - np.eye(len(x))[:, j]
    limit = 2 * gamma * links[i, j]
    return (
        x
        - incidence @ optimize.lsq_linear(incidence, x, (-limit, limit), method="bvls", tol=1e-14).x
    )


WEIGHTINGS = [
    (None, lambda d: np.ones_like(d)),
    (kernels.Hard(0.55), lambda d: 1.0 * (d <= 0.55)),
    (kernels.Soft(2.0, p=1), lambda d: np.exp(-2 * d)),
    (kernels.Soft(2.0), lambda d: np.exp(-d * d)),
]


@pytest.mark.parametrize(("kernel", "formula"), WEIGHTINGS)
@pytest.mark.parametrize("gamma", [0.004, 0.03, 0.5])
def test_convex_clustering_matches_its_dual(kernel, formula, gamma):
    x = awkward(1, 11)
    functional = 2 * pwc.likelihood(losses.Square())
    functional += (
        2 * gamma * pwc.regularizer(losses.Absolute(), sequence=kernels.Global(), value=kernel)
    )
    fit = pwc.minimize(functional, x)
    expected = [clustering_by_duality(row, formula(np.abs(row[:, None] - row)), gamma) for row in x]
    np.testing.assert_allclose(fit.signal, expected, atol=1e-7)
    np.testing.assert_allclose(fit.energy, functional.energy(fit.signal, x), atol=1e-10)


@pytest.mark.parametrize("weighting", [{"radius": 0.55}, {"beta": 2.0}])
def test_long_rows_cluster_as_isotonic_regression_of_the_literal_forces(backend, weighting):
    x = backend.round(np.round(steps(0, 150) * 64) / 64)
    d = x[:, None] - x
    links = np.abs(d) <= 0.55 if "radius" in weighting else np.exp(-2 * np.abs(d))
    order, expected = np.argsort(x), np.empty(150)
    expected[order] = optimize.isotonic_regression(
        (x - 0.01 * (links * np.sign(d)).sum(axis=1))[order]
    ).x
    backend.check(
        pwc.weighted_convex_clustering(backend.array(x), gamma=0.005, **weighting).signal, expected
    )


@pytest.mark.parametrize("weighting", [{"radius": 1e9}, {"radius": 1.0}, {"beta": 20.0}])
def test_convex_clustering_with_a_huge_gamma_gives_the_means_of_linked_samples(backend, weighting):
    x = backend.round(np.random.default_rng(0).random((2, 40)) + np.array([[0], [50]]))
    fit = pwc.weighted_convex_clustering(backend.array(x.ravel()), gamma=1e20, **weighting)
    means = [x.mean()] * 2 if weighting == {"radius": 1e9} else x.mean(axis=1)
    backend.check(fit.signal, np.repeat(means, 40))


@pytest.mark.parametrize("units", [1e-100, 1e100])
def test_extreme_units_change_nothing(units):
    x = steps(0, 50)
    for method, power in (
        (pwc.jump_penalty, 2),
        (pwc.total_variation, 1),
        (pwc.robust_jump_penalty, 1),
    ):
        fit = method(units * x, gamma=0.7 * units**power)
        np.testing.assert_allclose(fit.signal / units, method(x, gamma=0.7).signal)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:each signal has one sample")
def test_kmeans_matches_the_unpruned_programme(seed):
    x = awkward(seed, [1, 5, 50][seed // 2])
    costs = [segment_costs(np.sort(row), np.ones(len(row)), 2) for row in x]
    best = [each[0] for each in costs]
    for k in range(1, 8):
        fit = pwc.kmeans(x, k=k)
        np.testing.assert_allclose(
            ((x - fit.signal) ** 2).sum(axis=1) / 2, [b[-1] for b in best], atol=1e-10
        )
        np.testing.assert_allclose(fit.energy, [b[-1] for b in best], atol=1e-10)
        assert [len(set(row)) for row in fit.signal] == [min(k, len(set(row))) for row in x]
        best = [
            np.minimum(b, (b[:, None] + c).min(axis=0)) for b, c in zip(best, costs, strict=True)
        ]


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (pwc.total_variation, {"gamma": 1}),
        (pwc.robust_total_variation, {"gamma": 1.7}),
        (pwc.jump_penalty, {"gamma": 0.5}),
        (pwc.robust_jump_penalty, {"gamma": 1.1}),
        (pwc.convex_clustering, {"gamma": 0.002}),
        (pwc.kmeans, {"k": 3}),
    ],
)
def test_a_large_baseline_in_float32_costs_only_the_last_rounding(method, options):
    x = np.round(steps(0, 400, dwell=50) * 256) / 256
    fit, expected = method((30000 + x).astype(np.float32), **options), method(x, **options)
    assert fit.signal.dtype == np.float32
    np.testing.assert_allclose(fit.signal - 30000, expected.signal, atol=1e-3)
    assert fit.energy == pytest.approx(expected.energy, rel=1e-3)


@pytest.mark.parametrize(
    "functional",
    [
        pwc.regularizer(losses.Power(1)) * 3 + 2 * pwc.likelihood(losses.Power(2)),
        pwc.likelihood(losses.Square()) * 2
        + pwc.regularizer(losses.Absolute()) * 2
        + pwc.regularizer(losses.Absolute()),
        2 * pwc.likelihood(losses.Square())
        + 1.5 * pwc.regularizer(losses.Absolute(), sequence=kernels.Hard(1)),
    ],
)
def test_total_variation_is_recognised_however_it_is_written(backend, functional):
    fit = pwc.minimize(functional, backend.array([0, 0, 0, 6, 6, 6]), solver=solvers.Exact())
    backend.check(fit.signal, [0.5] * 3 + [5.5] * 3)
    backend.check(fit.energy, 16.5)


def test_proximal_meets_the_optimality_conditions_and_is_flat(backend):
    x = backend.round(steps(1, 40))
    for loss in (losses.Huber(0.3), losses.Soft(2.0), losses.Power(3)):
        smooth = pwc.likelihood(loss)
        fit = pwc.minimize(
            smooth + 0.4 * pwc.regularizer(losses.Absolute()), backend.array(x), tol=1e-9
        )
        m = to_numpy(fit.signal).astype(float)
        slack = 1e-4 if backend.dtype == np.float32 else 1e-7
        assert_total_variation_optimal(m - smooth.gradient(m, x), np.ones(40), m, 0.4, slack)
        assert 1 <= len(fit.jumps()) < 20


def test_proximal_never_raises_the_energy():
    x = steps(2, 100, dwell=30)
    functional = pwc.likelihood(losses.Soft(10.0), sequence=kernels.Global())
    functional += 2 * pwc.regularizer(losses.Absolute())
    fit = pwc.minimize(functional, x, record_path=True)
    energies = functional.energy(fit.path, np.broadcast_to(x, fit.path.shape))
    assert (np.diff(energies) <= 1e-10).all()
    np.testing.assert_array_equal(fit.signal, pwc.soft_mean_shift_tv(x, beta=10, gamma=2).signal)
