"""Work that is seldom due, and is skipped under `vmap` too.

A `cond` on a batched flag runs both branches. One on "is it due in any run of the batch?" does not.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxes.numerics.arrays import xp

Tree = TypeVar("Tree")


def greatest_in_any_run(value: Array) -> Array:
    """The greatest value in any run of any enclosing `vmap`. Of flags: whether any is set."""
    return _greatest(value)


# By this name it is found in a jaxpr.
greatest, GREATEST = jax.jit(greatest_in_any_run), greatest_in_any_run.__name__


@jax.custom_batching.custom_vmap
def _greatest(value: Array) -> Array:
    return jnp.max(value)


@_greatest.def_vmap
def _over_the_batch(size: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return _greatest(values), False


def own_flag(due: Array) -> Array:
    """Where `due` is known to be set in some run: whether it is in this one. Without `vmap`, a constant."""
    return _own(due)


own, OWN = jax.jit(own_flag), own_flag.__name__


@jax.custom_batching.custom_vmap
def _own(due: Array) -> Array:
    return jnp.ones_like(due)


@_own.def_vmap
def _of_each(size: int, batched: Any, due: Array) -> tuple[Array, bool]:
    return due, True


def either(condition: Array, first: Tree, second: Tree) -> Tree:
    if xp.is_numpy:
        return first if condition else second
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)


def when(due: Array, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if it is due, else `value`."""
    if xp.is_numpy:
        return change(value) if due else value
    return lax.cond(greatest(due), lambda: either(own(due), change(value), value), lambda: value)


def branch(condition: Array, first: Callable[[], Tree], second: Callable[[], Tree]) -> Tree:
    """For cheap work. Compiled, both are computed."""
    return (first if condition else second)() if xp.is_numpy else either(condition, first(), second())


def cond(condition: Array, first: Callable[[], Tree], second: Callable[[], Tree]) -> Tree:
    """For costly work. Only under `vmap` are both computed."""
    return branch(condition, first, second) if xp.is_numpy else lax.cond(condition, first, second)


def as_long_as(condition: Callable[[Tree], Array], change: Callable[[Tree], Tree], value: Tree) -> Tree:
    if not xp.is_numpy:
        return lax.while_loop(condition, change, value)
    while condition(value):
        value = change(value)
    return value


def repeated(count: int, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    if not xp.is_numpy:
        return lax.fori_loop(0, count, lambda _, value: change(value), value)
    for _ in range(count):
        value = change(value)
    return value


def mapped(function: Callable[..., Tree], *arrays: Array) -> list[Tree]:
    """`function` of each row of the arrays. It is traced once."""
    if xp.is_numpy:
        return list(map(function, *arrays))
    results = jax.vmap(function)(*arrays)
    return [jax.tree.map(operator.itemgetter(row), results) for row in range(len(arrays[0]))]


def total(term: Callable[[Array], Tree], count: Array) -> Tree:
    """The sum of `term(i)` for i below `count`. A batch shares the index, so it gathers nothing."""
    if xp.is_numpy:
        return jax.tree.map(lambda *terms: sum(terms), *map(term, xp.arange(count)))
    term = jax.jit(term)  # Traced once, for its shapes and for the loop.

    def add(index: Array, so_far: Tree) -> Tree:
        return jax.tree.map(lambda old, new: old + jnp.where(index < count, new, 0), so_far, term(index))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, count))
    return lax.fori_loop(jnp.zeros_like(count, shape=()), greatest(count), add, zeros)
