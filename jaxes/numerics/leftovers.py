"""What JAX keeps of earlier recordings.

It holds the trace of a `jit` function, with the arrays within it, for as long as that function lives. No
later recording uses it, and only clearing all of JAX's caches frees it.
"""

import gc
import hashlib
import weakref
from typing import Any

import jax
import numpy as np

_MOST_BYTES = 2**29
_BYTES_PER_EQUATION = 4000

_arrays: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()
_equations = 0


def contents(array: Any) -> tuple[Any, ...]:
    numbers = jax.random.key_data(array) if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) else array
    return array.shape, array.dtype, hashlib.sha256(np.ravel(numbers).view(np.uint8).data).digest()


def shared(array: Any) -> Any:
    """For a trace to hold. Of a NumPy array it is a copy, which all traces of the same numbers share."""
    if isinstance(array, np.ndarray):
        return _arrays.setdefault(contents(array), np.array(array))
    return _arrays.setdefault(id(array), array) if isinstance(array, jax.Array) else array


def limit(arrays: list[Any], equations: int) -> None:
    """After a trace that holds these. The caches are cleared if the earlier ones have left too much."""
    global _equations
    own, _equations = set(map(id, arrays)), _equations + equations
    left = sum(each.nbytes for each in list(_arrays.values()) if id(each) not in own)
    if left + (_equations - equations) * _BYTES_PER_EQUATION > _MOST_BYTES:
        jax.clear_caches()
        gc.collect()
        _arrays.clear()
        _equations = 0
