"""The leaves of an Equinox module or a Flax state that are not variables: all but its floating arrays."""

from typing import Any

import jax
import numpy as np


def _is_model(node: Any) -> bool:
    libraries = (kind.__module__.partition(".")[0] for kind in type(node).__mro__)
    # A FrozenDict is only a dict.
    known = not {"equinox", "flax"}.isdisjoint(libraries) and type(node).__name__ != "FrozenDict"
    return known or hasattr(type(node), "_flax_dataclass")


def _is_floating_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array) and jax.dtypes.issubdtype(
        leaf.dtype, np.floating
    )


def are_constant(point: Any, is_leaf: Any) -> list[bool]:
    """For each leaf of `point`. A model that has no floating array is made of variables, as any pytree is."""
    flags: list[bool] = []
    for node in jax.tree.leaves(point, is_leaf=lambda node: _is_model(node) or is_leaf(node)):
        floating = [_is_floating_array(leaf) for leaf in jax.tree.leaves(node, is_leaf=is_leaf)]
        flags += [_is_model(node) and any(floating) and not each for each in floating]
    return flags


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


class Constant:
    """A leaf that is left alone. Equal ones share compiled code."""

    def __init__(self, place: int, value: Any) -> None:
        self.place, self.value = place, value
        self._is_array = isinstance(value, np.ndarray | jax.Array)
        self._content: Any = repr(value) if isinstance(value, int | float | str | tuple | list) else id(value)
        if isinstance(value, jax.core.Tracer):
            raise TypeError("a model in x0 has a traced array that is not searched; pass that in args.")
        if self._is_array:
            array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
            self._content = str(value.dtype), array.shape, array.tobytes()

    def __hash__(self) -> int:
        return hash((self.place, self._content))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and (self.place, self._content) == (other.place, other._content)

    def repeated(self, leading: tuple[int, ...]) -> Any:
        """An array gets the leading axes that the variables have."""
        if not (leading and self._is_array):
            return self.value
        xp: Any = jax.numpy if is_key(self.value) else np
        return xp.broadcast_to(self.value, leading + self.value.shape)
