"""Evolve a neural controller that balances a pole on a cart.

The network is a pytree. Each episode has a random start and random gusts, so no two evaluations agree.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxes

STEPS, DT, FORCE, GUSTS = 300, 0.02, 10.0, 3.0
GENERATIONS, POPSIZE = 100, 64


def network(sizes: list[int], seed: int) -> list[dict[str, np.ndarray]]:
    generator = np.random.default_rng(seed)
    return [
        {"weights": generator.normal(0, inputs**-0.5, (inputs, outputs)), "bias": np.zeros(outputs)}
        for inputs, outputs in itertools.pairwise(sizes)
    ]


def force(layers: Any, state: jax.Array) -> jax.Array:
    signal = state
    for layer in layers:
        signal = jnp.tanh(signal @ layer["weights"] + layer["bias"])
    return FORCE * signal[0]


def rates(state: jax.Array, push: jax.Array) -> jax.Array:
    """Of position, angle and their speeds, for a cart of 1 kg and a pole of 0.1 kg and 1 m."""
    _, angle, speed, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    pull = (push + 0.05 * spin**2 * sin) / 1.1
    turning = (9.8 * sin - cos * pull) / (0.5 * (4 / 3 - cos**2 / 11))
    return jnp.stack([speed, spin, pull - turning * cos / 22, turning])


def episode(layers: Any, key: jax.Array) -> jax.Array:
    """The share of the steps before the pole falls or the cart leaves its track."""

    def step(state: jax.Array, gust: jax.Array) -> tuple[jax.Array, jax.Array]:
        state = state + DT * rates(state, force(layers, state) + gust)
        return state, (jnp.abs(state[0]) < 2.4) & (jnp.abs(state[1]) < 0.4)

    start_key, gust_key = jax.random.split(key)
    start = jax.random.uniform(start_key, (4,), minval=-0.2, maxval=0.2)
    standing = jax.lax.scan(step, start, GUSTS * jax.random.normal(gust_key, (STEPS,)))[1]
    return jnp.cumprod(standing).mean()


def survival(layers: Any) -> float:
    """Of 200 new episodes, the share that last to the end."""
    lengths = jax.vmap(episode, (None, 0))(layers, jax.random.split(jax.random.key(1), 200))
    return float(jnp.mean(lengths > 1 - 0.5 / STEPS))


def main() -> tuple[float, float]:
    start = network([4, 16, 1], seed=0)
    strategy = jaxes.strategies.get(
        "open-es",
        popsize=POPSIZE,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.1, GENERATIONS, alpha=0.1)),
        schedule=optax.linear_schedule(1.0, 0.3, GENERATIONS),
    )
    result = jaxes.minimize(
        jaxes.noisy(episode),
        start,
        sigma0=0.3,
        strategy=strategy,
        max_evals=GENERATIONS * POPSIZE,
        maximize=True,
        dtype="float32",
        jit=True,
    )
    # With noise, result.x is only the luckiest sample. The mean is what the search has learned.
    before, after = survival(start), survival(result.mean)
    print(f"The pole stands through {before:.0%} of the episodes before, and {after:.0%} after.")
    return before, after


if __name__ == "__main__":
    main()
