"""Results as a table of runs."""

import csv
import os
from typing import Any

import jax
import numpy as np

from jaxes.analysis.cells import Cell, Results, cells
from jaxes.space.labels import Labels
from jaxes.support.files import replacing

_FIELDS = ("fun", "nfev", "success", "stop", "failures", "evals_to_target", "time", "utilization")


def write_csv(results: Results, path: str | os.PathLike[str]) -> None:
    """Write one line per run: its strategy, grid options, seed, outcome and best point.

    Numbers keep every digit. NaN is an empty field. Text that a spreadsheet would take for a formula
    gets an apostrophe in front.
    """
    tables = [_columns(cell) for cell in cells(results)]
    options = [name for cell in cells(results) for name in cell.options]
    names = list(dict.fromkeys(["strategy", *options, *(name for table in tables for name in table)]))
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, names)
        writer.writerow({name: _as_text(name) for name in names})
        for table in tables:
            for row in zip(*table.values(), strict=True):
                writer.writerow({name: _field(name, value) for name, value in zip(table, row, strict=True)})


def _field(name: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value != value:
        return ""
    if isinstance(value, str):
        return _as_text(value)
    return int(value) if name == "evals_to_target" else value


def _as_text(text: str) -> str:
    """A spreadsheet would run these as formulas; an apostrophe is its mark for text."""
    return "'" * (text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))) + text


def _columns(cell: Cell) -> dict[str, Any]:
    result = cell.result
    seeds = np.atleast_1d(result.seeds)
    columns: dict[str, Any] = {
        name: [value] * len(seeds) for name, value in ({"strategy": cell.name} | cell.options).items()
    }
    columns["seed"] = seeds
    columns |= {name: cell.runs(getattr(result, name)) for name in _FIELDS}
    for path, leaf in jax.tree.leaves_with_path(result.x):
        values, labels = cell.runs(leaf), Labels.of(leaf)
        parts = [jax.tree_util.keystr((key,), simple=True) for key in path]
        for index in np.ndindex(values.shape[1:]):
            place = [labels.axes[0][index[0]]] if labels else index
            columns[".".join(["x", *parts, *map(str, place)])] = values[:, *index]
    return columns
