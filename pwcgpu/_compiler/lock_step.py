"""Rewriting a branch-free routine so that each of its values holds one number for every lane.

Every operation becomes a function of `lanes`, which takes numbers and vectors alike. Numba's type
inference then finds which values differ between lanes, and refuses a branch on one of them.
"""

import ast
import copy
import itertools

from .scratch import indices
from .source import Signature, Source

_OPERATORS = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide",
    ast.RShift: "halve", ast.BitAnd: "both", ast.BitOr: "either",
    ast.USub: "negate", ast.Not: "invert",
    ast.Lt: "less", ast.LtE: "at_most", ast.Gt: "greater", ast.GtE: "at_least",
    ast.Eq: "equal", ast.NotEq: "unequal",
}  # fmt: skip
_FUNCTIONS = ("any_lane", "widest", "smaller", "larger", "fabs", "sqrt", "fma", "len")


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(f"lanes_{name}"), list(arguments), [])


def _apply(operator: ast.AST, *operands: ast.expr) -> ast.Call:
    if type(operator) not in _OPERATORS:
        raise TypeError(f"{type(operator).__name__} cannot run in lock step")
    return _call(_OPERATORS[type(operator)], *operands)


class LockStep(ast.NodeTransformer):
    def __init__(self) -> None:
        self.numbers = itertools.count()

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return _apply(node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return _apply(node.op, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        return _apply(node.ops[0], self.visit(node.left), self.visit(node.comparators[0]))

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        return _call("select", *map(self.visit, (node.test, node.body, node.orelse)))

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return _call("load", node.value, ast.Tuple(list(map(self.visit, indices(node)))))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, first = getattr(node.func, "id", ""), node.args[0] if node.args else None
        if name == "len" and isinstance(first, ast.Subscript):  # a field of a `Scratch`
            return ast.Subscript(ast.Attribute(first.value, "shape"), ast.Constant(1))
        self.generic_visit(node)
        return _call(name, *node.args) if name in _FUNCTIONS else node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        before = copy.deepcopy(node.target)
        return self.visit(ast.Assign([node.target], ast.BinOp(before, node.op, node.value)))

    def visit_Assign(self, node: ast.Assign) -> ast.AST | list[ast.stmt]:
        """Elements are assigned through temporaries, so a tuple's values are all read first."""
        (target,), stores = node.targets, []
        names = target.elts if isinstance(target, ast.Tuple) else [target]
        for k, each in enumerate(names):
            if isinstance(each, ast.Subscript):
                names[k] = ast.Name(f"stored_{next(self.numbers)}")
                place = ast.Tuple(list(map(self.visit, indices(each))))
                stores.append(ast.Expr(_call("store", each.value, place, names[k])))
        target = target if isinstance(target, ast.Tuple) else names[0]
        return [ast.Assign([target], self.visit(node.value)), *stores]


def calling(source: Source, signature: Signature) -> str:
    """The statement that runs the jobs from `job` on. Spare lanes repeat the last job."""
    if signature.split not in ("rows", "list"):
        raise TypeError("only rows and listed jobs can run in lock step")
    inputs, outputs, scratch = signature.names()
    listed = signature.split == "list"
    own = [f"lanes_row({name}, row)" for name in inputs + outputs]
    row = "lanes_row(rows, jobs)" if listed else "jobs"
    arguments = ", ".join(["jobs"] * listed + own + scratch)
    return f"jobs = lanes_jobs(job, stop); row = {row}; {source.name}({arguments})"
