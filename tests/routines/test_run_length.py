"""The run-length filter against the sum over all segmentations, each a Gaussian vector."""

import itertools

import numpy as np
import pytest
from routines.run_length_cases import MODELS, SAMPLES
from scipy import stats
from scipy.special import logsumexp
from support.signals import steps

from pwcgpu._routines.run_length import chances as smoothing
from pwcgpu._routines.run_length.beliefs import beliefs
from pwcgpu._routines.run_length.chances import chances
from pwcgpu._routines.run_length.decision import declare
from pwcgpu._routines.run_length.evidence import evidence
from pwcgpu._routines.run_length.system import Entry, Law, Samples, pack

LEVEL = Entry(True, 1.0, start=1.0, load=1.0, seen=1.0)
SYSTEMS = {
    "steps": [LEVEL],
    "walk": [LEVEL._replace(stir=0.003)],
    "curve": [LEVEL._replace(feed=1.0), Entry(True, 1.0, stir=1e-4, start=1e-3)],
    "memory": [LEVEL, Entry(True, 0.8, stir=0.004, start=0.011, seen=1.0)],
    "two poles": [LEVEL, Entry(True, 0.7, 1.0, start=0.01, seen=1.0), Entry(True, 0.5, stir=0.002)],
    "response": [LEVEL, Entry(False, 0.3, stir=9.0), Entry(True, 0.4, load=-0.4, seen=1.0)],
}


def by_enumeration(y, w, law, entries):
    """The log likelihood, and the chance of a jump at each sample."""
    _, keep, feed, stir, start, load, seen = np.array([e for e in entries if e.is_on], float).T
    n, size, rate = len(y), len(keep), law.rate.item()
    move, patterns = np.diag(keep) + np.diag(feed[:-1], 1), itertools.product([0, 1], repeat=n - 1)
    patterns, logs = np.array([(0, *each) for each in patterns]), []
    for pattern in patterns:
        # The state is linear in 1, which is the first column, and in independent normal variables.
        state, rows = np.zeros((size, 1 + n * (size + 1))), []
        for time, jumps in enumerate(pattern):
            own, state = 1 + time * (size + 1), move @ state
            state[:, own : own + size] = np.diag(np.sqrt(stir if time else start))
            step = -law.pull * state[0]
            step[0], step[own + size] = step[0] + law.shift, law.size**0.5
            state += jumps * np.outer(load, step)
            rows.append(seen @ state)
        mean, mixing = np.array(rows)[:, 0], np.array(rows)[:, 1:]
        covariance = mixing @ mixing.T + np.diag(law.white / w)
        misfit = (y - mean) @ np.linalg.solve(covariance, y - mean)
        prior = pattern.sum() * np.log(rate / (1 - rate)) + (n - 1) * np.log1p(-rate)
        logs.append(prior - 0.5 * (misfit + np.linalg.slogdet(2 * np.pi * covariance)[1]))
    return logsumexp(logs), np.exp(logs - logsumexp(logs)) @ patterns


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(("shift", "pull"), [(0, 0), (0.3, 0), (0, 1), (0.1, 1.6)])
def test_the_filter_is_close_to_the_sum_over_all_segmentations(name, shift, pull):
    rng = np.random.default_rng([len(name), int(10 * (shift + pull))])
    w, law = rng.uniform(0.5, 2, 9), Law(np.array([0.1]), 0.3, 0.01, shift, pull)
    y = np.repeat(rng.normal(0, 0.4, 3), 3) + 0.1 * rng.normal(size=9) / np.sqrt(w)
    samples, model = Samples(y[None], np.array([9]), w[None]), pack(law, SYSTEMS[name])
    likelihood, jump = by_enumeration(y, w, law, SYSTEMS[name])
    summed, smoothed = evidence(samples, model[:, None]), chances(samples, model)
    assert summed.log_likelihood.item() == pytest.approx(likelihood, abs=0.1)
    assert summed.jumps.item() == pytest.approx(jump.sum(), abs=0.1)
    assert smoothed.log_likelihood.item() == pytest.approx(summed.log_likelihood.item())
    np.testing.assert_allclose(smoothed.jump[0], jump, atol=0.12)


@pytest.mark.parametrize("name", SYSTEMS)
def test_with_no_jumps_it_is_exact(name):
    y, law = 0.1 * np.random.default_rng(0).normal(size=8), Law(np.array([1e-15]), 0.3, 0.01)
    found = evidence(Samples(y[None], np.array([8])), pack(law, SYSTEMS[name])[:, None])
    expected = by_enumeration(y, np.ones(8), law, SYSTEMS[name])[0]
    assert found.log_likelihood.item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("value", [-3, -0.4, 0.2, 4])
def test_rails_and_outliers_have_their_distributions(value):
    def density(side, wild):
        law = Law(np.array([0.1]), 1.0, 0.5, wild=wild, width=2.0, skew=0.5)
        samples = Samples(np.array([[value]], float), np.array([1]), sides=np.array([[side]]))
        return np.exp(chances(samples, pack(law, [LEVEL])).log_likelihood.item())

    normal, wide = (
        stats.norm(0, 1.5**0.5),
        (1 + 0.5 * np.sign(value)) * stats.cauchy.pdf(value, 0, 2),
    )
    assert density(0.0, 0.1) == pytest.approx(0.9 * normal.pdf(value) + 0.1 * wide)
    assert density(1.0, 0) == pytest.approx(normal.sf(value), rel=1e-3)
    assert density(-1.0, 0) == pytest.approx(normal.cdf(value), rel=1e-3)
    assert density(1.0, 0.1) + density(-1.0, 0.1) == pytest.approx(1)


def test_an_outlier_that_kicks_the_noise_fades_with_it():
    """With a known level and no white noise, each sample's error is the AR(1) innovation."""
    y = np.array([0.1, -0.1, 5.0, 4.1, 3.2, 2.5])
    law = Law(np.array([1e-15]), 0.3, 1e-12, wild=0.1, width=0.3, kicked=1.0)
    entries = [LEVEL._replace(start=0.0), Entry(True, 0.8, stir=0.01, start=0.01, seen=1.0)]
    found = chances(Samples(y[None], np.array([6])), pack(law, entries)).log_likelihood.item()
    errors = y - 0.8 * np.append(0, y[:-1])
    density = 0.9 * stats.norm.pdf(errors, 0, 0.1) + 0.1 * stats.cauchy.pdf(errors, 0, 0.3)
    assert found == pytest.approx(np.log(density).sum(), abs=1e-4)


@pytest.mark.parametrize("name", ["walk", "memory"])
def test_a_gap_in_time_is_a_run_of_missing_samples(name):
    y, kept = steps(0, (1, 30), 99, 0.1) / 3, np.arange(30) % 7 < 4
    model = pack(Law(np.array([1e-15]), 0.3, 0.01), SYSTEMS[name])
    gaps = np.diff(np.flatnonzero(kept), prepend=-1.0)[None]
    packed = chances(Samples(y[:, kept], np.array([kept.sum()]), gaps=gaps), model)
    missing = chances(Samples(y, np.array([30]), 1.0 * kept[None]), model)
    assert packed.log_likelihood == pytest.approx(missing.log_likelihood)


def test_a_jump_far_beyond_the_usual_size_is_followed_at_once():
    y = 0.9 * (np.arange(60) >= 30) + 0.001 * np.random.default_rng(0).normal(size=(1, 60))
    model = pack(Law(np.array([0.01]), 1e-4, 1e-6, vast=0.02, wild=0.01, width=0.003), [LEVEL])
    assert chances(Samples(y, np.array([60])), model).jump[0, 30] > 0.99


@pytest.mark.parametrize("cut", [1, 5, 23])
def test_chunks_give_the_beliefs_of_the_whole_row(cut):
    def chunk(some, n):
        return Samples(SAMPLES.y[:, some], n, *(each[:, some] for each in SAMPLES[2:]))

    model, n = MODELS[:, 1], SAMPLES.n
    whole, first = beliefs(SAMPLES, model), beliefs(chunk(slice(cut), n.clip(0, cut)), model)
    second = beliefs(chunk(slice(cut, None), (n - cut).clip(0)), model, first.carried)
    for both, *parts in zip(whole[:-1], first, second, strict=False):
        np.testing.assert_array_equal(np.concatenate(parts, axis=1), both)
    summed = evidence(SAMPLES, MODELS).log_likelihood[:, 1]
    np.testing.assert_allclose(whole.log_density.sum(axis=1), summed)


def test_pieces_join_without_a_seam():
    y = steps(1, (1, 2 * smoothing.PIECE + 50), 60, 0.3) / 3
    samples, model = Samples(y, np.array([y.size])), pack(Law(np.array([0.02]), 0.2, 0.01), [LEVEL])
    found, whole, uncut = chances(samples, model), beliefs(samples, model), np.zeros(y.size + 1)
    uncut[-1] = 1
    for time in reversed(range(y.size)):
        np.add.at(uncut, whole.starts[0, time], uncut[time + 1] * whole.chances[0, time])
    assert found.log_likelihood.item() == pytest.approx(whole.log_density.sum(), abs=1e-4)
    np.testing.assert_allclose(found.jump[0, 1:], uncut[1:-1], atol=1e-4)


def test_a_jump_is_declared_where_a_window_holds_over_half_of_one():
    chance = np.zeros((1, 40))
    chance[0, [5, 6, 7, 15, 16, 25, 26, 35]] = [0.2, 0.4, 0.3, 0.2, 0.2, 1, 1, 0.6]
    marks = declare(chance, np.array([40]), np.array([5]), np.array([0.01]))
    assert np.flatnonzero(marks).tolist() == [6, 25, 26, 35]
