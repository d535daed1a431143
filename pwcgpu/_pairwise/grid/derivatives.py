"""Grid sums as a JAX primitive, whose derivatives of every order are grid sums again."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from ..._autodiff.program import Program
from ..._autodiff.translation import translate
from ..._backends.arrays import Array, Namespace, namespace
from ..._backends.devices import require_jax
from ..._backends.trees import flatten, static, unflatten
from ..._routines.sums.direct import output_count, weighted_sums
from .convolution import Values
from .sums import grid_sums
from .tables import Profile


@dataclass(frozen=True, eq=False)
class _Part:
    """One function of a profile, of `sign` · d."""

    profile: Any
    index: int = static()
    sign: int = static(default=1)
    quotient = None

    def __call__(self, xp: Namespace, d: Array) -> tuple[Array]:
        return (self.profile(xp, d if self.sign > 0 else -d)[self.index],)


@dataclass(frozen=True, eq=False)
class _Slope:
    parameters: tuple[Array, ...]
    program: Program = static()
    quotient = None

    def __call__(self, xp: Namespace, d: Array) -> tuple[Array, ...]:
        return self.program(xp, d, *self.parameters)


def is_differentiable(profile: Profile) -> bool:
    """Whether routines have the operations that the profile's slope takes."""
    parameters, structure = flatten(_Part(profile, 0))
    try:
        program = _slope(structure, len(parameters), 0)
    except NotImplementedError:
        return False
    return output_count(_Slope(tuple(parameters), program)) is not None


def differentiable_sums(profile: Profile, values: Values) -> tuple[Array, ...]:
    """What `grid_sums` gives, for JAX arrays."""
    count = output_count(profile) or 0
    return tuple(_bind(_Part(profile, index), values) for index in range(count))


def _bind(profile: Any, values: Values) -> Array:
    parameters, structure = flatten(profile)
    xp = namespace(values.points)
    weights = xp.broadcast_to(values.weights, values.points.shape)
    return _primitive().bind(*values._replace(weights=weights), *parameters, structure=structure)


@functools.lru_cache(maxsize=256)
def _slope(structure: Hashable, count: int, argument: int) -> Program:
    """The derivative in the difference, which is argument 0, or in one of `count` parameters."""

    def function(d: Array, *parameters: Array) -> Array:
        return unflatten(structure, parameters)(require_jax().numpy, d)[0]

    return translate(function, 1 + count, np.zeros(1), derivatives=[argument])


def _evaluate(*operands: Array, structure: Hashable) -> Array:
    def definition(profile: Profile, values: Values) -> list[Array]:
        return weighted_sums(profile, *values)

    return grid_sums(unflatten(structure, operands[4:]), Values(*operands[:4]), definition)[0]


def _tangent(operands: list[Array], tangents: list[Any], *, structure: Hashable) -> Any:
    values, parameters = Values(*operands[:4]), tuple(operands[4:])
    zero, profile = require_jax().interpreters.ad.Zero, unflatten(structure, parameters)

    def slope(argument: int) -> _Slope:
        return _Slope(parameters, _slope(structure, len(parameters), argument))

    def part(place: int, change: Array) -> Array:
        if place == 0:
            return _bind(slope(0), values) * change
        if place == 1:
            return _bind(slope(0), values._replace(weights=-values.weights * change))
        if place == 2:
            return _bind(profile, values._replace(weights=change))
        return _bind(slope(place - 3), values) * change[:, None]

    parts = [part(*each) for each in enumerate(tangents) if not isinstance(each[1], zero)]
    return _bind(profile, values), sum(parts[1:], parts[0])


def _transpose(cotangent: Array, *operands: Any, structure: Hashable) -> list[Array | None]:
    """The sums are linear in the weights; the transpose swaps points and sources."""
    points, sources, _, n = operands[:4]
    cotangent = require_jax().interpreters.ad.instantiate_zeros(cotangent)
    mirrored = _Part(unflatten(structure, operands[4:]), 0, -1)
    sums = _bind(mirrored, Values(sources, points, cotangent, n))
    return [sums if place == 2 else None for place in range(len(operands))]


def _fold(operands: list[Array], axes: list[int | None], *, structure: Hashable) -> Any:
    """The axis that `vmap` adds becomes more rows."""
    xp = require_jax().numpy
    operands = [
        each[None] if axis is None else xp.moveaxis(each, axis, 0)
        for each, axis in zip(operands, axes, strict=True)
    ]
    lead = np.broadcast_shapes(*(each.shape[:2] for each in operands))
    flat = [
        xp.broadcast_to(each, lead + each.shape[2:]).reshape(-1, *each.shape[2:])
        for each in operands
    ]
    return _primitive().bind(*flat, structure=structure).reshape(*lead, -1), 0


@functools.cache
def _primitive() -> Any:
    jax = require_jax()
    ad, batching, mlir = (
        import_module(f"jax.interpreters.{n}") for n in ("ad", "batching", "mlir")
    )
    primitive = import_module("jax.extend.core").Primitive("grid_sums")
    primitive.def_impl(jax.jit(_evaluate, static_argnames="structure"))
    primitive.def_abstract_eval(lambda points, *_, structure: points.update(weak_type=False))
    mlir.register_lowering(primitive, mlir.lower_fun(_evaluate, multiple_results=False))
    ad.primitive_jvps[primitive], ad.primitive_transposes[primitive] = _tangent, _transpose
    batching.primitive_batchers[primitive] = _fold
    return primitive
