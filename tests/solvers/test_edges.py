"""Prices per edge, and steps that go one way."""

import functools

import numpy as np
import pytest
from scipy import optimize
from support import chains
from support.signals import awkward, steps

import pwcgpu as pwc
from pwcgpu import kernels, losses, solvers
from pwcgpu._routines.one_way import jump_penalty as one_way

SIGNS = {None: 0, "up": 1, "down": -1}
METHODS = [pwc.total_variation, pwc.robust_total_variation]
METHODS += [pwc.jump_penalty, pwc.robust_jump_penalty]


def problems(seed, size):
    rng = np.random.default_rng(seed)
    x = np.concatenate([awkward(seed, size), np.sort(steps(seed, (4, size), 2))])
    x[-2:] = -x[-2:] + 0.2 * rng.normal(size=(2, size))
    w, factors = rng.choice([0.5, 1, 1, 3], x.shape), rng.choice([0, 0.2, 1, 4], (12, size - 1))
    factors[::3] = 1
    return x, w, factors, rng.choice([0, 0.05, 0.3, 1], 12)


def test_known_answers(backend):
    fit = pwc.total_variation(backend.array([2, 3, 11]), gamma=1, edge_weights=[1, 0.25])
    backend.check(fit.signal, [2.625, 2.625, 10.75])
    fit = pwc.jump_penalty(backend.array([9, 9, 5, 7, 2, 2]), gamma=0, direction="down")
    backend.check(fit.signal, [9, 9, 6, 6, 2, 2])
    assert fit.params["direction"] == "down"


@pytest.mark.parametrize("direction", SIGNS)
@pytest.mark.parametrize("method", METHODS[2:])
def test_jump_penalties_match_enumeration(method, direction):
    sign, robust = SIGNS[direction], method is pwc.robust_jump_penalty
    for min_length in (1, 2, 3):
        x, w, factors, gamma = problems(min_length, 8)
        options = {"weights": w, "edge_weights": factors, "direction": direction}
        fit = method(x, gamma=gamma, min_length=min_length, **options)
        prices, change = gamma[:, None] * factors, np.diff(fit.signal)
        rows = zip(x, w, prices, strict=True)
        expected = [chains.best_one_way(*row, min_length, sign, robust) for row in rows]
        misfit = np.abs(x - fit.signal) if robust else (x - fit.signal) ** 2 / 2
        energy = (w * misfit).sum(axis=1) + (prices * (change != 0)).sum(axis=1)
        np.testing.assert_allclose([fit.energy, energy], [expected] * 2, atol=1e-11)
        assert (sign * change >= 0).all()
        segments = fit.segments()
        assert (segments["stop"] - segments["start"] >= min_length).all()


@pytest.mark.parametrize("direction", ["up", "down"])
def test_long_one_way_fits_match_other_routes(monkeypatch, direction):
    monkeypatch.setattr(one_way, "_FIRST_PIECES", 8)
    monkeypatch.setattr(one_way, "_FIRST_ENDINGS_PER_SAMPLE", 1)
    x = np.concatenate(
        [awkward(0, 400), np.sort(steps(1, (3, 400), 30, 0)) + steps(2, (3, 400), 1e9)]
    )
    # With one price for all edges, no jump splits a block of the isotonic regression.
    pooled = [optimize.isotonic_regression(row, increasing=direction == "up").x for row in x]
    expected = pwc.jump_penalty(pooled, gamma=0.31).energy + ((x - pooled) ** 2).sum(axis=1) / 2
    np.testing.assert_allclose(
        pwc.jump_penalty(x, gamma=0.31, direction=direction).energy, expected, atol=1e-9
    )
    for row in x:  # some sample is a best level
        options = {"gamma": 0.9, "direction": direction}
        on_grid = pwc.robust_jump_penalty(row, solver=solvers.LevelGrid(row), **options)
        assert pwc.robust_jump_penalty(row, **options).energy == pytest.approx(on_grid.energy)


def by_slsqp(x, w, prices, sign, misfit, step):
    """The least energy, with residuals and steps split into positive and negative parts."""
    size = len(x)
    difference, parts = np.diff(np.eye(size), axis=0), np.cumsum([size, size, size - 1])
    links = np.hstack([-difference, difference, -np.eye(size - 1), np.eye(size - 1)])

    def energy(z):
        above, below, up, down = np.split(z, parts)
        return w @ misfit(above + below) + prices @ step(up + down)

    bounds = [(0, None)] * (2 * size)
    bounds += [(0, 0 if sign == way else None) for way in (-1, 1) for _ in range(size - 1)]
    start = np.concatenate([np.maximum(x, 0), np.maximum(-x, 0), np.zeros(2 * size - 2)])
    tie = optimize.LinearConstraint(links, -difference @ x, -difference @ x)
    options = {"ftol": 1e-12, "maxiter": 500}
    return optimize.minimize(energy, start, bounds=bounds, constraints=tie, options=options).fun


@pytest.mark.parametrize("direction", SIGNS)
@pytest.mark.parametrize(
    ("fit", "step"),
    [
        (losses.Square(), losses.Absolute()),
        (losses.Absolute(), losses.Absolute()),
        (losses.Huber(0.4), losses.Absolute()),
        (losses.Square(), losses.Square()),
    ],
)
def test_convex_functionals_match_a_convex_solver(fit, step, direction):
    x, w, factors, gamma = (each[[1, 4, 8, 11]] for each in problems(0, 7))
    steps = gamma * pwc.regularizer(step, edge_weights=factors, direction=direction)
    found = pwc.minimize(pwc.likelihood(fit) + steps, x, weights=w, tol=1e-9)
    formulas = [functools.partial(each._value, np) for each in (fit, step)]
    rows = zip(x, w, gamma[:, None] * factors, strict=True)
    expected = [by_slsqp(*row, SIGNS[direction], *formulas) for row in rows]
    np.testing.assert_allclose(found.energy, expected, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_step_across_a_gap_takes_its_cheapest_edge(method):
    x = np.array([np.nan, 0, 0, np.nan, np.nan, np.nan, 9, 9, np.nan])
    factors = [0, 1, 3, 0.5, 2, 4, 1, 0]
    fit = method(x, gamma=1, edge_weights=factors, nan_policy="omit", direction="up")
    closed = method([0, 0, 9, 9], gamma=1, edge_weights=[1, 0.5, 1])
    np.testing.assert_allclose(fit.signal, np.repeat(closed.signal[1:3], [4, 5]))
    assert fit.energy == pytest.approx(closed.energy)
    alike = method(x, gamma=1, edge_weights=np.ones(8), nan_policy="omit")
    np.testing.assert_array_equal(alike.signal, method(x, gamma=1, nan_policy="omit").signal)


def test_edge_weights_follow_the_layout_of_x():
    x, _, factors, _ = problems(1, 20)
    expected = pwc.total_variation(x, gamma=1, edge_weights=factors).signal

    def fit(x, factors, **options):
        return pwc.total_variation(x, gamma=1, edge_weights=factors, **options).signal

    np.testing.assert_array_equal(fit(x.T, factors.T, axis=0).T, expected)
    ragged = fit([x[0], x[1, :7], x[2, :1]], [factors[0], factors[1, :6], []])
    np.testing.assert_allclose(ragged[1], fit(x[1, :7], factors[1, :6]))
    pd, xr, da = map(pytest.importorskip, ("pandas", "xarray", "dask.array"))
    np.testing.assert_array_equal(
        fit(pd.DataFrame(x.T), pd.DataFrame(factors.T).iloc[:, ::-1]).T, expected
    )
    labelled = xr.DataArray(x, {"time": np.arange(20)}, ("row", "time"))
    edges = xr.DataArray(factors.T, {"time": np.arange(1, 20)}, ("time", "row"))
    np.testing.assert_array_equal(fit(labelled, edges), expected)
    for given in (factors, da.from_array(factors, 7)):
        np.testing.assert_allclose(fit(da.from_array(x, (5, 8)), given).compute(), expected)
    shared = fit(da.from_array(x, (5, 8)), factors[1]).compute()
    np.testing.assert_allclose(shared[1], expected[1])


@pytest.mark.parametrize("method", [pwc.total_variation, pwc.jump_penalty])
def test_derivatives_match_finite_differences(method):
    jax = pytest.importorskip("jax")
    rng = np.random.default_rng(0)
    x, factors = np.sort(steps(0, 12, 2, 0)) + 0.3 * rng.normal(size=12), rng.uniform(0.1, 2, 11)
    x[5] = np.nan

    def score(x, factors):
        fit = method(x, gamma=0.1, edge_weights=factors, direction="up", nan_policy="omit")
        return (fit.signal**3).sum() + fit.energy

    dx, df = rng.normal(size=12), rng.normal(size=11)
    expected = (
        score(x + 1e-6 * dx, factors + 1e-6 * df) - score(x - 1e-6 * dx, factors - 1e-6 * df)
    ) / 2e-6
    with jax.enable_x64(True):
        by_x, by_factors = map(np.array, jax.jit(jax.grad(score, (0, 1)))(x, factors))
    assert by_x @ dx + by_factors @ df == pytest.approx(expected, rel=1e-6)


def test_a_step_the_wrong_way_has_infinite_energy():
    functional = pwc.regularizer(losses.Absolute(), direction="up", edge_weights=[2, 1])
    assert functional.energy([[0, 1, 4], [0, 1, 0.5]], np.zeros((2, 3))).tolist() == [5, np.inf]


UP = pwc.regularizer(losses.Count(), direction="up")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pwc.jump_penalty([1, 2], direction="left"), "direction must be one of"),
        (lambda: pwc.jump_penalty([1, 2], edge_weights=[1, 1]), r"neighbours, of shape \(1,\)"),
        (lambda: pwc.jump_penalty([1, 2, 3], edge_weights=[1, -1]), "got -1.0 at index 1"),
        (lambda: pwc.jump_penalty([[1, 2], [1, 2, 3]], edge_weights=[[1, 1], [1]]), "lengths"),
        (lambda: pwc.jump_penalty([1, 2], direction="up", solver=solvers.Greedy()), "no direction"),
        (lambda: UP + pwc.regularizer(losses.Count(), direction="down"), "cannot have both"),
        (lambda: pwc.regularizer(abs, sequence=kernels.Global(), direction="up"), "Adjacent"),
        (
            lambda: pwc.total_variation(
                [1, 2], edge_weights=[1], solver=solvers.CoordinateDescent()
            ),
            "no edge_weights",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
