"""A routine's statements as LLVM instructions, with every helper written in where it is called.

A value is an instruction, an array, or a list for a tuple. In lock step, the lanes share a variable
unless it is given a vector, and only what they share can steer a branch or a loop.
"""

import ast
import itertools
from collections.abc import Callable
from typing import Any

from numba.core import cgutils

from ..scalar import AHEAD
from ..scratch import indices
from .numbers import DOUBLE, TRUTH, WORD, element_of, is_real, is_vector
from .pulse import emit_pulse, has_pulse, read_ticks
from .stretches import STRETCH

_RESULT = "return"
_STRIP = 2**16  # turns of a plain loop: far less than a tick, and far more than a pulse costs


class Program:
    """What all calls in a routine share. `varying` has a call's number and a variable's name."""

    def __init__(
        self, functions: dict[str, Any], numbers: Any, real: Any, varying: set[Any]
    ) -> None:
        self.functions, self.numbers, self.real, self.varying = functions, numbers, real, varying
        self.calls = self.depth = 0
        self.seen: Any = None  # the ticks at the last pulse, if each job is a whole row


def _each(change: Callable[..., Any], value: Any, *others: Any) -> Any:
    """`change` of every instruction in `value`, with its like in the `others`."""
    if isinstance(value, list):
        return [_each(change, *parts) for parts in zip(value, *others, strict=True)]
    if isinstance(value, tuple):
        return type(value)(value[0], *_each(change, *(list(v[1:]) for v in (value, *others))))
    return change(value, *others)


class Call(ast.NodeVisitor):
    def __init__(self, program: Program, name: str, arguments: list[Any]) -> None:
        self.program, self.numbers, self.builder = program, program.numbers, program.numbers.builder
        self.number = program.calls = program.calls + 1
        self.variables: dict[str, Any] = {}
        self.loops: list[tuple[Any, Any]] = []
        self.counter, self.turn = "", 0  # of the unrolled loop that is under way
        function, self.end = program.functions[name], self.builder.append_basic_block()
        for parameter, value in zip(function.args.args, arguments, strict=True):
            self._keep(parameter.arg, value)
        self._run(function.body)
        self.builder.branch(self.end)
        self.builder.position_at_end(self.end)
        self.result = self.visit(ast.Name(_RESULT)) if _RESULT in self.variables else None

    def generic_visit(self, node: ast.AST) -> Any:
        raise TypeError(f"a routine cannot use this: {ast.unparse(node)}")

    def _run(self, body: list[ast.stmt]) -> None:
        for statement in body:
            self.visit(statement)

    def _keep(self, name: str, value: Any) -> None:
        """A variable has the type of its first value."""
        builder, numbers, parts = self.builder, self.numbers, itertools.count()

        def store(own: Any, place: Any = None) -> Any:
            key = self.number, name, next(parts)
            if is_vector(own):
                self.program.varying.add(key)
            if place is not None and place.allocated_type != own.type:
                kind = getattr(place.allocated_type, "element", place.allocated_type)
                if is_real(element_of(own)) and not is_real(kind):
                    raise TypeError(f"the integer {name} is given a float")
                own = numbers.cast(own, kind)
            own = numbers.spread(own) if key in self.program.varying else own
            if place is None or place.allocated_type != own.type:  # the latter only in a trial
                place = cgutils.alloca_once(builder, own.type)
            builder.store(own, place)
            return place

        known = [self.variables[name]] if name in self.variables else []
        self.variables[name] = _each(store, value, *known)

    def _assign(self, target: Any, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for each, own in zip(target.elts, value, strict=True):
                self._assign(each, own)
        elif isinstance(target, ast.Subscript):
            self.numbers.store(
                self.visit(target.value), list(map(self.visit, indices(target))), value
            )
        elif target.id != "_":
            self._keep(target.id, value)

    def _shared(self, node: ast.expr, kind: Any = TRUTH) -> Any:
        value = self.visit(node)
        if is_vector(value):
            raise TypeError(f"lanes may differ in {ast.unparse(node)}, so it cannot steer them")
        return self.numbers.cast(value, kind)

    def _leave(self, block: Any) -> None:
        self.builder.branch(block)
        self.builder.position_at_end(self.builder.append_basic_block())

    def _loop(
        self, test: Callable[[], Any], enter: Callable[[], None], body: list[Any], end: Any = None
    ) -> None:
        """`break` goes to `end`, if there is one."""
        head, inside, after = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(head)
        self.builder.position_at_end(head)
        self.builder.cbranch(test(), inside, after)
        self.builder.position_at_end(inside)
        self.loops.append((head, end or after))
        enter()
        self.program.depth += 1
        self._run(body)
        self.program.depth -= 1
        self.builder.branch(self.loops.pop()[0])
        self.builder.position_at_end(after)

    def visit_While(self, node: ast.While) -> None:
        self._loop(lambda: self._shared(node.test), lambda: None, node.body)

    def visit_For(self, node: Any) -> None:
        if self.numbers.width > 1 and ast.unparse(node.iter) == "range(AHEAD)":
            return self._unrolled(node)
        bounds = [self._shared(each, WORD) for each in node.iter.args]
        start, stop, step = [*[WORD(0)] * (len(bounds) == 1), *bounds, WORD(1)][:3]
        builder, counter = self.builder, cgutils.alloca_once_value(self.builder, start)

        def test() -> Any:
            rising, falling = (
                builder.icmp_signed(sign, builder.load(counter), stop) for sign in "<>"
            )
            return builder.select(builder.icmp_signed(">", step, WORD(0)), rising, falling)

        def enter() -> None:
            self._assign(node.target, now := builder.load(counter))
            builder.store(builder.add(now, step, flags=["nsw"]), counter)

        is_pass = self.program.seen is not None and self.program.depth == 1 and len(bounds) < 3
        if is_pass and not has_pulse(node):
            self._in_strips(counter, stop, enter, node.body)
        else:
            self._loop(test, enter, node.body)

    def _unrolled(self, node: ast.For) -> None:
        """The loop for `ahead`. Its first turn reads for all, and the samples stay in registers."""
        builder, end = self.builder, self.builder.append_basic_block()
        self.counter = ast.unparse(node.target)
        for self.turn in range(STRETCH):
            following = builder.append_basic_block() if self.turn < STRETCH - 1 else end
            self.loops.append((following, end))
            self._assign(node.target, WORD(self.turn))
            self._run(node.body)
            builder.branch(self.loops.pop()[0])
            builder.position_at_end(following)
        self.counter = ""

    def _ahead(self, node: ast.Call) -> Any:
        values, i, k = node.args
        if self.numbers.width == 1:
            return self.visit(ast.Subscript(values, ast.BinOp(i, ast.Add(), k)))
        if ast.unparse(k) != self.counter:
            raise TypeError(f"{ast.unparse(node)} needs the counter of a loop over range(AHEAD)")
        name = f"{node.lineno}:{node.col_offset}"
        if self.turn == 0:
            self._keep(name, self.numbers.read_ahead(self.visit(values), self.visit(i)))
        return self.builder.load(self.variables[name][self.turn])

    def _in_strips(self, counter: Any, stop: Any, enter: Callable[[], None], body: Any) -> None:
        """A pass over a whole row. It pulses between strips, so that it can still be vectorised."""
        builder, seen = self.builder, self.program.seen
        head, after = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(head)
        builder.position_at_end(head)
        now = emit_pulse(self.numbers.context, builder, builder.load(seen), WORD(0), WORD(0))
        builder.store(now, seen)
        limit = builder.add(builder.load(counter), WORD(_STRIP), flags=["nsw"])
        limit = builder.select(builder.icmp_signed("<", limit, stop), limit, stop)
        self._loop(
            lambda: builder.icmp_signed("<", builder.load(counter), limit), enter, body, after
        )
        builder.cbranch(builder.icmp_signed("<", limit, stop), head, after)
        builder.position_at_end(after)

    def visit_Continue(self, node: ast.Continue) -> None:
        self._leave(self.loops[-1][0])

    def visit_Break(self, node: ast.Break) -> None:
        self._leave(self.loops[-1][1])

    def visit_Return(self, node: ast.Return) -> None:
        if node.value is not None:
            self._keep(_RESULT, self.visit(node.value))
        self._leave(self.end)

    def visit_If(self, node: ast.If) -> None:
        with self.builder.if_else(self._shared(node.test)) as branches:
            for branch, body in zip(branches, (node.body, node.orelse), strict=True):
                with branch:
                    self._run(body)

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        arms, builder = (node.body, node.orelse), self.builder
        if self.numbers.width > 1:
            return self.numbers.select(self.visit(node.test), *map(self.visit, arms))
        *blocks, after = (builder.append_basic_block() for _ in range(3))
        builder.cbranch(self._shared(node.test), *blocks)
        values = []
        for k, arm in enumerate(arms):
            builder.position_at_end(blocks[k])
            values.append(self.visit(arm))
            blocks[k] = builder.block

        def merge(*pair: Any) -> Any:
            kind = pair[0].type if pair[0].type == pair[1].type else self.numbers.common(*pair)
            with builder.goto_block(after):
                merged = builder.phi(kind)
            for block, value in zip(blocks, pair, strict=True):
                with builder.goto_block(block):
                    merged.add_incoming(self.numbers.cast(value, kind), block)
            return merged

        result = _each(merge, *values)
        for block in blocks:
            builder.position_at_end(block)
            builder.branch(after)
        builder.position_at_end(after)
        return result

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        first, *rest = node.values
        if not rest:
            return self.numbers.cast(self.visit(first), TRUTH)
        others, is_or = ast.BoolOp(node.op, rest), isinstance(node.op, ast.Or)
        arms = (ast.Constant(True), others) if is_or else (others, ast.Constant(False))
        return self.visit(ast.IfExp(first, *arms))

    def visit_Assign(self, node: ast.Assign) -> None:
        self._assign(node.targets[0], self.visit(node.value))

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self._assign(node.target, self.visit(ast.BinOp(node.target, node.op, node.value)))

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Constant(self, node: ast.Constant) -> Any:
        return {bool: TRUTH, int: WORD, float: DOUBLE}[type(node.value)](node.value)

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id in self.variables:
            return _each(self.builder.load, self.variables[node.id])
        if node.id == "AHEAD":
            return WORD(STRETCH if self.numbers.width > 1 else AHEAD)
        return self.program.real(float(self.numbers.functions[node.id]))

    def visit_Tuple(self, node: ast.Tuple) -> list[Any]:
        return list(map(self.visit, node.elts))

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self.numbers.binary(node.op, self.visit(node.left), self.visit(node.right))

    def visit_Compare(self, node: ast.Compare) -> Any:
        (sign,), (right,) = node.ops, node.comparators
        return self.numbers.binary(sign, self.visit(node.left), self.visit(right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        return self.numbers.unary(node.op, self.visit(node.operand))

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        return self.numbers.load(self.visit(node.value), list(map(self.visit, indices(node))))

    def visit_Call(self, node: Any) -> Any:
        if node.func.id == "ahead":
            return self._ahead(node)
        name, values, numbers = node.func.id, list(map(self.visit, node.args)), self.numbers
        if name in ("real", "int64"):
            return numbers.cast(values[0], self.program.real if name == "real" else WORD)
        if name in ("smaller", "larger"):  # Python's rule for NaN and ties
            wins = numbers.binary(ast.Lt() if name == "smaller" else ast.Gt(), *values[::-1])
            return numbers.select(wins, *values[::-1])
        if name == "ticks":
            return read_ticks(self.builder)
        if name == "pulse":
            return emit_pulse(numbers.context, self.builder, *values)
        if name in self.program.functions:
            return Call(self.program, name, values).result
        return numbers.call(name, *values)
