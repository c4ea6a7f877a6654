"""Pytrees as users write them: lists of numbers are arrays, and dicts have an order."""

import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxes.support import resources


def _nested_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a number or of rectangular lists of numbers; None for anything else."""
    if isinstance(value, numbers.Number | np.bool_) or getattr(value, "shape", None) == ():
        return ()
    if type(value) is range:
        resources.require_variables(len(value), "the length of that range")
        return (len(value),) if value else None
    if type(value) not in (list, tuple):
        return None
    shapes = {_nested_shape(item) for item in value}
    inner = shapes.pop() if len(shapes) == 1 else None
    return None if inner is None else (len(value), *inner)


def is_array(value: Any) -> bool:
    return _nested_shape(value) is not None


def is_scalar(value: Any) -> bool:
    return _nested_shape(value) == ()


def _dicts(tree: Any, opaque: set[int]) -> Iterator[dict[Any, Any]]:
    """Every dict in a pytree, in an order that does not depend on that of their keys."""
    for node in jax.tree.leaves(
        tree, lambda node: id(node) in opaque or isinstance(node, dict) or is_array(node)
    ):
        if isinstance(node, dict) and id(node) not in opaque:
            yield node
            for child in children(node).values():
                yield from _dicts(child, opaque)


def dict_orders(tree: Any) -> tuple[tuple[Any, ...], ...]:
    return tuple(map(tuple, _dicts(tree, set())))


def in_order(tree: Any, orders: tuple[tuple[Any, ...], ...], leaves: Iterable[Any] = ()) -> Any:
    """JAX sorts the keys of dicts. This puts back the order that `dict_orders` found, in place.

    It does not look into `leaves`, which may be containers themselves.
    """
    for node, order in zip(list(_dicts(tree, set(map(id, leaves)))) if orders else (), orders, strict=True):
        node.update({key: node.pop(key) for key in order})
    return tree


def rows_of(tree: Any, index: Any) -> Any:
    """`index` applied to every array."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    leaves = [leaf[index] if isinstance(leaf, np.ndarray | jax.Array) else leaf for leaf in leaves]
    return in_order(structure.unflatten(leaves), dict_orders(tree), leaves)


def children(node: Any) -> dict[str, Any]:
    """Of any container, by how a user would index them."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path): child for path, child in pairs if path}
