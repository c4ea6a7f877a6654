"""What a user's function computes, as a value that compiled code can be kept under."""

import dataclasses
import gc
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, check_jaxpr

from jaxes.numerics.traces import callbacks, conversions, trace_caches
from jaxes.support import checks

_JAXPRS = (Jaxpr, ClosedJaxpr)
# These say how to differentiate, which no kept code does, or to batch, for which `_batched` stands.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy", "rule"}
_FEW_INDICES = 2**12


def nested(jaxpr: Any) -> Iterator[Any]:
    """This jaxpr and all within it, closed or not."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple | list) else (value,):
                if isinstance(inner, _JAXPRS):
                    yield from nested(inner)


def _described(value: Any) -> Any:
    """Hashable, and equal only for what computes the same."""
    if isinstance(value, _JAXPRS):
        numbers: dict[Any, int] = {}

        def named(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return "literal", _described(atom.val), atom.aval
            return numbers.setdefault(atom, len(numbers)), atom.aval

        steps = [tuple(map(named, (*value.constvars, *value.invars)))]
        for each in value.eqns:
            params = [(name, _described(item)) for name, item in each.params.items() if name not in _RULES]
            steps.append((each.primitive, *params, *map(named, (*each.invars, *each.outvars))))
        return _described(getattr(value, "consts", ())), *steps, *map(named, value.outvars)
    if isinstance(value, tuple | list):
        return tuple(map(_described, value))
    if isinstance(value, float | complex | np.generic):  # NaN equals itself here, and -0 is not 0.
        return np.asarray(value).tobytes()
    if hasattr(value, "__array__") and not isinstance(value, type | jax.core.Tracer):
        return trace_caches.contents(value)
    return object() if type(value).__hash__ is None else value


class _Token:
    """All recordings of one computation hold the same."""


_tokens: weakref.WeakValueDictionary[Any, _Token] = weakref.WeakValueDictionary()


@dataclasses.dataclass(frozen=True)
class Recording:
    """It replays a trace. Its first arguments are the arrays that the function took from elsewhere."""

    token: _Token
    jaxpr: Any = dataclasses.field(compare=False)
    fixed: dict[int, Any] = dataclasses.field(compare=False)  # Indices, which XLA makes much of knowing.

    def __call__(self, arrays: list[Any], *arguments: Any) -> list[Any]:
        rest = iter(arrays)
        constants = [
            self.fixed[i] if i in self.fixed else next(rest) for i in range(len(arrays) + len(self.fixed))
        ]
        return list(jax.core.eval_jaxpr(self.jaxpr, constants, *arguments))


def _holds_no_data(closed: Any) -> bool:
    """As a function of JAX's own might, with an array bound to it."""
    inner = [each for each in nested(closed) if each is not closed]
    loops = any(each.primitive.name in ("scan", "while", "cond") for each in closed.eqns)
    return not loops and not any(getattr(each, "consts", ()) for each in inner)


def _traced(function: Callable[..., Any], arguments: Any) -> Any:
    return trace_caches.traced_afresh(function, arguments, _holds_no_data)


def _opened(closed: Any) -> Any:
    """Without the values of its constants. From JAX 0.12 on, the two kinds of jaxpr are one class."""
    return closed.with_consts([]) if isinstance(closed, Jaxpr) else closed.jaxpr  # type: ignore[attr-defined]


def _batched(closed: Any) -> Any:
    """As the runs of a block evaluate the rows of a batch."""
    twice = jax.vmap(jax.vmap(lambda *given: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *given)))
    return _traced(
        twice, [jax.ShapeDtypeStruct((2, 3, *each.shape), each.dtype) for each in closed.in_avals]
    )[0]


def record(
    function: Callable[..., Any], *arguments: Any, reached: Sequence[Any] = ()
) -> tuple[Recording, list[Any], Any]:
    """Run the Python code of `function`. Returns what it did, the arrays that it read, and what it gave.

    `reached` are objects that it may read. The recording holds copies, so JAX remembers nothing for its sake.
    """
    try:
        closed, shapes = _traced(function, arguments)
        if not conversions.are_outdated(_constants(closed), reached):
            return *_recorded(closed), shapes
    except TypeError as error:  # An array that is remembered in the other precision may show so.
        if not all(re.search(f"(f|float|i|int){bits}", str(error)) for bits in (32, 64)):
            raise
    closed = None  # Like the error, it holds the outdated arrays.
    jax.clear_caches()
    gc.collect()
    closed, shapes = _traced(function, arguments)
    if conversions.are_outdated(_constants(closed), reached):
        checks.warn(
            "JAX holds an outdated copy of a NumPy array that the objective may read; pass it in args."
        )
    return *_recorded(closed), shapes


def _constants(closed: Any) -> Iterator[Any]:
    for inner in nested(closed):
        yield from getattr(inner, "consts", ())
        yield from (atom.val for each in inner.eqns for atom in each.invars if isinstance(atom, Literal))


def _recorded(closed: Any) -> tuple[Recording, list[Any]]:
    names = [equation.primitive.name for inner in nested(closed) for equation in inner.eqns]
    held: list[Any] = []
    for inner in nested(closed):
        constants = getattr(inner, "consts", [])
        copy: Any = np.array if inner is closed else trace_caches.shared
        constants[:] = [copy(each) if isinstance(each, np.ndarray) else each for each in constants]
        held += constants * (inner is not closed)
    trace_caches.limit(held, len(names))
    fixed = {
        place: each
        for place, each in enumerate(closed.consts)
        if isinstance(each, np.ndarray) and each.dtype.kind in "biu" and each.size <= _FEW_INDICES
    }
    jaxprs = [_opened(closed), *([_opened(_batched(closed))] if "custom_vmap_call" in names else [])]
    if any(name.endswith("_callback") for name in names):
        jaxprs = callbacks.relayed(jaxprs)
    key = _described((jaxprs, list(fixed.items()))), jax.threefry_partitionable.value
    if key not in _tokens:
        check_jaxpr(closed.jaxpr)
    arrays = [each for place, each in enumerate(closed.consts) if place not in fixed]
    return Recording(_tokens.setdefault(key, _Token()), jaxprs[0], fixed), arrays
