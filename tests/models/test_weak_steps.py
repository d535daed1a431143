"""Weak steps against what can pass for them: drift and correlated noise."""

import numpy as np
import pytest
from scipy.special import logsumexp
from support.signals import steps

import pwcgpu as pwc
from pwcgpu._routines.evidence.marginal import Prior, marginal_cost


def jump_counts(fit):
    return np.count_nonzero(np.diff(fit.signal), axis=1)


def on_a_grid(y, w, prior):
    """The forward recursion over 600 levels."""
    level = np.linspace(-15, 15, 600)

    def normal(mean, variance):
        density = np.exp(-0.5 * (level - mean) ** 2 / variance)
        return density / density.sum(axis=-1, keepdims=True)

    moves = prior.rate * normal(prior.memory * level[:, None] + prior.shift, prior.fresh)
    moves += (1 - prior.rate) * np.eye(len(level))
    chance, cost = normal(0, prior.spread), 0.0
    for value, mass in zip(y, w, strict=True):
        logs = -0.5 * mass * (value - level) ** 2
        likelihood = logsumexp(logs, b=chance)
        chance, cost = chance * np.exp(logs - likelihood) @ moves, cost - likelihood
    return cost


@pytest.mark.parametrize(("memory", "shift", "fresh"), [(0, 0, 2), (0.8, 0, 0.7), (1, 0.3, 0.5)])
@pytest.mark.parametrize("size", [0.7, 3])
def test_the_sum_over_all_steps_is_that_on_a_grid(memory, shift, fresh, size):
    rng, prior = np.random.default_rng(0), Prior(0.03, 5.0, 2.0, memory, shift, fresh * size**2)
    w = rng.uniform(0.3, 2, 300)
    y = size * steps(1, 300, 40, 0) + rng.normal(size=300) / np.sqrt(w)
    arrays = Prior(*(np.full(1, float(each)) for each in prior))
    found = marginal_cost(5 + 2 * y[None], w[None], np.array([300]), np.array([2.0]), arrays)
    assert found[0] == pytest.approx(on_a_grid(y, w, prior), abs=0.5)


def test_clear_steps_on_a_walk_are_all_that_is_left():
    walk, noise = np.random.default_rng(0).normal(size=(2, 200, 1300))
    x = np.repeat([0, 5, 2], [400, 500, 400]) + 0.1 * walk.cumsum(axis=1) + noise
    assert np.mean(jump_counts(pwc.denoise(x)) == 2) >= 0.9


def test_weak_random_steps_are_seldom_drift():
    assert np.mean(pwc.denoise(steps(0, (300, 600), 60, 2.0)).params["drift"] > 0) <= 0.02


def test_a_weak_staircase_is_not_a_ramp():
    x = 1.5 * (np.arange(400) // 50) + np.random.default_rng(0).normal(size=(100, 400))
    assert np.mean(jump_counts(pwc.denoise(x)) == 7) >= 0.93


def test_missed_jumps_are_seldom_correlated_noise():
    params = pwc.denoise(steps(0, (200, 1000), 15, 0.9), drift=0, hum=0, n_states=0).params
    assert np.mean(params["correlation"] > 0) <= 0.2
