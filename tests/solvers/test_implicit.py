"""Derivatives of fits that ran until they converged, against finite differences on NumPy."""

import numpy as np
import pytest
from support.signals import steps

import pwcgpu as pwc
from pwcgpu import kernels, losses, solvers

X = steps(1, (2, 16), dwell=5)
X[1, 11] = np.nan
UNEVEN = np.random.default_rng(0).uniform(0.5, 2, 16)
TIGHT = {"tol": 1e-12, "nan_policy": "omit"}
SQUARE, VARIATION = pwc.likelihood(losses.Square()), pwc.regularizer(losses.Absolute())


def cauchy(scale):
    import jax.numpy as jnp

    return lambda d: jnp.log1p((d / scale) ** 2)


def minimizing(functional, **options):
    return lambda x, p: pwc.minimize(functional(p), x, **TIGHT, **options)


FITS = {
    "smooth, all pairs": minimizing(
        lambda p: SQUARE + pwc.regularizer(cauchy(p), sequence=kernels.Global()) / 60
    ),
    "proximal": minimizing(
        lambda p: pwc.likelihood(cauchy(3 * p)) + p * VARIATION, solver=solvers.Proximal()
    ),
    "weights": lambda x, p: pwc.total_variation(
        x, gamma=p, weights=UNEVEN**p, solver=solvers.Proximal(), **TIGHT
    ),
    "flat directions": minimizing(
        lambda p: pwc.likelihood(losses.Hard(p / 4), sequence=kernels.Adjacent()),
        solver=solvers.Euler(),
    ),
    "ties at a distance": minimizing(
        lambda p: SQUARE + p / 9 * pwc.regularizer(losses.Absolute(), sequence=kernels.Hard(3))
    ),
    "levels at samples": minimizing(
        lambda p: (
            pwc.likelihood(losses.Quantile(0.37), sequence=kernels.Hard(1))
            + 3 * p * pwc.regularizer(losses.Square())
        )
    ),
    "a path, not a minimum": lambda x, p: pwc.soft_mean_shift(
        x, beta=60 * p, tol=1e-2, nan_policy="omit"
    ),
    "centres": lambda x, p: pwc.soft_kmeans(x, k=2, beta=9 * p, **TIGHT),
}


@pytest.mark.parametrize("name", FITS)
def test_gradients_match_finite_differences(jax, name):
    projection, direction = np.random.default_rng(0).normal(size=(2, *X.shape))

    def objective(x, parameter):
        fit = FITS[name](x, parameter)
        return (fit.signal * projection).sum() + fit.energy.sum()

    p, h = 0.43, 1e-5
    by_x, by_parameter = jax.jit(jax.grad(objective, (0, 1)))(X, p)
    along_x = (objective(X + h * direction, p) - objective(X - h * direction, p)) / (2 * h)
    along_parameter = (objective(X, p + h) - objective(X, p - h)) / (2 * h)
    assert float((by_x * direction).sum()) == pytest.approx(along_x, rel=1e-5)
    assert float(by_parameter) == pytest.approx(along_parameter, rel=1e-5, abs=1e-7)


def smoothed(x, stiffness, **options):
    functional = SQUARE + stiffness * pwc.regularizer(losses.Square())
    return pwc.minimize(functional, x, solver=solvers.Euler(), **options).signal


@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1.0), (np.float32, 1e-12)])
def test_the_jacobian_of_a_linear_smoother_is_its_matrix(jax, dtype, unit):
    differences, stiffness = np.diff(np.eye(16), axis=0), np.array([0.5, 20.0], dtype)
    expected = [
        np.linalg.inv(np.eye(16) + each * differences.T @ differences) for each in stiffness
    ]
    x = (unit * X[[0, 0]]).astype(dtype)
    derivative = jax.jacfwd if dtype == np.float32 else jax.jacrev
    found = jax.jit(jax.vmap(derivative(smoothed)))(x, stiffness)
    np.testing.assert_allclose(found, expected, atol=np.finfo(dtype).eps ** 0.6)


def test_second_derivatives_are_right_too(jax):
    def last(stiffness):
        return smoothed(jax.numpy.array([0.0, 1.0]), stiffness, tol=1e-12)[1]

    # The last sample is (1 + s) / (1 + 2s).
    assert float(jax.jit(jax.hessian(last))(0.5)) == pytest.approx(4 / (1 + 2 * 0.5) ** 3)


def test_memory_does_not_grow_with_the_steps(jax):
    x = steps(0, (4, 1000))

    def bytes_for(method, **options):
        gradient = jax.jit(jax.grad(lambda x: (method(x, **options) ** 2).sum()))
        return gradient.lower(x).compile().memory_analysis().temp_size_in_bytes

    def flow(x, **options):
        return pwc.minimize(pwc.regularizer(losses.Square()), x, **options).signal

    assert bytes_for(smoothed, stiffness=1.0, max_iter=10**6) < 40 * x.nbytes
    assert bytes_for(flow, max_iter=10_000) < 200 * x.nbytes
