"""Benchmark strategies on COCO's 24 bbob functions, with pycma beside them.

The score is the share of 51 targets, 1e2 to 1e-8 above the optimum, that a run reaches within its budget.
Runs start at a random point of [-4, 4]ⁿ with a step size of 2; "default" names no strategy and no step size.
With --output, COCO's own logs are written too, and `python -m cocopp OUTPUT/*` draws them.
"""

import argparse
import contextlib
import itertools
import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cocoex
import numpy as np
from measuring import print_machine, print_row

TARGETS = np.logspace(2, -8, 51)
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
}
PEERS = ("pycma", "pycma-ipop", "pycma-bipop", "pycma-lq")
Objective = Callable[[np.ndarray], float]


class Finished(Exception):
    """The budget is spent, or the last target reached."""


def run_pycma(name: str, objective: Objective, start: Callable[[], Any], box: Any, seed: int) -> None:
    import cma

    options = {"seed": seed, "verbose": -9, "verb_log": 0} | ({"bounds": list(box)} if box else {})
    with warnings.catch_warnings(action="ignore"):
        if name == "pycma-lq":
            cma.fmin_lq_surr2(objective, start, 2, options, restarts=20)
        else:
            cma.fmin2(objective, start, 2, options, restarts=20 * (name != "pycma"), bipop="bipop" in name)


def run_jaxes(name: str, objective: Objective, x0: Any, box: Any, seed: int, budget: int) -> None:
    import jaxes
    from jaxes.cli.parsing import strategies

    ((name, options),) = strategies([name])
    lower, upper = box or (None, None)
    chosen: dict[str, Any] = (
        {} if name == "default" else {"sigma0": 2, "strategy": jaxes.strategies.get(name, **options)}
    )
    jaxes.minimize(objective, x0, lower=lower, upper=upper, max_evals=budget, seed=seed, **chosen)


def distance_reached(name: str, problem: Any, budget: int, bounded: bool) -> float:
    """How far above the optimum one run ends. Both libraries are stopped at the very evaluation."""
    function, dim, instance = problem.id_triple
    seed, box = 1000 * instance + function, (-5, 5) if bounded else None
    generator = np.random.default_rng(seed)

    def start() -> np.ndarray:
        return generator.uniform(-4, 4, dim)

    def objective(x: np.ndarray) -> float:
        value = problem(x)
        if problem.final_target_hit or problem.evaluations >= budget:
            raise Finished
        return float(value)

    with contextlib.suppress(Finished):
        if name in PEERS:
            run_pycma(name, objective, start, box, seed)
        else:
            run_jaxes(name, objective, start(), box, seed, budget)
    optimum = cocoex.BareProblem("bbob", function, dim, instance).best_value()
    return float(problem.best_observed_fvalue1 - optimum)


def scores(name: str, dim: int, given: argparse.Namespace, observer: Any) -> dict[int, list[float]]:
    """For each function, the share of targets reached on each instance."""
    known = {}
    if given.resume and given.resume.exists():
        known = dict(map(json.loads, given.resume.read_text().splitlines()))
    found: dict[int, list[float]] = {}
    chosen = f"dimensions: {dim} function_indices: {given.functions}"
    for problem in cocoex.Suite("bbob", f"instances: {given.instances}", chosen):
        key = f"{name} {problem.id} {given.budget} {given.bounded}"
        if key not in known:
            problem.observe_with(observer)
            known[key] = distance_reached(name, problem, given.budget * dim, given.bounded)
            if given.resume:
                with given.resume.open("a") as file:
                    print(json.dumps([key, known[key]]), file=file)
        found.setdefault(problem.id_function, []).append(float(np.mean(known[key] <= TARGETS)))
    return found


def observer_for(name: str, folder: Path | None) -> Any:
    if folder is None:
        return None
    folder.mkdir(parents=True, exist_ok=True)
    label = re.sub(r"[^\w.-]+", "_", name)
    return cocoex.Observer("bbob", f'outer_folder: "{folder}" result_folder: {label} algorithm_name: {label}')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("strategies", nargs="+", help=f"such as cmaes:popsize=20, or {', '.join(PEERS)}")
    parser.add_argument("--budget", type=int, default=2000, help="evaluations per dimension")
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 10], choices=[2, 3, 5, 10, 20, 40])
    parser.add_argument("--instances", default="71-75")
    parser.add_argument("--functions", default="1-24")
    parser.add_argument("--bounded", action="store_true", help="keep the search within [-5, 5]")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--output", type=Path, help="a folder for COCO's logs")
    where.add_argument("--resume", type=Path, help="a file of finished runs, which are not made again")
    given = parser.parse_args()
    cocoex.log_level("warning")

    print_machine("coco-experiment", *["cma"] * any(name in PEERS for name in given.strategies))
    print_row(["strategy", "dim", "score", *GROUPS], header=True)
    observers = {name: observer_for(name, given.output) for name in given.strategies}
    for dim, name in itertools.product(given.dims, given.strategies):
        found = scores(name, dim, given, observers[name])
        table = np.array(list(found.values()))
        # The functions are fixed, so only the instances of each are a sample.
        error = (
            np.sqrt(table.var(axis=1, ddof=1).sum() / table.shape[1]) / len(table) if table[0, 1:].size else 0
        )
        groups = [[found[number] for number in group if number in found] for group in GROUPS.values()]
        parts = [f"{np.mean(group):.2f}" if group else "" for group in groups]
        print_row([name, dim, f"{table.mean():.3f}" + f" ± {error:.3f}" * bool(error), *parts])


if __name__ == "__main__":
    main()
