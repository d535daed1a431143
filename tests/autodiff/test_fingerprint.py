"""A loss is traced again whenever it may have changed, and only then."""

import functools
import types
from unittest import mock

import numpy as np
import pytest

import pwcgpu as pwc
from pwcgpu._autodiff.fingerprint import fingerprint
from pwcgpu._functional import custom

jnp = pytest.importorskip("jax.numpy")


def test_an_unchanged_loss_is_not_traced_again():
    def energy(width):
        return pwc.likelihood(lambda d: jnp.cosh(d / width)).energy([0.0], [1.0])

    energy(2.5)
    with mock.patch.object(custom, "translate", side_effect=AssertionError):
        assert energy(2.5) == pytest.approx(np.cosh(0.4))
    assert energy(0.5) == pytest.approx(np.cosh(2))


@pytest.mark.parametrize(
    ("source", "change"),
    [
        ("f = lambda d: a * d", "a = 3.0"),
        ("f = lambda d: sum(a * d for _ in range(2))", "a = 3.0"),
        ("g = lambda d: a * d; f = lambda d: g(d)", "a = 3.0"),
        ("g = jnp.sin; f = lambda d: g(d)", "g = jnp.cos"),
        ("f = partial(lambda d, k: k[0] * d, k=[1.0])", "f.keywords['k'][0] = 2.0"),
        ("k = np.ones(2); f = lambda d, k=k: k[1] * d", "k[1] = 2"),
        ("f = lambda d: abs(d)", "abs = jnp.sin"),
    ],
)
def test_every_change_shows(source, change):
    scope = {"a": 2.0, "jnp": jnp, "np": np, "partial": functools.partial}
    exec(source, scope)
    before = fingerprint(scope["f"])
    assert before is not None
    assert fingerprint(scope["f"]) == before
    exec(change, scope)
    assert fingerprint(scope["f"]) != before


@pytest.mark.parametrize(
    "body", ["held.a * d", "module.a * d", "table['a'] * d", "np.random.rand() * d", "eval('d')"]
)
def test_hidden_state_has_no_fingerprint(body):
    scope = {"held": types.SimpleNamespace(a=1), "module": pytest, "table": {"a": 1}, "np": np}
    assert fingerprint(eval(f"lambda d: {body}", scope)) is None
