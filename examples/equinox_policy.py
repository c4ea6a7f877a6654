"""Train an Equinox network to steer a puck to the origin. The module itself is x0."""

from typing import Any

import equinox
import jax
import jax.numpy as jnp

import jaxes


def cost(policy: Any, key: jax.Array) -> jax.Array:
    """The mean distance from the origin over one episode, from a random position and speed."""

    def step(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        speed = state[2:] + 0.1 * policy(state)
        position = state[:2] + 0.1 * speed
        return jnp.concatenate([position, speed]), jnp.linalg.norm(position)

    return jax.lax.scan(step, jax.random.uniform(key, (4,), minval=-1, maxval=1), length=60)[1].mean()


def typical_cost(policy: Any) -> float:
    return float(jax.vmap(lambda key: cost(policy, key))(jax.random.split(jax.random.key(1), 200)).mean())


def main() -> tuple[float, float]:
    policy = equinox.nn.MLP(4, 2, 8, depth=1, activation=jnp.tanh, key=jax.random.key(0))
    result = jaxes.minimize(
        jaxes.noisy(cost), policy, strategy="snes", max_evals=20_000, jit=True, dtype="float32"
    )
    before, after = typical_cost(policy), typical_cost(result.mean)
    print(f"The puck stays {before:.2f} from the origin before, and {after:.2f} after.")
    return before, after


if __name__ == "__main__":
    main()
