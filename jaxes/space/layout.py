"""The map between a user's pytree of variables and one flat vector."""

import math
import numbers
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxes.space.constants import Constant, are_constant
from jaxes.space.labels import Labels, is_labelled
from jaxes.support import resources

_NO_VALUE = {"lower": "-inf for no bound", "upper": "inf for no bound"}


def _nested_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a number or of rectangular lists of numbers; None for anything else."""
    if isinstance(value, numbers.Number | np.bool_) or getattr(value, "shape", None) == ():
        return ()
    if type(value) not in (list, tuple, range):
        return None
    shapes = {_nested_shape(item) for item in value}
    inner = shapes.pop() if len(shapes) == 1 else None
    return None if inner is None else (len(value), *inner)


def _is_array(value: Any) -> bool:
    return _nested_shape(value) is not None


def is_scalar(value: Any) -> bool:
    return _nested_shape(value) == ()


def _as_floats(name: str, value: Any) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        raise TypeError(f"{name} is traced; build the space outside jit and vmap, and pass it in.")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):  # A random key, or ragged lists.
        array = np.asarray(None)
    if array.dtype.kind in "iu" or jax.dtypes.issubdtype(array.dtype, np.floating):
        return array.astype(np.float64)
    mend = f"give numbers, and {_NO_VALUE[name[:5]]}" if name[:5] in _NO_VALUE else "give numbers"
    if name.startswith("x0"):
        mend = (
            "leave out what is not to be searched, and let the objective supply it (equinox.partition and "
            "flax.nnx.split take a model apart)"
        )
    found = f"an array of {value.dtype}" if isinstance(value, jax.Array) else reprlib.repr(value)
    raise TypeError(f"{name} must hold real numbers only, not {found}; {mend}.")


def _dicts(tree: Any) -> Iterator[dict[Any, Any]]:
    """Every dict in a pytree, in an order that does not depend on that of their keys."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict) or _is_array(node)):
        if isinstance(node, dict):
            yield node
            for child in _children(node).values():
                yield from _dicts(child)


def dict_orders(tree: Any) -> tuple[tuple[Any, ...], ...]:
    return tuple(map(tuple, _dicts(tree)))


def in_order(tree: Any, orders: tuple[tuple[Any, ...], ...]) -> Any:
    """JAX sorts the keys of dicts. This puts back the order that `dict_orders` found, in place."""
    for node, order in zip(list(_dicts(tree)) if orders else (), orders, strict=True):
        node.update({key: node.pop(key) for key in order})
    return tree


def column_name(path: Any, index: tuple[int, ...], labels: Labels | None) -> str:
    place = [axis[i] for axis, i in zip(labels.axes, index, strict=True)] if labels else index
    return ".".join([*(jax.tree_util.keystr((key,), simple=True) for key in path), *map(str, place)])


def _children(node: Any) -> dict[str, Any]:
    """Of any container, by how a user would index them."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path): child for path, child in pairs if path}


def _mismatch(name: str, value: Any, like: Any, path: str = "") -> str | None:
    """Where `value` first departs from the containers of `like`, and the mend."""
    wanted, found = _children(like), _children(value)
    if not wanted:
        return None
    if not wanted.keys() & found.keys():
        return f"{name}{path} lacks {', '.join(wanted)}, which x0{path} has; use the same containers"
    for key in wanted:
        if key not in found:
            return f"{name}{path}{key} is missing; give {_NO_VALUE.get(name, 'it a value too')}"
    for key in found:
        if key not in wanted:
            return f"{name}{path}{key} is not in x0; leave it out, or mend its spelling"
    return next(filter(None, (_mismatch(name, found[key], wanted[key], path + key) for key in wanted)), None)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The structure of a point. A list or tuple of numbers counts as one array."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    labels: tuple[Labels | None, ...]  # Of each leaf.
    orders: tuple[tuple[Any, ...], ...]  # Each dict's keys as the user wrote them; empty if all are sorted.
    constants: tuple[Constant, ...] = ()  # The leaves of `tree` that are not variables.

    @classmethod
    def of(cls, name: str, point: Any) -> "Layout":
        if type(point) in (list, tuple) and any(item is None for item in point):
            _as_floats(name, point)
        tree: Any
        try:
            pairs, tree = jax.tree.flatten_with_path(point, is_leaf=_is_array)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} cannot be taken apart ({error}); give a dict keys of one type."
            ) from error
        orders, usual = (dict_orders(each) for each in (point, tree.unflatten(range(len(pairs)))))
        fixed = are_constant(point, _is_array)
        constants = tuple(Constant(place, leaf) for place, (_, leaf) in enumerate(pairs) if fixed[place])
        pairs = [pair for pair, constant in zip(pairs, fixed, strict=True) if not constant]
        resources.require_variables(
            sum(math.prod(getattr(leaf, "shape", ())) for _, leaf in pairs), f"the size of {name}"
        )
        shapes = tuple(_as_floats(name + jax.tree_util.keystr(path), leaf).shape for path, leaf in pairs)
        layout = cls(
            tree,
            shapes,
            tuple(Labels.of(leaf) for _, leaf in pairs),
            () if orders == usual else orders,
            constants,
        )
        if layout.size == 0:
            raise ValueError(f"{name} is empty; it needs at least one variable.")
        return layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, name: str, value: Any) -> np.ndarray:
        """One float64 per variable. A scalar may stand for the whole point or for any of its leaves."""
        if is_scalar(value) or isinstance(value, str):
            return np.full(self.size, _as_floats(name, value))
        skeleton = self.tree.unflatten(range(self.tree.num_leaves))
        if isinstance(skeleton, dict) and is_labelled(value) and value.ndim == 1:
            value = value.to_dict()
        try:
            leaves = self._variables(self.tree.flatten_up_to(value))
        except (ValueError, TypeError) as error:
            cause = _mismatch(name, value, skeleton) or f"x0 is {self.tree}; use the same containers"
            raise ValueError(f"{name} must be a scalar or be structured like x0: {cause}.") from error
        parts = []
        for path, leaf, shape, labels in zip(self.paths(), leaves, self.shapes, self.labels, strict=True):
            array = _as_floats(name + path, labels.aligned(name + path, leaf) if labels else leaf)
            if array.shape not in ((), shape):
                raise ValueError(
                    f"{name}{path} has shape {array.shape}, but the variables have shape {shape}; "
                    "give a scalar or one value per variable."
                )
            parts.append(np.broadcast_to(array, shape).ravel())
        return np.concatenate(parts)

    def _leaves(self, flat: Any) -> list[Any]:
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
            start = end
        return leaves

    def _variables(self, leaves: list[Any]) -> list[Any]:
        fixed = {constant.place for constant in self.constants}
        return [leaf for place, leaf in enumerate(leaves) if place not in fixed]

    def assembled(self, variables: list[Any], leading: tuple[int, ...] = ()) -> Any:
        """A point from the leaves that are variables, each of which has the `leading` axes."""
        leaves = list(variables)
        for constant in self.constants:
            leaves.insert(constant.place, constant.repeated(leading))
        return in_order(self.tree.unflatten(leaves), self.orders)

    def unflatten(self, flat: Any) -> Any:
        """Structure the last axis of a NumPy or JAX array; leading axes stay on every leaf."""
        return self.assembled(self._leaves(flat), flat.shape[:-1])

    def as_given(self, flat: np.ndarray) -> Any:
        """The same for a user's Python code: with NumPy scalars, and with labels if it is a single point."""
        leaves = [
            labels.attached(leaf) if labels and flat.ndim == 1 else leaf[()] if not leaf.ndim else leaf
            for leaf, labels in zip(self._leaves(flat), self.labels, strict=True)
        ]
        return self.assembled(leaves, flat.shape[:-1])

    def label(self, index: int) -> str:
        """How a user would index variable `index`, such as `['w'][0, 2]`."""
        for path, shape, labels in zip(self.paths(), self.shapes, self.labels, strict=True):
            if index < math.prod(shape):
                place: list[Any] = [int(i) for i in np.unravel_index(index, shape)]
                if labels:
                    place = [axis[i] for axis, i in zip(labels.axes, place, strict=True)]
                return path + (str(place) if shape else "")
            index -= math.prod(shape)
        raise IndexError(index)

    def names(self) -> list[str]:
        """Each variable's name as a column, such as "weights.0". A bare array's are "0", "1" and so on."""
        skeleton = self.tree.unflatten(range(self.tree.num_leaves))
        paths = self._variables([path for path, _ in jax.tree.leaves_with_path(skeleton)])
        return [
            column_name(path, index, labels)
            for path, shape, labels in zip(paths, self.shapes, self.labels, strict=True)
            for index in np.ndindex(shape)
        ]

    def paths(self) -> list[str]:
        skeleton = self.tree.unflatten(range(self.tree.num_leaves))
        return self._variables(
            [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(skeleton)]
        )
