"""One call's signals and parameters: checked, flattened to rows, and restored afterwards."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._autodiff.derivatives import host_or_traced
from .._backends.arrays import (
    Array,
    asarray_like,
    from_sequence,
    is_jax,
    is_traced,
    library_of,
    namespace,
    numpy_dtype,
    peek,
    to_numpy,
)
from .._backends.control import call
from .._backends.devices import allow_float64, move, move_back
from .._backends.trees import replace
from .gaps import Packing, plan_packing, take
from .limits import LARGEST
from .origin import current_namer
from .rows import Rows
from .rules import NON_NEGATIVE, Rule, check, one_of
from .screening import explain, is_too_narrow, screen
from .signals import as_signals, sample_axis

Node = TypeVar("Node")


class Batch:
    """The input of a method, as `rows`, together with what is needed to answer in kind."""

    def __init__(
        self,
        x: Any,
        axis: int | str = -1,
        nan_policy: str = "raise",
        backend: str | None = None,
        weights: Any = None,
    ) -> None:
        one_of("nan_policy", nan_policy, ("raise", "omit"))
        self.data, missing, self.lengths = as_signals("x", x)
        ndim = self.data.ndim
        self.axis = sample_axis(axis, ndim)
        if self.lengths is not None and self.axis != -1:
            raise ValueError("axis must be -1 for a list of signals of unequal length")
        self.shape = tuple(size for i, size in enumerate(self.data.shape) if i != ndim + self.axis)
        self.params: dict[str, Any] = {}
        self.failed: Array | None = None  # empty rows; under jit also those that would raise
        self.empty: np.ndarray | None = None  # rows with no sample, where that is known
        self._backend = backend

        values = self._flatten(self.data)
        xp = namespace(values)
        self.dtype: Any = np.dtype(np.float32 if numpy_dtype(values).itemsize <= 4 else np.float64)
        if numpy_dtype(values) != self.dtype:
            values = xp.astype(values, getattr(xp, self.dtype.name))
        self.rows = Rows(values)
        self.weights = None if weights is None else self._sample_weights(weights, nan_policy)
        missing = None if missing is None else self._flatten(missing)
        usable, small = screen(values, LARGEST[self.dtype.itemsize])
        valid = self._valid_samples(usable, missing, nan_policy)
        self.packing: Packing | None = None
        if self.failed is not None:
            values = xp.where(self.failed[:, None], 0.0, values)
        self.rows = Rows(values, None, self.weights)
        if valid is not None:
            self.packing = call(plan_packing, valid)
            packed = None if self.weights is None else self._pack(self.weights)
            self.rows = Rows(self._pack(values), self.packing.n, packed)
        if self.failed is not None and self.weights is not None:
            positive = xp.where(self.failed[:, None], 1.0, self.rows.weights)
            self.rows = replace(self.rows, weights=positive)
        if self.dtype == np.float32 and (small or not usable):
            self._widen_if_narrow()

    def _widen_if_narrow(self) -> None:
        x, n, weights = self.rows.x, self.rows.n, self.rows.weights
        if not is_traced(x) and is_too_narrow(self.rows) and allow_float64(x):
            self.dtype = np.dtype(np.float64)
            weights = None if weights is None else self._like_rows(weights)
            self.rows = Rows(self._like_rows(x), n, weights)

    def _flatten(self, array: Array) -> Array:
        array = move(array, self._backend)
        xp = namespace(array)
        array = array if self.axis == -1 else xp.moveaxis(array, self.axis, -1)
        return array if array.ndim == 2 else xp.reshape(array, (-1, array.shape[-1]))

    def _pack(self, values: Array) -> Array:
        if self.packing is None:
            return values
        source = self.packing.source
        return take(namespace(source).broadcast_to(values, source.shape), source)

    def _valid_samples(self, usable: bool, missing: Array | None, nan_policy: str) -> Array | None:
        """Which samples to fit, or None for all. Raises for samples that cannot be."""
        x, limit = self.rows.x, LARGEST[self.dtype.itemsize]
        xp = namespace(x)
        if self.weights is not None:
            weightless = xp.broadcast_to(self.weights == 0, x.shape)
            if _known(xp.any(weightless)) is not False:
                missing = weightless if missing is None else missing | weightless
        if missing is None and usable:
            return None
        gaps = ~xp.isfinite(x) if nan_policy == "omit" else missing
        gaps = gaps if missing is None else gaps | missing
        wrong = ~(xp.abs(x) <= limit) if gaps is None else ~(xp.abs(x) <= limit) & ~gaps
        faulty = xp.any(wrong, axis=1)
        empty = xp.zeros_like(faulty) if gaps is None else xp.all(gaps, axis=1)
        found = peek(xp.stack([faulty, empty]))
        if found is not None and (found[0].any() or (found[1].any() and not self.shape)):
            row = int(np.argmax(found[0]))
            name = current_namer(self.shape)(row)
            raise ValueError(explain(name, peek(x[row, :]), peek(wrong[row, :])))
        if found is None or found[1].any():
            self._fail(faulty | empty)
            self.empty = None if found is None else found[1]
        return None if gaps is None else ~gaps

    def _fail(self, rows: Array) -> None:
        rows = namespace(rows).broadcast_to(rows, self.rows.x.shape[:1])
        self.failed = rows if self.failed is None else self.failed | rows

    def _sample_weights(self, weights: Any, nan_policy: str) -> Array:
        self._require_library("weights", weights, host_allowed=True)
        array, missing, lengths = as_signals("weights", self._on_this_device(weights))
        array = array if missing is None else namespace(array).where(missing, 0.0, array)
        alike = array.shape == self.data.shape and library_of(array) == library_of(self.data)
        if nan_policy == "omit" and alike:  # a gap needs no weight
            array = namespace(array).where(namespace(array).isfinite(self.data), array, 0.0)
        check("weights", array, NON_NEGATIVE)
        size = self.rows.x.shape[1]
        if lengths and lengths != self.lengths:
            raise ValueError(
                f"weights must have one value per sample; their lengths are {lengths} and those "
                f"of x {self.lengths or size}"
            )
        if array.shape not in (self.data.shape, (size,)):
            raise ValueError(
                f"weights must have one value per sample, of shape {self.data.shape} or {(size,)}; "
                f"got {array.shape}"
            )
        return self.like_rows("weights", array)

    def like_rows(self, name: str, array: Array) -> Array:
        """Non-negative factors along one signal or along each, of shape (1 or rows, ...)."""
        self._require_library(name, array, host_allowed=True)
        array = self._on_this_device(array)
        array = self._like_rows(array[None, :] if array.ndim == 1 else self._flatten(array))
        if peek(array[:1, :1]) is None:
            self._fail(~namespace(array).all(NON_NEGATIVE.holds(array), axis=1))
        return array

    def _on_this_device(self, value: Any) -> Any:
        """An argument may be on another GPU than the signals, whose device is the current one."""
        return namespace(value).asarray(value) if library_of(value) == "cupy" else value

    def _like_rows(self, array: Array, dtype: Any = None) -> Array:
        x = self.rows.x
        if library_of(array) != library_of(x):
            return asarray_like(to_numpy(array).astype(dtype or self.dtype), x)
        xp = namespace(x)
        return xp.astype(array, getattr(xp, np.dtype(dtype or self.dtype).name), copy=False)

    def _require_library(self, name: str, value: Any, host_allowed: bool) -> None:
        library, own = library_of(value), library_of(self.data)
        if library not in (None, own, library_of(self.rows.x), "numpy" if host_allowed else own):
            raise TypeError(
                f"mixed array libraries: x is from {own} and {name} from {library}; "
                "convert one of them"
            )

    def signal(self, name: str, value: Any) -> Array:
        """A second signal, such as a starting point, laid out as `rows.x` is."""
        self._require_library(name, value, host_allowed=False)
        array = as_signals(name, self._on_this_device(value)).array
        if array.shape != self.data.shape:
            raise ValueError(
                f"{name} must have the shape of x, {self.data.shape}; got {array.shape}"
            )
        array = self._pack(self._like_rows(self._flatten(array)))
        xp = namespace(array)
        array = array if self.failed is None else xp.where(self.failed[:, None], 0.0, array)
        found = peek(xp.any(~xp.isfinite(array), axis=1))
        if found is not None and found.any():
            row = int(np.argmax(found))
            index = int(np.argmax(~np.isfinite(peek(array[row, :]))))  # type: ignore[arg-type]
            index = index if self.packing is None else int(self.packing.source[row, index])
            place = f"row {current_namer(self.shape)(row)}, index {index}"
            raise ValueError(f"{name} has NaN or an infinity at {place}")
        return array

    def per_row(self, name: str, value: Any, rule: Rule) -> Array:
        """A number or one per row, checked, as an array of shape (1,) or (rows,)."""
        check(name, value, rule)
        if type(value) in (int, float) and not rule.whole:
            return self.constant(min(value, float(np.finfo(self.dtype).max)))
        if is_traced(value) or getattr(value, "ndim", 0) > 0:
            self._require_library(name, value, host_allowed=True)
        value = self._on_this_device(from_sequence(value))
        array = value if library_of(value) else np.asarray(value)
        xp = namespace(array)
        if math.prod(array.shape) != 1:
            try:
                array = xp.broadcast_to(array, self.shape)
            except (ValueError, TypeError):
                raise ValueError(
                    f"{name} must be a single number or one per row, of shape {self.shape}; "
                    f"got shape {array.shape}"
                ) from None
        array = xp.reshape(array, (-1,))
        if is_traced(array) and peek(array) is None:
            self._fail(~rule.holds(array))
            array = xp.where(rule.holds(array), array, rule.stand_in)
        if library_of(array) == "numpy" and not rule.whole:
            largest = np.finfo(self.dtype).max  # a float32 parameter saturates, not overflows
            array = np.clip(array.astype(np.float64), -largest, largest)
        if is_jax(self.rows.x):
            return host_or_traced(array, np.dtype(np.int32) if rule.whole else self.dtype)
        return self._like_rows(array, np.int64 if rule.whole else None)

    def choose(self, name: str, value: Any, rule: Rule, default: Callable[[Rows], Array]) -> Any:
        """The parameter as given, or `default(rows)` if it is None; noted for `fit.params`."""
        if value is None:
            value = self.restore_rows(call(default, self.rows), move=False)
        return self.given(name, value, rule)

    def given(self, name: str, value: Any, rule: Rule) -> Any:
        """A parameter that has no default from the data, checked and noted for `fit.params`."""
        self.per_row(name, value, rule)
        self.params[name] = from_sequence(value)
        return self.params[name]

    def bind(self, node: Node) -> Node:
        """A dataclass whose `parameter` fields have been through `per_row`."""
        changes = {
            field.name: self.per_row(field.name, getattr(node, field.name), field.metadata["rule"])
            for field in dataclasses.fields(node)  # type: ignore[arg-type]
            if "rule" in field.metadata and getattr(node, field.name) is not None
        }
        return replace(node, **changes)

    def constant(self, value: Any) -> Array:
        """A number that a loss closes over, in the form of `per_row`."""
        if is_traced(value):
            self._require_library("a value that the loss uses", value, host_allowed=True)
            return value.astype(self.dtype).reshape(1)
        with np.errstate(over="ignore"):
            array = np.asarray([value]).astype(self.dtype)
        return array if library_of(self.rows.x) in ("numpy", "jax") else self._like_rows(array)

    def blank_failed(self, values: Array) -> Array:
        """One number per row, with NaN for the rows that failed."""
        xp = namespace(values)
        return values if self.failed is None else xp.where(self.failed, xp.nan, values)

    def restore_rows(self, values: Array, move: bool = True) -> Array:
        """An array of shape (rows, ...) with the batch's own shape in place of its first axis."""
        xp, rows = namespace(values), self.rows.x.shape[0]
        if values.shape[0] != rows:
            values = xp.broadcast_to(values, (rows, *values.shape[1:]))
        values = xp.reshape(values, (*self.shape, *values.shape[1:]))
        return move_back(values, self.data) if move else values

    def restore(self, m: Array, gap: float | None = None) -> Array:
        """Signals of shape (..., rows, N) in the form of the input.

        A gap takes the level before it, or the value `gap`. Rows that failed become NaN.
        """
        xp = namespace(m)
        if self.packing is not None:
            m = take(m, self.packing.target)
            m = m if gap is None else xp.where(self.fitted_samples(), m, gap)
        if self.failed is not None:
            m = xp.where(self.failed[:, None], xp.nan, m)
        m = self._unflatten(m)
        return namespace(m).astype(m, self.data.dtype, copy=False)

    def restore_labels(self, labels: Array) -> Array:
        """As `restore`, for integers. Rows that failed become -1."""
        if self.packing is not None:
            labels = take(labels, self.packing.target)
        if self.failed is not None:
            labels = namespace(labels).where(self.failed[:, None], -1, labels)
        return self._unflatten(labels)

    def _unflatten(self, m: Array) -> Array:
        xp = namespace(m)
        m = xp.reshape(m, (*m.shape[:-2], *self.shape, m.shape[-1]))
        return move_back(m if self.axis == -1 else xp.moveaxis(m, -1, self.axis), self.data)

    def fitted_samples(self) -> Array:
        """Which of the original samples are not gaps, of shape (rows, N)."""
        assert self.packing is not None
        origin = take(self.packing.source, self.packing.target)
        return origin == asarray_like(np.arange(origin.shape[1]), origin)


def _known(flag: Array) -> bool | None:
    value = peek(flag)
    return None if value is None else bool(value)
