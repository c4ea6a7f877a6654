"""CMA-MAE (Fontaine and Nikolaidis, 2023): the best point for each cell of a grid of behaviours.

Several runs of CMA-ES rank their candidates by how far these exceed the threshold of their cell. A threshold
rises each time that it is exceeded, which drives the runs on to other cells.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

import jaxes

DIM, SIDE, LIMIT = 100, 100, 5.12
EMITTERS, POPSIZE, SIGMA0, RATE = 15, 36, 0.5, 0.01
CMAES = jaxes.strategies.get("cmaes", popsize=POPSIZE)


def quality(x: Any) -> Any:
    """The paper's shifted sphere, from 0 at the worst corner to 100. It takes NumPy's arrays too."""
    return 100 * (1 - ((x - 0.4 * LIMIT) ** 2).mean(axis=-1) / (1.4 * LIMIT) ** 2)


def behaviour(x: Any) -> Any:
    """The mean of each half of x, within ±1. Entries beyond the limit count for ever less."""
    inside = x / LIMIT * (abs(x) <= LIMIT) + x / (x * x).clip(min=1) * (abs(x) > LIMIT)
    return inside.reshape(*x.shape[:-1], 2, -1).mean(axis=-1)


def cell_of(x: jax.Array) -> jax.Array:
    place = jnp.clip(((behaviour(x) + 1) / 2 * SIDE).astype(int), 0, SIDE - 1)
    return place[..., 0] * SIDE + place[..., 1]


def emitter(key: jax.Array, x0: jax.Array) -> Any:
    return CMAES.init(key, jaxes.Space(x0, sigma0=SIGMA0))


def iteration(carry: Any, key: jax.Array) -> tuple[Any, None]:
    states, thresholds, best, elites = carry
    asking, telling, starting = jax.random.split(key, (3, EMITTERS))
    candidates, states = jax.vmap(CMAES.ask)(asking, states)
    values, cells = quality(candidates.x), cell_of(candidates.x)
    gains = values - thresholds[cells]
    states = jax.vmap(CMAES.tell)(telling, states, candidates, -gains)

    # A threshold moves towards the mean of those that exceed it, by RATE for each.
    count = jnp.zeros(SIDE**2).at[cells].add(jnp.where(gains > 0, 1.0, 0))
    total = jnp.zeros(SIDE**2).at[cells].add(jnp.maximum(gains, 0))
    thresholds += (1 - (1 - RATE) ** count) * total / jnp.maximum(count, 1)
    best = best.at[cells].max(values)
    elites = elites.at[jnp.where(values == best[cells], cells, SIDE**2)].set(candidates.x, mode="drop")

    # An emitter whose candidates no longer differ starts again, from a random elite.
    ended = jnp.ptp(gains, axis=1) < 1e-4

    def restarted() -> Any:
        chosen = jax.random.choice(starting[0], SIDE**2, (EMITTERS,), p=(thresholds > 0) * 1.0)
        fresh = jax.vmap(emitter)(starting, elites[chosen])
        return jax.tree.map(lambda new, old: jax.vmap(jnp.where)(ended, new, old), fresh, states)

    return (jax.lax.cond(ended.any(), restarted, lambda: states), thresholds, best, elites), None


@functools.partial(jax.jit, static_argnums=1)
def illuminate(key: jax.Array, iterations: int) -> tuple[jax.Array, jax.Array]:
    """The best value of each cell, or -inf if it was never reached; and its point."""
    first, later = jax.random.split(key)
    states = jax.vmap(emitter)(jax.random.split(first, EMITTERS), jnp.zeros((EMITTERS, DIM)))
    start = states, jnp.zeros(SIDE**2), jnp.full(SIDE**2, -jnp.inf), jnp.zeros((SIDE**2, DIM))
    return jax.lax.scan(iteration, start, jax.random.split(later, iterations))[0][2:]


def main(iterations: int = 10_000, seed: int = 0) -> tuple[float, float]:
    best = illuminate(jax.random.key(seed), iterations)[0]
    score, coverage = float(jnp.where(best > -jnp.inf, best, 0).sum()), float((best > -jnp.inf).mean())
    print(f"QD score {score:,.0f}, with {coverage:.1%} of the cells filled.")
    return score, coverage


if __name__ == "__main__":
    main()
