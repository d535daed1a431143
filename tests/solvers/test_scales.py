"""Large steps, outliers and steep losses must not pass for convergence, or hide jumps."""

import numpy as np
import pytest
from support.signals import steps

import pwcgpu as pwc
from pwcgpu import losses, solvers
from pwcgpu._backends.arrays import to_numpy

NOISE = 0.3 * np.random.default_rng(0).normal(size=100)
VARIATION = pwc.regularizer(losses.Absolute())
COSH = losses.Custom(lambda d: np.cosh(d) - 1, influence=np.sinh)


def step_of(height):
    return np.repeat([0, height], 50) + NOISE


def assert_optimal(loss, x, m, gamma, tolerance):
    """The running sum of the influence stays within ±γ, and is at that bound at every jump."""
    pull = np.cumsum(loss.influence(x - m))
    rises = np.diff(m)
    assert np.abs(pull).max() <= gamma + tolerance
    assert abs(pull[-1]) <= tolerance
    np.testing.assert_allclose(
        pull[:-1][rises != 0], -gamma * np.sign(rises[rises != 0]), atol=tolerance
    )


@pytest.mark.parametrize("loss", [losses.Power(3), losses.Power(4), COSH])
@pytest.mark.parametrize("height", [2, 100, 1e4])
def test_proximal_reaches_the_optimum_of_a_steep_loss(loss, height):
    x = step_of(height)
    fit = pwc.minimize(pwc.likelihood(loss) + 0.7 * VARIATION, x)
    assert_optimal(loss, x, fit.signal, 0.7, 2e-3)


def test_backtracking_on_each_back_end(backend):
    x = backend.round([step_of(2), step_of(100)])
    fit = pwc.minimize(pwc.likelihood(losses.Power(4)) + 0.7 * VARIATION, backend.array(x))
    for row, m in zip(x, to_numpy(fit.signal).astype(float), strict=True):
        assert_optimal(losses.Power(4), row, m, 0.7, 0.05)


@pytest.mark.parametrize("start", [0, 30])
def test_backtracking_never_raises_the_energy(start):
    x, functional = step_of(10), pwc.likelihood(COSH) + 5 * VARIATION
    fit = pwc.minimize(functional, x, init=x + start, record_path=True)
    energies = functional.energy(fit.path, np.broadcast_to(x, fit.path.shape))
    assert np.all(np.diff(energies) <= 1e-12 * energies[1:])
    assert_optimal(COSH, x, fit.signal, 5, 2e-3)


def test_the_derivative_through_backtracking(jax):
    x = jax.numpy.asarray(steps(0, 30))

    def fit(gamma):
        functional = pwc.likelihood(losses.Power(4)) + gamma * VARIATION
        return (pwc.minimize(functional, gamma * x, max_iter=8, tol=0).signal ** 2).sum()

    slope = (fit(0.7 + 1e-6) - fit(0.7 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(fit)(0.7), slope, rtol=1e-6)


def test_a_stable_step_that_is_tiny_is_not_convergence():
    functional = pwc.likelihood(losses.Power(4)) + pwc.regularizer(losses.Huber(0.1))
    with pytest.warns(pwc.ConvergenceWarning):
        pwc.minimize(functional, step_of(1000), solver=solvers.Euler(), max_iter=50)


@pytest.mark.parametrize("size", [1e3, 1e8])
def test_the_size_of_an_outlier_does_not_change_a_convex_fit(size):
    functional, x = pwc.likelihood(losses.Huber(0.3)) + VARIATION, np.tile(step_of(2), (2, 1))
    x[:, 7] = 10, size
    np.testing.assert_allclose(*pwc.minimize(functional, x).signal, atol=0.02)


@pytest.mark.parametrize("method", [pwc.mean_shift, pwc.soft_mean_shift, pwc.bilateral])
def test_an_outlier_or_a_long_staircase_hides_no_jump(method):
    x = step_of(2)
    x[[7, 70]] = -9999, np.nan
    assert method(x, nan_policy="omit").jumps().tolist() == [7, 8, 50]
    stairs = np.arange(8000) // 20 + 0.05 * np.random.default_rng(0).normal(size=8000)
    assert set(range(20, 8000, 20)) <= set(method(stairs).jumps())
