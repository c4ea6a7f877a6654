"""Count the evaluations that `cmaes` and pycma need to reach 1e-8, from x0 = 3 (Rosenbrock: 0), sigma0 = 1.

A run that misses the target counts as infinitely long. Both are counted to the first evaluation
that reaches it. pycma keeps its defaults, less its limit on the condition number.
"""

import argparse

import cma
import numpy as np
from measuring import print_machine, print_row

import jaxes

TARGET = 1e-8


def pycma(problem: jaxes.problems.Problem, x0: float, popsize: int | None, budget: int, seed: int) -> float:
    options = {"seed": seed + 1, "verbose": -9, "maxfevals": budget, "tolconditioncov": np.inf}
    strategy = cma.CMAEvolutionStrategy(
        [x0] * problem.dim, 1.0, options | ({"popsize": popsize} if popsize else {})
    )
    while not strategy.stop():
        x = strategy.ask()
        values = problem(np.array(x))
        if values.min() <= TARGET:
            return float(strategy.countevals + np.argmax(values <= TARGET) + 1)
        strategy.tell(x, values.tolist())
    return np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--popsize", type=int)
    parser.add_argument("--seeds", type=int, default=31)
    given = parser.parse_args()
    get, dim = jaxes.problems.get, given.dim
    cases = {
        "sphere": (get("sphere", dim), 3.0),
        "rotated ellipsoid, condition 1e6": (get("ellipsoid", dim, rotate=True), 3.0),
        "rotated ellipsoid, condition 1e12": (get("ellipsoid", dim, rotate=True, condition=1e12), 3.0),
        "Rosenbrock": (get("rosenbrock", dim), 0.0),
    }
    print_machine("cma")
    print_row(["problem", "jaxes", "pycma", "ratio", f"solved of {given.seeds}"], header=True)
    for name, (problem, x0) in cases.items():
        budget, strategy = 20_000 * dim, jaxes.strategies.get("cmaes", popsize=given.popsize)
        runs = jaxes.sweep(
            problem, x0, sigma0=1.0, strategy=strategy, seeds=given.seeds, target=TARGET, max_evals=budget
        )
        ours = np.nan_to_num(runs.evals_to_target, nan=np.inf)
        theirs = np.array([pycma(problem, x0, given.popsize, budget, seed) for seed in range(given.seeds)])
        medians = np.median(ours), np.median(theirs)
        solved = f"{np.isfinite(ours).sum()} / {np.isfinite(theirs).sum()}"
        print_row([name, *(f"{median:,.0f}" for median in medians), f"{medians[0] / medians[1]:.2f}", solved])


if __name__ == "__main__":
    main()
