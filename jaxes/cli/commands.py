"""The work of each command. Importing this loads JAX."""

import dataclasses
import inspect
from typing import Any

import numpy as np

import jaxes
from jaxes.cli import objectives, output, parsing
from jaxes.core import checks
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy, options_of
from jaxes.problems.registry import options_of as problem_options
from jaxes.runners.grid import read_cells, read_grid
from jaxes.runners.setup import read_dtype


@dataclasses.dataclass
class _Call:
    """The options that `sweep` and `minimize` share, checked."""

    objective: Any
    strategies: list[Strategy]
    arguments: dict[str, Any]
    files: output.Files
    title: str

    def finish(self, results: list[Result], rows: list[dict[str, Any]]) -> None:
        failed = all(np.all(result.stop == "all_failed") for result in results)
        known = isinstance(self.objective, jaxes.problems.Problem) and not self.arguments["maximize"]
        report = {"objective": self.title, "target": self.arguments["target"], "results": rows}
        self.files.write(results, report, self.objective.f_opt or None if known else None)
        if failed:
            raise ValueError("every evaluation failed: the objective returned only NaN or infinity.")


def _prepare(given: dict[str, Any]) -> _Call:
    strategies = [
        jaxes.strategies.get(name, **options)
        for name, options in parsing.strategies(given["strategy"] or ["cmaes"])
    ]
    files = output.Files(*(given[name] for name in output.Files._fields))
    files.check(len(strategies), objectives.source_file(given["objective"]))
    dim = None if given["dim"] is None else checks.whole("--dim", given["dim"])
    vectors = {name: parsing.numbers(f"--{name}", given[name]) for name in ("x0", "sigma0", "lower", "upper")}
    lengths = {f"--{name}": len(value) for name, value in vectors.items() if isinstance(value, list)}
    dtype = read_dtype(given["dtype"])
    dim = dim or next(iter(lengths.values()), None)
    objective = objectives.load(given["objective"], dim, dtype == np.float64)
    if isinstance(objective, jaxes.problems.Problem):
        dim = objective.dim
    if dim is None:
        raise ValueError("the number of variables is unknown; give --dim, or --x0 with one value for each.")
    boxed = given["lower"] is not None and given["upper"] is not None
    if not (boxed or given["x0"] is not None or isinstance(objective, jaxes.problems.Problem)):
        raise ValueError("the runs have nowhere to start; give --x0, or --lower and --upper.")
    for name, length in lengths.items():
        if length != dim:
            raise ValueError(f"{name} has {length} values for {dim} variables; give one value, or {dim}.")
    arguments: dict[str, Any] = {
        name: None if value is None else np.broadcast_to(value, dim) for name, value in vectors.items()
    }
    arguments |= {name: given[name] for name in ("target", "maximize", "progress")}
    budget = given["max_evals"]
    arguments |= {"dtype": dtype, "max_evals": budget and checks.whole("--max-evals", parsing.value(budget))}
    return _Call(objective, strategies, arguments, files, f"{given['objective']}, {dim}-D")


def _cluster(workers: int | None, durations: str | None, grid: dict[str, Any]) -> Any:
    if workers is None and "workers" not in grid:
        if durations is not None:
            raise ValueError("--durations needs a cluster; give --simulate-workers or --grid workers=4,8.")
        return None
    name, options = parsing.named("--durations", durations or "constant", "log-normal:scale=60,spread=1")
    checks.options("--durations", options, ["scale", "spread"])
    return jaxes.SimulatedCluster(1 if workers is None else workers, name, **options)


def sweep(given: dict[str, Any]) -> None:
    seeds, grid = parsing.seeds(given["seeds"]), parsing.grid(given["grid"] or [])
    cluster = _cluster(given["workers"], given["durations"], grid)
    call = _prepare(given)
    for strategy in call.strategies:  # A grid that suits only the first strategy must not cost its sweep.
        read_cells(read_grid(grid, strategy, cluster is not None), strategy)
    results = [
        jaxes.sweep(
            call.objective, strategy=strategy, seeds=seeds, grid=grid, simulate=cluster, **call.arguments
        )
        for strategy in call.strategies
    ]
    summary = jaxes.analysis.summarize(results)
    target = "" if given["target"] is None else f", target {given['target']:g}"
    print(f"{call.title}{target}; medians over seeds\n\n{summary}")
    call.finish(results, summary.rows)


def minimize(given: dict[str, Any]) -> None:
    call = _prepare(given)
    results = []
    print(call.title)
    for strategy in call.strategies:
        run = jaxes.minimize(
            call.objective, strategy=strategy, seed=given["seed"], jit=given["jit"], **call.arguments
        )
        results.append(run)
        print(f"\n{output.describe_run(run)}")
    call.finish(results, [output.outcome(result) for result in results])


def list_names(given: dict[str, Any]) -> None:
    print("Strategies, with their options (none: follows from the dimension)")
    for name in jaxes.strategies.names():
        strategy = jaxes.strategies.get(name)
        options = ", ".join(
            f"{option}={str(getattr(value, 'name', value)).lower()}"
            for option, value in options_of(strategy).items()
        )
        print(f"  {name:<18} {(inspect.getdoc(strategy) or '').splitlines()[0]}\n  {'':<18} {options}")
    print("\nProblems, with their own options; most take shift=true, rotate=true and seed=N too")
    for name in jaxes.problems.names():
        print(f"  {name:<18} {', '.join(problem_options(name))}".rstrip())
