"""Compare a migration rule of your own with the ring, on 200 seeds in one sweep."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxes


def recolonize(populations: Any, key: jax.Array) -> Any:
    """The worst island begins again with a blend of two others. The rest keep to themselves.

    `populations.x` has the axes (island, individual, variable), and each island's best comes first.
    """
    x, fitness = populations
    worst = fitness[:, 0].argmax()
    pair = jax.random.choice(key, jnp.argsort(fitness[:, 0])[:-1], (2,), replace=False)
    # Individuals from the two alternate. They bring their step sizes along.
    donors, ranks = pair[jnp.arange(x.shape[1]) % 2], jnp.arange(x.shape[1]) // 2
    return jax.tree.map(lambda rows: rows.at[worst].set(rows[donors, ranks]), populations)


def main(seeds: int = 200) -> jaxes.Result:
    runs = jaxes.sweep(
        jaxes.problems.get("rastrigin", dim=10, shift=True),
        strategy=jaxes.strategies.get("islands", base="es", islands=8, topology="ring"),
        grid={"exchange": ["copy", recolonize]},
        seeds=seeds,
        max_evals=50_000,
        stopping=False,
    )
    print(jaxes.analysis.summarize(runs))
    print(jaxes.analysis.compare(runs))
    return runs


if __name__ == "__main__":
    main()
