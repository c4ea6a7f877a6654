"""Host callbacks within a recording."""

import contextvars
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

Returned = TypeVar("Returned")
_callbacks: dict[int, list[Any]] = {}  # Those of each driver's call that is under way.
_call: contextvars.ContextVar[int | None] = contextvars.ContextVar("call", default=None)


def relaying(work: Callable[[], Returned], wanted: bool = True) -> Returned:
    """Code that runs only during `work` reaches its host callbacks by number, so new ones compile nothing."""
    own: list[Any] = []
    call = next(place for place in itertools.count() if _callbacks.setdefault(place, own) is own)
    token = _call.set(call if wanted else None)
    try:
        return work()
    finally:
        del _callbacks[call]
        _call.reset(token)


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64, np.complex128)


@dataclasses.dataclass(frozen=True)
class _Relay:
    """XLA calls it on threads where JAX has 32 bits, so wider numbers travel as pairs of words."""

    call: int
    number: int
    takes: tuple[Any, ...] = ()  # The dtypes, if any is wide.
    gives: tuple[Any, ...] = ()

    def __call__(self, *arguments: Any) -> Any:
        callback = _callbacks[self.call][self.number]
        if not (self.takes or self.gives):
            return callback(*arguments)
        with jax.enable_x64(), jax.default_device(jax.local_devices(backend="cpu")[0]):
            given = [
                jnp.asarray(np.array(each, order="C").view(dtype)[..., 0]) if _is_wide(dtype) else each
                for each, dtype in zip(arguments, self.takes, strict=True)
            ]
            found = jax.tree.leaves(callback(*given))
        return [
            np.array(each, dtype, order="C")[..., None].view(np.uint32) if _is_wide(dtype) else each
            for each, dtype in zip(found, self.gives, strict=True)
        ]


def _as_words(array: Any) -> Any:
    if not _is_wide(array.dtype):
        return array
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    return jnp.concatenate([jax.lax.bitcast_convert_type(part, np.uint32) for part in parts], axis=-1)


def _of_words(words: Any, dtype: Any) -> Any:
    if dtype == np.complex128:
        return jax.lax.complex(_of_words(words[..., :2], np.float64), _of_words(words[..., 2:], np.float64))
    return jax.lax.bitcast_convert_type(words, dtype) if _is_wide(dtype) else words


def _through_relay(equation: Any, params: dict[str, Any], call: int) -> Any:
    _callbacks[call].append(params["callback"])
    relay = _Relay(call, len(_callbacks[call]) - 1)
    takes, gives = ([atom.aval for atom in atoms] for atoms in (equation.invars, equation.outvars))
    if not any(_is_wide(each.dtype) for each in (*takes, *gives)):
        return equation.replace(params=params | {"callback": relay})
    relay = dataclasses.replace(
        relay, takes=tuple(each.dtype for each in takes), gives=tuple(each.dtype for each in gives)
    )
    params = params | {"callback": relay}
    if "result_avals" in params:
        shapes = [jax.eval_shape(_as_words, each) for each in gives]
        params["result_avals"] = tuple(jax.core.ShapedArray(each.shape, each.dtype) for each in shapes)

    def in_words(*arguments: Any) -> list[Any]:
        found = equation.primitive.bind(*map(_as_words, arguments), **params)
        return [_of_words(words, each.dtype) for words, each in zip(found, gives, strict=True)]

    (wrapped,) = jax.make_jaxpr(jax.jit(in_words))(*takes).eqns
    return wrapped.replace(invars=equation.invars, outvars=equation.outvars)


def _relayed(value: Any, call: int) -> Any:
    """A copy, since a jaxpr may be the user's to keep."""
    if type(value) in (tuple, list):
        return type(value)(_relayed(item, call) for item in value)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    if not isinstance(value, Jaxpr):
        return value.replace(jaxpr=_relayed(value.jaxpr, call))
    equations = []
    for equation in value.eqns:
        params = {name: _relayed(item, call) for name, item in equation.params.items()}
        calls_back = equation.primitive.name.endswith("_callback")
        equations.append(
            _through_relay(equation, params, call) if calls_back else equation.replace(params=params)
        )
    return value.replace(eqns=equations)


def relayed(jaxprs: Sequence[Any]) -> Any:
    """As they are, unless a driver's call is `relaying`."""
    return jaxprs if (call := _call.get()) is None else _relayed(jaxprs, call)
