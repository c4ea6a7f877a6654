"""Tracing a user's function in one precision, without spoiling it for the other.

JAX remembers what it made of a NumPy array for as long as any trace holds that, and hands it out again
whether or not 64-bit mode is still on. A function that closes over float64 data then fails to compile:
in a driver if the user has called it under `jit`, and in the user's own code after a driver has run.
"""

import gc
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

_JAXPRS = (Jaxpr, ClosedJaxpr)


def nested(jaxpr: Any) -> Iterator[Any]:
    """This jaxpr and all within it, closed or not."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple | list) else (value,):
                if isinstance(inner, _JAXPRS):
                    yield from nested(inner)


def _traced(function: Callable[..., Any], arguments: Any) -> ClosedJaxpr:
    closed = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    jax.extend.core.check_jaxpr(closed.jaxpr)
    return closed


def record(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Run the Python code of `function`; the result replays what it did."""
    try:
        closed = _traced(function, arguments)
    except TypeError as error:
        if not all(re.search(f"(f|float|i|int){bits}", str(error)) for bits in (32, 64)):
            raise
        closed = None
    if closed is None:  # Only now is the error gone, which held the stale arrays too.
        jax.clear_caches()
        gc.collect()
        closed = _traced(function, arguments)
    if any(isinstance(constant, jax.core.Tracer) for constant in closed.consts):
        raise TypeError("objective holds a traced value of an enclosing JAX transformation.")
    for jaxpr in nested(closed):
        for place, constant in enumerate(constants := getattr(jaxpr, "consts", [])):
            if isinstance(constant, np.ndarray):
                constants[place] = np.array(constant)
    return jax.extend.core.jaxpr_as_fun(closed)
