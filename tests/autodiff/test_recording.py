"""Functions written in NumPy, as programs."""

import numpy as np
import pytest
from scipy import special

from pwcgpu._autodiff.recording import record
from pwcgpu._backends.arrays import namespace

D = np.linspace(-3, 3, 25)


@pytest.mark.parametrize(
    "function",
    [
        lambda d: np.float32(2) * d / (0.09 + d**2) - (2 - d) ** 3 + 2**d + (4 + d) ** -2,
        lambda d: np.where((d > -1) & ~(d >= 2) | (d == -3), np.abs(d) ** 1.5, -np.sign(d)),
        lambda d: np.clip(d, -0.5, 1) + np.maximum(d, 0) * np.minimum(1, d) + (d < 0) * d,
        lambda d: special.erf(d) + special.expit(d) + np.arctan(d) + np.square(np.cosh(d)),
        lambda d: d != 0,
    ],
)
def test_the_program_is_the_function(function):
    np.testing.assert_allclose(record(function)(namespace(D), D)[0], function(D), rtol=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda d: (d > 0) + (d > 1),
        lambda d: d % 2,
        lambda d: d * np.ones(1),
        lambda d: d * 1j,
        lambda d: d if d > 0 else -d,
        lambda d: np.asarray(d) ** 2,
        lambda d: np.interp(d, [0, 1], [0, 1]),
        lambda d: np.multiply(d, 2, out=d),
    ],
)
def test_anything_else_has_no_program(function):
    assert record(function) is None
