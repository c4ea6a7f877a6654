"""Time `jaxes.sweep` beside evosax's CMA_ES under jit(vmap(scan)), each in a process of its own.

Both run Rosenbrock from x0 = 0 with sigma0 = 1 in float64, with the same population size and
number of generations, and may use all cores.
"""

import argparse
import json
import math
import statistics
import time
from collections.abc import Callable
from typing import Any

from measuring import in_fresh_process, peak_megabytes, print_machine, print_row, seconds


def rosenbrock(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def with_jaxes(dim: int, popsize: int, seeds: int, generations: int) -> Callable[[int], Any]:
    import jaxes

    def run(repeat: int) -> Any:
        runs = jaxes.sweep(
            rosenbrock,
            [0.0] * dim,
            sigma0=1.0,
            strategy=jaxes.strategies.get("cmaes", popsize=popsize),
            seeds=range(repeat * seeds, (repeat + 1) * seeds),
            max_evals=popsize * generations,
            progress=False,
        )
        if runs.nfev.min() != popsize * generations:
            raise RuntimeError(
                "some runs converged early, so the work is not the same; use fewer generations"
            )
        return runs.fun

    return run


def with_evosax(dim: int, popsize: int, seeds: int, generations: int) -> Callable[[int], Any]:
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import CMA_ES

    jax.config.update("jax_enable_x64", True)
    strategy = CMA_ES(population_size=popsize, solution=jnp.zeros(dim))
    options = strategy.default_params.replace(std_init=1.0)

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        x, state = strategy.ask(ask_key, state, options)
        return strategy.tell(tell_key, x, jax.vmap(rosenbrock)(x), state, options)[0], None

    @jax.jit
    @jax.vmap
    def runs(key: jax.Array) -> jax.Array:
        init_key, key = jax.random.split(key)
        state = strategy.init(init_key, jnp.zeros(dim), options)
        return jax.lax.scan(generation, state, jax.random.split(key, generations))[0].best_fitness

    return lambda repeat: jax.device_get(runs(jax.random.split(jax.random.key(repeat), seeds)))


def measure(library: str, dim: int, seeds: int, generations: int, repeats: int) -> dict[str, float]:
    start = time.perf_counter()
    prepare = with_jaxes if library == "jaxes" else with_evosax
    run = prepare(dim, 4 + int(3 * math.log(dim)), seeds, generations)
    best = run(0)
    cold = time.perf_counter() - start
    if best.dtype != "float64":
        raise RuntimeError(f"{library} computed in {best.dtype}")
    warm = statistics.median(seconds(lambda i=i: run(i + 1)) for i in range(repeats))  # type: ignore[misc]
    return {"cold": cold, "warm": warm, "memory": peak_megabytes(), "best": float(statistics.median(best))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[10, 20, 40])
    parser.add_argument("--seeds", type=int, default=1024)
    parser.add_argument("--generations", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=3, help="warm calls, of which the median counts")
    parser.add_argument("--child", nargs=5, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        print(json.dumps(measure(given.child[0], *map(int, given.child[1:]))))
        return

    print_machine("evosax")
    print("Each pair is jaxes / evosax. Cold is imports, compilation and the first call.\n")
    print_row(["dim", "warm speed-up", "warm s", "cold s", "peak MB", "median best"], header=True)
    for dim in given.dims:
        ours, theirs = (
            in_fresh_process(__file__, library, dim, given.seeds, given.generations, given.repeats)
            for library in ("jaxes", "evosax")
        )
        styles = {"warm": ".2f", "cold": ".1f", "memory": ".0f", "best": ".3g"}
        pairs = [f"{ours[name]:{style}} / {theirs[name]:{style}}" for name, style in styles.items()]
        print_row([dim, f"{theirs['warm'] / ours['warm']:.1f}×", *pairs])


if __name__ == "__main__":
    main()
