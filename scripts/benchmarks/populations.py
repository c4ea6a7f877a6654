"""Sweeps of `leagues` and `halpern` beside NumPy, and a large torus.

NumPy runs the same algorithms in float64, vectorised over populations or sites, seed after seed on
one core. Compilation is excluded, and each time is the median of three.
"""

import argparse
import json
import math
from typing import Any

import numpy as np
from measuring import in_fresh_process, peak_megabytes, print_machine, print_row, timed

import jaxes

GENERATIONS = 200


def leagues_with_numpy(seed: int, generations: int) -> float:
    """100 (1, 10) populations in five leagues, on the cubic fit."""
    generator, problem = np.random.default_rng(seed), jaxes.problems.get("polynomial-fit")
    powers = np.vander(np.linspace(15, 50, 20), 4, increasing=True).T
    goal, (low, high) = problem.x_opt @ powers, problem.start_range
    own, factors, best = np.arange(100), np.resize([1.5, 1 / 1.5], 10), math.inf
    x, sigma, unit = generator.uniform(low, high, (100, 4)), np.ones(100), (high - low) / 4
    for _ in range(generations):
        partners = np.clip(own[:80] - 10, 0, 79)[:, None] + generator.integers(20, size=(80, 10))
        partners += partners >= own[:80, None]
        along = (x[partners] - x[:80, None]) * generator.standard_normal((80, 10, 1))
        directions = np.concatenate([along, unit * generator.standard_normal((20, 10, 4))])
        sigmas = sigma[:, None] * factors
        offspring = x[:, None] + sigmas[..., None] * directions
        errors = offspring.reshape(1000, 4) @ powers - goal
        values = np.einsum("ij,ij->i", errors, errors).reshape(100, 10)
        won = values.argmin(axis=1)
        fitness = values[own, won]
        best = min(best, fitness.min())

        order = fitness.reshape(5, 20).argsort(axis=1) + own[::20, None]
        swap = np.flatnonzero(fitness[order[1:, 0]] < fitness[order[:-1, -1]])
        order[swap, -1], order[swap + 1, 0] = order[swap + 1, 0], order[swap, -1]
        order = np.delete(order, 20 * np.flatnonzero(generator.random(5) < 0.1) + 19)
        x = np.concatenate(
            [offspring[order, won[order]], generator.uniform(low, high, (100 - len(order), 4))]
        )
        sigma = np.concatenate([sigmas[order, won[order]], np.ones(100 - len(order))])
    return best


def halpern_with_numpy(seed: int, generations: int) -> float:
    """100 sites with two offspring and ten step sizes each, on 10-D Rastrigin."""
    generator, own, best = np.random.default_rng(seed), np.arange(100), math.inf
    x, sigma = generator.uniform(-5.12, 5.12, (100, 10)), np.full((100, 10), 0.01)
    near = np.triu(generator.random((100, 100)) < 5 / 99, 1)
    near |= near.T
    for _ in range(generations):
        degree = near.sum(axis=1)
        places = (np.cumsum(degree) - degree)[:, None] + generator.random((100, 2)) * degree[:, None]
        listed = np.append(np.flatnonzero(near) % 100, 0)
        mates = np.where(degree[:, None] > 0, listed[places.astype(int)], own[:, None])
        z = generator.standard_normal((100, 2, 21))
        sigmas = np.where(generator.random((100, 2, 10)) < 0.5, sigma[:, None], sigma[mates])
        sigmas *= np.exp(0.2236 * z[..., :1] + 0.3976 * z[..., 1:11])
        offspring = (x[:, None] + x[mates]) / 2 + sigmas * z[..., 11:]
        values = 100 + np.sum(offspring**2 - 10 * np.cos(2 * np.pi * offspring), axis=2)
        won = values.argmin(axis=1)
        x, sigma, fitness = offspring[own, won], sigmas[own, won], values[own, won]
        best = min(best, fitness.min())

        weights = near.astype(np.float32)
        beyond = (weights @ weights > 0) & ~near & (own[:, None] != own)
        order = fitness.argsort()
        rank = order.argsort()
        kept = near[:, order].cumsum(axis=1)[:, rank] <= (degree - (0.4 * degree).astype(int))[:, None]
        made = beyond[:, order].cumsum(axis=1)[:, rank] <= (0.4 * beyond.sum(axis=1))[:, None]
        near = (near & kept & kept.T) | (beyond & (made | made.T))
    return best


def against_numpy(seeds: int) -> None:
    halpern = jaxes.strategies.get("halpern", popsize=2, mutation="log-normal-n")
    cases: dict[str, Any] = {
        "leagues": (leagues_with_numpy, 60, 1000, "polynomial-fit", {"strategy": "leagues"}),
        "halpern": (halpern_with_numpy, GENERATIONS, 200, "rastrigin", {"strategy": halpern, "sigma0": 0.01}),
    }
    print_row(["µs per generation and run", "NumPy", "jaxes", "speed-up", "median best values"], header=True)
    for name, (with_numpy, generations, size, problem, arguments) in cases.items():
        arguments |= {"seeds": seeds, "max_evals": generations * size, "progress": False}
        theirs, bests = timed(lambda: [with_numpy(seed, generations) for seed in range(32)])  # noqa: B023
        ours, runs = timed(lambda: jaxes.sweep(jaxes.problems.get(problem), **arguments))  # noqa: B023
        theirs, ours = theirs / 32 / generations * 1e6, ours / runs.nfev.sum() * size * 1e6
        values = f"{np.median(bests):.2g} / {np.median(runs.fun):.2g}"
        print_row([name, f"{theirs:.0f}", f"{ours:.0f}", f"{theirs / ours:.1f}×", values])


def torus(sites: int) -> dict[str, float]:
    strategy, generations = jaxes.strategies.get("lattice", sites=sites), 40
    problem, budget = jaxes.problems.get("rastrigin", 10), generations * 5 * sites
    time = timed(lambda: jaxes.minimize(problem, strategy=strategy, max_evals=budget, progress=False))[0]
    return {"ns": time / generations / sites * 1e9, "megabytes": peak_megabytes()}


def tori() -> None:
    rows = {sites: in_fresh_process(__file__, sites) for sites in (10_000, 100_000)}
    print_row(["sites of a torus", "ns per site and generation", "relative", "peak MB"], header=True)
    for sites, row in rows.items():
        relative = row["ns"] / rows[10_000]["ns"]
        print_row([f"{sites:,}", f"{row['ns']:.0f}", f"{relative:.2f}", f"{row['megabytes']:.0f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=128)
    parser.add_argument("--only", choices=["numpy", "torus"])
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        print(json.dumps(torus(given.child)))
        return
    print_machine("numpy")
    if given.only != "numpy":  # First, while this process holds no accelerator.
        tori()
        print()
    if given.only != "torus":
        against_numpy(given.seeds)


if __name__ == "__main__":
    main()
