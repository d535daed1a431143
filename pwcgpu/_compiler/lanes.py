"""Vectors with a number for each job in lock step, and their operations, as LLVM instructions.

Numba's own vectoriser does not find this form. Scratch has a last axis of lanes, so that an
element is one vector. A row of an input or output is a `Row`, with an address for each lane.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_cast, models, register_model

_WORD = ir.IntType(64)


class Vector(types.Type):
    def __init__(self, element: Any, width: int) -> None:
        self.element, self.width = element, width
        super().__init__(f"{element}x{width}")

    def unify(self, context: Any, other: Any) -> "Vector | None":
        return self if self.can_convert_from(context, other) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if types.unliteral(other) == self.element else None


class Row(types.Type):
    def __init__(self, element: Any, width: int) -> None:
        self.element, self.width = element, width
        super().__init__(f"row of {element}x{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


@register_model(Row)
class _RowModel(models.StructModel):
    def __init__(self, manager: Any, kind: Row) -> None:
        starts = Vector(types.int64, kind.width)
        members = [("data", types.CPointer(kind.element)), ("starts", starts)]
        super().__init__(manager, kind, [*members, ("length", types.int64)])


def _lane(number: int) -> ir.Constant:
    return ir.Constant(ir.IntType(32), number)


def _pack(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, len(values)), ir.Undefined)
    for number, value in enumerate(values):
        vector = builder.insert_element(vector, value, _lane(number))
    return vector


def _unpack(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, _lane(k)) for k in range(vector.type.count)]


@lower_cast(types.Number, Vector)
@lower_cast(types.Boolean, Vector)
def _broadcast(context: Any, builder: Any, source: Any, target: Vector, value: Any) -> Any:
    return _pack(builder, [context.cast(builder, value, source, target.element)] * target.width)


def _element(kind: Any) -> Any:
    return kind.element if isinstance(kind, Vector) else types.unliteral(kind)


def _like(element: Any, kinds: Any) -> Any:
    """`element`, as a vector if any of `kinds` is one."""
    vectors = [kind for kind in kinds if isinstance(kind, Vector)]
    return Vector(element, vectors[0].width) if vectors else element


def _llvm(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    first = operands[0].type
    suffix = f"v{first.count}" if isinstance(first, ir.VectorType) else ""
    suffix += str(getattr(first, "element", first)).replace("double", "f64")
    shape = ir.FunctionType(result, [each.type for each in operands])
    function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def _is_real(value: Any) -> bool:
    return isinstance(getattr(value.type, "element", value.type), ir.DoubleType)


def _arithmetic(real: str, whole: str) -> Callable[..., Any]:
    return lambda builder, a, *rest: getattr(builder, real if _is_real(a) else whole)(a, *rest)


def _negate(builder: Any, a: Any) -> Any:
    return builder.fneg(a) if _is_real(a) else builder.sub(ir.Constant(a.type, None), a)


def _compare(sign: str, builder: Any, a: Any, b: Any) -> Any:
    if not _is_real(a):
        return builder.icmp_signed(sign, a, b)
    return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, a, b)


def _extreme(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(_compare(sign, builder, b, a), b, a)


def _same_type(name: str) -> Callable[..., Any]:
    return lambda builder, *operands: _llvm(builder, name, operands[0].type, *operands)


def _operation(emit: Callable[..., Any], arity: int, is_test: bool = False) -> Any:
    """An operation on `arity` operands of one element type, which may be numbers or vectors."""

    def typed(*kinds: Any) -> Any:
        (element,) = {_element(kind) for kind in kinds}
        common = _like(element, kinds)
        result = _like(types.boolean, kinds) if is_test else common
        return result(*[common] * arity), lambda _, builder, __, values: emit(builder, *values)

    # Numba reads the number of arguments from the signature.
    forms = (lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c))
    return intrinsic(forms[arity - 1])


def _reduction(name: str) -> Any:
    @intrinsic
    def reduce(_: Any, kind: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if not isinstance(kind, Vector):
                return values[0]
            return _llvm(builder, f"vector.reduce.{name}", values[0].type.element, values[0])

        return _element(kind)(kind), generate

    return reduce


@intrinsic
def _select(_: Any, test: Any, a: Any, b: Any) -> Any:
    (element,) = {_element(a), _element(b)}
    common = _like(element, (test, a, b))
    signature = common(test, common, common)
    return signature, lambda context, builder, __, values: builder.select(*values)


def _places(context: Any, builder: Any, kinds: Any, values: Any, width: int) -> Any:
    """The address of one vector, or a list with an address for each lane."""
    (container, index_kinds), found = kinds, cgutils.unpack_tuple(builder, values[1])
    if isinstance(container, Row):
        row = cgutils.create_struct_proxy(container)(context, builder, value=values[0])
        index = context.cast(
            builder, found[0], index_kinds[0], Vector(types.int64, container.width)
        )
        offsets = _unpack(builder, builder.add(row.starts, index))
        return [builder.gep(row.data, [offset], inbounds=True) for offset in offsets]
    array = context.make_array(container)(context, builder, values[0])
    sizes = [*cgutils.unpack_tuple(builder, array.shape)[1:-1], _WORD(width)]

    def address(indices: list[Any], lane: int) -> Any:
        offset = _WORD(0)
        for index, size in zip(indices, sizes, strict=True):
            offset = builder.mul(builder.add(offset, index), size)
        return builder.gep(array.data, [builder.add(offset, _WORD(lane))], inbounds=True)

    if not any(isinstance(kind, Vector) for kind in index_kinds):
        pointer = address(found, 0)
        vector = ir.VectorType(context.get_value_type(container.dtype), width)
        return builder.bitcast(pointer, vector.as_pointer())
    columns = [
        _unpack(builder, index) if isinstance(kind, Vector) else [index] * width
        for index, kind in zip(found, index_kinds, strict=True)
    ]
    return [address(list(own), lane) for lane, own in enumerate(zip(*columns, strict=True))]


def _read(builder: Any, places: list[Any], element: Any) -> Any:
    values = _pack(builder, [builder.load(place) for place in places])
    return (
        builder.sext(values, ir.VectorType(_WORD, len(places))) if element == types.int8 else values
    )


@functools.cache
def operations(width: int) -> dict[str, Any]:
    """What a routine that `LockStep` has rewritten calls, for vectors of `width` lanes."""
    whole = Vector(types.int64, width)

    def held(container: Any) -> tuple[Any, Vector]:
        """The type of an element in memory, and of the vector that it is read into."""
        element = container.element if isinstance(container, Row) else container.dtype
        return element, whole if element == types.int8 else Vector(element, width)

    @intrinsic
    def load(_: Any, container: Any, place: Any) -> Any:
        element, vector = held(container)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            places = _places(context, builder, (container, place), values, width)
            if isinstance(places, list):
                return _read(builder, places, element)
            return builder.load(places, align=8, typ=context.get_value_type(vector))

        return vector(container, place), generate

    @intrinsic
    def store(_: Any, container: Any, place: Any, value: Any) -> Any:
        element, vector = held(container)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            places = _places(context, builder, (container, place), values, width)
            if not isinstance(places, list):
                builder.store(values[2], places, align=8)
                return context.get_dummy_value()
            for address, own in zip(places, _unpack(builder, values[2]), strict=True):
                narrow = builder.trunc(own, ir.IntType(8)) if element == types.int8 else own
                builder.store(narrow, address)
            return context.get_dummy_value()

        return types.none(container, place, vector), generate

    @intrinsic
    def jobs(_: Any, first: Any, stop: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            last = builder.sub(values[1], _WORD(1))
            numbers = [builder.add(values[0], _WORD(k)) for k in range(width)]
            return _pack(builder, [_extreme("<")(builder, each, last) for each in numbers])

        return whole(types.int64, types.int64), generate

    @intrinsic
    def row(_: Any, table: Any, rows: Any) -> Any:
        """Each lane's row of `table`, or the one row that all share."""
        result = held(table)[1] if table.ndim == 1 else Row(table.dtype, width)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            array = context.make_array(table)(context, builder, values[0])
            count, length = [*cgutils.unpack_tuple(builder, array.shape), _WORD(1)][:2]
            last = builder.sub(count, _WORD(1))
            own = [_extreme("<")(builder, each, last) for each in _unpack(builder, values[1])]
            starts = [builder.mul(each, length) for each in own]
            if table.ndim == 1:
                return _read(builder, [builder.gep(array.data, [i]) for i in starts], table.dtype)
            made = cgutils.create_struct_proxy(result)(context, builder)
            made.data, made.starts, made.length = array.data, _pack(builder, starts), length
            return made._getvalue()

        return (result(table, whole), generate) if table.ndim <= 2 else None

    @intrinsic
    def length(_: Any, container: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            found = cgutils.create_struct_proxy(container)(context, builder, value=values[0])
            if isinstance(container, Row):
                return found.length
            return builder.extract_value(found.shape, 0)

        return types.int64(container), generate

    binary = {
        "add": _arithmetic("fadd", "add"), "subtract": _arithmetic("fsub", "sub"),
        "multiply": _arithmetic("fmul", "mul"), "divide": ir.IRBuilder.fdiv,
        "halve": ir.IRBuilder.ashr, "both": ir.IRBuilder.and_, "either": ir.IRBuilder.or_,
        "smaller": _extreme("<"), "larger": _extreme(">"),
    }  # fmt: skip
    unary = {
        "negate": _negate, "invert": ir.IRBuilder.not_,
        "fabs": _same_type("fabs"), "sqrt": _same_type("sqrt"),
    }  # fmt: skip
    tests = {
        "less": "<", "at_most": "<=", "greater": ">", "at_least": ">=", "equal": "==",
        "unequal": "!=",
    }  # fmt: skip
    found = {
        **{name: _operation(emit, 1) for name, emit in unary.items()},
        **{name: _operation(emit, 2) for name, emit in binary.items()},
        **{name: _operation(functools.partial(_compare, s), 2, True) for name, s in tests.items()},
        "fma": _operation(_same_type("fmuladd"), 3),
        "any_lane": _reduction("or"), "widest": _reduction("smax"), "select": _select,
        "load": load, "store": store, "jobs": jobs, "row": row, "len": length,
    }  # fmt: skip
    return {f"lanes_{name}": function for name, function in found.items()}
