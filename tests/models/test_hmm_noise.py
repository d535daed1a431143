"""The laws of `hmm`'s noise, against sums over all paths, their formulae, and known truth."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import logsumexp
from scipy.stats import norm, poisson
from support.markov import chain

import pwcgpu as pwc
from pwcgpu._backends.arrays import to_numpy

pytestmark = pytest.mark.filterwarnings("error::pwcgpu.FitWarning")
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])
LEVELS, DEVIATIONS = np.array([1.0, 3.0]), np.array([0.9, 1.2])
MODEL = {"levels": LEVELS, "standard_deviations": DEVIATIONS, "transition_matrix": MOVES}
MODEL |= {"hum": 0, "drift": 0}
PATHS = np.array(list(itertools.product([0, 1], repeat=12)))
PRIORS = np.log(MOVES[PATHS[:, :-1], PATHS[:, 1:]]).sum(axis=1) - np.log(2)
X = np.array([0.0, 0, 0, 0, 1, 2, 4, 3, 5, 3, 2, 1])


def coloured(seed, size, rho):
    noise = np.random.default_rng(seed).normal(size=size + 200)
    return lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise)[200:]


def test_one_lag_gives_the_sum_over_all_paths():
    m, scale = LEVELS[PATHS], DEVIATIONS[PATHS]
    predicted = m[:, 1:] + 0.6 * (X[:-1] - m[:, :-1]) - 0.25 * np.diff(m, axis=1)
    logs = norm.logpdf(X[1:], predicted, 0.8 * scale[:, 1:]).sum(axis=1)
    logs += norm.logpdf(X[0], m[:, 0], scale[:, 0]) + PRIORS
    fit = pwc.hmm(X, **MODEL, autoregression=[0.6, 0, 0, 0], response=[0.25, 0, 0, 0])
    assert fit.energy == pytest.approx(-logsumexp(logs), abs=1e-4)


@pytest.mark.parametrize("step", [0, 1])
def test_rails_and_rounding_give_the_sum_over_all_paths(step):
    x = np.r_[X[:-1], 0]
    m, scale = LEVELS[PATHS], DEVIATIONS[PATHS]
    below, above = norm.cdf(x - step / 2, m, scale), norm.cdf(x + step / 2, m, scale)
    inside = above - below if step else norm.pdf(x, m, scale)
    logs = np.log(np.where(x == 0, above, inside)).sum(axis=1) + PRIORS
    fit = pwc.hmm(x, **MODEL, rounding=step, railed=True)
    assert fit.energy == pytest.approx(-logsumexp(logs), abs=1e-4)
    np.testing.assert_array_equal(fit.states, PATHS[logs.argmax()])


def test_counts_give_the_sum_over_all_paths():
    logs = poisson.logpmf(X, LEVELS[PATHS]).sum(axis=1) + PRIORS
    fit = pwc.hmm(X, **MODEL, counts=True)
    assert fit.energy == pytest.approx(-logsumexp(logs), abs=1e-4)
    np.testing.assert_array_equal(fit.states, PATHS[logs.argmax()])


def test_four_lags_give_the_formula_on_a_path_that_is_clear():
    phi, c = np.array([0.9, -0.4, 0.2, 0.1]), np.array([0.5, -0.2, 0.1, 0.05])
    states = np.arange(2500) // 50 % 2
    m, e = 40.0 * states, np.random.default_rng(0).normal(size=2500) * (np.arange(2500) > 3)
    x = m + lfilter([1], [1, *-phi], e - lfilter(c, [1], np.diff(m, prepend=0)))
    deviation = np.linalg.norm(lfilter([1], [1, *-phi], np.arange(999) == 0))
    model = MODEL | {"levels": [0, 40], "standard_deviations": [deviation] * 2}
    fit = pwc.hmm(x, **model, autoregression=phi, response=c)
    logs = (
        norm.logpdf(e).sum() - np.log(2 * deviation) + np.log(MOVES[states[:-1], states[1:]]).sum()
    )
    np.testing.assert_array_equal(fit.states, states)
    assert fit.energy == pytest.approx(-logs, abs=0.05)


def test_a_level_beyond_a_rail_has_the_highest_likelihood():
    x = np.maximum(np.random.default_rng(0).normal(-0.5, 1, 1000), 0)

    def misfit(model):
        return -np.where(x > 0, norm.logpdf(x, *model), norm.logcdf(0, *model)).sum()

    best = minimize(misfit, [0, 1], method="Nelder-Mead", tol=1e-9)
    fit = pwc.hmm(x, tol=1e-12)
    assert (fit.params["k"], fit.params["railed"]) == (1, 1)
    found = fit.params["levels"][0], fit.params["standard_deviations"][0]
    np.testing.assert_allclose(found, best.x, atol=1e-3)
    assert fit.energy == pytest.approx(best.fun, abs=0.01)


def test_each_row_gets_its_own_law_and_repeats(backend):
    truth, rng = chain(0, 1200, [0, 1], dwell=60)[0], np.random.default_rng(1)
    white = rng.normal(size=1200)
    rows = [truth + 0.2 * white, truth + 0.3 * coloured(0, 1200, 0.9), rng.poisson(1 + 9 * truth)]
    rows += [np.round(2 * truth + 0.4 * white), np.minimum(truth + 0.2 * white, 0.9)]
    x = backend.array(backend.round(rows))
    fit = pwc.hmm(x, k=2, hum=0, drift=0)
    found = {name: to_numpy(value) for name, value in fit.params.items()}
    np.testing.assert_allclose(found["autoregression"].sum(axis=1), [0, 0.9, 0, 0, 0], atol=0.04)
    assert found["counts"].tolist() == [0, 0, 1, 0, 0]
    assert found["rounding"].tolist() == [0, 0, 0, 1, 0]
    assert found["railed"].tolist() == [0, 0, 0, 0, 1]
    np.testing.assert_allclose(found["levels"][:, 1], [1, 1, 10, 2, 1], rtol=0.1)
    np.testing.assert_allclose(found["standard_deviations"][:, 0], [0.2, 0.3, 1, 0.4, 0.2], 0.2)
    assert np.mean(to_numpy(fit.states) == truth, axis=1).min() > 0.99
    again = pwc.hmm(x, **fit.params)
    np.testing.assert_array_equal(to_numpy(again.states), to_numpy(fit.states))
    np.testing.assert_allclose(to_numpy(again.energy), to_numpy(fit.energy), rtol=1e-4)
    backend.check(pwc.hmm(x[1, :], k=2, hum=0, drift=0).signal, to_numpy(fit.signal)[1])


def test_slow_noise_under_white_noise_makes_no_states():
    truth, x = chain(1, 4000, [0, 1, 2], dwell=100, noise=0.08)
    fit = pwc.hmm(x + 0.16 * coloured(2, 4000, 0.9))
    assert (fit.params["k"], fit.params["drift"]) == (3, 0)
    np.testing.assert_array_equal(fit.jumps(), np.flatnonzero(np.diff(truth)) + 1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"autoregression": 0.5}, "must be 0, or 4 numbers"),
        ({"autoregression": [0.5, 0, 0, 0]}, "needs levels"),
        ({"levels": [0, 1], "autoregression": [0.5, 0]}, r"shape \(4,\)"),
        ({"levels": [0, 1], "autoregression": [0.5, 0.6, 0, 0]}, "stationary"),
        ({"levels": [0, 1], "response": [0.5, 0, 0, 0]}, "needs autoregression"),
        ({"rounding": -1}, "rounding must be"),
        ({"railed": True, "shared": True}, "cannot be combined with shared"),
        ({"counts": True, "weights": [1, 2, 1]}, "cannot be combined with shared"),
        ({"counts": True, "drift": 9}, "counts cannot be combined with hum"),
        ({"outlier_share": 0.1}, "both be above 0"),
        ({"outlier_share": 1, "outlier_width": 1}, "outlier_share must be"),
        ({"counts": True}, "must not be negative"),
    ],
)
def test_a_bad_law_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        pwc.hmm([[0.0, 1, 0], [1, 0, -1]], **model)


def test_a_state_that_is_only_seen_at_a_rail_lies_there():
    truth = chain(0, 1500, [0, 1], dwell=60)[0]
    x = np.minimum(3 * truth + 0.2 * np.random.default_rng(0).normal(size=1500), 1.5)
    fit = pwc.hmm(x)
    np.testing.assert_allclose(fit.signal, 1.5 * truth, atol=0.02)
    assert pwc.hmm(x, **fit.params).energy == pytest.approx(fit.energy)


def test_a_record_of_two_values_is_not_rounded_noise():
    x = np.random.default_rng(0).integers(2, size=2000)
    np.testing.assert_array_equal(pwc.hmm(x).signal, x)


def test_a_random_walk_is_not_noise():
    with pytest.warns(pwc.FitWarning, match="correlated"):
        fit = pwc.hmm(np.random.default_rng(0).normal(size=1000).cumsum())
    assert not fit.params["autoregression"].any()


def test_outliers_give_the_sum_over_all_paths():
    m, scale = LEVELS[PATHS], DEVIATIONS[PATHS]
    density = 0.9 * norm.pdf(X, m, scale) + 0.1 * norm.pdf(X, m, np.hypot(scale, 4))
    logs = np.log(density).sum(axis=1) + PRIORS
    fit = pwc.hmm(X, **MODEL, outlier_share=0.1, outlier_width=4)
    assert fit.energy == pytest.approx(-logsumexp(logs), abs=1e-4)
    np.testing.assert_array_equal(fit.states, PATHS[logs.argmax()])


def test_dropouts_give_the_forward_recursion_over_the_other_samples():
    x = chain(0, 200, LEVELS, dwell=5, noise=0.7)[1]
    x[[2, 60, 93, 150]] = -50
    chances, energy = np.full(2, 0.5), 0
    for value in x:
        chances *= norm.pdf(value, LEVELS, DEVIATIONS) if value > -50 else 1
        chances, energy = chances / chances.sum() @ MOVES, energy - np.log(chances.sum())
    assert pwc.hmm(x, **MODEL, dropouts=True).energy == pytest.approx(energy, abs=1e-3)


def test_outliers_and_dropouts_make_no_states_and_repeat(backend):
    truth, rng = chain(3, 1500, [0, 1], dwell=80)[0], np.random.default_rng(2)
    x, wild = truth + 0.1 * rng.normal(size=1500), rng.random(1500) < 0.04
    x = np.stack([x, x + wild * 3 * rng.normal(size=1500), np.where(wild, -20, x)])
    x = backend.array(backend.round(x))
    fit = pwc.hmm(x, hum=0, drift=0)
    found = {name: to_numpy(value) for name, value in fit.params.items()}
    assert (found["k"].tolist(), found["dropouts"].tolist()) == ([2, 2, 2], [0, 0, 1])
    np.testing.assert_allclose(found["outlier_share"], [0, wild.mean(), 0], rtol=0.15)
    np.testing.assert_allclose(found["outlier_width"], [0, 3, 0], rtol=0.2)
    assert np.mean(to_numpy(fit.states) == truth, axis=1).min() > 0.997
    again = pwc.hmm(x, **fit.params)
    np.testing.assert_array_equal(to_numpy(again.states), to_numpy(fit.states))
    np.testing.assert_allclose(to_numpy(again.energy), to_numpy(fit.energy), rtol=1e-4)


def test_counts_under_hum_get_no_states_that_follow_it():
    truth, hum = chain(5, 2000, [0, 1], dwell=100)[0], 8 * np.sin(np.arange(2000) / 9)
    fit = pwc.hmm(np.random.default_rng(0).poisson(12 + 20 * truth + hum))
    assert (fit.params["k"], fit.params["counts"]) == (2, 0)
    assert np.mean(fit.states == truth) > 0.99
