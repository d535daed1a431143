"""An element-wise function written in `jax.numpy`, as a program for any array namespace."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, Namespace, is_jax, is_traced
from .devices import require_jax
from .primitives import PRIMITIVES, SETTINGS
from .symbolic import NotFusableError, Writer
from .trees import static

_CALLS = {
    "jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint",
}  # fmt: skip
_COPIES = {"copy", "copy_p", "broadcast_in_dim", "reshape", "squeeze", "name", "pvary"}
_MIXING = (
    "reduce_", "cum", "arg", "sort", "gather", "scatter", "slice", "dynamic_", "rev", "dot_",
    "concatenate", "conv_general", "pad", "fft", "iota", "top_k",
)  # fmt: skip


class Step(NamedTuple):
    primitive: Any  # a name in PRIMITIVES, or one of JAX's own that only JAX can run
    operands: tuple[int, ...]
    settings: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Program:
    """Steps over numbered values: the arguments, then the constants, then each step's result.

    Every number that the function closes over is a constant here rather than part of a step, so
    that changing one reuses all compiled code, and JAX can differentiate with respect to it.
    """

    constants: tuple[Array, ...]
    steps: tuple[Step, ...] = static()
    results: tuple[int, ...] = static()
    own_rules: bool = static()  # it has custom derivatives, which the steps do not show

    def __call__(self, xp: Namespace, *arguments: Array) -> tuple[Array, ...]:
        values = [*arguments, *self.constants]
        for step in self.steps:
            operands = [values[i] for i in step.operands]
            if isinstance(step.primitive, str):
                values.append(PRIMITIVES[step.primitive](xp, *operands, *step.settings))
            elif isinstance(xp, Writer):
                raise NotFusableError
            else:
                operands = xp.broadcast_arrays(*operands)
                values.append(step.primitive.bind(*operands, **dict(step.settings)))
        return tuple(values[i] for i in self.results)

    @property
    def portable(self) -> bool:
        return all(isinstance(step.primitive, str) for step in self.steps)

    def is_even(self) -> bool:
        """Whether the steps show that negating the one argument leaves the result unchanged."""
        parity = [-1] + [1] * len(self.constants)  # 1 even, -1 odd, 0 unknown
        for name, operands, settings in self.steps:
            signs = [parity[i] for i in operands]
            if 0 in signs or -1 not in signs:
                parity.append(min(map(abs, signs)))
            elif name in ("mul", "div"):
                parity.append(signs[0] * signs[1])
            elif name == "integer_pow":
                parity.append(-1 if settings[0] % 2 else 1)
            elif name in ("abs", "square", "cos", "cosh"):
                parity.append(1)
            else:
                odd = ("neg", "add", "sub", "sin", "sinh", "tanh", "atan", "asinh", "erf", "sign")
                parity.append(-1 if name in odd and 1 not in signs else 0)
        return parity[self.results[0]] == 1


class _Variable(NamedTuple):
    """A value that depends on the arguments: argument or step number `index`."""

    kind: str
    index: int  # type: ignore[assignment]


def translate(
    function: Callable[..., Any],
    arity: int,
    like: Array,
    derivatives: Sequence[int] = (),
    check: bool = True,
) -> Program:
    """The program of `function`, or of its `jax.grad` for each argument in `derivatives`.

    `check` makes sure that the function is element-wise, which its derivatives then are too.
    """
    jax = require_jax("A loss without its own influence function")
    dtype = like.dtype if is_jax(like) else np.dtype(np.float64)

    # A new function each time: JAX caches traces by identity, and would miss a changed closure.
    def value(*arguments: Array) -> Array:
        return jax.numpy.asarray(function(*arguments)).astype(dtype)

    with contextlib.nullcontext() if is_jax(like) else jax.enable_x64(True):
        if check and not derivatives:
            _require_element_wise(value, arity, dtype)
        traced = jax.grad(value, tuple(derivatives)) if derivatives else value
        closed = jax.make_jaxpr(traced)(*[jax.ShapeDtypeStruct((), dtype)] * arity)
        translator = _Translator(portable=not is_jax(like))
        arguments = [_Variable("argument", i) for i in range(arity)]
        return translator.program(translator.inline(closed, arguments), arity)


def _require_element_wise(function: Callable[..., Array], arity: int, dtype: np.dtype) -> None:
    jax = require_jax()
    advice = "a loss must be element-wise, giving one real value for each difference"
    shape = (7, 5)
    try:
        closed = jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct(shape, dtype)] * arity)
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, jax.errors.JAXTypeError) or "truth value" in str(error):
            raise TypeError(
                "the loss could not be traced by JAX. Write it with jax.numpy functions, and "
                "jnp.where in place of `if`; or give its derivative, as "
                "losses.Custom(fn, influence=...)"
            ) from error
        raise ValueError(f"{advice}; on an array of differences it failed: {error}") from error
    if closed.out_avals[0].shape != shape:
        raise ValueError(f"{advice}; for shape {shape} it gave {closed.out_avals[0].shape}")

    def check(jaxpr: Any) -> None:
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if name.startswith(_MIXING) and any(
                v.aval.shape[:2] == shape for v in (*equation.invars, *equation.outvars)
            ):
                raise ValueError(f"{advice}; it mixes them through `{name}`")
            for inner in import_module("jax.extend.core").jaxprs_in_params(equation.params):
                check(inner)

    check(closed.jaxpr)


class _Translator:
    """Flattens a jaxpr, evaluating at once whatever does not depend on the arguments."""

    def __init__(self, portable: bool) -> None:
        self.portable, self.own_rules = portable, False
        self.steps: list[tuple[Any, list[Any], tuple[Any, ...]]] = []

    def inline(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(variable: Any) -> Any:
            if hasattr(variable, "val"):
                return np.asarray(variable.val, variable.aval.dtype)
            return known[variable]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(variable) for variable in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        primitive, settings = equation.primitive, equation.params
        name = primitive.name
        if name in _CALLS:
            self.own_rules |= name.startswith("custom")
            return self.inline(settings.get("jaxpr") or settings["call_jaxpr"], operands)
        if not any(isinstance(operand, _Variable) for operand in operands):
            with require_jax().ensure_compile_time_eval():
                results = primitive.bind(*operands, **settings)
            return results if primitive.multiple_results else [results]
        result = equation.outvars[0].aval
        if result.shape != () or primitive.multiple_results or result.dtype.kind == "c":
            raise self._unsupported(name)
        kinds = [variable.aval.dtype.kind for variable in equation.invars]
        # Integers are held as floats, and constant truth values as 0 or 1.
        operands = [
            self._step("nonzero", [value])
            if kind == "b" and not isinstance(value, _Variable)
            else value
            for value, kind in zip(operands, kinds, strict=True)
        ]
        if name == "convert_element_type":
            return [self._convert(operands[0], kinds[0], result.dtype.kind)]
        if name in _COPIES:
            return operands
        if name in ("div", "and", "or", "xor", "not", "select_n") and kinds[0] in "iu":
            raise self._unsupported(f"{name} on integers")
        if name in PRIMITIVES:
            setting = (int(settings[SETTINGS[name]]),) if name in SETTINGS else ()
            return [self._step(name, operands, setting)]
        if self.portable:
            raise self._unsupported(name, ", or pass JAX arrays")
        return [self._step(primitive, operands, tuple(settings.items()))]

    def _convert(self, value: _Variable, source: str, target: str) -> _Variable:
        if source == target:
            return value
        if source == "b":
            return self._step("select_n", [value, 0.0, 1.0])
        if target == "b":
            return self._step("nonzero", [value])
        return self._step("trunc", [value]) if target in "iu" else value

    def _step(self, primitive: Any, operands: list[Any], settings: tuple = ()) -> _Variable:
        self.steps.append((primitive, operands, settings))
        return _Variable("step", len(self.steps) - 1)

    @staticmethod
    def _unsupported(name: str, alternative: str = "") -> Exception:
        return NotImplementedError(
            f"the loss uses the JAX primitive `{name}`, which pwcgpu cannot translate. Write it "
            f"with other element-wise functions, give losses.Custom(fn, influence=...){alternative}"
        )

    def program(self, results: list[Any], arity: int) -> Program:
        """Number the values, leaving out steps that no result needs."""
        needed = {value for value in results if isinstance(value, _Variable)}
        kept = []
        for index in reversed(range(len(self.steps))):
            if _Variable("step", index) in needed:
                kept.append(index)
                needed.update(v for v in self.steps[index][1] if isinstance(v, _Variable))
        kept.reverse()
        used = [operand for index in kept for operand in self.steps[index][1]] + results
        constants = {id(value): value for value in used if not isinstance(value, _Variable)}
        order = [_Variable("argument", i) for i in range(arity)]
        order += [*constants, *(_Variable("step", index) for index in kept)]  # type: ignore[list-item]
        position = {key: i for i, key in enumerate(order)}

        def numbers(values: list[Any]) -> tuple[int, ...]:
            return tuple(position[v if isinstance(v, _Variable) else id(v)] for v in values)  # type: ignore[index]

        steps = [self.steps[index] for index in kept]
        return Program(
            tuple(value if is_traced(value) else float(value) for value in constants.values()),
            tuple(Step(name, numbers(operands), settings) for name, operands, settings in steps),
            numbers(results),
            self.own_rules,
        )
