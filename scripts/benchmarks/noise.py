"""`noise=True` beside the cmaes library's LRA: the true value of the answer, as a median over seeds.

Both start at 3 with a step size of 2. "Covered" is the share of runs whose `fun` is within two `fun_error`.
"""

import argparse
import itertools
from typing import Any

import numpy as np
from cmaes import CMA
from measuring import print_machine, print_row

import jaxes

NOISES: dict[str, Any] = {
    "additive": lambda value, draw: value + draw.normal(),
    "multiplicative": lambda value, draw: value * (1 + 0.5 * draw.normal()),
    "heavy-tailed": lambda value, draw: value + draw.standard_t(2.5),
}


def both(condition: float, noise: Any, dim: int, budget: int, seed: int) -> tuple[float, float, bool]:
    draw, weights = np.random.default_rng(seed), np.geomspace(1, condition, dim)

    def function(x: np.ndarray) -> float:
        return float(weights @ x**2)

    def objective(x: np.ndarray) -> float:
        return float(noise(function(x), draw))

    result = jaxes.minimize(objective, np.full(dim, 3.0), sigma0=2, noise=True, max_evals=budget, seed=seed)
    peer = CMA(np.full(dim, 3.0), 2.0, lr_adapt=True, seed=seed)
    for _ in range(budget // peer.population_size):
        peer.tell([(x, objective(x)) for x in (peer.ask() for _ in range(peer.population_size))])
    return (
        function(result.x),
        function(peer.mean),
        abs(result.fun - function(result.x)) <= 2 * result.fun_error,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--budget", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--noises", nargs="+", default=list(NOISES), choices=list(NOISES))
    parser.add_argument("--condition", nargs="+", type=float, default=[1, 1e3], help="of the ellipsoids")
    given = parser.parse_args()
    print_machine("cmaes")
    print_row(["noise", "condition", "jaxes", "LRA", "covered"], header=True)
    for noise, condition in itertools.product(given.noises, given.condition):
        seeds = range(given.first_seed, given.first_seed + given.seeds)
        runs = np.array([both(condition, NOISES[noise], given.dim, given.budget, seed) for seed in seeds])
        print_row(
            [
                noise,
                f"{condition:g}",
                *(f"{value:.2g}" for value in np.median(runs[:, :2], axis=0)),
                f"{runs[:, 2].mean():.0%}",
            ]
        )


if __name__ == "__main__":
    main()
