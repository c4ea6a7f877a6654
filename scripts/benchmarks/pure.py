"""`solve` inside a user's program: beside the same sweep, and in a controller beside evosax.

The controller is `examples/pendulums.py`. evosax gets its population, generations, step size and dtype.
"""

import argparse
import functools
import runpy
import statistics
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from contenders import rosenbrock
from evosax.algorithms import CMA_ES
from measuring import in_turns, print_machine, print_row

import jaxes

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "pendulums.py"))
# Variables, and further arguments of both.
CASES: list[tuple[int, dict[str, Any]]] = [
    (10, {"max_evals": 2000}),
    (10, {"target": 1e-8, "lower": -5, "upper": 5}),
    (40, {"max_evals": 3000}),
    (10, {"max_evals": 4000, "strategy": "ipop-cmaes"}),
    (10, {"max_evals": 8000, "strategy": "es"}),
    (100, {"max_evals": 2000, "strategy": "sep-cmaes"}),
    (10, {"max_evals": 2000, "strategy": "median"}),
]


def beside_sweep(seeds: int, turns: int) -> None:
    print_row(
        ["n", "arguments", "`sweep`, CPU s", "`jit(vmap(solve))`, CPU s", "ratio", "evaluations"], header=True
    )
    for dim, options in CASES:
        shared = rosenbrock, np.zeros(dim)
        with jax.enable_x64():
            solve = functools.partial(jaxes.solve, *shared, sigma0=0.5, **options)
            solved = jax.jit(jax.vmap(lambda seed, solve=solve: solve(key=jax.random.key(seed))))
            sweep = functools.partial(
                jaxes.sweep, *shared, sigma0=0.5, seeds=seeds, progress=False, **options
            )
            (_, first, runs), (_, second, own) = in_turns(
                [sweep, functools.partial(solved, np.arange(seeds))], turns
            )
        named = ", ".join(f"`{name}={value}`" for name, value in options.items())
        work = f"{np.sum(np.asarray(own.nfev)) / runs.nfev.sum():.2f}×"
        print_row([dim, named, f"{first:.3f}", f"{second:.3f}", f"{second / first:.2f}×", work])


def by_evosax(key: jax.Array, plan: jax.Array, state: jax.Array) -> jax.Array:
    """It has no bounds, so its plans are clipped."""
    strategy, most = CMA_ES(population_size=EXAMPLE["POPSIZE"], solution=plan), EXAMPLE["MOST_TORQUE"]
    options = strategy.default_params.replace(std_init=EXAMPLE["SIGMA0"])

    def generation(search: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        plans, search = strategy.ask(ask_key, search, options)
        costs = jax.vmap(EXAMPLE["cost_of"], (0, None))(jnp.clip(plans, -most, most), state)
        return strategy.tell(tell_key, plans, costs, search, options)[0], None

    keys = jax.random.split(key, EXAMPLE["GENERATIONS"] + 1)
    search = jax.lax.scan(generation, strategy.init(keys[0], plan, options), keys[1:])[0]
    return jnp.clip(search.best_solution, -most, most)


def beside_evosax(count: int, seed: int, turns: int) -> None:
    keys, planners = (
        jax.random.split(jax.random.key(seed), count),
        {"`solve`": EXAMPLE["improved"], "evosax": by_evosax},
    )
    programs = [
        jax.jit(jax.vmap(functools.partial(EXAMPLE["controlled"], planner=each)))
        for each in planners.values()
    ]
    found = in_turns([functools.partial(program, keys) for program in programs], turns)
    print_row(["", "s", "relative", "CPU s", "mean cost", "upright"], header=True)
    for name, (wall, used, (states, costs, _)) in zip(planners, found, strict=True):
        cost = f"{costs.mean():.1f} ± {statistics.stdev(costs.tolist()) / count**0.5:.1f}"
        upright = f"{np.mean(np.abs(states[:, 0]) < 0.1):.0%}"
        print_row([name, f"{wall:.2f}", f"{wall / found[0][0]:.1f}×", f"{used:.2f}", cost, upright])
    gaps = np.asarray(found[0][2][1] - found[1][2][1])
    error = gaps.std() / count**0.5
    print(
        f"\nFrom the same starts, the cost of `solve` less that of evosax is {gaps.mean():.1f} ± {error:.1f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["sweep", "evosax"])
    parser.add_argument("--seeds", type=int, default=256)
    parser.add_argument("--pendulums", type=int, default=128)
    parser.add_argument("--seed", type=int, default=100, help="of the pendulums")
    parser.add_argument("--turns", type=int, default=9)
    given = parser.parse_args()
    print_machine("evosax")
    if given.only != "evosax":
        beside_sweep(given.seeds, given.turns)
        print()
    if given.only != "sweep":
        beside_evosax(given.pendulums, given.seed, -(-given.turns // 5))


if __name__ == "__main__":
    main()
