"""What a traced function computes, in a form that another process can compare."""

import enum
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxes.numerics.traces import trace_caches

_AT_ONCE = 2**20


class Signature(NamedTuple):
    steps: str  # A checksum of all but its floating-point numbers, and
    numbers: str  # one of those.
    sums: np.ndarray  # For each array of them: a weighted sum, and by how much rounding might change that.
    calls_host: bool

    def is_near(self, other: "Signature") -> bool:
        """Another machine may have rounded the data differently."""
        return self.steps == other.steps and bool(
            np.all(abs(self.sums - other.sums)[:, 0] <= self.sums[:, 1])
        )


def _sums(array: np.ndarray) -> tuple[float, float]:
    flat, total, size = array.reshape(-1), 0.0, 0.0
    for first in range(0, len(flat), _AT_ONCE):
        part = np.nan_to_num(flat[first : first + _AT_ONCE].astype(float), posinf=0, neginf=0)
        total += float(np.sum(part * np.cos(first + np.arange(len(part)))))
        size += float(np.abs(part).sum())
    return total, 16 * float(jax.numpy.finfo(array.dtype).eps) * size


@np.errstate(all="ignore")
def signature(jaxpr: Any, arrays: Sequence[Any]) -> Signature:
    """`arrays` are those that it is applied to."""
    steps, numbers, sums, hosts = hashlib.sha256(), hashlib.sha256(), [], []

    def note(value: Any) -> None:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            places: dict[Any, int] = {}

            def named(atom: Any) -> Any:
                return (
                    atom.val
                    if isinstance(atom, Literal)
                    else (places.setdefault(atom, len(places)), str(atom.aval))
                )

            note([getattr(value, "consts", ()), *map(named, (*value.constvars, *value.invars))])
            for each in value.eqns:
                hosts.append(each.primitive.name in ("pure_callback", "io_callback", "ffi_call"))
                params = sorted((name, item) for name, item in each.params.items() if name != "name")
                note([each.primitive.name, params, *map(named, (*each.invars, *each.outvars))])
            note(list(map(named, value.outvars)))
        elif isinstance(value, tuple | list):
            steps.update(b"%d(" % len(value))
            for item in value:
                note(item)
        elif isinstance(value, float | complex | np.ndarray | np.generic | jax.Array) or (
            hasattr(value, "__array__") and not isinstance(value, type)
        ):
            array = value if isinstance(value, jax.Array) else np.asarray(value)
            floating = jax.dtypes.issubdtype(array.dtype, np.floating)
            (numbers if floating else steps).update(repr(trace_caches.contents(array)).encode())
            sums.extend([_sums(np.asarray(array))] if floating else [])
        else:
            plain = isinstance(value, int | str | enum.Enum | np.dtype)
            steps.update(f"{value if plain else type(value).__name__};".encode())

    note([jaxpr, list(arrays)])
    return Signature(steps.hexdigest()[:24], numbers.hexdigest()[:24], np.reshape(sums, (-1, 2)), any(hosts))
