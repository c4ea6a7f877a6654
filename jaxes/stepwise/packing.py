"""A pytree in few buffers. A call from Python costs microseconds for each, and a run has dozens."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.support.pytree import Pytree, static

# A larger array would cost more to copy than to pass.
_PACK_UP_TO = 2**12


class Packed(Pytree):
    buffers: tuple[Any, ...]
    tree: Any = static()
    places: tuple[tuple[int, int | None, tuple[int, ...]], ...] = static()  # Buffer, offset and shape.

    def _leaf(self, buffers: Any, number: int) -> Any:
        index, start, shape = self.places[number]
        return (
            buffers[index]
            if start is None
            else buffers[index][start : start + math.prod(shape)].reshape(shape)
        )

    def unpacked(self) -> Any:
        return self.tree.unflatten(self._leaf(self.buffers, number) for number in range(len(self.places)))

    def on_host(self, field: str | None = None) -> Any:
        """The pytree, or one field of it, as NumPy arrays that share nothing with the device."""
        numbers = self.tree.unflatten(range(len(self.places)))
        numbers = numbers if field is None else getattr(numbers, field)
        needed = {self.places[number][0] for number in jax.tree.leaves(numbers)}
        copies = {index: np.array(self.buffers[index]) for index in needed}
        return jax.tree.map(lambda number: self._leaf(copies, number), numbers)


def packed(tree: Any) -> Packed:
    """One buffer for the small arrays of each dtype. NumPy arrays are packed on the host."""
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[Any, list[Any]] = {}
    places = []
    for number, leaf in enumerate(leaves):
        small = leaf.size <= _PACK_UP_TO
        group = groups.setdefault(leaf.dtype.name if small else number, [])
        start = sum(part.size for part in group) if small else None
        places.append((list(groups).index(leaf.dtype.name if small else number), start, leaf.shape))
        group.append(leaf)
    xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    buffers = (
        xp.concatenate([part.ravel() for part in group]) if isinstance(name, str) else group[0]
        for name, group in groups.items()
    )
    return Packed(buffers=tuple(buffers), tree=structure, places=tuple(places))
