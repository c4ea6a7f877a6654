"""`vmap` that keeps the runs on the last axis of every intermediate array.

A TPU lays that axis along its 128 lanes, and a CPU along its vectors, for which a run's own axes are too
short. `jax.vmap` moves its axis to the front at each reshape, broadcast and product, so those operations have
rules of their own here. All others are left to `jax.vmap`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxes.numerics import lazy
from jaxes.numerics.backend import BARRIER, equations_of, target

_ELEMENTWISE = """abs add and atan2 ceil clamp complex convert_element_type copy cos div
eq erf erf_inv exp exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p logistic lt max min mul ne
neg not or pow real rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin
sqrt square stop_gradient sub tan tanh xor"""
# Their parameters name axes, which a further one at the end does not shift.
_ALONG_AXES = """argmax argmin concatenate reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
optimization_barrier rev split stack unstack"""
# The parameter that holds the function called.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
# A product that sums up to this many terms is written out.
_WRITE_OUT_UP_TO = 48


class _Value(NamedTuple):
    array: Any
    varies: bool  # Whether it has a last axis of runs.


def wall(array: Array) -> Array:
    """As `materialized`, for a program that is compiled as tiles. There a plain barrier holds in any JAX."""
    return lax.optimization_barrier(array) if target() == "cpu" else array


def _spread(value: _Value, shape: Sequence[int], runs: int) -> Array:
    """Broadcast to `shape` and the runs."""
    array, full = value.array, (*shape, runs)
    if value.varies and array.shape == full:
        return array
    axes = (*range(np.ndim(array) - value.varies), *[len(shape)] * value.varies)
    return lax.broadcast_in_dim(array, full, axes)


def _whole(equation: Any, values: list[_Value], runs: int) -> list[Array]:
    return [
        _spread(value, each.aval.shape, runs) for value, each in zip(values, equation.invars, strict=True)
    ]


def _bind(equation: Any, *arrays: Any, **changed: Any) -> Any:
    return equation.primitive.bind(*arrays, **equation.primitive.get_bind_params(equation.params) | changed)


def _elementwise(equation: Any, values: list[_Value], runs: int) -> Array:
    shape = equation.outvars[0].aval.shape
    # The cases of a select must have one shape.
    keeps_scalars = equation.primitive.name not in ("select_n", "clamp")
    arrays = (
        value.array if keeps_scalars and not np.ndim(value.array) else _spread(value, shape, runs)
        for value in values
    )
    return _bind(equation, *arrays)


def _terms(array: Array, summed: Sequence[int], places: list[int], shape: tuple[int, ...]) -> Iterator[Array]:
    """One for each index of the `summed` axes. The other axes go to their `places` in `shape`."""
    order, starts, limits = np.argsort(places).tolist(), [0] * array.ndim, list(array.shape)
    for index in np.ndindex(*(array.shape[axis] for axis in summed)):
        for axis, at in zip(summed, index, strict=True):
            starts[axis], limits[axis] = at, at + 1
        term = lax.transpose(lax.squeeze(lax.slice(array, starts, limits), summed), order)
        yield lax.broadcast_in_dim(term, shape, sorted(places))


def _product(equation: Any, values: list[_Value], runs: int) -> Array | None:
    """Of two arrays that both vary. A library would need the runs on the first axis."""
    (summed, shared), result = equation.params["dimension_numbers"], equation.outvars[0].aval
    count = math.prod(equation.invars[0].aval.shape[axis] for axis in summed[0])
    if result.dtype == bool or not all(value.varies for value in values) or not 0 < count <= _WRITE_OUT_UP_TO:
        return None
    narrow = (
        jnp.issubdtype(result.dtype, np.floating) and result.dtype.itemsize < 4
    )  # `dot` adds those wider.
    factors, free = [], itertools.count(len(shared[0]))
    for value, own_summed, own_shared in zip(values, summed, shared, strict=True):
        kept = [axis for axis in range(value.array.ndim - 1) if axis not in own_summed]
        places = [own_shared.index(axis) if axis in own_shared else next(free) for axis in kept]
        array = wall(value.array.astype(np.float32 if narrow else result.dtype))
        factors.append(_terms(array, own_summed, [*places, result.ndim], (*result.shape, runs)))
    return wall(functools.reduce(lax.add, map(lax.mul, *factors)).astype(result.dtype))


def _one_row(equation: Any, values: list[_Value], runs: int) -> Array | None:
    """By a choice among all rows, since a gather does not vectorise."""
    (rows, index, *_), shape = values, equation.invars[0].aval.shape
    if not (rows.varies and index.varies) or equation.params["slice_sizes"] != (1, *shape[1:]):
        return None
    if len(rows.array) > _WRITE_OUT_UP_TO or jnp.issubdtype(rows.array.dtype, jax.dtypes.extended):
        return None
    found, place = rows.array[:1], wall(index.array)
    for row in range(1, len(rows.array)):
        reached = _spread(_Value(place >= row, True), found.shape[:-1], runs)
        found = lax.select(reached, lax.index_in_dim(rows.array, row), found)
    return found


def _broadcast(equation: Any, values: list[_Value], runs: int) -> Array:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(values[0].array, (*shape, runs), (*axes, len(shape)))


def _reshape(equation: Any, values: list[_Value], runs: int) -> Array:
    order = equation.params.get("dimensions") if equation.primitive.name == "reshape" else None
    return lax.reshape(
        values[0].array, (*equation.outvars[0].aval.shape, runs), order and (*order, len(order))
    )


def _slice(equation: Any, values: list[_Value], runs: int) -> Array:
    starts, limits, strides = (
        equation.params[name] for name in ("start_indices", "limit_indices", "strides")
    )
    return lax.slice(values[0].array, (*starts, 0), (*limits, runs), strides and (*strides, 1))


def _transpose(equation: Any, values: list[_Value], runs: int) -> Array:
    order = equation.params["permutation"]
    return lax.transpose(values[0].array, (*order, len(order)))


def _along_axes(equation: Any, values: list[_Value], runs: int) -> Any:
    return _bind(equation, *_whole(equation, values, runs))


_RULES: dict[str, Callable[[Any, list[_Value], int], Any]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_ALONG_AXES.split(), _along_axes),
    **dict.fromkeys(("reshape", "squeeze"), _reshape),
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "dynamic_slice": _one_row,
    "slice": _slice,
    "transpose": _transpose,
}


def _by_vmap(equation: Any, values: list[_Value]) -> Any:
    axes = [-1 if value.varies else None for value in values]
    return jax.vmap(functools.partial(_bind, equation), axes, -1)(*(value.array for value in values))


def _applied(equation: Any, values: list[_Value], runs: int) -> list[_Value]:
    name, varies = equation.primitive.name, any(value.varies for value in values)
    if not varies:
        result = _bind(equation, *(value.array for value in values))
    elif name == "jit" and equation.params["name"] == lazy.GREATEST:
        result, varies = [lazy.greatest(values[-1].array)], False
    elif name == "jit" and equation.params["name"] == lazy.OWN:
        return values[-1:]
    elif name == "jit" and equation.params["name"] == BARRIER:
        result = [lax.optimization_barrier(values[-1].array)]
    elif name == "cond" and not values[0].varies:
        branches = [
            functools.partial(_called, each, values[1:], runs) for each in equation.params["branches"]
        ]
        result = lax.switch(values[0].array, branches)
    elif name in _CALLS:
        return _evaluated(equation.params[_CALLS[name]], values, runs)
    else:
        result = _RULES[name](equation, values, runs) if name in _RULES else None
        result = _by_vmap(equation, values) if result is None else result
    return [_Value(each, varies) for each in (result if equation.primitive.multiple_results else [result])]


def _evaluated(closed: Any, values: list[_Value], runs: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = {name: _Value(array, False) for name, array in zip(jaxpr.constvars, closed.consts, strict=True)}
    known |= zip(jaxpr.invars, values, strict=True)

    def read(names: Any) -> list[_Value]:
        return [_Value(name.val, False) if isinstance(name, Literal) else known[name] for name in names]

    for equation in jaxpr.eqns:
        known |= zip(equation.outvars, _applied(equation, read(equation.invars), runs), strict=True)
    return read(jaxpr.outvars)


def _called(closed: Any, values: list[_Value], runs: int) -> list[Array]:
    results = zip(_evaluated(closed, values, runs), closed.out_avals, strict=True)
    return [_spread(value, each.shape, runs) for value, each in results]


def is_plain(jaxpr: Any, largest: float = math.inf) -> bool:
    """Whether all its operations keep the runs on the last axis, and make no array above that size."""
    equations = equations_of(jaxpr)
    names = {equation.primitive.name for equation in equations}
    small = all(result.aval.size <= largest for equation in equations for result in equation.outvars)
    return small and names <= {*_RULES, *_CALLS, "iota"} - {"dynamic_slice"}


def moves_the_runs(equation: Any) -> bool:
    """Whether it would copy whole arrays, to have the runs on the first axis and back."""
    return equation.primitive.name.startswith(("cond", "dynamic_update", "scan", "scatter", "sort", "while"))


def mapped(function: Callable[..., Any]) -> Callable[..., Any]:
    """Every leaf of its arguments and results has a last axis of runs."""

    def for_all(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        values = [_Value(leaf, True) for leaf in leaves]
        return jax.tree.unflatten(jax.tree.structure(shapes), _called(closed, values, leaves[0].shape[-1]))

    return for_all


def to_last(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def to_first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)
