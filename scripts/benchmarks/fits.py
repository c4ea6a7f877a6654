"""Ill-scaled curve fits with default arguments, beside pycma with its steps scaled by hand, and Nelder-Mead.

A fit is right if its sum of squares is within 1e-4 of that which `least_squares` reaches from the truth.
"""

import argparse
import warnings
from collections.abc import Callable

import cma
import numpy as np
import scipy.optimize
from curves import Fit, fits
from measuring import print_machine, print_row

import jaxes

Outcome = tuple[float, int]  # The best value, and the evaluations.


def by_jaxes(fit: Fit, budget: int | None, seed: int) -> Outcome:
    result = jaxes.minimize(fit.objective, fit.x0, max_evals=budget, seed=seed)
    return result.fun, result.nfev


def by_pycma(fit: Fit, budget: int, seed: int, restarts: int) -> Outcome:
    options = {"CMA_stds": abs(fit.x0), "maxfevals": budget, "seed": seed + 1, "verbose": -9, "verb_log": 0}
    # Its tolerances are absolute, and would end a fit in small units at once.
    options |= {"tolfun": 0, "tolfunhist": 0, "tolfunrel": 1e-14, "tolx": 1e-11 * abs(fit.x0).min()}
    values = []

    def objective(x: np.ndarray) -> float:
        values.append(np.nan_to_num(fit.objective(x), nan=np.inf))
        return float(values[-1])

    with warnings.catch_warnings(action="ignore"):
        cma.fmin2(objective, fit.x0, 0.3, options, restarts=restarts)
    return min(values[:budget]), min(len(values), budget)


def by_nelder_mead(fit: Fit, budget: int) -> Outcome:
    options = {"maxfev": budget, "xatol": 0, "fatol": 0}
    result = scipy.optimize.minimize(fit.objective, fit.x0, method="Nelder-Mead", options=options)
    return result.fun, result.nfev


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=5, help="fits of each of the fourteen models")
    parser.add_argument("--budget", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--only", nargs="+", default=[""], help="contenders, by the start of their names")
    given = parser.parse_args()
    budget, problems = given.budget, fits(given.each, given.seed)
    contenders: dict[str, Callable[[Fit, int], Outcome]] = {
        "jaxes, with `max_evals`": lambda fit, seed: by_jaxes(fit, budget, seed),
        "jaxes, without": lambda fit, seed: by_jaxes(fit, None, seed),
        "pycma, with restarts": lambda fit, seed: by_pycma(fit, budget, seed, 9),
        "pycma, without": lambda fit, seed: by_pycma(fit, budget, seed, 0),
        "Nelder-Mead": lambda fit, seed: by_nelder_mead(fit, budget),
    }
    print_machine("cma", "scipy")
    print_row(
        ["", f"right, of {len(problems)}", "worse than x0", "median evaluations", "missed"], header=True
    )
    for name, contender in contenders.items():
        if name.startswith(tuple(given.only)):
            outcomes = [contender(fit, seed) for seed, fit in enumerate(problems)]
            values, counts = np.transpose(outcomes)
            right = values <= np.array([fit.least for fit in problems]) * (1 + 1e-4)
            worse = values > [fit.objective(fit.x0) for fit in problems]
            missed = dict.fromkeys(fit.name for fit, well in zip(problems, right, strict=True) if not well)
            print_row([name, right.sum(), worse.sum(), f"{np.median(counts):,.0f}", ", ".join(missed)])


if __name__ == "__main__":
    main()
