"""What `mirrored` changes: on bbob, under noise, and in the time that a sweep takes to a target."""

import argparse
import functools
from typing import Any

import jax
import numpy as np
from measuring import print_machine, print_row, timed

import jaxes

get = jaxes.strategies.get
GROUPS = {
    "1–5": range(1, 6),
    "6–9": range(6, 10),
    "10–14": range(10, 15),
    "15–19": range(15, 20),
    "20–24": range(20, 25),
}


def on_bbob(strategy: Any, dim: int, instances: int, budget: int) -> list[str]:
    """The share of targets reached, in each group and in all."""
    suite = jaxes.problems.suite("bbob", dim, instances=range(101, 101 + instances))
    runs = jaxes.sweep(suite, strategy=strategy, seeds=2, max_evals=budget * dim, target=1e-8, progress=False)
    shares = {row["function"]: row["targets_reached"] for row in jaxes.analysis.summarize(runs).rows}
    return [
        *(f"{np.mean([shares[each] for each in group]):.3f}" for group in GROUPS.values()),
        f"{shares['all']:.3f}",
    ]


def under_noise(strategy: Any, relative: bool, seeds: int) -> str:
    """The median true value at the point recommended."""
    problem = jaxes.problems.get("ellipsoid", 10, condition=100, shift=True, rotate=True)

    def objective(x: Any, key: Any) -> Any:
        return (
            problem(x) * jax.numpy.exp(0.5 * jax.random.normal(key))
            if relative
            else problem(x) + jax.random.normal(key)
        )

    runs = jaxes.sweep(
        jaxes.noisy(objective),
        np.zeros(10),
        sigma0=2,
        strategy=strategy,
        noise=True,
        seeds=seeds,
        max_evals=5000,
        progress=False,
    )
    return f"{np.median(problem(runs.x)):.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--instances", type=int, default=15)
    parser.add_argument("--seeds", type=int, default=1024)
    given = parser.parse_args()
    print_machine()
    print_row(["Strategy", "Evaluations per variable", *GROUPS, "All"], header=True)
    for name, budget, values in (("cmaes", 200, (False, True)), ("ipop-cmaes", 2000, (True, "always"))):
        for value in values:
            shares = on_bbob(get(name, mirrored=value), given.dim, given.instances, budget)
            print_row([f"`{name}`, `mirrored={value!r}`", f"{budget:,}", *shares])
    print()
    print_row(
        ["`mirrored`", "Additive noise", "Relative noise", "Rosenbrock, evaluations", "Rosenbrock, s"],
        header=True,
    )
    for mirrored in (False, True):
        strategy, problem = get("cmaes", mirrored=mirrored), jaxes.problems.get("rosenbrock", 10)
        noisy = [under_noise(strategy, relative, max(given.seeds // 4, 1)) for relative in (False, True)]
        sweep = functools.partial(
            jaxes.sweep, problem, strategy=strategy, seeds=given.seeds, target=1e-8, progress=False
        )
        seconds, runs = timed(sweep)
        print_row([mirrored, *noisy, f"{np.nanmedian(runs.evals_to_target):,.0f}", f"{seconds:.2f}"])


if __name__ == "__main__":
    main()
