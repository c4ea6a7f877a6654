"""Time a generation with a million parameters beside evosax, each library in a process of its own.

Both minimise the sphere from x0 = 1 with the same population size and dtype, and may use all cores.
jaxes runs under `minimize`, with its best point, history and stop criteria; evosax under jit(scan).
"""

import argparse
import json
from collections.abc import Callable
from typing import Any

import numpy as np
from measuring import in_fresh_process, peak_megabytes, print_machine, print_row, timed

PEERS = {"sep-cmaes": "Sep_CMA_ES", "open-es": "Open_ES", "pgpe": "PGPE", "snes": "SNES"}


def sphere(x: Any) -> Any:
    return (x * x).sum()


def with_jaxes(name: str, x0: np.ndarray, popsize: int, generations: int) -> Callable[[], Any]:
    import jaxes

    options: dict[str, Any] = {"max_evals": popsize * generations, "dtype": x0.dtype, "progress": False}
    strategy = jaxes.strategies.get(name, popsize=popsize)
    return lambda: jaxes.minimize(sphere, x0, sigma0=1, strategy=strategy, jit=True, **options).fun


def with_evosax(name: str, x0: np.ndarray, popsize: int, generations: int) -> Callable[[], Any]:
    import evosax.algorithms
    import jax
    import optax

    jax.config.update("jax_enable_x64", bool(x0.dtype == np.float64))
    options = {"optimizer": optax.adam(0.2)} if name in ("open-es", "pgpe") else {}
    strategy = getattr(evosax.algorithms, PEERS[name])(population_size=popsize, solution=x0, **options)
    params = strategy.default_params

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        x, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, x, jax.vmap(sphere)(x), state, params)[0], None

    @jax.jit
    def run(key: jax.Array, x0: jax.Array) -> Any:
        keys = jax.random.split(key, generations)
        state, _ = jax.lax.scan(generation, strategy.init(key, x0, params), keys)
        return state.best_fitness, state.best_solution

    return lambda: jax.device_get(run(jax.random.key(0), x0))[0]


def measure(
    library: str, name: str, dtype: str, dim: int, popsize: int, generations: int
) -> dict[str, float]:
    run = (with_jaxes if library == "jaxes" else with_evosax)(name, np.ones(dim, dtype), popsize, generations)
    time, best = timed(run)
    if best.dtype != dtype:
        raise RuntimeError(f"{library} did not compute in {dtype}")
    return {"time": time / generations, "memory": peak_megabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strategies", nargs="+", default=["sep-cmaes", "open-es"], choices=PEERS)
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    parser.add_argument("--dim", type=int, default=10**6)
    parser.add_argument("--popsize", type=int, default=44)
    parser.add_argument("--generations", type=int, default=5)
    parser.add_argument("--child", nargs=6, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        library, name, dtype, dim, popsize, generations = given.child
        print(json.dumps(measure(library, name, dtype, int(dim), int(popsize), int(generations))))
        return

    print_machine("evosax")
    print("Each pair is jaxes / evosax. Compilation is excluded.\n")
    print_row(["strategy", "dtype", "speed-up", "s per generation", "peak MB"], header=True)
    for name in given.strategies:
        for dtype in given.dtypes:
            ours, theirs = (
                in_fresh_process(__file__, library, name, dtype, given.dim, given.popsize, given.generations)
                for library in ("jaxes", "evosax")
            )
            times, peaks = (
                f"{ours['time']:.2f} / {theirs['time']:.2f}",
                f"{ours['memory']:.0f} / {theirs['memory']:.0f}",
            )
            print_row([name, dtype, f"{theirs['time'] / ours['time']:.1f}×", times, peaks])


if __name__ == "__main__":
    main()
