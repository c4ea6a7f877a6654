"""The map between a user's pytree of variables and one flat vector."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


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
    except ValueError:
        array = np.asarray(None)
    if not (array.dtype.kind in "iu" or jax.dtypes.issubdtype(array.dtype, np.floating)):
        raise TypeError(f"{name} must hold real numbers only (inf for no bound), not {value!r}.")
    return array.astype(np.float64)


@dataclass(frozen=True)
class Layout:
    """The structure of a point. A list or tuple of numbers counts as one array."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, name: str, point: Any) -> "Layout":
        if type(point) in (list, tuple) and any(item is None for item in point):
            _as_floats(name, point)
        leaves, tree = jax.tree.flatten(point, is_leaf=_is_array)
        layout = cls(tree, tuple(_as_floats(name, leaf).shape for leaf in leaves))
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
        try:
            leaves = self.tree.flatten_up_to(value)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} must be a scalar or be structured like x0, {self.tree}.") from error
        parts = []
        for path, leaf, shape in zip(self._paths(), leaves, self.shapes, strict=True):
            array = _as_floats(name + path, leaf)
            if array.shape not in ((), shape):
                raise ValueError(
                    f"{name}{path} has shape {array.shape}, but the variables have shape {shape}; "
                    "give a scalar or one value per variable."
                )
            parts.append(np.broadcast_to(array, shape).ravel())
        return np.concatenate(parts)

    def unflatten(self, flat: Any) -> Any:
        """Structure the last axis of a NumPy or JAX array; leading axes stay on every leaf."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
            start = end
        return self.tree.unflatten(leaves)

    def label(self, index: int) -> str:
        """How a user would index variable `index`, such as `['w'][0, 2]`."""
        for path, shape in zip(self._paths(), self.shapes, strict=True):
            if index < math.prod(shape):
                return path + (str([int(i) for i in np.unravel_index(index, shape)]) if shape else "")
            index -= math.prod(shape)
        raise IndexError(index)

    def _paths(self) -> list[str]:
        skeleton = self.tree.unflatten(range(len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(skeleton)]
