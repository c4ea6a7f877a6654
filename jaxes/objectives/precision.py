"""Where the objective's precision is not that of the search."""

import re
from typing import Any

import jax
import numpy as np

from jaxes.support import checks

_EVIDENCE = 3
CLASH = 'jaxes searches in float64; for a float32 model, pass dtype="float32".'


def is_clash(error: BaseException) -> bool:
    """Whether an error is about single against double precision, in the words of JAX or PyTorch."""
    pairs = ((r"\b(f|float)32", r"\b(f|float)64"), (r"\b[Ff]loat\b", r"\b[Dd]ouble\b"))
    try:
        return any(all(re.search(word, str(error)) for word in pair) for pair in pairs)
    except Exception:  # Its __str__ is the user's code too.
        return False


def explain_clash(error: BaseException, x0: Any, dtype: np.dtype) -> None:
    """Add the mend to an error of a float32 model that was given float64."""
    single = any(str(getattr(leaf, "dtype", "")).endswith("float32") for leaf in jax.tree.leaves(x0))
    if single and dtype == np.float64 and is_clash(error):
        error.add_note(CLASH)


def explain_integers(error: BaseException) -> None:
    """Add the mend to an error that Python's own integers would not have raised."""
    if isinstance(error, ValueError | TypeError) and re.search(
        "negative integer powers|int64", str(error.args[:1])
    ):
        error.add_note("A jaxes.Integer arrives as a NumPy integer; int(n) makes it one of Python's.")


def warn_of(dtype: Any, cause: str = "") -> None:
    checks.warn(
        f"objective computes in {dtype}, but the search is in float64, so x will have few right digits. "
        f'Compute in float64{cause}, or pass dtype="float32" to accept this.'
    )


class Float32Alarm:
    """Warns once if an objective's values all fit float32 exactly, whichever type they arrive in."""

    def __init__(self, dtype: np.dtype) -> None:
        self._seen: set[float] | None = set() if dtype == np.float64 else None

    def check(self, value: float) -> None:
        if self._seen is None or not 1e-37 < abs(value) < 1e38:
            return
        value = float(value)
        if float(np.float32(value)) != value:
            self._seen = None
        # Counts and round numbers fit too. Only those that fill the mantissa are evidence.
        elif (np.frexp(value)[0] * 2**20) % 1 and ((value * 4) % 1 or abs(value) > 2**32):
            self._seen.add(value)
            if len(self._seen) >= _EVIDENCE:
                self._seen = None
                warn_of("float32", " (for jax.numpy: jit=True, or jax_enable_x64)")
