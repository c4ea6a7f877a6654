"""The work of each command. Importing this loads JAX."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import inspect
import itertools
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxes
from jaxes.batched import mpi, placement
from jaxes.batched.grid import read_grid, read_grid_points
from jaxes.cli import objectives, output, parsing, warm_start
from jaxes.cli.simulator import Simulator
from jaxes.cli.simulators.options import check_program_options, read_program
from jaxes.cli.watching.status import read_account
from jaxes.core.options import options_of
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy
from jaxes.numerics import backend
from jaxes.planning.planner import read_strategy
from jaxes.planning.task import read_dtype
from jaxes.problems.bbob import suites
from jaxes.problems.registry import options_of as problem_options
from jaxes.stepwise.evaluations import EvaluationError
from jaxes.support import checks, resources
from jaxes.support.interrupts import ENDING, interrupt


@dataclasses.dataclass
class _Call:
    """The options that `sweep` and `minimize` share, checked."""

    objective: Any
    strategies: list[Strategy]
    arguments: dict[str, Any]
    files: output.Files
    title: str
    named: bool  # Whether the user chose the strategies.
    results: list[Result] = dataclasses.field(default_factory=list)
    written: dict[Path, Exception | None] = dataclasses.field(default_factory=dict)

    def each(self, run: Callable[..., Result], keep: Callable[[], None]) -> None:
        """`run` for each strategy. Each result is kept at once, even one that comes with an exception."""
        checkpoints = self.files.paths("checkpoint", len(self.strategies))
        for strategy, checkpoint in itertools.zip_longest(self.strategies, checkpoints):
            chosen = {"strategy": strategy} if self.named else {}
            try:
                self.results.append(run(self.objective, checkpoint=checkpoint, **chosen, **self.arguments))
            except BaseException as error:
                if isinstance(so_far := getattr(error, "result", None), Result):
                    self.results.append(so_far)
                    keep()
                raise
            keep()
            if np.any(self.results[-1].stop == "interrupted"):
                raise KeyboardInterrupt

    def write(self, rows: list[dict[str, Any]]) -> None:
        known = isinstance(self.objective, jaxes.problems.Problem) and not self.arguments["maximize"]
        report = {"objective": self.title, "target": self.arguments["target"], "results": rows}
        optimum = self.objective.f_opt or None if known else None
        self.written |= self.files.write(self.results, len(self.strategies), report, optimum)

    def say(self, text: str) -> None:
        """A closed terminal or a full disk under standard output must not cost the files."""
        try:
            print(text, flush=True)
        except OSError as error:
            self.written[Path("standard output")] = error

    def say_written(self) -> None:
        if paths := [str(path) for path, error in self.written.items() if error is None]:
            self.say(f"\nWrote {', '.join(paths)}")

    def raise_failures(self) -> None:
        errors = {path: error for path, error in self.written.items() if error is not None}
        if errors and all(isinstance(error, BrokenPipeError) for error in errors.values()):
            raise next(iter(errors.values()))
        if errors:
            causes = (
                f"{path} ({getattr(error, 'strerror', None) or error})" for path, error in errors.items()
            )
            raise OSError(f"cannot write {', '.join(causes)}.") from next(iter(errors.values()))
        if all(np.all(result.stop == "all_failed") for result in self.results):
            raise ValueError("every evaluation failed: the objective returned only NaN or infinity.")


@contextlib.contextmanager
def _signals_as_ctrl_c() -> Iterator[None]:
    """So that SIGTERM and a closed terminal too leave the best so far, and no program running."""
    main = threading.current_thread() is threading.main_thread()
    changed = [number for number in ENDING if main and signal.getsignal(number) == signal.SIG_DFL]
    for number in changed:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in changed:
            signal.signal(number, signal.SIG_DFL)


def _per_variable(vectors: dict[str, Any], dim: int) -> dict[str, Any]:
    resources.require_variables(dim, "--dim")
    for name, value in vectors.items():
        if isinstance(value, list) and len(value) != dim:
            raise ValueError(
                f"--{name} has {len(value)} values for {dim} variables; give one value, or {dim}."
            )
    return {name: None if value is None else np.broadcast_to(value, dim) for name, value in vectors.items()}


def _function(given: dict[str, Any], vectors: dict[str, Any], x64: bool) -> tuple[Any, dict[str, Any], str]:
    if not given["objective"] or given.get("param"):
        raise ValueError(
            "give an objective, such as rosenbrock or file.py:function; or --command with --param."
        )
    dim = None if given["dim"] is None else checks.whole("--dim", given["dim"])
    dim = dim or next((len(value) for value in vectors.values() if isinstance(value, list)), None)
    known = given["warm_start"] and warm_start.read(
        given["warm_start"], None, {}, given["constraints"], dim, given["objectives"]
    )
    dim = dim or (known and known[0].shape[1])
    objective = objectives.load(given["objective"], dim, x64)
    if isinstance(objective, jaxes.problems.Problem):
        dim = objective.dim
    if dim is None:
        raise ValueError("the number of variables is unknown; give --dim, or --x0 with one value for each.")
    boxed = given["lower"] is not None and given["upper"] is not None
    if not (boxed or known or given["x0"] is not None or isinstance(objective, jaxes.problems.Problem)):
        raise ValueError("the runs have nowhere to start; give --x0, or --lower and --upper.")
    arguments = _per_variable(vectors, dim) | {
        "warm_start": known and warm_start.fitting(known, dim, given["warm_start"])
    }
    return objective, arguments, f"{given['objective']}, {dim}-D"


def _suite(given: dict[str, Any], vectors: dict[str, Any]) -> tuple[Any, dict[str, Any], str]:
    if "seeds" not in given:
        raise ValueError(f"{given['objective']} is a suite of many problems; run it with jaxes sweep.")
    if given["warm_start"]:
        raise ValueError(
            "--warm-start cannot go with a suite, since its values are not those of each problem."
        )
    chosen = {name: parsing.selection(f"--{name}", given[name]) for name in ("functions", "instances")}
    suite = jaxes.problems.suite(given["objective"], 10 if given["dim"] is None else given["dim"], **chosen)
    return suite, _per_variable(vectors, suite.dim), f"{suite.name}, {suite.dim}-D, {len(suite):,} problems"


def _read_objectives(given: dict[str, Any]) -> Any:
    """Sets their count, and returns which are maximised."""
    names, count = given.get("value") or [], checks.whole("--objectives", given["objectives"])
    if names and (count not in (1, len(names)) or len(set(names)) < len(names)):
        raise ValueError("give --value once for each objective, and leave --objectives out.")
    given["objectives"] = count = len(names) or count
    if count == 1:
        for option in (option for option in ("maximized", "front") if given[option]):
            raise ValueError(f"--{option} is for several objectives; give --objectives, or --value twice.")
        return given["maximize"]
    known = [*map(str, range(count)), *names]
    chosen = [
        known.index(checks.choice("--maximized", own, known)) % count for own in given["maximized"] or ()
    ]
    return [given["maximize"] or place in chosen for place in range(count)]


def _prepare(given: dict[str, Any]) -> _Call:
    given["constraints"] = checks.whole("--constraints", given["constraints"], 0)
    check_program_options(given)
    given["maximize"] = _read_objectives(given)
    strategies = [
        jaxes.strategies.get(name, **options) for name, options in parsing.strategies(given["strategy"] or [])
    ] or [
        read_strategy(
            "auto" if given["objectives"] > 1 else None,
            None if "seeds" in given else given["max_evals"],
            given["noise"],
        )
    ]
    files = output.Files(*map(given.get, output.Files._fields))
    source = objectives.source_file(given["objective"])
    inputs = {source: "the objective", given["warm_start"]: "the file of --warm-start"}
    inputs |= dict.fromkeys(given.get("template") or (), "a file of --template")
    files.check(len(strategies), {path: name for path, name in inputs.items() if path})
    dtype = given["dtype"] and checks.float_dtype(given["dtype"])
    compiled = "seeds" in given or given["jit"]
    x64 = (dtype or read_dtype(None, backend.default_device() if compiled else None)) == np.float64
    is_suite = given["objective"] in suites.NAMES
    for option in ("functions", "instances", "coco"):
        if given.get(option) is not None and not is_suite:
            raise ValueError(f"--{option} goes with a suite, such as bbob, and {given['objective']} is none.")
    if given.get("command") is None:
        vectors = {
            name: parsing.numbers(f"--{name}", given[name]) for name in ("x0", "sigma0", "lower", "upper")
        }
        objective, arguments, title = _suite(given, vectors) if is_suite else _function(given, vectors, x64)
    else:
        objective, arguments, title = read_program(given)
    arguments |= {
        name: given[name] for name in ("target", "maximize", "progress", "constraints", "noise", "objectives")
    }
    budget, seconds = given["max_evals"], given["max_time"]
    arguments["max_time"] = None if seconds is None else checks.positive("--max-time", seconds)
    arguments |= {"dtype": dtype, "max_evals": budget and checks.whole("--max-evals", parsing.value(budget))}
    return _Call(objective, strategies, arguments, files, title, bool(given["strategy"]))


def _cluster(workers: int | None, durations: str | None, grid: dict[str, Any]) -> Any:
    if workers is None and "workers" not in grid:
        if durations is not None:
            raise ValueError("--durations needs a cluster; give --simulate-workers or --grid workers=4,8.")
        return None
    name, options = parsing.named("--durations", durations or "constant", "log-normal:scale=60,spread=1")
    checks.options("--durations", options, ["scale", "spread"])
    return jaxes.SimulatedCluster(1 if workers is None else workers, name, **options)


def _all_hosts_devices(given: dict[str, Any]) -> list[Any]:
    if given["mpi"] or given["devices"]:
        raise ValueError("--distributed takes all devices of all hosts; leave out --mpi and --devices.")
    if not jax.distributed.is_initialized():
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise ValueError(
                f"--distributed found no other hosts ({error}); use a TPU pod, srun or Open MPI."
            ) from None
    return jax.devices()


def sweep(given: dict[str, Any]) -> None:
    devices = (
        _all_hosts_devices(given)
        if given["distributed"]
        else given["devices"] and parsing.value(given["devices"])
    )
    ranks = mpi.require("mpi4py.MPI").COMM_WORLD if given["mpi"] else None
    comm = given["comm"] = placement.read_comm(ranks, devices)
    seeds, grid = parsing.seeds(given["seeds"]), parsing.grid(given["grid"] or [])
    cluster = _cluster(given["workers"], given["durations"], grid)
    call = _prepare(given)
    seeds = 1 if given["objective"] in suites.NAMES and given["seeds"] is parsing.USUAL_SEEDS else seeds
    for strategy in call.strategies:  # A grid that suits only the first strategy must not cost its sweep.
        read_grid_points(read_grid(grid, strategy, cluster is not None), strategy)
    options = {"seeds": seeds, "grid": grid, "simulate": cluster, "devices": devices, "split": given["split"]}
    run = functools.partial(jaxes.sweep, comm=ranks, **options)
    if comm is not None and comm.Get_rank():
        with _signals_as_ctrl_c(), contextlib.suppress(KeyboardInterrupt):
            call.each(run, lambda: None)
        return
    summaries = []

    def keep() -> None:
        summaries.append(jaxes.analysis.summarize(call.results))
        call.write(summaries[-1].rows)

    with _signals_as_ctrl_c():
        try:
            call.each(run, keep)
        finally:
            if summaries:
                target = "" if given["target"] is None else f", target {given['target']:g}"
                call.say(f"{call.title}{target}; medians over seeds\n\n{summaries[-1]}")
            call.say_written()
    call.raise_failures()


@contextlib.contextmanager
def _tidied(call: _Call) -> Iterator[None]:
    """After a program's run. A checkpoint without an evaluation would only refuse the mended command."""
    new = [path for path in call.files.paths("checkpoint", len(call.strategies)) if not path.exists()]
    try:
        yield
    except EvaluationError:
        for path in filter(Path.exists, new):
            if not read_account(path, False).nfev.any():
                path.unlink()
        raise
    finally:
        if (folders := call.objective.folders) is not None:
            folders.close()
            if folders.kept and call.results:
                call.say(
                    f"\nThe folders of failed evaluations ({len(folders.kept):,}) are in {folders.parent}"
                )


def minimize(given: dict[str, Any]) -> None:
    if given["command"] is not None:
        jax.config.update("jax_platforms", "cpu")  # The programs may need the GPU, and the search does not.
    call = _prepare(given)
    options: dict[str, Any] = {name: given[name] for name in ("seed", "jit", "workers", "timeout")} | {
        "record": bool(given["trials"] or given["template"] or given["value"])
    }

    def keep() -> None:
        call.say(f"\n{output.describe_run(call.results[-1])}")
        call.write([output.outcome(result) for result in call.results])

    with _signals_as_ctrl_c(), contextlib.ExitStack() as stack:
        stack.callback(call.say_written)
        if isinstance(call.objective, Simulator):  # Threads only wait for the programs, and time them.
            stack.enter_context(_tidied(call))
            workers = 1 if given["workers"] is None else checks.whole("--workers", given["workers"])
            options |= {
                "executor": stack.enter_context(concurrent.futures.ThreadPoolExecutor(workers)),
                "timeout": None,
            }
            stack.enter_context(call.objective)
        call.say(call.title)
        call.each(functools.partial(jaxes.minimize, **options), keep)
    call.raise_failures()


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
    print(f"\nSuites, for sweep: {', '.join(suites.NAMES)}")
