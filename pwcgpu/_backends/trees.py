"""Nested dataclasses and tuples of arrays, split into their arrays and a hashable structure.

JAX's pytrees do the same, but NumPy and CuPy users need not have JAX.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

Tree = TypeVar("Tree")
_LEAF = "leaf"


def static(**options: Any) -> Any:
    """A dataclass field that belongs to the structure: a new value means a new compilation."""
    return dataclasses.field(metadata={"static": True}, **options)


@functools.cache
def _fields(cls: Any) -> tuple[tuple[str, bool], ...] | None:
    if not dataclasses.is_dataclass(cls):
        return None
    return tuple((f.name, f.metadata.get("static", False)) for f in dataclasses.fields(cls))


def flatten(tree: Any) -> tuple[list[Any], Hashable]:
    leaves: list[Any] = []
    return leaves, _visit(tree, leaves)


# Not a closure: one that calls itself is a cycle, and would keep arrays alive until a collection.
def _visit(node: Any, leaves: list[Any]) -> Hashable:
    cls: Any = type(node)
    if (fields := _fields(cls)) is not None:
        children = [
            getattr(node, name) if is_static else _visit(getattr(node, name), leaves)
            for name, is_static in fields
        ]
        return cls, tuple(children)
    if isinstance(node, tuple):
        return cls, tuple([_visit(item, leaves) for item in node])
    if node is None:
        return None
    leaves.append(node)
    return _LEAF


def unflatten(structure: Hashable, leaves: Sequence[Any]) -> Any:
    return _build(structure, iter(leaves))


def _build(structure: Any, leaves: Iterator[Any]) -> Any:
    if structure is None:
        return None
    if structure == _LEAF:
        return next(leaves)
    cls, children = structure
    fields = _fields(cls)
    if fields is None:
        items = [_build(child, leaves) for child in children]
        return tuple(items) if cls is tuple else cls(*items)
    node = object.__new__(cls)  # skips the checks that were made on the user's own values
    for (name, is_static), child in zip(fields, children, strict=True):
        object.__setattr__(node, name, child if is_static else _build(child, leaves))
    return node


def tree_map(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    leaves, structure = flatten(tree)
    columns = [leaves, *(flatten(other)[0] for other in others)]
    return unflatten(structure, [function(*row) for row in zip(*columns, strict=True)])


def replace(node: Tree, **changes: Any) -> Tree:
    """Like `dataclasses.replace`, without running the constructor's checks again."""
    copy = object.__new__(type(node))
    copy.__dict__.update(vars(node), **changes)
    return copy
