"""COCO's bbob-mixint and bbob-constrained, with defaults, beside pycma and multistart SLSQP.

The score is the share of 51 targets, 1e2 to 1e-8 above the optimum, that feasible points reach within the
budget. One evaluation is the objective and the constraints at one point. All get the box, and may restart.
"""

import argparse
import contextlib
import itertools
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cma
import cocoex
import numpy as np
import scipy.optimize
from bbob import TARGETS, Finished
from measuring import print_machine, print_row

import jaxes


class Counted:
    """Gives (value, constraints), and ends the run at its budget or at the last target."""

    def __init__(self, function: Callable[[np.ndarray], tuple[float, Any]], budget: int, goal: float) -> None:
        self.function, self.budget, self.goal = function, budget, goal
        self.count, self.best, self._last = 0, np.inf, dict[bytes, Any]()

    def forget(self) -> Any:
        self._last.clear()

    def __call__(self, x: Any) -> Any:
        x = np.array(x, float)
        if x.tobytes() not in self._last:  # Peers ask for the value and the constraints apart.
            if self.count >= self.budget or self.best <= self.goal:
                raise Finished
            value, constraints = self.function(x)
            self._last[x.tobytes()] = value, constraints
            self.count, self.best = (
                self.count + 1,
                min(self.best, value if np.all(constraints <= 0) else np.inf),
            )
        return self._last[x.tobytes()]


def constrained_by(name: str, counted: Counted, x0: Any, lower: Any, upper: Any, seed: int) -> None:
    generator, count = np.random.default_rng(seed), len(counted.function(np.array(x0, float))[1])
    starts = itertools.chain([x0], (generator.uniform(lower, upper) for _ in range(1000)))
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        if name.startswith("jaxes"):
            strategy = None if name == "jaxes" else name.removeprefix("jaxes:")
            arguments: dict[str, Any] = {
                "lower": lower,
                "upper": upper,
                "max_evals": 10 * counted.budget,
                "seed": seed,
            }
            jaxes.minimize(
                lambda x: counted.forget() or counted(x),
                x0,
                constraints=count,
                strategy=strategy,
                **arguments,
            )
        for start in starts if name == "slsqp" else ():
            constraints = {"type": "ineq", "fun": lambda x: -counted(x)[1]}
            bounds, options = np.transpose([lower, upper]), {"ftol": 1e-14, "maxiter": 200}
            scipy.optimize.minimize(
                lambda x: counted(x)[0],
                start,
                method="SLSQP",
                bounds=bounds,
                constraints=constraints,
                options=options,
            )
        for restart, start in enumerate(starts if name == "pycma" else ()):
            settings: dict[str, Any] = {
                "bounds": [lower, upper],
                "CMA_stds": upper - lower,
                "seed": seed + restart + 1,
                "verbose": -9,
            }
            cma.fmin_con2(lambda x: counted(x)[0], start, 0.25, lambda x: counted(x)[1], options=settings)


def mixed_by(
    name: str, objective: Any, lower: Any, upper: Any, integers: int, seed: int, budget: int
) -> None:
    """The integers come first."""
    generator = np.random.default_rng(seed)
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        if name == "jaxes":
            space = [
                jaxes.Integer(lower[:integers], upper[:integers]),
                jaxes.Real(lower[integers:], upper[integers:]),
            ]
            jaxes.minimize(lambda x: objective(np.concatenate(x)), space, max_evals=budget, seed=seed)
            return
        room = np.where(np.arange(len(lower)) < integers, 0.4999, 0)
        options = {
            "bounds": [lower - room, upper + room],
            "CMA_stds": upper - lower + 2 * room,
            "seed": seed + 1,
        }
        options |= {"integer_variables": list(range(integers)), "verbose": -9}
        whole = lambda x: objective(np.where(room > 0, np.round(x), x))  # noqa: E731
        cma.fmin2(whole, lambda: generator.uniform(lower, upper), 0.25, options, restarts=20)


def optima(suite: str, instances: str, chosen: str) -> dict[str, float]:
    """COCO tells a problem's optimal value only in its logs."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for number, problem in enumerate(cocoex.Suite(suite, instances, chosen)):
            observer = cocoex.Observer("bbob", f"result_folder: {number}")
            problem.observe_with(observer)(problem.initial_solution)
            name = problem.id
            problem.free()
            header = next(Path(observer.result_folder).rglob("*.dat")).read_text()
            found[name] = float(re.findall(r"Fopt \((.*?)\)", header)[0])
    return found


def score(name: str, problem: Any, optimum: float, budget: int) -> float:
    seed, lower, upper = (
        1000 * problem.id_instance + problem.id_function,
        problem.lower_bounds,
        problem.upper_bounds,
    )
    if problem.number_of_constraints:
        counted = Counted(lambda x: (problem(x), problem.constraint(x)), budget, optimum + TARGETS[-1])
        constrained_by(name, counted, problem.initial_solution, lower, upper, seed)
    else:
        counted = Counted(lambda x: (problem(x), np.zeros(0)), budget, optimum + TARGETS[-1])

        def value(x: np.ndarray) -> float:
            counted.forget()  # A repeat costs an evaluation.
            return float(counted(x)[0])

        mixed_by(name, value, lower, upper, problem.number_of_integer_variables, seed, budget)
    return float(np.mean(counted.best - optimum <= TARGETS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["mixint", "constrained"])
    parser.add_argument(
        "contenders", nargs="+", help="jaxes, pycma; with constraints also slsqp, jaxes:STRATEGY"
    )
    parser.add_argument("--budget", type=int, default=1000, help="evaluations per dimension")
    parser.add_argument("--dims", type=int, nargs="+", default=[5])
    parser.add_argument("--instances", default="6-10")
    given = parser.parse_args()
    cocoex.log_level("error")
    print_machine("coco-experiment", "cma", "scipy")
    print_row(["", "dim", "score", "by sixths of the functions"], header=True)
    for dim in given.dims:
        which = f"bbob-{given.suite}", f"instances: {given.instances}", f"dimensions: {dim}"
        known = optima(*which)
        for name in given.contenders:
            scores = np.array(
                [score(name, each, known[each.id], given.budget * dim) for each in cocoex.Suite(*which)]
            )
            parts = " ".join(f"{part.mean():.2f}" for part in np.array_split(scores, 6))
            print_row([name, dim, f"{scores.mean():.3f}", parts])


if __name__ == "__main__":
    main()
