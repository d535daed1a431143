"""The trimmed-mean filters against their definitions."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import trim_mean
from support.signals import steps

import pwcgpu as pwc

X = steps(0, (3, 150), dwell=12)
X[1], X[2, ::11] = np.round(4 * X[1]) / 4, 30


def windows(x, half_width):
    half_width = min(half_width, len(x))
    return sliding_window_view(np.pad(x, half_width, mode="symmetric"), 2 * half_width + 1)


def near_the_median(x, half_width, median_half_width, radius):
    values, medians = windows(x, half_width), np.median(windows(x, median_half_width), axis=1)
    return np.mean(values, axis=1, where=abs(values - medians[:, None]) <= radius)


def test_trimmed_mean_is_scipys_of_each_window(backend):
    half_widths, trims = [3, 6, 1], [0.0, 0.3, 0.5]
    fit = pwc.trimmed_mean(backend.array(X), half_width=half_widths, trim=trims)
    cases = zip(backend.round(X), half_widths, trims, strict=True)
    expected = np.array([trim_mean(windows(x, h), trim, axis=1) for x, h, trim in cases])
    backend.check(fit.signal, expected)
    backend.check(fit.energy, ((X - expected) ** 2).sum(axis=1) / 2)


def test_modified_trimmed_mean_is_its_formula(backend):
    options = {"half_width": [4, 7, 2], "median_half_width": [0, 2, 2], "radius": [0.4, 0.5, 0]}
    fit = pwc.modified_trimmed_mean(backend.array(X), **options)
    backend.check(fit.signal, list(map(near_the_median, backend.round(X), *options.values())))


@pytest.mark.parametrize("half_width", [0, 4, 10**9])
def test_rows_shorter_than_the_window(half_width):
    rows = [X[0, :size] for size in (1, 2, 3, 9)]
    trimmed = pwc.trimmed_mean(rows, half_width=half_width, trim=0.25)
    modified = pwc.modified_trimmed_mean(
        rows, half_width=half_width, median_half_width=half_width // 2, radius=0.3
    )
    for x, first, second in zip(rows, trimmed, modified, strict=True):
        np.testing.assert_allclose(first.signal, trim_mean(windows(x, half_width), 0.25, axis=1))
        expected = near_the_median(x, half_width, half_width // 2, 0.3)
        np.testing.assert_allclose(second.signal, expected)


def test_a_default_window_gives_way_to_a_given_one():
    assert pwc.modified_trimmed_mean(X[0], half_width=0).params["median_half_width"] == 0
    assert pwc.modified_trimmed_mean(X[0], median_half_width=40).params["half_width"] == 40
    with pytest.raises(ValueError, match="median_half_width must be at most half_width"):
        pwc.modified_trimmed_mean(X, half_width=[3, 1, 3], median_half_width=2)
    with pytest.raises(ValueError, match=r"trim must be between 0 and 0\.5"):
        pwc.trimmed_mean(X, trim=0.6)


def test_reverse_derivative_with_ties_gaps_and_hidden_windows(jax):
    x = np.insert(X[1, :20], 5, np.nan)

    def signal(x, half_width):
        return pwc.trimmed_mean(x, half_width=half_width, trim=0.3, nan_policy="omit").signal

    jacobian = jax.jit(jax.jacrev(signal))(x, 3)
    assert (jacobian >= 0).all()
    np.testing.assert_allclose(jacobian.sum(axis=1), 1)
    np.testing.assert_allclose(jacobian @ np.nan_to_num(x), signal(x, 3), atol=1e-12)
