"""Rows with clear jumps skip the ladder of prices, and lose nothing by it."""

import numpy as np
import pytest
from scipy.signal import lfilter
from support.signals import steps

import pwcgpu as pwc
from pwcgpu._models import fitting

PLAIN = {"drift": 0, "hum": 0, "n_states": 0, "rise": 0, "outlier_height": 0, "clip": 0}
PLAIN |= {"local_noise": 0, "rounded": 0, "min_length": 1}


def share_on_the_ladder(x, monkeypatch):
    rows, climb = [], fitting.best_price
    monkeypatch.setattr(fitting, "best_price", lambda some: rows.append(len(some.y)) or climb(some))
    pwc.denoise(x, **PLAIN)
    return sum(rows) / len(x)


@pytest.mark.parametrize(
    ("dwell", "noise", "least", "most"), [(100, 0.25, 0, 0.2), (20, 0.1, 0, 0.2), (100, 2, 0.95, 1)]
)
def test_only_weak_jumps_need_the_ladder(monkeypatch, dwell, noise, least, most):
    assert least <= share_on_the_ladder(steps(0, (100, 1000), dwell, noise), monkeypatch) <= most


@pytest.mark.parametrize("size", [100, 1000])
def test_correlated_noise_needs_the_ladder_beside_any_jump(monkeypatch, size):
    noise = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(100, size)))
    assert share_on_the_ladder(noise + 30 * (np.arange(size) > size // 3), monkeypatch) >= 0.9


@pytest.mark.parametrize(("dwell", "noise"), [(8, 0.1), (20, 0.3), (100, 0.25), (400, 0.1)])
def test_the_error_is_that_of_the_ladder(monkeypatch, dwell, noise):
    truth, x = (steps(1, (200, 800), dwell, each) for each in (0, noise))
    quick = pwc.denoise(x, **PLAIN).signal
    monkeypatch.setattr(fitting, "fit_clear_jumps", lambda _, largest: (0 * largest, None, None))
    slow = pwc.denoise(x, **PLAIN).signal
    assert np.mean((quick - truth) ** 2) < 1.05 * np.mean((slow - truth) ** 2)


@pytest.mark.parametrize("weak", [2, 12])
def test_a_row_has_the_same_fit_in_any_company(weak):
    x = np.concatenate([steps(2, (16 - weak, 400), 40, 0.2), steps(3, (weak, 400), 40, 1.5)])
    together = pwc.denoise(x, **PLAIN)
    for row, signal, gamma in zip(x, together.signal, together.params["gamma"], strict=True):
        alone = pwc.denoise(row, **PLAIN)
        np.testing.assert_allclose(alone.signal, signal, atol=1e-12)
        assert alone.params["gamma"] == pytest.approx(gamma)


@pytest.mark.parametrize("noise", [0.05, 0.1, 0.15])
def test_frames_that_straddle_a_jump_get_no_level_of_their_own(noise):
    rng = np.random.default_rng(4)
    switches = 45 * np.arange(1, 11) + 20 * rng.random((200, 10))
    after = np.clip(np.arange(1, 501)[:, None, None] - switches, 0, 1)
    x = (after * np.tile([1, -1], 5)).sum(axis=2).T + noise * rng.normal(size=(200, 500))
    assert np.mean(np.count_nonzero(np.diff(pwc.denoise(x).signal), axis=1) == 10) >= 0.95


def test_a_row_keeps_its_fit_while_most_others_are_fitted_again():
    few, many = steps(5, (200, 1000), 100, 0.25), steps(6, (1000, 1000), 20, 0.2)
    together = pwc.denoise(np.concatenate([few, many]), **PLAIN)
    np.testing.assert_allclose(together.signal[:200], pwc.denoise(few, **PLAIN).signal, atol=1e-12)
    again = pwc.denoise(np.concatenate([few, many]), **together.params)
    np.testing.assert_allclose(again.signal, together.signal, atol=1e-12)
