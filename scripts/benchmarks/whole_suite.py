"""All of bbob in one sweep: from a cold start beside one function, and beside pycma with cocoex.

Both make one run of CMA-ES for each problem, with the same start range, step size, budget and target.
"""

import argparse
import json
import time

import numpy as np
from measuring import in_fresh_process, print_machine, print_row

TARGET = 1e-8


def with_jaxes(functions: range, dim: int, instances: range, budget: int) -> tuple[float, float]:
    """The evaluations, and the share of problems solved."""
    import jaxes

    suite = jaxes.problems.suite("bbob", dim, functions=functions, instances=instances)
    runs = jaxes.sweep(suite, sigma0=2, max_evals=budget, target=TARGET, progress=False)
    return float(runs.nfev.sum()), float(runs.success.mean())


def with_pycma(functions: range, dim: int, instances: range, budget: int) -> tuple[float, float]:
    import cma
    import cocoex

    counts, solved, generator = list[int](), list[bool](), np.random.default_rng(0)
    for problem in (
        cocoex.BareProblem("bbob", number, dim, index) for number in functions for index in instances
    ):
        target = problem.best_value() + TARGET
        options = {
            "maxfevals": budget,
            "ftarget": target,
            "seed": len(counts) + 1,
            "verbose": -9,
            "verb_log": 0,
        }
        search = cma.CMAEvolutionStrategy(generator.uniform(-4, 4, dim), 2, options).optimize(problem)
        counts.append(search.countevals)
        solved.append(search.best.f <= target)
    return float(np.sum(counts)), float(np.mean(solved))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--instances", type=int, default=15)
    parser.add_argument("--budget", type=int, default=10_000)
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        name, first, last = given.child
        start, run = time.perf_counter(), with_jaxes if name == "jaxes" else with_pycma
        work = range(int(first), int(last) + 1), given.dim, range(1, given.instances + 1), given.budget
        nfev, solved = run(*work)
        return print(json.dumps({"seconds": time.perf_counter() - start, "nfev": nfev, "solved": solved}))
    print_machine("cma", "coco-experiment")
    print_row(["", "From a cold start, s", "Relative", "Evaluations", "Solved"], header=True)
    sizes, first = ["--dim", given.dim, "--instances", given.instances, "--budget", given.budget], None
    rows = {
        "jaxes, 24 functions": "jaxes 1 24",
        "jaxes, Rosenbrock alone": "jaxes 8 8",
        "pycma, 24 functions": "pycma 1 24",
    }
    for title, child in rows.items():
        found = in_fresh_process(__file__, *child.split(), *sizes)
        first = first or found["seconds"]
        print_row(
            [
                title,
                f"{found['seconds']:.1f}",
                f"{found['seconds'] / first:.2f}×",
                f"{found['nfev']:,.0f}",
                f"{found['solved']:.0%}",
            ]
        )


if __name__ == "__main__":
    main()
