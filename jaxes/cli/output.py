"""What the commands print and write."""

import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxes
from jaxes.analysis.export import write_tables
from jaxes.analysis.plots import save_figure
from jaxes.cli.limits import verdicts
from jaxes.cli.watching.results import of_result
from jaxes.cli.watching.status import described
from jaxes.core.answers.front import front_columns
from jaxes.core.result import Result, axes_of, limits_of, measured_fields
from jaxes.core.trials import trial_columns
from jaxes.support import checks
from jaxes.support.files import replacing

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".webp")


class Files(NamedTuple):
    json: Path | None = None
    csv: Path | None = None
    plot: Path | None = None
    save: Path | None = None
    checkpoint: Path | None = None
    trials: Path | None = None
    front: Path | None = None
    output: Path | None = None  # Of `jaxes plot`.
    page: Path | None = None  # Of `jaxes report`.
    coco: Path | None = None  # A folder.

    def check(self, strategies: int, inputs: dict[Path, str]) -> None:
        """Refuse now what would fail after the runs."""
        taken = {path.resolve(): name for path, name in inputs.items()}
        counts = {"save": strategies, "checkpoint": strategies, "trials": strategies}
        wanted = [
            (option, path) for option in self._fields for path in self.paths(option, counts.get(option, 1))
        ]
        for field, path in wanted:
            option = "output" if field == "page" else field
            if path.is_dir() and option != "coco":
                raise ValueError(f"--{option} {path} is a folder; name a file.")
            if path.is_file() and option == "coco":
                raise ValueError(f"--{option} {path} is a file; name a folder.")
            if not path.parent.is_dir():
                raise ValueError(f"--{option} {path}: the folder {path.parent} does not exist.")
            if not os.access(path if path.exists() else path.parent, os.W_OK):
                raise ValueError(f"--{option} {path} cannot be written; check its permissions.")
            if path.resolve() in taken:
                raise ValueError(
                    f"--{option} {path} would overwrite {taken[path.resolve()]}; name another file."
                )
            taken[path.resolve()] = f"the file of --{option}"
            if field in ("plot", "output"):
                checks.choice(f"--{option} suffix", path.suffix.lower(), _PICTURES)

    def paths(self, option: str, count: int) -> list[Path]:
        """One file for each of `count` strategies, numbered if there are several."""
        path = getattr(self, option)
        if path is None or count == 1 or path.is_dir():
            return [path] if path else []
        return [path.with_stem(f"{path.stem}-{number + 1}") for number in range(count)]

    def write(
        self, results: list[Result], count: int, report: dict[str, Any], optimum: float | None
    ) -> dict[Path, Exception | None]:
        """Save the last result, and write the other files for all. One that fails does not cost the rest."""
        saved, trials = self.paths("save", count), self.paths("trials", count)
        writers: dict[Path | None, Callable[[Path], Any]] = {
            saved[len(results) - 1] if saved else None: results[-1].save,
            trials[len(results) - 1] if trials else None: lambda path: _write_trials(results[-1], path),
            self.front: lambda path: _write_fronts(results, path),
            self.json: lambda path: write_json(path, report),
            self.csv: lambda path: jaxes.analysis.write_csv(results, path),
            self.coco: lambda path: jaxes.analysis.write_coco(results, path),
            self.plot: lambda path: _plot(results, report["objective"], optimum, path),
        }
        outcomes: dict[Path, Exception | None] = {}
        for path, writer in writers.items():
            if path is not None:
                try:
                    writer(path)
                    outcomes[path] = None
                except Exception as error:
                    outcomes[path] = error
        return outcomes


def _write_trials(result: Result, path: Path) -> None:
    assert result.trials is not None
    write_tables([trial_columns(result.trials)], path)


def _write_fronts(results: list[Result], path: Path) -> None:
    tables: list[dict[str, Any]] = [front_columns(result.front) for result in results]
    if len(results) > 1:
        tables = [
            {"strategy": [result.strategy] * len(next(iter(table.values())))} | table
            for result, table in zip(results, tables, strict=True)
        ]
    write_tables(tables, path)


def _plot(results: list[Result], title: str, optimum: float | None, path: Path) -> None:
    from matplotlib.figure import Figure

    ax = Figure(figsize=(7.5, 4.5), layout="constrained").subplots()
    ax.set_title(title, parse_math=False)
    if results[0].front is not None:
        save_figure(jaxes.analysis.plot_front(results, ax=ax), path)
    elif "function" in axes_of(results[0]).labels:  # The problems of a suite have no scale in common.
        save_figure(jaxes.analysis.plot_runtimes(results, ax=ax), path)
    else:
        save_figure(jaxes.analysis.plot_convergence(results, optimum=optimum, ax=ax), path)


def write_json(path: Path, report: dict[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(_plain(report), indent=2) + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    """Strict JSON, in which NaN and infinity are null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def outcome(result: Result) -> dict[str, Any]:
    """A single run, for JSON."""
    names = ("strategy", "x", "fun", "nfev", "success", "stop", "message", "failures", "evals_to_target")
    fields = {name: getattr(result, name) for name in (*names, *measured_fields(result))}
    fields |= {} if result.front is None else {"front": front_columns(result.front)}
    return fields | ({"outputs": result.aux} if result.aux else {})


def describe_run(result: Result) -> str:
    if result.front is not None:
        return described(of_result(result))
    named = isinstance(result.x, dict)
    point = [f"{name}={value}" for name, value in result.x.items()] if named else np.ravel(result.x)
    feasible = f"no, the violation is {result.violation}" if result.violation else "yes"
    lines = {
        "strategy": result.strategy,
        "best value": f"{result.fun}" + f" ± {result.fun_error:.2g}" * bool(np.isfinite(result.fun_error)),
        **({"feasible": feasible} if "violation" in measured_fields(result) else {}),
        "best point": ", ".join(map(str, point)),
        **({"outputs": f"\n{'':<13}".join(verdicts(limits_of(result), result.aux))} if result.aux else {}),
        "evaluations": f"{result.nfev:,}" + f" ({result.failures:,} failed)" * bool(result.failures),
        "success": "yes" if result.success else "no",
        "stopped by": f"{result.stop}. {result.message}",
    }
    return "\n".join(f"{name:<12} {text}" for name, text in lines.items())
