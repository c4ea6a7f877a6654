"""A small quadratic program, by a primal-dual interior point method."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxes.numerics.linalg import matmul, solve_symmetric

_MOST_STEPS, _GAP = 50, 1e-16


def solve(curvature: Array, slope: Array, normals: Array, levels: Array, price: float) -> tuple[Array, Array]:
    """The d with the least d·curvature·d/2 + slope·d + price·Σ max(0, levels + normals·d); and multipliers.

    Violations have a price, so there is a solution even where the constraints contradict each other.
    """

    def gap(multipliers: Array, slack: Array, excess: Array) -> Array:
        return jnp.mean(multipliers * slack + (price - multipliers) * excess) / 2

    def going(carry: Any) -> Array:
        return (carry[0] < _MOST_STEPS) & (gap(*carry[2:]) > _GAP)

    def newton(carry: Any) -> Any:
        count, step, multipliers, slack, excess = carry
        spare, aim = price - multipliers, 0.1 * gap(multipliers, slack, excess)
        stiffness = 1 / (slack / multipliers + excess / spare)
        residual = levels + matmul(normals, step) + aim / multipliers - aim / spare
        matrix = curvature + matmul(normals.T * stiffness[None], normals)
        pull = matmul(curvature, step) + slope + matmul(multipliers + stiffness * residual, normals)
        move, definite = solve_symmetric(jnp.concatenate([matrix, -pull[:, None]], axis=1))
        rise = stiffness * (residual + matmul(normals, move))
        changes = rise, (aim - slack * rise) / multipliers - slack, (aim + excess * rise) / spare - excess
        fastest = jnp.max(-jnp.stack([*changes, -rise]) / jnp.stack([multipliers, slack, excess, spare]))
        share = 1 / jnp.maximum(fastest / 0.99, 1)
        sound = definite & jnp.isfinite(fastest) & jnp.isfinite(move).all()
        moved = (
            jnp.where(sound, old + share * change, old)
            for old, change in zip(carry[1:], (move, *changes), strict=True)
        )
        return jnp.where(sound, count + 1, _MOST_STEPS), *moved

    slack = jnp.maximum(-levels, 0) + 1
    first = jnp.int32(0), jnp.zeros_like(slope), 1 / slack, slack, jnp.maximum(levels, 0) + 1 / price
    return lax.while_loop(going, newton, first)[1:3]
