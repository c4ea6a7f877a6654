"""Compare designs for many workers by the simulated time that they take to reach 1e-8 in 10-D.

Evaluation times are log-normal with σ = 1 and a median of 1. Runs start at x0 = 3 (Rosenbrock: 0) with
sigma0 = 1. One that misses the target counts as infinitely long. `cmaes` gets its best population size.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from measuring import print_machine, print_row

import jaxes
from jaxes.cli.parsing import strategies

POPSIZES = [10, 16, 24, 32, 48, 64, 96, 128]
DESIGNS = [
    "median",
    "mass:k_means=True",
    "mass:model=quadratic",
    "lq-cmaes:trust=2",
    "lq-cmaes:lookahead=1000",
    "lq-cmaes:lookahead=2",
    "lq-cmaes",
    "auto",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=DESIGNS)
    parser.add_argument("--workers", type=int, default=16)
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--max-evals", type=int, default=12_000, help="for all but cmaes")
    given = parser.parse_args()
    cases = {
        "rotated ellipsoid": (jaxes.problems.get("ellipsoid", 10, rotate=True, seed=1), 3.0),
        "Rosenbrock": (jaxes.problems.get("rosenbrock", 10), 0.0),
    }

    def outcomes(strategy: jaxes.Strategy, max_evals: int) -> list[tuple[float, int, float]]:
        """For each problem, the median time, the runs that reached the target, and how busy workers were."""
        cluster = jaxes.SimulatedCluster(given.workers, "log-normal")
        options = {"seeds": given.seeds, "simulate": cluster, "max_evals": max_evals, "target": 1e-8}
        sweeps = [jaxes.sweep(*case, sigma0=1, strategy=strategy, **options) for case in cases.values()]
        return [
            (
                np.median(np.where(runs.success, runs.time, np.inf)),
                runs.success.sum(),
                runs.utilization.mean(),
            )
            for runs in sweeps
        ]

    print_machine()
    print(
        f"The median time; that over the time of cmaes; the runs solved of {given.seeds}; the share busy.\n"
    )
    print_row(["strategy", *cases], header=True)
    tried = np.array([outcomes(jaxes.strategies.get("cmaes", popsize=size), 100_000) for size in POPSIZES])
    best = tried[:, :, 0].argmin(axis=0)
    baseline = tried[best, range(len(cases))]
    rows: dict[str, Callable[[], Any]] = {
        f"cmaes, popsize {' / '.join(str(POPSIZES[index]) for index in best)}": lambda: baseline
    }
    for text, (name, options) in zip(given.designs, strategies(given.designs), strict=True):
        rows[text] = functools.partial(outcomes, jaxes.strategies.get(name, **options), given.max_evals)
    for text, found in rows.items():
        pairs = zip(found(), baseline[:, 0], strict=True)
        print_row(
            [
                text,
                *(
                    f"{time:,.0f}; {time / usual:.3f}; {solved:.0f}; {busy:.0%}"
                    for (time, solved, busy), usual in pairs
                ),
            ]
        )


if __name__ == "__main__":
    main()
