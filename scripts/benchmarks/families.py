"""The time per evaluation of each family's sweep, beside a floor: its random draws and the objective alone.

The floor makes the same numbers of normal and whole draws in flat arrays, and evaluates the objective on
rows of the normals, with the sweep's threads and compiler options. Both are in float64, and exclude
compilation. They take turns, and the median of five counts.
"""

import argparse
import concurrent.futures
import functools
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from measuring import cores, print_machine, print_row, seconds

import jaxes
from jaxes.numerics import random
from jaxes.programs import compiling

FLOOR_EVALUATIONS = 2**21


class Case(NamedTuple):
    strategy: str
    problem: str
    dim: int
    max_evals: int
    normals: float  # Per evaluation, like
    integers: int  # the whole numbers that choose mates, partners and survivors.


CASES = {
    "CMA-ES": Case("cmaes", "rosenbrock", 10, 4000, 10, 0),
    "Classic": Case("es", "rosenbrock", 10, 8000, 11, 1),
    "Steady state": Case("median", "schwefel-1.2", 20, 2000, 20, 1),
    "Model-assisted": Case("mass", "rosenbrock", 10, 100, 10 * 10, 0),
    "Leagues": Case("leagues", "polynomial-fit", 4, 30_000, 2 + 4 / 5, 1),
    "Lattice": Case("lattice", "rastrigin", 10, 20_000, 11, 2),
    "Selection event": Case("selection-event", "sphere", 30, 16_200, 31 * (90 + 270 + 810) / 810, 1),
}


def floor(case: Case, rows: int) -> Callable[[], Any]:
    """Makes FLOOR_EVALUATIONS in steps of `rows`."""
    problem, on_cpu = jaxes.problems.get(case.problem, case.dim), compiling.platform() == "cpu"
    threads = cores() if on_cpu else 1

    def step(key: jax.Array) -> tuple[jax.Array, ...]:
        normals = random.normal(random.fold(key, 0), (round(rows * case.normals),), np.float64)
        values = problem(jnp.resize(normals, (rows, case.dim)))
        return values, normals, random.integers(random.fold(key, 1), (max(rows * case.integers, 1),), 20)

    def run(key: jax.Array) -> Any:
        # The condition reads the outcome, or XLA might make only the last.
        return jax.lax.while_loop(
            lambda carry: (
                (carry[0] < FLOOR_EVALUATIONS // rows // threads) & (sum(a[0] for a in carry[1]) < np.inf)
            ),
            lambda carry: (carry[0] + 1, step(random.fold(key, carry[0]))),
            (0, jax.tree.map(jnp.zeros_like, jax.eval_shape(step, key))),
        )

    compiled = jax.jit(run, compiler_options=compiling.options(compiling.Hazards()) if on_cpu else None)

    def one(seed: int) -> None:
        with jax.enable_x64():
            jax.block_until_ready(compiled(jax.random.key(seed)))

    def on_all_threads() -> None:
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            list(pool.map(one, range(threads)))

    one(0)
    return on_all_threads


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=256)
    given = parser.parse_args()
    print_machine()
    print_row(["family", "strategy", "problem", "ns per evaluation", "floor", "ratio"], header=True)
    for family, case in CASES.items():
        sweep = functools.partial(
            jaxes.sweep,
            jaxes.problems.get(case.problem, case.dim),
            strategy=case.strategy,
            seeds=given.seeds,
            max_evals=case.max_evals,
            progress=False,
        )
        # A CPU is fastest within its cache, and an accelerator on large arrays.
        evaluations, alone = sweep().nfev.sum(), floor(case, 2**9 if compiling.platform() == "cpu" else 2**17)
        turns = [(seconds(sweep) / evaluations, seconds(alone) / FLOOR_EVALUATIONS) for _ in range(5)]
        whole, least = (statistics.median(times) * 1e9 for times in zip(*turns, strict=True))
        names = family, f"`{case.strategy}`", f"`{case.problem}`, {case.dim}-D"
        print_row([*names, f"{whole:,.0f}", f"{least:,.0f}", f"{whole / least:.1f}×"])


if __name__ == "__main__":
    main()
