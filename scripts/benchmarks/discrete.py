"""Evaluations to 1e-8 with integers, beside pycma, and with choices, beside the cmaes library's CatCMAwM.

The ellipsoids have a condition of 1e6, and half of their variables are integers. Figures are medians.
"""

import argparse
import contextlib
import itertools
from typing import Any

import numpy as np
from bbob import Finished
from cmaes import CatCMAwM
from measuring import print_machine, print_row
from suites import Counted, mixed_by

import jaxes


def with_integers(name: str, dim: int, lightest: bool, seed: int) -> float:
    weights, center = (
        np.logspace(0, 6, dim)[:: 1 if lightest else -1],
        np.random.default_rng(seed).integers(-3, 4, dim),
    )
    counted = Counted(lambda x: (weights @ (x - center) ** 2, np.zeros(0)), 3000 * dim, 1e-8)
    side = np.full(dim, 10.0)
    mixed_by(
        name, lambda x: counted.forget() or float(counted(x)[0]), -side, side, dim // 2, seed, counted.budget
    )
    return counted.count if counted.best <= 1e-8 else np.inf


def with_choices(name: str, each: int, ellipsoid: bool, options: int, seed: int) -> float:
    """`each` real variables, integers and choices."""
    generator = np.random.default_rng(seed)
    weights = np.logspace(0, 6 * ellipsoid, 2 * each)
    center, right = generator.integers(-2, 3, 2 * each), generator.integers(options, size=each)
    counted = Counted(
        lambda x: (weights @ (x[:-each] - center) ** 2 + np.sum(x[-each:] != right), np.zeros(0)),
        10_000 * each,
        1e-8,
    )

    def objective(parts: Any) -> float:
        counted.forget()
        return float(counted(np.hstack(parts))[0])

    with contextlib.suppress(Finished):
        if name == "jaxes":
            side = np.full(each, 5)
            space = [
                jaxes.Real(-side, side),
                jaxes.Integer(-side, side),
                *[jaxes.Choice(range(options))] * each,
            ]
            jaxes.minimize(objective, space, max_evals=counted.budget, seed=seed)
        else:
            peer = CatCMAwM(
                [[-5, 5]] * each,
                [list(range(-5, 6))] * each,
                [options] * each,
                mean=generator.uniform(-4, 4, 2 * each),
                cov=np.eye(2 * each),
                sigma=2.5,
                seed=seed,
            )
            while True:
                asked = [peer.ask() for _ in range(peer.population_size)]
                peer.tell([(one, objective([one.x, one.z, one.c.argmax(axis=1)])) for one in asked])
    return counted.count if counted.best <= 1e-8 else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="*", default=[10, 20, 40])
    parser.add_argument("--each", type=int, nargs="*", default=[5], help="variables of each kind")
    parser.add_argument("--seeds", type=int, default=11)
    parser.add_argument("--first-seed", type=int, default=100)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    print_machine("cma", "cmaes")
    print_row(["problem", "jaxes", "peer", "ratio", "solved"], header=True)
    cases: list[Any] = [
        (f"{dim} variables, integers weigh {'least' if light else 'most'}", with_integers, dim, light)
        for dim, light in itertools.product(given.dims, (True, False))
    ]
    cases += [
        (
            f"{'ellipsoid' if hard else 'sphere'}, {each} each, {options} options",
            with_choices,
            each,
            hard,
            options,
        )
        for each, hard, options in itertools.product(given.each, (False, True), (5, 10))
    ]
    for title, run, *arguments in cases:
        counts = np.array([[run(name, *arguments, seed) for seed in seeds] for name in ("jaxes", "peer")])
        ours, theirs = np.median(counts, axis=1)
        solved = " / ".join(map(str, np.isfinite(counts).sum(axis=1)))
        print_row([title, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.2f}", solved])


if __name__ == "__main__":
    main()
