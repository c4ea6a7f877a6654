"""The stored form of a run's state: its arrays, each under the path of field names that leads to it.

Those names are thus part of the checkpoint format. A change to them needs a migration.
"""

from typing import Any

import jax
import numpy as np

from jaxes.runners import history
from jaxes.runners.run import Tally


def _named(tree: Any) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def by_name(tree: Any) -> dict[str, np.ndarray]:
    return {name: np.array(leaf) for name, leaf in _named(tree).items()}


def filled(like: Any, stored: dict[str, np.ndarray], leading: int = 0) -> Any:
    """The stored arrays in the structure of `like`, whose leaves lack their first `leading` axes."""
    wanted = {name: (leaf.shape, leaf.dtype) for name, leaf in _named(like).items()}
    found = {name: (leaf.shape[leading:], leaf.dtype) for name, leaf in stored.items()}
    if found != wanted:
        differing = sorted({name for name, _ in found.items() ^ wanted.items()})
        raise ValueError(
            f"the stored state does not fit this strategy; it differs in {', '.join(differing)}."
        )
    return jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in wanted])


def remarked(tally: Tally, old: np.ndarray, new: np.ndarray) -> Tally:
    """For a run whose budget has grown."""
    return tally._replace(history=history.remarked(tally.history, tally.nfev, old, new))
