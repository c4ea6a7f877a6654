"""The data sets of a sweep. They stay where they are, on disk perhaps, until a block needs them."""

import hashlib
import math
import numbers
from typing import Any

import jax
import numpy as np

from jaxes.objectives.meanings import require_whole_numbers_fit
from jaxes.space.labels import is_labelled
from jaxes.support import resources
from jaxes.support.trees import dict_orders, in_order

_BYTES_AT_ONCE = 2**24
_PAD = "pad them to one length, and add a mask of the real entries as another leaf"


def _is_table(node: Any) -> bool:
    """Nested lists of numbers stand for one array, even if their rows are of unequal length."""
    if type(node) not in (list, tuple, range) or not len(node):
        return False
    return isinstance(node[0], numbers.Number) or (type(node) is list and _is_table(node[0]))


def _read_leaf(name: str, leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        raise TypeError(f"{name} is traced; call sweep outside jit and vmap.")
    if isinstance(leaf, range):
        resources.require_memory(
            500 * len(leaf), f"the results for {len(leaf):,} data sets", "sweep fewer at once"
        )
    if is_labelled(leaf) or not hasattr(leaf, "shape"):
        try:
            leaf = np.asarray(leaf)
        except ValueError:
            raise ValueError(f"{name} has data sets of unequal length; {_PAD}.") from None
    if isinstance(leaf, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, and JAX has none; pass its filled() and its mask as two leaves."
        )
    if not leaf.shape:
        raise ValueError(f"{name} has no leading axis of data sets; pass what they all share as args.")
    if (
        not (isinstance(leaf.dtype, np.dtype) and jax.dtypes.issubdtype(_native(leaf.dtype), np.number))
        and leaf.dtype != bool
    ):
        mend = (
            f"if its data sets are of unequal length, {_PAD}"
            if leaf.dtype == object
            else "leave out the rest"
        )
        raise TypeError(f"{name} must hold numbers, not {leaf.dtype}; {mend}.")
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def _native(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.isnative else dtype.newbyteorder("=")


class DataSets:
    """A pytree whose leaves have a row for each data set. A leaf needs only `shape`, `dtype` and slicing."""

    def __init__(self, data: Any, labels: Any = None, families: Any = None) -> None:
        """A suite has its own `labels`, and `families`: each an argument of the objective, and data sets."""
        self._tree: Any
        pairs, self._tree = jax.tree.flatten_with_path(data, is_leaf=_is_table)
        self._names = [f"data{jax.tree_util.keystr(path)}" for path, _ in pairs]
        self._leaves = [_read_leaf(name, leaf) for name, (_, leaf) in zip(self._names, pairs, strict=True)]
        self._orders, self._fits = dict_orders(data), False

        self.count: int = self._leaves[0].shape[0] if pairs else 0
        for name, leaf in zip(self._names, self._leaves, strict=True):
            if leaf.shape[0] != self.count:
                raise ValueError(
                    f"{name} has length {leaf.shape[0]}, but {self._names[0]} has {self.count}, and each "
                    "leaf needs a row for each data set. If these are data sets of unequal length, "
                    f"{_PAD}. Pass what all data sets share as args."
                )
        if not self.count:
            raise ValueError("data is empty; give at least one data set.")
        resources.require_memory(
            500 * self.count, f"the results for {self.count:,} data sets", "sweep fewer at once"
        )
        self.labels: dict[str, np.ndarray] = labels or {"data": np.arange(self.count)}
        self.families: list[tuple[Any, np.ndarray]] | None = families

    def _assembled(self, leaves: Any) -> Any:
        return in_order(self._tree.unflatten(leaves), self._orders)

    def shapes(self) -> Any:
        """Of one data set, as JAX would hold it now."""
        if not (self._fits or jax.enable_x64.value):
            for name, leaf in zip(self._names, self._leaves, strict=True):
                require_whole_numbers_fit(name, leaf)
            self._fits = True
        return self._assembled(
            jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(_native(leaf.dtype)))
            for leaf in self._leaves
        )

    @property
    def bytes_each(self) -> int:
        return sum(math.prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in self._leaves)

    def one(self, index: int) -> Any:
        return self._assembled(np.array(leaf[index], _native(leaf.dtype))[()] for leaf in self._leaves)

    def rows(self, indices: np.ndarray) -> Any:
        def gathered(leaf: Any) -> np.ndarray:
            rows = leaf[indices] if isinstance(leaf, np.ndarray) else [leaf[int(index)] for index in indices]
            return np.asarray(rows, _native(leaf.dtype))

        return self._tree.unflatten(map(gathered, self._leaves))

    def digest(self) -> str:
        """It reads all of the data, a piece at a time."""
        total, step = hashlib.sha256(), max(_BYTES_AT_ONCE // max(self.bytes_each, 1), 1)
        for name, leaf in zip(self._names, self._leaves, strict=True):
            total.update(f"{name} {tuple(leaf.shape)} {leaf.dtype.name}".encode())
            for first in range(0, self.count, step):
                total.update(np.asarray(leaf[first : first + step], _native(leaf.dtype)).tobytes())
        return f"{self.count:,} data sets with the checksum {total.hexdigest()[:24]}"
