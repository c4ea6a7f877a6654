"""Train a Flax policy to balance a pole on a cart, on 16 seeds at once, and plot the learning curve.

Each episode has a random start and random gusts. Each seed begins with weights of its own, and is scored as
it learns on episodes that it never trains on.
"""

from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import jaxes

STEPS, DT, FORCE, GUSTS = 300, 0.02, 10.0, 3.0
GENERATIONS, POPSIZE, SIGMA0, LEARNING_RATE = 100, 64, 0.3, 0.05
POLICY = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(1), nn.tanh])
HELD_OUT = jax.random.split(jax.random.key(1000), 32)


@jax.jit
def first_weights(key: jax.Array) -> Any:
    return POLICY.init(key, jnp.zeros(4))


def rates(state: jax.Array, push: jax.Array) -> jax.Array:
    """Of position, angle and their speeds, for a cart of 1 kg and a pole of 0.1 kg and 1 m."""
    _, angle, speed, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    pull = (push + 0.05 * spin**2 * sin) / 1.1
    turning = (9.8 * sin - cos * pull) / (0.5 * (4 / 3 - cos**2 / 11))
    return jnp.stack([speed, spin, pull - turning * cos / 22, turning])


def episode(weights: Any, key: jax.Array) -> jax.Array:
    """The steps before the pole falls or the cart leaves its track."""

    def step(state: jax.Array, gust: jax.Array) -> tuple[jax.Array, jax.Array]:
        action: Any = POLICY.apply(weights, state)
        state = state + DT * rates(state, FORCE * action[0] + gust)
        return state, (jnp.abs(state[0]) < 2.4) & (jnp.abs(state[1]) < 0.4)

    start_key, gust_key = jax.random.split(key)
    start = jax.random.uniform(start_key, (4,), minval=-0.2, maxval=0.2)
    standing = jax.lax.scan(step, start, GUSTS * jax.random.normal(gust_key, (STEPS,)))[1]
    return jnp.where(standing.all(), STEPS, standing.argmin()).astype(jnp.float32)


def held_out(weights: Any) -> dict[str, jax.Array]:
    return {"held_out": jax.vmap(episode, (None, 0))(weights, HELD_OUT).mean()}


STRATEGY = jaxes.strategies.get("open-es", popsize=POPSIZE, optimizer=optax.adam(LEARNING_RATE), adaptation=0)


def train(seeds: Any = 16, generations: int = GENERATIONS, monitor: Any = held_out) -> jaxes.Result:
    return jaxes.sweep(
        jaxes.noisy(episode),
        first_weights,
        sigma0=SIGMA0,
        strategy=STRATEGY,
        seeds=seeds,
        max_evals=generations * POPSIZE,
        maximize=True,
        dtype="float32",
        stopping=False,
        monitor=monitor,
    )


def main(seeds: int = 16, picture: Path = Path("learning-curve.png")) -> jaxes.Result:
    runs = train(seeds)
    print(jaxes.analysis.summarize(runs))
    jaxes.analysis.plot_convergence(runs, picture, measure="held_out")
    print(f"The learning curve is in {picture}.")
    return runs


if __name__ == "__main__":
    main()
