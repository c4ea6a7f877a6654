"""What a user's function computes, as a value that compiled code can be kept under."""

import contextvars
import dataclasses
import gc
import itertools
import re
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, check_jaxpr

from jaxes.numerics import trace_caches

Returned = TypeVar("Returned")

_JAXPRS = (Jaxpr, ClosedJaxpr)
# These say how to differentiate, which no recording is, or to batch, for which `_batched` stands.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy", "rule"}
_FEW_INDICES = 2**12

_callbacks: dict[int, list[Any]] = {}  # Those of each driver's call that is under way.
_call: contextvars.ContextVar[int | None] = contextvars.ContextVar("call", default=None)


def nested(jaxpr: Any) -> Iterator[Any]:
    """This jaxpr and all within it, closed or not."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple | list) else (value,):
                if isinstance(inner, _JAXPRS):
                    yield from nested(inner)


def relaying(work: Callable[[], Returned]) -> Returned:
    """Code that runs only during `work` reaches its host callbacks by number, so new ones compile nothing."""
    own: list[Any] = []
    call = next(place for place in itertools.count() if _callbacks.setdefault(place, own) is own)
    token = _call.set(call)
    try:
        return work()
    finally:
        del _callbacks[call]
        _call.reset(token)


@dataclasses.dataclass(frozen=True)
class _Relay:
    call: int
    number: int

    def __call__(self, *arguments: Any) -> Any:
        return _callbacks[self.call][self.number](*arguments)


def _relayed(value: Any, call: int) -> Any:
    """A copy, since a jaxpr may be the user's to keep."""
    if type(value) in (tuple, list):
        return type(value)(_relayed(item, call) for item in value)
    if not isinstance(value, _JAXPRS):
        return value
    if not isinstance(value, Jaxpr):
        return value.replace(jaxpr=_relayed(value.jaxpr, call))
    equations = []
    for equation in value.eqns:
        params = {name: _relayed(item, call) for name, item in equation.params.items()}
        if equation.primitive.name.endswith("_callback"):
            _callbacks[call].append(params["callback"])
            params["callback"] = _Relay(call, len(_callbacks[call]) - 1)
        equations.append(equation.replace(params=params))
    return value.replace(eqns=equations)


def _described(value: Any) -> Any:
    """Hashable, and equal only for what computes the same."""
    if isinstance(value, _JAXPRS):
        numbers: dict[Any, int] = {}

        def named(atom: Any) -> Any:
            own = (
                _described(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))
            )
            return own, atom.aval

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


def _copied(array: Any) -> Any:
    return np.array(array) if isinstance(array, np.ndarray) else array


def record(function: Callable[..., Any], *arguments: Any) -> tuple[Recording, list[Any], Any]:
    """Run the Python code of `function`. Returns what it did, the arrays that it read, and what it gave.

    JAX remembers what it made of a NumPy array for as long as any trace holds that, and hands it out again
    whether or not 64-bit mode is still on. So old traces may have to go, and the new one holds copies.
    """
    try:
        return _recorded(function, arguments)
    except TypeError as error:
        if not all(re.search(f"(f|float|i|int){bits}", str(error)) for bits in (32, 64)):
            raise
    jax.clear_caches()  # Only now is the error gone, which held the stale arrays too.
    gc.collect()
    return _recorded(function, arguments)


def _recorded(function: Callable[..., Any], arguments: Any) -> tuple[Recording, list[Any], Any]:
    closed, shapes = _traced(function, arguments)
    names = [equation.primitive.name for inner in nested(closed) for equation in inner.eqns]
    held: list[Any] = []
    for inner in nested(closed):
        constants = getattr(inner, "consts", [])
        constants[:] = map(_copied if inner is closed else trace_caches.shared, constants)
        held += constants
    trace_caches.limit(held, len(names))
    fixed = {
        place: each
        for place, each in enumerate(closed.consts)
        if isinstance(each, np.ndarray) and each.dtype.kind in "biu" and each.size <= _FEW_INDICES
    }
    jaxprs = [_opened(closed), *([_opened(_batched(closed))] if "custom_vmap_call" in names else [])]
    if (call := _call.get()) is not None and any(name.endswith("_callback") for name in names):
        jaxprs = _relayed(jaxprs, call)
    key = _described((jaxprs, list(fixed.items()))), jax.threefry_partitionable.value
    if key not in _tokens:
        check_jaxpr(closed.jaxpr)
    arrays = [each for place, each in enumerate(closed.consts) if place not in fixed]
    return Recording(_tokens.setdefault(key, _Token()), jaxprs[0], fixed), arrays, shapes
