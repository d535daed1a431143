"""Enclosures against the values that functions really take, on the line and in the plane."""

import numpy as np
import pytest
from scipy import special

from pwcgpu._autodiff.enclosure import Enclosure, Enclosures

CENTRES = np.linspace(-4, 4, 161)
RADII = np.array([[0.05], [0.2]])
_NAMES = "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
FUNCTIONS = {
    **{name: lambda xp, z, name=name: getattr(xp, name)(z) for name in _NAMES.split()},
    "erf": lambda xp, z: (special if xp is np else xp).erf(z),
    "gammaln": lambda xp, z: special.loggamma(z) if xp is np else xp.gammaln(z),
    "rational": lambda xp, z: (1.0 - z) * z / (0.3 + z * z) - 2.0 / z,
    "powers": lambda xp, z: xp.pow(z, 3.0) + xp.pow(z, -2.0) + xp.pow(z + 3.0, z),
    "removable": lambda xp, z: xp.sin(z) / z if xp is np else xp.over_argument(xp.sin(z), z),
}


def enclosed(function):
    with np.errstate(all="ignore"):
        return function(Enclosures(), Enclosure(CENTRES, RADII))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_stay_within_the_radius(name):
    found = enclosed(FUNCTIONS[name])
    for radius, bound in zip(RADII, found.radius, strict=True):
        known = np.isfinite(bound)
        circle = CENTRES[known] + radius * np.exp(2j * np.pi * (np.arange(64)[:, None] + 0.1) / 64)
        assert known.sum() > 20
        assert (
            abs(FUNCTIONS[name](np, circle) - found.centre[known]) <= bound[known] * 1.001
        ).all()


@pytest.mark.parametrize(
    ("function", "breaks"),
    [
        (lambda xp, d: xp.abs(d - 1.02), [1.02]),
        (lambda xp, d: xp.where((d > -1.02) & xp.logical_not(d >= 2.02), d, 0.0), [-1.02, 2.02]),
        (lambda xp, d: xp.where(xp.maximum(d, 0.52) == d, 1.0, 0.0), [0.52]),
        (lambda xp, d: xp.floor(d / 3.02), [-3.02, 0.0, 3.02]),
    ],
)
def test_nothing_is_known_across_a_kink_and_only_there(function, breaks):
    distance = np.abs(CENTRES[:, None] - breaks).min(axis=1)
    known = np.isfinite(enclosed(function).radius[1])
    assert not known[distance < 0.049].any()
    assert known[distance > 0.051].all()
