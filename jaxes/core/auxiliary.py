"""On the host: the pytree that an objective with `has_aux` returns beside its value."""

import math
from typing import Any

import jax
import numpy as np

from jaxes.core.tables.columns import variable_columns
from jaxes.space.constants import is_key
from jaxes.support import checks

_MOST_COLUMNS = 1000  # Of one leaf in a table.
_NUMBERS = (bool, int, float, complex, np.number, np.bool_, np.ndarray, jax.Array)
_SHORT = (jax.numpy.bfloat16,)


def _name(path: Any) -> str:
    """The same for a named tuple, and for the dict that a file gives back in its place."""
    return "".join(f".{jax.tree_util.keystr((key,), simple=True)}" for key in path)


def by_name(aux: Any) -> dict[str, Any]:
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(aux)}


def _shape(leaf: Any) -> tuple[int, ...]:
    return np.shape(leaf) if isinstance(leaf, _NUMBERS) else ()


def structure(aux: Any) -> str:
    """Two of them have the same text if their leaves have the same places and shapes."""
    leaves = sorted(by_name(aux).items())
    return ", ".join(f"aux{name}{list(_shape(leaf)) or ''}" for name, leaf in leaves) or "no leaf"


def copied(aux: Any) -> Any:
    """With numbers as NumPy's. The objective may reuse its containers and arrays."""

    def own(leaf: Any) -> Any:
        leaf = jax.random.key_data(leaf) if is_key(leaf) else leaf
        return np.array(leaf)[()] if isinstance(leaf, _NUMBERS) else leaf

    return jax.tree.map(own, aux)


def dressed(like: Any, leaves: dict[str, Any]) -> Any:
    return jax.tree.map_with_path(lambda path, _: leaves[_name(path)], like)


def stacked(rows: list[Any], like: Any) -> Any:
    """With a leading axis. A row that is None has NaN for numbers, and None for anything else."""
    named, columns = list(map(by_name, rows)), {}
    for name, first in by_name(like).items():
        parts = [row.get(name) for row in named]
        if all(isinstance(part, _NUMBERS) for part in (first, *parts) if part is not None):
            missing = np.full(_shape(first), np.nan, np.float16)
            columns[name] = np.array([first, *(missing if part is None else part for part in parts)])[1:]
        else:
            columns[name] = np.fromiter(parts, object, len(parts))
    return dressed(like, columns)


def storable(aux: Any) -> Any:
    """Files hold numbers and text. Of any other object they keep the `repr`, which is said."""
    for name, leaf in by_name(aux).items():
        items = leaf.flat if isinstance(leaf, np.ndarray) and leaf.dtype == object else [leaf]
        if odd := [
            type(item).__name__ for item in items if not isinstance(item, (*_NUMBERS, str, type(None)))
        ]:
            checks.warn(
                f"aux{name} is a {odd[0]}, of which a file keeps only the repr; return numbers or text."
            )
    # NumPy's format has no name for bfloat16 and the like.
    return jax.tree.map(
        lambda leaf: leaf.astype(np.float32) if getattr(leaf, "dtype", None) in _SHORT else leaf, aux
    )


def as_columns(aux: Any, leading: int) -> dict[str, np.ndarray]:
    """Named such as "aux.loss"; a bare number is "aux"."""
    columns: dict[str, np.ndarray] = {}
    for name, leaf in by_name(aux).items():
        if not isinstance(leaf, _NUMBERS):
            leaf = np.fromiter([leaf], object, 1).reshape(())
        if math.prod(np.shape(leaf)[leading:]) <= _MOST_COLUMNS:
            columns |= {
                f"aux{name}.{index}".rstrip("."): own
                for index, own in variable_columns(leaf, leading).items()
            }
    return columns
