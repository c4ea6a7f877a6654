"""The stored form of a run's state: its arrays, each under the path of `stored_names` that leads to it."""

from typing import Any

import jax
import numpy as np

from jaxes.support.stored_names import stored_names


def _named(tree: Any, path: tuple[str, ...] = ()) -> dict[str, Any]:
    """In the order of the pytree's leaves."""
    if jax.tree_util.all_leaves([tree]):
        return {".".join(path): tree}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda child: child is not tree)
    names = stored_names(tree) or [jax.tree_util.keystr(key, simple=True) for key, _ in children]
    found: dict[str, Any] = {}
    for name, (_, child) in zip(names, children, strict=True):
        found |= _named(child, path if name == "*" else (*path, name))
    return found


def _stored_dtype(dtype: Any) -> np.dtype:
    """NumPy's format has no name for bfloat16 and the like, so those are stored as raw bytes."""
    return np.dtype(dtype if dtype.type.__module__ == "numpy" else f"V{dtype.itemsize}")


def by_name(tree: Any) -> dict[str, np.ndarray]:
    return {name: np.asarray(leaf).view(_stored_dtype(leaf.dtype)) for name, leaf in _named(tree).items()}


def filled(like: Any, stored: dict[str, np.ndarray], leading: int = 0) -> Any:
    """The stored arrays in the structure of `like`, whose leaves lack their first `leading` axes."""
    leaves = _named(like)
    for mean, x in (("mean", "x"), ("tally.mean", "tally.x")):
        if mean in leaves and x in stored:  # In format version 1, strategies that restart kept no mean.
            stored = {mean: stored[x]} | stored
    wanted = {name: (leaf.shape, _stored_dtype(leaf.dtype)) for name, leaf in leaves.items()}
    found = {name: (leaf.shape[leading:], leaf.dtype) for name, leaf in stored.items()}
    # A state in NumPy has no columns for the residuals until their number is known.
    wanted |= {
        name: found[name]
        for name, leaf in leaves.items()
        if leaf.shape[1:] == (0,) and name in found and name.endswith("residuals")
    }
    if found != wanted:
        differing = sorted({name for name, _ in found.items() ^ wanted.items()})
        raise ValueError(
            f"the stored state does not fit this strategy; it differs in {', '.join(differing)}."
        )
    arrays = [stored[name].view(leaf.dtype) for name, leaf in leaves.items()]
    return jax.tree.unflatten(jax.tree.structure(like), arrays)
