"""Checking that a function written in `jax.numpy` treats each difference on its own."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from .._backends.arrays import Array
from .._backends.devices import require_jax

ADVICE = "a loss must be element-wise, giving one real value for each difference"
# Unusual sizes tell the axes of the differences from any that the function makes for itself.
_SHAPE = (67, 71)
_ALONG_AXES = ("reduce_", "cum", "arg", "sort", "rev", "concatenate")
_MIXING = ("gather", "scatter", "dynamic_", "conv_general", "fft", "top_k", "iota")


def require_element_wise(function: Callable[..., Array], arity: int, dtype: np.dtype) -> None:
    jax = require_jax()
    try:
        closed = jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct(_SHAPE, dtype)] * arity)
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, jax.errors.JAXTypeError) or "truth value" in str(error):
            raise TypeError(
                "the loss could not be traced by JAX. Write it with jax.numpy functions, and "
                "jnp.where in place of `if`; or give its derivative, as "
                "losses.Custom(fn, influence=...)"
            ) from error
        raise ValueError(f"{ADVICE}; on an array of differences it failed: {error}") from error
    if closed.out_avals[0].shape != _SHAPE:
        raise ValueError(f"{ADVICE}; for shape {_SHAPE} it gave {closed.out_avals[0].shape}")

    def check(jaxpr: Any) -> None:
        for equation in jaxpr.eqns:
            if _mixes(equation):
                raise ValueError(f"{ADVICE}; it mixes them through `{equation.primitive.name}`")
            for inner in import_module("jax.extend.core").jaxprs_in_params(equation.params):
                check(inner)

    check(closed.jaxpr)


def _mixes(equation: Any) -> bool:
    name, settings = equation.primitive.name, equation.params
    shape = (equation.invars or equation.outvars)[0].aval.shape
    spanned = [axis for axis, size in enumerate(shape) if size in _SHAPE]
    if name.startswith(_ALONG_AXES):
        keys = [key for key in ("axes", "axis", "dimension", "dimensions") if key in settings]
        return bool(np.isin(settings[keys[0]], spanned).any() if keys else spanned)
    if name in ("slice", "pad"):
        return any(equation.outvars[0].aval.shape[axis] != shape[axis] for axis in spanned)
    if name == "dot_general":
        return bool(np.isin(settings["dimension_numbers"][0][0], spanned).any())
    return name.startswith(_MIXING) and bool(spanned)
