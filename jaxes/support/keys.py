"""Random keys in a state whose code is not ours. NumPy cannot hold a key, so a state holds its data."""

from typing import Any

import jax

from jaxes.support.pytree import Pytree, static
from jaxes.support.stored_names import stored_as


@stored_as("data")
class _KeyData(Pytree):
    data: Any
    kind: Any = static()


def as_data(tree: Any) -> Any:
    def unwrapped(leaf: Any) -> Any:
        if not (isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)):
            return leaf
        return _KeyData(data=jax.random.key_data(leaf), kind=jax.random.key_impl(leaf))

    return jax.tree.map(unwrapped, tree)


def as_keys(tree: Any) -> Any:
    """The inverse of `as_data`."""

    def wrapped(node: Any) -> Any:
        return jax.random.wrap_key_data(node.data, impl=node.kind) if isinstance(node, _KeyData) else node

    return jax.tree.map(wrapped, tree, is_leaf=lambda node: isinstance(node, _KeyData))
