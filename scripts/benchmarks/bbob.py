"""Benchmark strategies on COCO's 24 bbob functions, with pycma, SLSQP and Nevergrad beside them.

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
PEERS = {
    **dict.fromkeys(("pycma", "pycma-ipop", "pycma-bipop", "pycma-lq"), "cma"),
    "slsqp": "scipy",
    "ngopt": "nevergrad",
}
Objective = Callable[[np.ndarray], float]


class Finished(Exception):
    """The budget is spent, or the last target reached."""


def run_pycma(name: str, objective: Objective, start: Callable[[], Any], box: Any, seed: int) -> None:
    import cma

    options = {"seed": seed, "verbose": -9, "verb_log": 0} | ({"bounds": list(box)} if box else {})
    if name == "pycma-lq":
        cma.fmin_lq_surr2(objective, start, 2, options, restarts=20)
    else:
        cma.fmin2(objective, start, 2, options, restarts=20 * (name != "pycma"), bipop="bipop" in name)


def run_slsqp(objective: Objective, start: Callable[[], Any], box: Any) -> None:
    import scipy.optimize

    while True:
        x0, options = start(), {"ftol": 1e-11, "maxiter": 1000}
        scipy.optimize.minimize(
            objective, x0, method="SLSQP", bounds=box and [box] * len(x0), options=options
        )


def run_ngopt(objective: Objective, x0: Any, box: Any, seed: int, budget: int) -> None:
    import nevergrad

    # Nevergrad 1.0.12 calls float on an array of one number, which recent NumPy refuses.
    vars(nevergrad.optimization.metamodel)["float"] = lambda value: float(np.asarray(value).item())
    space = nevergrad.p.Array(init=x0).set_mutation(sigma=2).set_bounds(*box or (-1e6, 1e6))
    space.random_state = np.random.RandomState(seed)
    optimizer = nevergrad.optimizers.NGOpt(space, budget)
    while True:
        candidate = optimizer.ask()
        optimizer.tell(candidate, objective(candidate.value))


def run_jaxes(name: str, objective: Objective, x0: Any, box: Any, seed: int, budget: int) -> None:
    import jaxes
    from jaxes.cli.parsing import strategies

    ((name, options),) = strategies([name])
    lower, upper = box or (None, None)
    chosen: dict[str, Any] = (
        {} if name == "default" else {"sigma0": 2, "strategy": jaxes.strategies.get(name, **options)}
    )
    jaxes.minimize(objective, x0, lower=lower, upper=upper, max_evals=budget, seed=seed, **chosen)


def runtimes(name: str, problem: Any, budget: int, bounded: bool) -> list[int]:
    """The evaluations to each target that a run reaches. Every library is stopped at the very evaluation."""
    function, dim, instance = problem.id_triple
    seed, box = 1000 * instance + function, (-5, 5) if bounded else None
    generator, hits = np.random.default_rng(seed), list[int]()
    optimum = cocoex.BareProblem("bbob", function, dim, instance).best_value()

    def start() -> np.ndarray:
        return generator.uniform(-4, 4, dim)

    def objective(x: np.ndarray) -> float:
        value = problem(x)
        while len(hits) < len(TARGETS) and value - optimum <= TARGETS[len(hits)]:
            hits.append(problem.evaluations)
        if len(hits) == len(TARGETS) or problem.evaluations >= budget:
            raise Finished
        return float(value)

    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        if name == "slsqp":
            run_slsqp(objective, start, box)
        elif name == "ngopt":
            run_ngopt(objective, start(), box, seed, budget)
        elif name in PEERS:
            run_pycma(name, objective, start, box, seed)
        else:
            run_jaxes(name, objective, start(), box, seed, budget)
    return hits


def all_runtimes(name: str, dim: int, given: argparse.Namespace, observer: Any) -> dict[int, list[list[int]]]:
    """For each function, those of each instance."""
    known = {}
    if given.resume and given.resume.exists():
        known = dict(map(json.loads, given.resume.read_text().splitlines()))
    found: dict[int, list[list[int]]] = {}
    chosen = f"dimensions: {dim} function_indices: {given.functions}"
    for problem in cocoex.Suite("bbob", f"instances: {given.instances}", chosen):
        key = f"{name} {problem.id} {given.budget} {given.bounded}"
        if key not in known:
            problem.observe_with(observer)
            known[key] = runtimes(name, problem, given.budget * dim, given.bounded)
            if given.resume:
                with given.resume.open("a") as file:
                    print(json.dumps([key, known[key]]), file=file)
        found.setdefault(problem.id_function, []).append(known[key])
    return found


def plot(runs: dict[tuple[int, str], list[list[int]]], budget: int, path: Path) -> None:
    from matplotlib.figure import Figure

    dims, counts = sorted({dim for dim, _ in runs}), np.geomspace(1, budget, 200)
    figure = Figure(figsize=(4.5 * len(dims), 3.6), layout="constrained")
    panels = dict(zip(dims, figure.subplots(1, len(dims), sharey=True, squeeze=False)[0], strict=True))
    for (dim, name), hits in runs.items():
        reached = np.searchsorted(np.sort(np.concatenate(hits)), counts * dim, "right")
        panels[dim].semilogx(counts, reached / len(hits) / len(TARGETS), label=name)
        panels[dim].set(title=f"{dim} variables", xlabel="Evaluations per variable", xlim=(1, budget))
        panels[dim].grid(True, alpha=0.3)
    panels[dims[0]].set(ylabel="Share of targets reached", ylim=(0, 1))
    panels[dims[0]].legend()
    figure.savefig(path, dpi=100)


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
    parser.add_argument("--plot", type=Path, help="a picture of the targets reached over the evaluations")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--output", type=Path, help="a folder for COCO's logs")
    where.add_argument("--resume", type=Path, help="a file of finished runs, which are not made again")
    given = parser.parse_args()
    cocoex.log_level("warning")

    print_machine("coco-experiment", *sorted({PEERS[name] for name in given.strategies if name in PEERS}))
    print_row(["strategy", "dim", "score", *GROUPS], header=True)
    observers = {name: observer_for(name, given.output) for name in given.strategies}
    runs = {}
    for dim, name in itertools.product(given.dims, given.strategies):
        hits = all_runtimes(name, dim, given, observers[name])
        runs[dim, name] = [run for instances in hits.values() for run in instances]
        found = {number: [len(run) / len(TARGETS) for run in instances] for number, instances in hits.items()}
        table = np.array(list(found.values()))
        # The functions are fixed, so only the instances of each are a sample.
        error = (
            np.sqrt(table.var(axis=1, ddof=1).sum() / table.shape[1]) / len(table) if table[0, 1:].size else 0
        )
        groups = [[found[number] for number in group if number in found] for group in GROUPS.values()]
        parts = [f"{np.mean(group):.2f}" if group else "" for group in groups]
        print_row([name, dim, f"{table.mean():.3f}" + f" ± {error:.3f}" * bool(error), *parts])
    if given.plot:
        plot(runs, given.budget, given.plot)


if __name__ == "__main__":
    main()
