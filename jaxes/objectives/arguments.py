"""The objective's `args` under compilation: which of their leaves are traced, and which are fixed."""

import hashlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.objectives.meanings import require_whole_numbers_fit
from jaxes.space.constants import is_key
from jaxes.space.labels import is_labelled
from jaxes.support.trees import dict_orders, in_order

# A long list of Python numbers would be as many arguments of the compiled code.
_MOST_NUMBERS = 256


def _afresh(leaf: Any) -> Any:
    """A new view of an array, since JAX may remember the old one in another precision."""
    if is_labelled(leaf) and leaf.ndim == 1:
        leaf = leaf.to_numpy()
    if isinstance(leaf, np.ndarray) and _is_numeric_array(leaf):
        return np.asarray(leaf, leaf.dtype.newbyteorder("=")).view()
    return leaf


def _is_numeric_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" and not isinstance(leaf, np.ma.MaskedArray)
    return isinstance(leaf, jax.Array)


class Arguments(NamedTuple):
    tree: Any
    leaves: list[Any]
    places: tuple[int, ...]  # Of the leaves that are traced.
    orders: tuple[tuple[Any, ...], ...]
    given: list[Any]  # The leaves as the user gave them.

    @property
    def traced(self) -> list[Any]:
        return [self.leaves[place] for place in self.places]

    @property
    def fixed(self) -> list[Any]:
        return [leaf for place, leaf in enumerate(self.leaves) if place not in self.places]

    def with_traced(self, values: list[Any]) -> tuple[Any, ...]:
        new = dict(zip(self.places, values, strict=True))
        leaves = [new.get(place, leaf) for place, leaf in enumerate(self.leaves)]
        return tuple(in_order(self.tree.unflatten(leaves), self.orders))


def ways_to_trace(args: tuple[Any, ...], asks_types: bool) -> Iterator[Arguments]:
    """First with Python's numbers traced too, so that new ones do not compile again.

    A function that uses one for a shape or a branch, or computes with it as only Python can, needs one of the
    later ways. So does one that `asks_types`, since a traced number is no `float`.
    """
    pairs, tree = jax.tree.flatten_with_path(args)
    given = [leaf for _, leaf in pairs]
    leaves = list(map(_afresh, given))
    for (path, _), leaf in zip(pairs, leaves, strict=True):
        if isinstance(leaf, np.ndarray):
            require_whole_numbers_fit(f"args{jax.tree_util.keystr(path)}", leaf)
    arrays = {place for place, leaf in enumerate(leaves) if _is_numeric_array(leaf)}
    whole = {place for place, leaf in enumerate(leaves) if type(leaf) is int or isinstance(leaf, np.integer)}
    real = {place for place, leaf in enumerate(leaves) if type(leaf) is float}
    most = 2**63 if jax.enable_x64.value else 2**31
    large = {place for place in whole if abs(int(leaves[place])) >= most}
    real = {place for place in real if most > 2**31 or not leaves[place] or 1e-37 < abs(leaves[place]) < 1e38}
    numbers = len(whole | real) <= _MOST_NUMBERS and not asks_types
    ways = [(arrays | whole | real) - large, (arrays | real) - whole] * numbers + [arrays - whole]
    for places in dict.fromkeys(tuple(sorted(way)) for way in ways):
        yield Arguments(tree, leaves, places, dict_orders(args), given)


def digest(args: tuple[Any, ...]) -> str | None:
    """For a checkpoint. Of an object that is not data, only the type counts."""
    total = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(args):
        total.update(jax.tree_util.keystr(path).encode())
        if is_labelled(leaf):
            import pandas

            leaf = pandas.util.hash_pandas_object(leaf).to_numpy()
        if is_key(leaf):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, np.ndarray | np.generic | jax.Array) and not leaf.dtype.hasobject:
            total.update(str(leaf.shape).encode() + np.asarray(leaf).tobytes())
        else:
            plain = isinstance(leaf, int | float | complex | str | bytes)
            total.update((repr(leaf) if plain else type(leaf).__name__).encode())
    return f"{len(args)} with the checksum {total.hexdigest()[:24]}" if args else None
