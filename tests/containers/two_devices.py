"""Checks that need JAX started with two CPU devices; test_sharded.py runs them."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType
from support.fits import assert_same_fit
from support.signals import steps

import pwcgpu as pwc
from pwcgpu import losses

X = steps(0, (4, 40))
GAMMA = np.array([0.1, 0.5, 1.0, 2.0])
WEIGHTS = np.random.default_rng(0).random(X.shape)


@pytest.fixture(autouse=True)
def _double():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def mesh(request):
    kind = getattr(request, "param", AxisType.Explicit)
    return jax.make_mesh((2,), ("rows",), axis_types=(kind,))


def spread(values, mesh, *spec):
    return jax.device_put(values, jax.NamedSharding(mesh, jax.P(*spec)))


def shard_shapes(array):
    return [shard.data.shape for shard in array.addressable_shards]


@pytest.mark.parametrize(
    ("mesh", "spec"),
    [(AxisType.Explicit, ("rows",)), (AxisType.Auto, ("rows",)), (AxisType.Auto, (None, "rows"))],
    indirect=["mesh"],
)
def test_the_fit_is_sharded_as_the_input_is(mesh, spec):
    x = spread(X, mesh, *spec)
    with jax.set_mesh(mesh):
        fit = pwc.total_variation(x, gamma=GAMMA, weights=WEIGHTS)
    assert fit.signal.sharding.is_equivalent_to(x.sharding, 2)
    assert shard_shapes(fit.energy) == [(2,) if spec == ("rows",) else (4,)] * 2
    assert_same_fit(fit, pwc.total_variation(X, gamma=GAMMA, weights=WEIGHTS), atol=1e-10)


def test_arguments_that_all_rows_share_may_be_on_any_devices(mesh):
    shared = {"gamma": np.array(0.4), "weights": WEIGHTS[0], "edge_weights": WEIGHTS[1, 1:]}
    everywhere = {name: spread(value, mesh) for name, value in shared.items()}
    for x in (spread(X, mesh, "rows"), jax.device_put(X, jax.devices()[1])):
        fit = pwc.total_variation(x, **everywhere)
        assert fit.signal.devices() == x.devices()
        assert_same_fit(fit, pwc.total_variation(X, **shared), atol=1e-10)


def test_paths_and_energies_gather_their_signals(mesh):
    x = np.where(np.arange(40) == 5, np.nan, X)
    wanted = pwc.total_variation(x, gamma=1.0, nan_policy="omit")
    x, m = (spread(each, mesh, None, "rows") for each in (x, wanted.signal))
    found = pwc.total_variation_path(x, nan_policy="omit")
    np.testing.assert_allclose([path.at(1.0) for path in found], wanted, atol=1e-10)
    functional = pwc.likelihood(losses.Square()) + pwc.regularizer(losses.Absolute())
    np.testing.assert_allclose(functional.energy(m, x, nan_policy="omit"), wanted.energy)


def test_defaults_along_the_first_axis(mesh):
    x = spread(X.T, mesh, None, "rows")
    fit = pwc.total_variation(x, axis=0)
    assert shard_shapes(fit.signal) == [(40, 2)] * 2
    assert_same_fit(fit, pwc.total_variation(X.T, axis=0), atol=1e-8)
    assert shard_shapes(pwc.estimate_noise(x, axis=0)) == [(2,)] * 2


def test_under_jit_and_grad(mesh):
    def fit(x, gamma):
        functional = pwc.likelihood(losses.Square()) + gamma * pwc.regularizer(losses.Absolute())
        return pwc.minimize(functional, x)

    x = spread(X, mesh, "rows")
    compiled = jax.jit(fit)(x, GAMMA)
    assert shard_shapes(compiled.signal) == [(2, 40)] * 2
    assert_same_fit(compiled, fit(X, GAMMA), atol=1e-10)
    with jax.set_mesh(mesh):
        slope = jax.grad(lambda gamma: fit(x, gamma).energy.sum())(GAMMA)
    # The derivative of the least energy by γ is the fit's total variation.
    np.testing.assert_allclose(slope, np.abs(np.diff(fit(X, GAMMA).signal)).sum(axis=1))


def test_messages_count_rows_over_all_devices(mesh):
    with pytest.warns(pwc.ConvergenceWarning, match="row 0 and 3 more"):
        pwc.bilateral(spread(X, mesh, "rows"), beta=9, half_width=1, max_iter=1)
    bad = X.copy()
    bad[3, 5] = np.nan
    with pytest.raises(ValueError, match="NaN at row 3, index 5"):
        pwc.total_variation(spread(bad, mesh, "rows"))
