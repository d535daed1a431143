"""Derivatives for results that JAX cannot see into, such as those of compiled routines."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.arrays import Array, is_jax, is_traced
from .._backends.devices import require_jax
from .._backends.trees import flatten, unflatten


def with_derivative(solve: Callable[..., Any], model: Callable[..., Any], *trees: Any) -> Any:
    """`solve(*trees)`, differentiated as `model(solution, *trees)` is at a fixed solution.

    `model` is array code that reproduces the solution near these inputs, and runs only when a
    derivative is asked for. Neither function may close over a traced value.
    """
    leaves, structure = flatten(trees)
    if not any(map(is_traced, leaves)):
        return solve(*trees)
    jax = require_jax()

    @jax.custom_jvp
    def solution_of(*leaves: Array) -> Any:
        return solve(*unflatten(structure, leaves))

    def derivative(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
        solution = solution_of(*primals)
        zero = jax.custom_derivatives.SymbolicZero
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, zero)]

        def local(*moved: Array) -> Any:
            inputs = list(primals)
            for i, value in zip(moving, moved, strict=True):
                inputs[i] = value
            return model(jax.lax.stop_gradient(solution), *unflatten(structure, inputs))

        _, change = jax.jvp(local, [primals[i] for i in moving], [tangents[i] for i in moving])
        return solution, change

    solution_of.defjvp(derivative, symbolic_zeros=True)
    return solution_of(*(jax.numpy.asarray(leaf) for leaf in leaves))


def accelerated(
    fast: Callable[..., Any],
    reference: Callable[..., Any],
    *trees: Any,
    cpu_only: bool = True,
    model: Callable[..., Any] | None = None,
) -> Any:
    """`fast(*trees)`, which equals the array code `reference(*trees)` and takes its derivatives.

    With `cpu_only`, JAX runs `reference` on accelerators: there XLA fuses it, and a callback
    would interrupt the device at every step. A `model` equals both, and has cheaper derivatives.
    """
    if not any(map(is_jax, flatten(trees)[0])):
        return fast(*trees)

    def solve(*trees: Any) -> Any:
        if not cpu_only:
            return fast(*trees)
        return require_jax().lax.platform_dependent(
            cpu=lambda: fast(*trees), default=lambda: reference(*trees)
        )

    return with_derivative(solve, lambda _, *trees: (model or reference)(*trees), *trees)


def constant(value: Array) -> Array:
    """`value`, with no derivative."""
    return require_jax().lax.stop_gradient(value) if is_traced(value) else value


def host_or_traced(value: Any, dtype: np.dtype) -> Array:
    """A parameter for compiled JAX code. Host values cross over in the call, which is cheapest."""
    if is_jax(value):
        return value.astype(dtype) if is_traced(value) else np.asarray(value, dtype)
    return np.asarray(value, dtype)
