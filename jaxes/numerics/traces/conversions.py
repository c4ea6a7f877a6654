"""JAX's memory of NumPy arrays.

It remembers what it made of an array for as long as any trace holds that. It hands the same out again, even
if the array has been changed in place, or the precision is another. Only clearing its caches helps.
"""

import gc
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

_WIDE = tuple(map(np.dtype, (np.float64, np.int64, np.uint64, np.complex128)))
_NARROW = tuple(map(np.dtype, (np.float32, np.int32, np.uint32, np.complex64)))

# By their ids: what traces have held; which of those have come again; and what they may be made of.
_seen: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_again: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_sources: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def _may_be_remembered(array: Any) -> bool:
    """JAX refers to such a one weakly."""
    plain = isinstance(array, np.ndarray) and not isinstance(array, np.ma.MaskedArray)
    return plain and array.dtype in _WIDE and weakref.getweakrefcount(array) > 0


def _is_misremembered(array: np.ndarray, used: dict[int, Any]) -> bool:
    closed: Any = jax.make_jaxpr(lambda: array)()
    held = closed.consts[0] if closed.consts else closed.jaxpr.outvars[0].val
    if np.asarray(held).dtype != (dtype := jax.dtypes.canonicalize_dtype(array.dtype)):
        return id(held) in used
    with np.errstate(all="ignore"):
        return dtype != array.dtype and np.asarray(held).tobytes() != array.astype(dtype).tobytes()


def are_outdated(constants: Iterable[Any], suspects: Iterable[Any]) -> bool:
    """Whether a new trace's `constants` may be. `suspects` are objects that its function can reach."""
    narrow = {id(each): each for each in constants if isinstance(each, np.ndarray) and each.dtype in _NARROW}
    again = {number: each for number, each in narrow.items() if number in _seen}
    if again.keys() - _again.keys():  # Where they come from is not known, so it is looked for, once.
        referred = (each() for each in gc.get_objects() if type(each) is weakref.ref)
        _sources.update({id(array): array for array in referred if _may_be_remembered(array)})
    _seen.update(narrow)
    _again.update(again)
    arrays = {id(array): array for array in suspects if _may_be_remembered(array)} | dict(
        _sources if again else {}
    )
    return any(_is_misremembered(array, narrow) for array in arrays.values())
