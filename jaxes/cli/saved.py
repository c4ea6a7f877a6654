"""The commands that read saved results."""

from pathlib import Path
from typing import Any

import jaxes
from jaxes.cli import output, parsing
from jaxes.core.result import Result
from jaxes.support import checks

# Each kind of plot, and the one option that it alone takes.
_KINDS = {"convergence": "optimum", "ecdf": "targets", "heatmap": "measure"}


def _load(paths: list[Path], files: output.Files) -> dict[str, Result]:
    """By their strategies, or by their files where those do not tell them apart."""
    for path in paths:
        if not path.is_file():
            raise ValueError(f"there is no file {path}; save a result with --save.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("a file is named twice; name each once.")
    files.check(1, {path: f"the result {path}" for path in paths})
    results = [jaxes.load(path) for path in paths]
    names = [result.strategy for result in results]
    return dict(zip(names if len(set(names)) == len(names) else map(str, paths), results, strict=True))


def plot(given: dict[str, Any]) -> None:
    kind, path = checks.choice("--kind", given["kind"], _KINDS), given["output"]
    for other, option in _KINDS.items():
        if other != kind and given[option] is not None:
            raise ValueError(f"--{option} goes with --kind {other} only.")
    results = _load(given["results"], output.Files(output=path))
    if kind == "convergence":
        jaxes.analysis.plot_convergence(results, path, optimum=given["optimum"])
    elif kind == "ecdf":
        jaxes.analysis.plot_runtimes(results, path, targets=parsing.numbers("--targets", given["targets"]))
    else:
        jaxes.analysis.plot_grid(results, path, measure=given["measure"])
    print(f"Wrote {path}")


def compare(given: dict[str, Any]) -> None:
    results = _load(given["results"], output.Files(json=given["json"]))
    comparison = jaxes.analysis.compare(results, measure=given["measure"], confidence=given["confidence"])
    summary = jaxes.analysis.summarize(results, confidence=given["confidence"])
    print(f"{summary}\n\n{comparison}")
    if given["json"]:
        output.write_json(
            given["json"], {"results": summary.rows, "measure": comparison.measure, "tests": comparison.rows}
        )
        print(f"\nWrote {given['json']}")
