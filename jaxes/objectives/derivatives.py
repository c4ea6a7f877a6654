"""The derivatives of an objective, over the flat variables: the user's, or JAX's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.outcome import Outcome, Slopes
from jaxes.space.labels import is_labelled
from jaxes.space.layout import Layout
from jaxes.support.trees import is_array


def flat_derivative(xp: Any, given: Any, layout: Layout, count: int | None) -> Any:
    """A gradient like x; or for `count` residuals, a matrix, or a pytree like x with a leading axis."""
    rows = () if count is None else (count,)
    name = "gradient" if count is None else "Jacobian"
    given = given.toarray() if hasattr(given, "toarray") else given
    if is_labelled(given) and given.ndim == 1 and count is None:
        return layout.flatten("jac", given)
    if len(layout.shapes) > 1 and hasattr(given, "shape") and layout.orders:
        raise ValueError(
            f"jac gave an array, in which the order of x0's keys is in doubt; structure the {name} like x0."
        )
    try:
        whole = hasattr(given, "shape") or (len(layout.shapes) == 1 and is_array(given))
        leaves = [xp.asarray(leaf) for leaf in ([given] if whole else layout.leaves_of(given))]
    except (TypeError, ValueError):
        raise ValueError(
            f"jac must give the {name} as an array or structured like x0, not {given!r:.200}."
        ) from None
    shapes = [*layout.shapes] if len(leaves) == len(layout.shapes) else [(layout.size,)]
    for leaf, shape in zip(leaves, shapes, strict=True):
        size = int(np.prod(shape))
        fits = leaf.shape in ((*rows, *shape), (*rows, size)) or (
            1 in (size, count) and leaf.shape == (size * (count or 1),)
        )
        if not fits or leaf.dtype.kind not in "iuf":
            axes = (
                ""
                if count is None
                else f": a row for each of the {count} residuals, and a column for each variable"
            )
            raise ValueError(
                f"jac gave {leaf.dtype} of shape {leaf.shape}, but the {name} has shape "
                f"{(*rows, *shape)}{axes}."
            )
    return xp.concatenate([leaf.reshape(*rows, -1) * 1.0 for leaf in leaves], axis=-1)


def with_slopes(xp: Any, outcome: Outcome, derivative: Any) -> Outcome:
    slopes = Slopes(derivative) if outcome.residuals is None else Slopes.of(xp, outcome.residuals, derivative)
    return outcome._replace(slopes=slopes)


def by_jax(way: Any, function: Callable[[Array], Outcome], x: Array) -> Outcome:
    """With the derivative of its residuals, or else of its value, in the place of `slopes`."""

    def wanted(x: Array) -> tuple[Array, Outcome]:
        outcome = function(x)
        return jnp.reshape(
            outcome.value, ()
        ) * 1.0 if outcome.residuals is None else outcome.residuals, outcome

    derivative, outcome = way(wanted, has_aux=True)(x)
    return outcome._replace(slopes=derivative)  # type: ignore[no-any-return]


def by_differences(scale: Any, limits: Any, function: Callable[[Array], Outcome], x: Array) -> Outcome:
    outcome, (lower, upper) = function(x), limits
    steps = jnp.finfo(x.dtype).eps ** 0.45 * jnp.clip(abs(x), scale * 1e-2, scale * 1e4)
    points = jnp.clip(
        x[None] + jnp.diag(jnp.where(x + steps > upper, -steps, steps)), lower[None], upper[None]
    )
    moves = jnp.diagonal(points) - x
    changes = jax.lax.map(lambda point: function(point).residuals - outcome.residuals, points)
    return outcome._replace(slopes=(changes / jnp.where(moves == 0, 1, moves)[:, None]).T)


def by_user(layout: Layout, function: Callable[[Array], Outcome], x: Array) -> Outcome:
    count = None if (outcome := function(x)).residuals is None else len(outcome.residuals)
    return outcome._replace(slopes=flat_derivative(jnp, outcome.slopes, layout, count))
