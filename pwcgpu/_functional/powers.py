"""|d|ᵖ and its derivative, with exact forms for p = 1 and 2 and nothing undefined at d = 0."""

from .._autodiff.primitives import integer_power
from .._backends.arrays import Array, Namespace


def magnitude(xp: Namespace, d: Array, p: float) -> Array:
    """|d|ᵖ, which is 1 for p = 0, and 0 at d = 0 for any other p."""
    if p >= 0 and p % 1 == 0:
        # sign(d)·d, because JAX gives abs a slope of 1 at zero.
        return integer_power(xp, xp.sign(d) * d if p % 2 else d, int(p))
    tie = d == 0.0
    return xp.where(tie, 0.0, xp.pow(xp.where(tie, 1.0, xp.abs(d)), p))


def slope(xp: Namespace, d: Array, p: float) -> Array:
    """The derivative of |d|ᵖ/p, and 0 at d = 0."""
    if p == 1:
        return xp.sign(d)
    if p % 2 == 0:
        return integer_power(xp, d, int(p) - 1)
    return xp.sign(d) * magnitude(xp, d, p - 1)
