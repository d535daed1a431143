"""Parts are not tried on rows where only chance speaks for them, and still are where they pay."""

import collections

import numpy as np
import pytest
from support.signals import steps

import pwcgpu as pwc
from pwcgpu._models import search

TIME = np.arange(1000)
X = steps(0, (100, 1000), dwell=100)


@pytest.fixture
def tried(monkeypatch):
    """How many rows had a trial of each part."""
    counts, judged = collections.Counter(), search._judged

    def count(waiting):
        for each in waiting:
            counts[each.part.name] += len(each.row)
        return judged(waiting)

    monkeypatch.setattr(search, "_judged", count)
    return counts


def test_a_drift_is_seldom_followed_by_a_trial_of_hum(tried):
    drifts = pwc.denoise(X + 2 * np.sin(TIME / 200)).params["drift"] > 0
    assert tried["hum"] < 0.15 * drifts.sum()


def test_weak_hum_is_found_beside_a_drift():
    fit = pwc.denoise(X + 2 * np.sin(TIME / 200) + 0.15 * np.sin(TIME / 5))
    found = np.isclose(fit.params["hum"], 0.1 / np.pi, rtol=0.02)
    assert found[fit.params["drift"] > 0].mean() > 0.95


def test_a_stray_outlier_is_seldom_followed_by_a_trial_of_clipping(tried):
    x = X.copy()
    x[:, 500] += 20
    assert (pwc.denoise(x).params["outlier_height"] > 0).mean() > 0.9
    assert tried["clip"] < 15


def test_clipping_is_still_tried_where_uneven_noise_hides_the_tails():
    levels = np.repeat([4.0, 3, 2, 1, 0], [70, 60, 90, 80, 150])
    x = levels + np.sqrt(0.002 + 0.3 * levels) * np.random.default_rng(3).normal(size=(600, 450))
    assert (pwc.denoise(x).params["clip"] > 0).sum() > 12
