"""The map between a user's pytree of variables and one flat vector."""

import dataclasses
import math
import reprlib
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.numerics.arrays import mixed
from jaxes.space.constants import Constant, are_constant
from jaxes.space.labels import Labels, is_labelled
from jaxes.space.variables import Choice, Integer, Options, Range, numbers_of
from jaxes.support import resources
from jaxes.support.trees import children, dict_orders, in_order, is_array, is_scalar

_NO_VALUE = {"lower": "-inf for no bound", "upper": "inf for no bound"}


def _as_floats(name: str, value: Any) -> np.ndarray:
    try:
        array = mixed.asarray(value)
    except (TypeError, ValueError):  # A random key, or ragged lists.
        array = np.asarray(None)
    if any(jax.dtypes.issubdtype(array.dtype, kind) for kind in (np.integer, np.floating)):
        return array.astype(float)
    mend = f"give numbers, and {_NO_VALUE[name[:5]]}" if name[:5] in _NO_VALUE else "give numbers"
    if name.startswith("x0"):
        mend = (
            "leave out what is not to be searched, and let the objective supply it (equinox.partition and "
            "flax.nnx.split take a model apart), or declare it as a jaxes.Choice"
        )
    found = f"an array of {value.dtype}" if isinstance(value, jax.Array) else reprlib.repr(value)
    raise TypeError(f"{name} must hold real numbers only, not {found}; {mend}.")


def _kind(leaf: Any) -> Options | str | None:
    if isinstance(leaf, Choice):
        return Options(leaf.options)
    return "integer" if isinstance(leaf, Integer) else "real" if isinstance(leaf, Range) else None


def _numbers(name: str, leaf: Any, kind: Any = None) -> np.ndarray:
    """A declared variable stands for its start, or NaN; and an option for its number."""
    if isinstance(leaf, Range | Choice) and not name.startswith(("x0", "like")):
        raise TypeError(f"{name} holds a {type(leaf).__name__}, which belongs in x0; give numbers here.")
    if isinstance(leaf, Range):
        return numbers_of(leaf)[2]
    if isinstance(leaf, Choice):
        return 1.0 * mixed.asarray(
            np.nan if leaf.start is None else Options(leaf.options).index(name, leaf.start)
        )
    if isinstance(kind, Options):  # Bounds and steps mean nothing to a choice.
        return np.array(
            1.0 if name.startswith(("lower", "upper", "sigma0")) else float(kind.index(name, leaf))
        )
    return _as_floats(name, leaf)


def _typed(leaf: np.ndarray, kind: Any) -> Any:
    """On the host. Where a run has no point, an integer stays NaN, and a choice is None."""
    if kind in (None, "real"):
        return leaf[()]
    known = ~np.isnan(leaf)
    if kind == "integer":
        return (leaf.astype(np.int64) if known.all() else leaf)[()]
    if not known.all():
        return np.where(known, kind.objects[np.where(known, leaf, 0).astype(int), ...], np.array(None))[()]
    return kind.column()[leaf.astype(int)] if leaf.ndim else kind.values[int(leaf)]


def _traced(leaf: Any, kind: Any) -> Any:
    if kind in (None, "real"):
        return leaf
    return leaf.astype(int) if kind == "integer" else jnp.asarray(kind.table())[leaf.astype(int)]


def column_name(path: Any, index: tuple[int, ...], labels: Labels | None) -> str:
    place = [axis[i] for axis, i in zip(labels.axes, index, strict=True)] if labels else index
    return ".".join([*(jax.tree_util.keystr((key,), simple=True) for key in path), *map(str, place)])


def _mismatch(name: str, value: Any, like: Any, path: str = "") -> str | None:
    """Where `value` first departs from the containers of `like`, and the mend."""
    wanted, found = children(like), children(value)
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
    kinds: tuple[Options | str | None, ...] = ()  # If any leaf is declared: options, "integer" or "real".

    @classmethod
    def of(cls, name: str, point: Any) -> "Layout":
        if type(point) in (list, tuple) and any(item is None for item in point):
            _as_floats(name, point)
        tree: Any
        try:
            pairs, tree = jax.tree.flatten_with_path(point, is_leaf=is_array)
        except resources.TooLargeError:
            raise
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} cannot be taken apart ({error}); give a dict keys of one type."
            ) from error
        orders, usual = (dict_orders(each) for each in (point, tree.unflatten(range(len(pairs)))))
        fixed = are_constant(point, is_array)
        constants = tuple(Constant(place, leaf) for place, (_, leaf) in enumerate(pairs) if fixed[place])
        pairs = [pair for pair, constant in zip(pairs, fixed, strict=True) if not constant]
        resources.require_variables(
            sum(math.prod(getattr(leaf, "shape", ())) for _, leaf in pairs), f"the size of {name}"
        )
        shapes = tuple(_numbers(name + jax.tree_util.keystr(path), leaf).shape for path, leaf in pairs)
        kinds = tuple(_kind(leaf) for _, leaf in pairs)
        layout = cls(
            tree,
            shapes,
            tuple(Labels.of(leaf) for _, leaf in pairs),
            () if orders == usual else orders,
            constants,
            kinds if any(kinds) else (),
        )
        if layout.size == 0:
            raise ValueError(f"{name} is empty; it needs at least one variable.")
        return layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def _kinds(self) -> tuple[Any, ...]:
        return self.kinds or (None,) * len(self.shapes)

    @property
    def is_discrete(self) -> bool:
        return all(kind not in (None, "real") for kind in self._kinds)

    def options(self) -> dict[int, Options]:
        """Those of each choice, by its place among the variables."""
        places = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return {
            place: kind for place, kind in zip(places, self.kinds, strict=False) if isinstance(kind, Options)
        }

    def categorical(self) -> dict[int, int]:
        """The place of each choice among more than two options, with their count."""
        return {place: len(own.values) for place, own in self.options().items() if len(own.values) > 2}

    def leaves_of(self, point: Any) -> list[Any]:
        return self._variables(self.tree.flatten_up_to(point))

    def flatten(self, name: str, value: Any) -> np.ndarray:
        """One float64 per variable. A scalar may stand for the whole point or for any of its leaves."""
        lone_choice = self.kinds and isinstance(self.kinds[0], Options) and self.tree.num_nodes == 1
        if (is_scalar(value) or isinstance(value, str)) and not lone_choice:
            return mixed.full(self.size, _as_floats(name, value))
        skeleton = self.tree.unflatten(range(self.tree.num_leaves))
        if isinstance(skeleton, dict) and is_labelled(value) and value.ndim == 1:
            value = value.to_dict()
        try:
            leaves = self.leaves_of(value)
        except (ValueError, TypeError) as error:
            cause = _mismatch(name, value, skeleton) or f"x0 is {self.tree}; use the same containers"
            raise ValueError(f"{name} must be a scalar or be structured like x0: {cause}.") from error
        parts = []
        for path, leaf, shape, labels, kind in zip(
            self.paths(), leaves, self.shapes, self.labels, self._kinds, strict=True
        ):
            array = _numbers(name + path, labels.aligned(name + path, leaf) if labels else leaf, kind)
            if array.shape not in ((), shape):
                raise ValueError(
                    f"{name}{path} has shape {array.shape}, but the variables have shape {shape}; "
                    "give a scalar or one value per variable."
                )
            parts.append(mixed.broadcast_to(array, shape).ravel())
        return mixed.concatenate(parts)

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
        return in_order(self.tree.unflatten(leaves), self.orders, leaves)

    def unflatten(self, flat: Any) -> Any:
        """Structure the last axis of a NumPy or JAX array; leading axes stay on every leaf."""
        if self.kinds and isinstance(flat, np.ndarray):
            return self.as_given(flat)
        return self.assembled(list(map(_traced, self._leaves(flat), self._kinds)), flat.shape[:-1])

    def as_numbers(self, flat: np.ndarray) -> Any:
        """`as_given`, as if no variable were declared."""
        return dataclasses.replace(self, kinds=()).as_given(flat)

    def as_given(self, flat: np.ndarray) -> Any:
        """The same for a user's Python code: with NumPy scalars, and with labels if it is a single point."""
        leaves = [
            labels.attached(leaf) if labels and flat.ndim == 1 else _typed(leaf, kind)
            for leaf, labels, kind in zip(self._leaves(flat), self.labels, self._kinds, strict=True)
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
        return [
            column_name(path, index, labels)
            for path, shape, labels in zip(self.key_paths(), self.shapes, self.labels, strict=True)
            for index in np.ndindex(shape)
        ]

    def key_paths(self) -> list[Any]:
        skeleton = self.tree.unflatten(range(self.tree.num_leaves))
        return self._variables([path for path, _ in jax.tree.leaves_with_path(skeleton)])

    def paths(self) -> list[str]:
        return list(map(jax.tree_util.keystr, self.key_paths()))
