"""A small quadratic program, by a primal-dual interior point method."""

from typing import Any

from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import matmul, solve_symmetric

_MOST_STEPS, _GAP = 50, 1e-16


def solve(curvature: Array, slope: Array, normals: Array, levels: Array, price: float) -> tuple[Array, Array]:
    """The d with the least d·curvature·d/2 + slope·d + price·Σ max(0, levels + normals·d); and multipliers.

    Violations have a price, so there is a solution even where the constraints contradict each other.
    """

    def gap(multipliers: Array, slack: Array, excess: Array) -> Array:
        return xp.mean(multipliers * slack + (price - multipliers) * excess) / 2

    def going(carry: Any) -> Array:
        return (carry[0] < _MOST_STEPS) & (gap(*carry[2:]) > _GAP)

    def newton(carry: Any) -> Any:
        count, step, multipliers, slack, excess = carry
        spare, aim = price - multipliers, 0.1 * gap(multipliers, slack, excess)
        stiffness = 1 / (slack / multipliers + excess / spare)
        residual = levels + matmul(normals, step) + aim / multipliers - aim / spare
        matrix = curvature + matmul(normals.T * stiffness[None], normals)
        pull = matmul(curvature, step) + slope + matmul(multipliers + stiffness * residual, normals)
        move, definite = solve_symmetric(xp.concatenate([matrix, -pull[:, None]], axis=1))
        rise = stiffness * (residual + matmul(normals, move))
        changes = rise, (aim - slack * rise) / multipliers - slack, (aim + excess * rise) / spare - excess
        fastest = xp.max(-xp.stack([*changes, -rise]) / xp.stack([multipliers, slack, excess, spare]))
        share = 1 / xp.maximum(fastest / 0.99, 1)
        sound = definite & xp.isfinite(fastest) & xp.isfinite(move).all()
        moved = (
            xp.where(sound, old + share * change, old)
            for old, change in zip(carry[1:], (move, *changes), strict=True)
        )
        return xp.where(sound, count + 1, _MOST_STEPS), *moved

    slack = xp.maximum(-levels, 0) + 1
    first = xp.int32(0), xp.zeros_like(slope), 1 / slack, slack, xp.maximum(levels, 0) + 1 / price
    return lazy.as_long_as(going, newton, first)[1:3]
