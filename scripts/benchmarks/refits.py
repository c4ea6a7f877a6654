"""What rare refits save and cost, and what the network of `mass` needs: sweeps over smooth bbob functions."""

import argparse
import functools
import time
from typing import Any

import numpy as np
from measuring import print_machine, print_row

import jaxes

FUNCTIONS = [1, 2, 8, 10, 14]
SETTINGS: list[tuple[str, dict[str, Any]]] = [
    ("lq-cmaes", {}),
    ("lq-cmaes", {"refit": 1}),
    ("mass", {}),
    ("mass", {"refit": 1}),
    ("mass", {"k_means": True}),
    ("mass", {"k_means": True, "kernel_width": 256.0}),
]
BUDGETS = {"lq-cmaes": 200, "mass": 800}  # Evaluations per variable.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--instances", type=int, default=8)
    given = parser.parse_args()
    instances = range(101, 101 + given.instances)
    suite = jaxes.problems.suite("bbob", given.dim, functions=FUNCTIONS, instances=instances)
    print_machine()
    print_row(["Strategy", *(f"f{each}" for each in FUNCTIONS), "Solved", "µs per evaluation"], header=True)
    for name, options in SETTINGS:
        strategy = jaxes.strategies.get(name, **options)
        sweep = functools.partial(jaxes.sweep, suite, strategy=strategy, seeds=1, target=1e-8, progress=False)
        sweep(max_evals=2)
        start = time.perf_counter()
        runs = sweep(max_evals=BUDGETS[name] * given.dim)
        each = (time.perf_counter() - start) / runs.nfev.sum() * 1e6
        needed = np.where(runs.success, runs.evals_to_target, np.inf).reshape(len(FUNCTIONS), -1)
        medians = (f"{count:,.0f}" if count < np.inf else "Missed" for count in np.median(needed, axis=1))
        label = ", ".join(f"`{part}`" for part in (name, *map("{0[0]}={0[1]}".format, options.items())))
        print_row([label, *medians, runs.success.sum(), f"{each:.0f}"])


if __name__ == "__main__":
    main()
