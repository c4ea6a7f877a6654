"""Count the evaluations that `dd-cmaes` and `vkd-cmaes` need to reach 1e-8, beside pycma's versions.

Runs start at x0 = 3 (Rosenbrock: 0) with sigma0 = 1, and one that misses counts as infinitely long. pycma
has `CMA_diagonal_decoding=1`, or its `GaussVkDSampler`. All functions are convex but Rosenbrock's.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import cma
import numpy as np
from cma.restricted_gaussian_sampler import GaussVkDSampler
from measuring import print_machine, print_row

import jaxes

TARGET = 1e-8


def functions(dim: int) -> dict[str, Callable[[Any], Any]]:
    """Of a point or of rows, in NumPy or JAX."""
    scales = np.logspace(0, 3, dim)
    rotation = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0]

    def sphere(x: Any) -> Any:
        return (x**2).sum(axis=-1)

    def cigar(x: Any, axes: int) -> Any:
        along = x @ rotation[:, :axes]
        return sphere(along) + 1e6 * sphere(x - along @ rotation[:, :axes].T)

    return {
        "sphere": sphere,
        "ellipsoid": lambda x: sphere(x * scales),
        "rotated cigar": lambda x: cigar(x, 1),
        "scaled, three long axes": lambda x: cigar(x * scales ** (2 / 3), 3),
        "rotated ellipsoid": lambda x: sphere(x @ rotation * scales),
        "Rosenbrock": lambda x: 100 * sphere(x[..., 1:] - x[..., :-1] ** 2) + sphere(1 - x[..., :-1]),
    }


def by_pycma(name: str, function: Callable[[Any], Any], x0: np.ndarray, budget: int, seed: int) -> float:
    options = {"seed": seed + 1, "verbose": -9}
    own = {"CMA_diagonal_decoding": 1} if name == "dd-cmaes" else GaussVkDSampler.extend_cma_options({})
    with warnings.catch_warnings(action="ignore"):
        strategy = cma.CMAEvolutionStrategy(x0, 1.0, options | own)
        while strategy.countevals < budget and "tolfun" not in strategy.stop():
            x = strategy.ask()
            values = function(np.array(x))
            if values.min() <= TARGET:
                return float(strategy.countevals + np.argmax(values <= TARGET) + 1)
            strategy.tell(x, values.tolist())
    return np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strategies", nargs="+", default=["dd-cmaes", "vkd-cmaes"])
    parser.add_argument("--dims", type=int, nargs="+", default=[40, 200])
    parser.add_argument("--functions", nargs="+", default=list(functions(3)))
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    print_machine("cma")
    print_row(["strategy", "n", "function", "jaxes", "pycma", "ratio"], header=True)
    for name in given.strategies:
        for dim in given.dims:
            for title in given.functions:
                if (name, title) == ("vkd-cmaes", "rotated ellipsoid") and dim > 40:
                    continue  # It needs the full rank, which is what vkd-cmaes is there to avoid.
                function, x0 = functions(dim)[title], np.full(dim, 0.0 if title == "Rosenbrock" else 3.0)
                seeds, budget = range(100, 100 + given.seeds), 20_000 * dim
                runs = jaxes.sweep(
                    function, x0, sigma0=1.0, strategy=name, seeds=seeds, target=TARGET, max_evals=budget
                )
                ours = np.median(np.nan_to_num(runs.evals_to_target, nan=np.inf))
                theirs = np.median([by_pycma(name, function, x0, budget, seed) for seed in seeds])
                print_row([name, dim, title, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.2f}"])


if __name__ == "__main__":
    main()
