"""The user's objective, traced at every call of a driver, for all of its compiled loops."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.outcome import Outcome
from jaxes.numerics import random, runs_last
from jaxes.numerics.traces import jaxprs
from jaxes.numerics.traces.signatures import Signature, signature
from jaxes.objectives import closures, meanings, precision
from jaxes.objectives.arguments import Arguments, ways_to_trace
from jaxes.objectives.derivatives import with_slopes
from jaxes.objectives.objective import Objective, UsersError
from jaxes.problems.problem import Problem, afresh
from jaxes.space.constants import is_key
from jaxes.space.labels import is_labelled
from jaxes.space.layout import Layout
from jaxes.support import checks
from jaxes.support.pytree import Pytree, static
from jaxes.support.trees import dict_orders, in_order
from jaxes.support.values import as_number, check_array, check_aux_rows, check_batch


def is_compiled(objective: Objective) -> bool:
    return isinstance(objective.function, Problem | jax.stages.Wrapped) or objective.jac == "auto"


class Traced(Pytree):
    """An objective for compiled loops. Its arrays are leaves, so that new values reuse the compiled code."""

    # Of a flat point, a key, and the leaves of the data set and of `args`.
    function: jaxprs.Recording | None = static(default=None)
    tree: Any = static(default=None)  # Of its `Outcome`, and
    shapes: tuple[Any, ...] = static(default=())  # its leaves, for one point.
    problem: Problem | None = None
    arrays: Any = ()  # What the function took from its globals and closure.
    args: Any = ()
    data_set: Any = None
    takes_key: bool = static(default=False)
    batch_size: int | None = static(default=None)  # If it is vectorized.
    condensed: bool = static(default=False)  # Whether it turns its residuals and derivative into `Slopes`.
    approximate: bool = static(default=False)  # Whether that derivative is of differences.

    def on(self, data_set: Any) -> "Traced":
        return dataclasses.replace(self, data_set=data_set)

    def blank_aux(self) -> Any:
        return self.tree.unflatten(np.zeros(*each) for each in self.shapes).aux

    def _at(self, x: Array, key: Array) -> Outcome:
        if self.function is None:
            return Outcome(self.problem(x))  # type: ignore[misc]
        leaves = self.function(self.arrays, x, key, *jax.tree.leaves((self.data_set, self.args)))
        outcome: Outcome = self.tree.unflatten(leaves)
        return (
            with_slopes(jnp, outcome, outcome.slopes)._replace(residuals=None) if self.condensed else outcome
        )

    def error_of_jacobian(self, dtype: Any) -> float:
        """Generously, as a share of each column."""
        return float(np.finfo(dtype).eps ** (0.4 if self.approximate else 0.75))

    def outcome_at(self, x: Array) -> Outcome:
        """Of one that takes no key."""
        rows = jnp.tile(x, (self.batch_size or 1, 1))
        return jax.tree.map(lambda part: part[0], self.rows(rows, random.from_words(jnp.zeros(2, np.uint32))))  # type: ignore[no-any-return]

    def signature(self, size: int, dtype: Any) -> Signature:
        """Without the values of `args` and the data, which are compared as arguments of the call."""
        if self.function is None:
            return signature(jax.make_jaxpr(self._at)(jax.ShapeDtypeStruct((size,), dtype), _any_key()), [])
        return signature(self.function.jaxpr, [*self.function.fixed.values(), *self.arrays])

    def is_plain(self, size: int, dtype: Any, largest: float) -> bool:
        """Whether it is simple arithmetic on small arrays, which suits having the runs on the last axis."""
        x = jax.ShapeDtypeStruct((*[self.batch_size] * bool(self.batch_size), size), dtype)
        return runs_last.is_plain(jax.make_jaxpr(self._at)(x, _any_key()), largest * (self.batch_size or 1))

    def rows(self, x: Array, key: Array, count: Array | None = None, first: Any = 0) -> Outcome:
        """Evaluate every row of `x`, or with `count` only the first so many. Keys count from `first`."""

        def row(index: Array) -> Outcome:
            return self._at(x[index], random.fold(key, first + index))

        def every() -> Outcome:
            return jax.vmap(self._at)(x, row_keys(key, len(x), first))

        def some() -> Outcome:
            def written(index: Array, done: Outcome) -> Outcome:
                return jax.tree.map(lambda rows, part: rows.at[index].set(part), done, row(index))

            return jax.lax.fori_loop(0, count, written, jax.tree.map(jnp.zeros_like, jax.eval_shape(every)))

        if self.batch_size:
            return self._at(x, random.fold(key, first))
        if len(x) == 1:  # Without vmap, a `cond` in the objective runs one branch.
            return jax.tree.map(lambda part: part[None], row(jnp.zeros((), int)))
        return every() if count is None else jax.lax.cond(count == len(x), every, some)


def row_keys(key: Array, count: int, first: Any = 0) -> Array:
    return jax.vmap(random.fold, (None, 0))(key, first + jnp.arange(count))


@functools.cache
def _any_key() -> Any:
    return jax.eval_shape(random.from_words, np.zeros(2, np.uint32))


def trace(
    objective: Objective,
    layout: Layout,
    dtype: np.dtype,
    instead: str,
    data_set: Any = None,
    batch_size: int = 1,
) -> Traced:
    """`instead` is the advice if that fails, and `data_set` holds the shapes of one."""
    function = objective.function
    if isinstance(function, Problem):
        if objective.takes_key:
            raise TypeError("a built-in problem takes no key; pass it without jaxes.noisy.")
        if objective.args or data_set is not None:
            raise TypeError("a built-in problem takes no args or data; wrap it in a function of your own.")
        if not (
            objective.count
            or objective.constraints
            or objective.around
            or objective.residuals
            or objective.objectives > 1
        ):
            return Traced(problem=afresh(function))

    x = jax.ShapeDtypeStruct((*[batch_size] * objective.vectorized, layout.size), dtype)
    names = (
        closures.names_used(list(closures.reachable(tuple(objective.parts()))))
        if objective.args or any(layout.labels)
        else set()
    )
    *hopeful, last = ways_to_trace(objective.args, not names.isdisjoint(("isinstance", "isscalar", "type")))
    for way in hopeful:
        with contextlib.suppress(TypeError, ValueError, IndexError, UsersError):
            traced = _recorded(objective, layout, x, data_set, way)
            jaxpr, given = _arguments_of(traced, way)
            numbers = [
                variable for variable, leaf in given.items() if isinstance(leaf, int | float | np.integer)
            ]
            if not meanings.computes_with(jaxpr, numbers):
                break
    else:
        traced, way = _explained(objective, layout, x, data_set, last, instead), last
    jaxpr, given = _arguments_of(traced, way)
    meanings.check_powers(jaxpr)
    meanings.check_series(
        layout, {variable: leaf for variable, leaf in given.items() if is_labelled(leaf)}, jaxpr, names
    )
    return traced


def _arguments_of(traced: Traced, way: Arguments) -> tuple[Any, dict[Any, Any]]:
    """Its jaxpr, and the leaves of `args` by their variables there."""
    assert traced.function is not None
    jaxpr = traced.function.jaxpr
    return jaxpr, {
        variable: way.given[place]
        for variable, place in zip(jaxpr.invars[::-1], way.places[::-1], strict=False)
    }


def _explained(
    objective: Objective, layout: Layout, x: Any, data_set: Any, way: Arguments, instead: str
) -> Traced:
    try:
        return _recorded(objective, layout, x, data_set, way)
    except (TypeError, ValueError, IndexError) as error:
        cause = (str(error.__cause__ or error).splitlines() or [""])[0].rstrip(".")
        if _needs_values(error):
            raise TypeError(f"{objective.role} cannot be traced by JAX ({cause}); {instead}") from error
        if isinstance(error, TypeError) and x.dtype == np.float64 and precision.is_clash(error):
            raise TypeError(
                f"{objective.role} mixes precisions: {precision.CLASH} JAX says: {error}"
            ) from error
        if any(layout.labels):
            error.add_note("A compiled objective gets an array for a Series; for labels, pass x0.to_dict().")
        raise


def _recorded(objective: Objective, layout: Layout, x: Any, data_set: Any, way: Arguments) -> Traced:
    """Run the Python code once; every compiled loop replays what it did."""
    orders, coarse = dict_orders(data_set), list[np.dtype]()

    def flat(x: Array, key: Array, data_set: Any, traced: list[Any]) -> Outcome:
        def at(x: Array) -> Outcome:
            return dataclasses.replace(objective, args=way.with_traced(traced)).at(
                layout.unflatten(x), key, in_order(data_set, orders), jnp, x.shape[:-1]
            )

        try:
            outcome = objective.around(at, x) if objective.around else at(x)
        except (TypeError, ValueError, IndexError, KeyboardInterrupt):  # These may be JAX's.
            raise
        except BaseException as error:
            raise UsersError(error) from None
        value = outcome.value
        if objective.vectorized:
            check_batch(value := jnp.asarray(value), len(x))
        elif isinstance(value, Array):
            check_array(value)
        else:
            value = jnp.asarray(as_number(value), x.dtype)
        if x.dtype == np.float64 and value.dtype in (np.float32, np.float16, jnp.bfloat16):
            coarse.append(value.dtype)
        numbers = Outcome(value.reshape(x.shape[:-1]), outcome.constraints)
        if objective.objectives > 1:  # A lone NaN stands for all.
            several = outcome.objectives
            numbers = numbers._replace(
                objectives=jnp.full(objective.objectives, value) if several is None else several
            )
        if objective.around:
            numbers = numbers._replace(residuals=outcome.residuals, slopes=outcome.slopes)
        aux = jax.tree.map(_as_array, outcome.aux)
        if objective.vectorized:
            check_aux_rows(jax.tree.leaves(aux), len(x))
        return jax.tree.map(lambda part: jnp.asarray(part, x.dtype), numbers)._replace(aux=aux)

    reached = list(closures.reachable((*objective.parts(), *way.fixed)))
    generators = [*closures.GLOBAL_GENERATORS, *filter(closures.is_generator, reached)]
    before = closures.digest(generators)
    function, arrays, shapes = jaxprs.record(flat, x, _any_key(), data_set, way.traced, reached=reached)
    if closures.digest(generators) != before:
        checks.warn(
            f"{objective.role} drew NumPy or Python random numbers while it was traced, and every "
            "evaluation will reuse them; for fresh noise, take a key: jaxes.noisy(lambda x, key: ...)."
        )
    if coarse:
        precision.warn_of(coarse[0])
    return Traced(
        function=function,
        tree=jax.tree.structure(shapes),
        shapes=tuple((leaf.shape[objective.vectorized :], leaf.dtype) for leaf in jax.tree.leaves(shapes)),
        arrays=arrays,
        args=way.traced,
        takes_key=objective.takes_key,
        batch_size=len(x) if objective.vectorized else None,
    )


def _as_array(leaf: Any) -> Array:
    try:
        array = jax.random.key_data(leaf) if is_key(leaf) else jnp.asarray(leaf)
    except (TypeError, ValueError):
        raise TypeError(
            f"a compiled objective's aux must hold numbers only, not {leaf!r}; leave that out, or call "
            "minimize with jit=False."
        ) from None
    return array.astype(array.dtype)  # No longer weakly typed, as a loop needs.


def _needs_values(error: BaseException) -> bool:
    """Whether an error arose because the function was given a tracer in place of an array."""
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    if "JAX arrays are immutable" in str(error) or "Tracer'" in str(error):
        return True
    return error.__cause__ is not None and _needs_values(error.__cause__)
