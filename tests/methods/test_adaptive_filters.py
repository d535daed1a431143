"""Haar shrinkage and the Chung-Kennedy filter against their definitions."""

import numpy as np
import pytest
from support.signals import steps

import pwcgpu as pwc

X = steps(0, (3, 32), dwell=8)
SHORT_ROWS = [X[0, :size] for size in (1, 2, 3, 7, 8, 13)]
FILTERS = [pwc.haar_shrinkage, pwc.chung_kennedy, pwc.trimmed_mean, pwc.modified_trimmed_mean]


def padded(rows, mode="constant"):
    options = {"constant_values": np.nan} if mode == "constant" else {}
    return [np.pad(row, (0, 13 - len(row)), mode, **options) for row in rows]


def cycle_spinning(x, threshold):
    """Thresholding in the orthonormal Haar basis, averaged over shifts. N is a power of 2."""
    mirrored, basis = np.r_[x, x[::-1]], np.ones((1, 1))
    while len(basis) < len(mirrored):
        basis = np.r_[np.kron(basis, [1, 1]), np.kron(np.eye(len(basis)), [1, -1])] / np.sqrt(2)
    total = 0
    for shift in range(len(mirrored)):
        coefficients = basis @ np.roll(mirrored, shift)
        coefficients[1:] *= np.abs(coefficients[1:]) >= threshold
        total = total + np.roll(basis.T @ coefficients, -shift)
    return total[: len(x)] / len(mirrored)


def haar_frame(x, threshold):
    """Any N: each small coefficient of each shifted wavelet is taken off, weighted by 1/length."""
    mirrored = np.r_[x, x[::-1]] - np.mean(x)
    lengths = [2**level for level in range(1, len(x).bit_length() + 1)]
    shapes = [np.repeat([1.0, -1.0], length // 2) for length in lengths] + [np.ones(lengths[-1])]
    m = mirrored.copy()
    for shape in shapes:
        for shift in range(len(mirrored)):
            atom = np.roll(np.pad(shape, (0, len(m) - len(shape))), shift) / np.sqrt(len(shape))
            if abs(atom @ mirrored) < threshold:
                m -= atom * (atom @ mirrored) / len(shape)
    return m[: len(x)] + np.mean(x)


def forward_backward(x, windows, power):
    memory, margin = 2 * min(windows), 3 * max(windows)
    y, m = np.pad(x, margin, mode="symmetric"), []

    def predict(i, width, side):
        return np.mean([y[i + side * j] for j in range(1, width + 1)])

    for i in range(margin, margin + len(x)):
        values, weights = [], []
        for width in windows:
            for side in (-1, 1):
                near = [i + side * j for j in range(memory)]
                values.append(predict(i, width, side))
                weights.append(sum((y[j] - predict(j, width, side)) ** 2 for j in near) ** -power)
        m.append(np.average(values, weights=weights))
    return np.array(m)


def test_haar_shrinkage_is_cycle_spinning(backend):
    thresholds = [0.3, 0.7, 2.0]
    fit = pwc.haar_shrinkage(backend.array(X), threshold=thresholds)
    expected = np.array(list(map(cycle_spinning, backend.round(X), thresholds)))
    backend.check(fit.signal, expected)
    backend.check(fit.energy, ((X - expected) ** 2).sum(axis=1) / 2)


def test_haar_shrinkage_of_any_length(backend):
    fit = pwc.haar_shrinkage(backend.array(padded(SHORT_ROWS)), threshold=0.6, nan_policy="omit")
    backend.check(fit.signal, padded([haar_frame(row, 0.6) for row in SHORT_ROWS], "edge"))


def test_haar_shrinkage_runs_from_the_data_to_its_mean():
    x = X[0, :21]
    np.testing.assert_array_equal(pwc.haar_shrinkage(x, threshold=0).signal, x)
    np.testing.assert_allclose(pwc.haar_shrinkage(x, threshold=1e9).signal, x.mean())


def test_chung_kennedy_is_its_formula(backend):
    powers = [0.0, 1.5, 8.0]
    fit = pwc.chung_kennedy(backend.array(X), windows=[2, 3, 7], power=powers)
    expected = [forward_backward(x, [2, 3, 7], p) for x, p in zip(X, powers, strict=True)]
    backend.check(fit.signal, expected)


def test_chung_kennedy_on_rows_shorter_than_its_windows(backend):
    x = backend.array(padded(SHORT_ROWS[1:]))
    fit = pwc.chung_kennedy(x, windows=(2, 11), power=2, nan_policy="omit")
    expected = [forward_backward(row, (2, 11), 2) for row in SHORT_ROWS[1:]]
    backend.check(fit.signal, padded(expected, "edge"))


@pytest.mark.parametrize("smooth", FILTERS)
def test_defaults_remove_most_noise_in_any_units(smooth):
    truth, x = steps(1, 1000, dwell=100, noise=0), steps(1, 1000, dwell=100)
    fit = smooth(x)
    assert np.mean((fit.signal - truth) ** 2) < 0.2 * 0.25**2
    np.testing.assert_array_equal(smooth(x, **fit.params).signal, fit.signal)
    for scale, offset in [(-1e-9, 0), (1e6, 1e10)]:
        moved = smooth(scale * x + offset).signal
        np.testing.assert_allclose((moved - offset) / scale, fit.signal, atol=1e-8)


@pytest.mark.parametrize("smooth", FILTERS)
@pytest.mark.parametrize("x", [[3.0], [0.0] * 9, [1.0] * 20 + [5.0] * 30])
def test_clean_rows_are_kept(smooth, x):
    np.testing.assert_allclose(smooth(x).signal, x, atol=1e-9)


@pytest.mark.parametrize("smooth", FILTERS)
def test_gaps_are_left_out(smooth):
    x = np.insert(X[0], [0, 9, 9], np.nan)
    m = smooth(x, nan_policy="omit").signal
    np.testing.assert_allclose(m[np.isfinite(x)], smooth(X[0]).signal)


@pytest.mark.parametrize(
    "smooth",
    [
        lambda x: pwc.haar_shrinkage(x, threshold=0.6),
        lambda x: pwc.chung_kennedy(x, windows=3),
        lambda x: pwc.trimmed_mean(x, half_width=3, trim=0.3),
        lambda x: pwc.modified_trimmed_mean(x, half_width=4, median_half_width=1, radius=0.5),
    ],
)
def test_jit_vmap_and_derivative(jax, smooth):
    def signal(x):
        return jax.vmap(lambda row: smooth(row).signal)(x)

    direction = steps(2, X.shape)
    m, change = jax.jit(lambda x: jax.jvp(signal, (x,), (direction,)))(X)
    np.testing.assert_allclose(m, smooth(X).signal, atol=1e-12)
    up, down = (smooth(X + h * direction).signal for h in (1e-7, -1e-7))
    np.testing.assert_allclose(change, (up - down) / 2e-7, atol=1e-6)


@pytest.mark.parametrize("windows", [[], [0], [2.5], [[1, 2]], "4", range(1, 99)])
def test_bad_windows_are_named(windows):
    with pytest.raises((ValueError, TypeError), match="windows must"):
        pwc.chung_kennedy(X, windows=windows)
