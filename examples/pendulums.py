"""Swing up a batch of pendulums by model-predictive control, in one compiled program.

At each step, a controller searches for the next second and a half of torques. It applies the first, and
starts its next search from the rest. The motor is too weak to lift a pendulum, which must gather speed first.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxes

TICK, MOST_TORQUE = 0.05, 2.0
HORIZON, STEPS = 30, 150
POPSIZE, GENERATIONS, SIGMA0 = 14, 20, 0.5


def moved(state: Array, torque: Array) -> tuple[Array, Array]:
    """The next (angle, speed), and the cost of this step. An angle of zero is upright."""
    angle, speed = state
    cost = angle**2 + 0.1 * speed**2 + 0.001 * torque**2
    speed = speed + (15 * jnp.sin(angle) + 3 * torque) * TICK
    return jnp.stack([(angle + speed * TICK + jnp.pi) % (2 * jnp.pi) - jnp.pi, speed]), cost


def cost_of(plan: Array, state: Array) -> Array:
    return jax.lax.scan(moved, state, plan)[1].sum()


def improved(key: Array, plan: Array, state: Array) -> Any:
    return jaxes.solve(
        cost_of,
        plan,
        key=key,
        args=(state,),
        sigma0=SIGMA0,
        lower=-MOST_TORQUE,
        upper=MOST_TORQUE,
        strategy=jaxes.strategies.get("cmaes", popsize=POPSIZE),
        max_evals=POPSIZE * GENERATIONS,
    ).x


def controlled(key: Array, planner: Callable[..., Array] = improved) -> tuple[Array, Array, Array]:
    """One pendulum, from somewhere in the lower half: its last state, its total cost and its torques."""

    def step(carry: tuple[Array, Array], key: Array) -> Any:
        state, plan = carry
        plan = planner(key, plan, state)
        state, cost = moved(state, plan[0])
        return (state, jnp.append(plan[1:], 0)), (cost, plan[0])

    keys = jax.random.split(key, STEPS + 1)
    angle = jax.random.uniform(keys[0], minval=jnp.pi / 2, maxval=jnp.pi)
    (state, _), (costs, torques) = jax.lax.scan(step, (jnp.stack([angle, 0]), jnp.zeros(HORIZON)), keys[1:])
    return state, costs.sum(), torques


def main(count: int = 64) -> tuple[float, float]:
    states, costs, torques = jax.jit(jax.vmap(controlled))(jax.random.split(jax.random.key(0), count))
    upright, most = float(jnp.mean(jnp.abs(states[:, 0]) < 0.1)), float(jnp.abs(torques).max())
    print(f"{upright:.0%} of {count} are upright, at a mean cost of {costs.mean():.1f}.")
    print(f"The largest torque was {most:.2f}.")
    return upright, most


if __name__ == "__main__":
    main()
