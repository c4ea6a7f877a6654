"""`jaxes report`: one page that needs no network and runs no script."""

import collections
import datetime
import importlib.resources
import warnings
from typing import Any

import jinja2
import numpy as np

from jaxes.analysis.cells import quantiles
from jaxes.cli import limits, output
from jaxes.cli.watching import pictures
from jaxes.cli.watching.account import Account, TrialTable, best_of
from jaxes.cli.watching.status import facts_of, front_table, read_account, shown
from jaxes.support.files import write_text

# Of a table.
_MOST_CELLS, _MOST_ROWS, _MOST_COLUMNS, _LONGEST_CELL = 20_000, 1000, 40, 60
_MOST_CAUSES, _LONGEST_ERROR = 20, 2000


def _cell(value: Any) -> str:
    return "" if isinstance(value, float | np.floating) and np.isnan(value) else shown(value)[:_LONGEST_CELL]


def _labels(table: TrialTable) -> np.ndarray:
    return 1 + np.arange(len(table.fun)) if table.labels is None else table.labels


def _trials(account: Account, table: TrialTable) -> dict[str, Any]:
    """All of them, or else the best and the latest."""
    count, violation = len(table.fun), [] if table.violation is None else [("violation", table.violation)]
    columns = [("trial", _labels(table)), ("status", table.status), ("value", table.fun), *violation]
    if account.fronts is not None and table.several is not None:
        columns[2:3] = zip(account.fronts.titles, table.several.T, strict=True)
    columns = [*columns, *table.variables.items(), *table.outputs.items()]
    most = min(_MOST_ROWS, _MOST_CELLS // min(len(columns), _MOST_COLUMNS))
    ranked = best_of(table.fun, violation[0][1] if violation else np.zeros(count), account.maximize)
    rows = (
        np.arange(count)
        if count <= most
        else np.union1d(ranked[: most // 2], np.arange(count - most // 2, count))
    )
    return {
        "count": count,
        "left_out": len(columns) > _MOST_COLUMNS,
        "headings": [shown(name) for name, _ in columns[:_MOST_COLUMNS]],
        "rows": [
            {
                "kind": "best" if row in ranked[:1] else "" if table.status[row] == "ok" else "failed",
                "cells": [_cell(values[row]) for _, values in columns[:_MOST_COLUMNS]],
            }
            for row in rows
        ],
    }


def _failures(table: TrialTable) -> list[dict[str, Any]]:
    """By cause. A traceback ends with that, and a simulator's error has it after the command."""
    causes, labels = collections.defaultdict(list), _labels(table)
    for row in np.flatnonzero(~np.isin(table.status, ["ok", "abandoned"])):
        lines = table.error[row].splitlines() or ["No value: it was NaN, infinite or marked as failed."]
        causes[lines[-1] if lines[0].startswith("Traceback") else lines[:2][-1]].append(row)
    return [
        {
            "cause": shown(cause)[:200],
            "count": len(rows),
            "trials": ", ".join(map(str, labels[rows[:10]])) + ", …" * (len(rows) > 10),
            "first": table.error[rows[0]][-_LONGEST_ERROR:],
        }
        for cause, rows in sorted(causes.items(), key=lambda item: -len(item[1]))[:_MOST_CAUSES]
    ]


def _settings(account: Account) -> list[list[str]]:
    """Of a sweep: the quartiles of each one's last values."""
    return [
        [
            shown(own.label),
            f"{len(own.values):,}",
            *map(_cell, quantiles(own.values[:, -1], [0.25, 0.5, 0.75], account.maximize)),
        ]
        for own in (account.curves()[:_MOST_ROWS] if account.runs > 1 else ())
    ]


def page(account: Account, title: str) -> str:
    fronts = account.fronts if "front" in facts_of(account) else None
    table, best = account.trials(), None if fronts else account.best
    table = table if table is not None and len(table.fun) else None
    context: dict[str, Any] = {
        "title": title,
        "written": datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
        "facts": facts_of(account),
        "point": [(shown(name), _cell(value)) for name, value in best.x.items()][:_MOST_ROWS] if best else [],
        "outputs": limits.verdicts(account.limits, best.outputs)[:_MOST_ROWS] if best else [],
        "front": fronts and front_table(fronts)[: 1 + _MOST_ROWS],
        "is_sweep": account.runs > 1,
        "settings": _settings(account),
        "trials": table and _trials(account, table),
        "failures": table and _failures(table),
        "more_variables": table and len(table.variables) > pictures.MOST_PANELS and pictures.MOST_PANELS,
    }
    with warnings.catch_warnings():  # Of glyphs that the font lacks, and of axes without a value.
        warnings.simplefilter("ignore", UserWarning)
        context["fronts"] = fronts and list(pictures.fronts(fronts))
        context["convergence"] = pictures.convergence(account, table)
        context["variables"] = table and list(pictures.against_variables(account, table))
        context["constraints"] = table and list(pictures.constraints(account, table))
    source = (importlib.resources.files(__package__) / "report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(source).render(context)


def report(given: dict[str, Any]) -> None:
    source, path = given["file"], given["output"]
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--output {path} must end in .html.")
    output.Files(page=path).check(1, {source: f"the file {source}"})
    write_text(path, page(read_account(source, True), shown(source.name)))
    print(f"Wrote {path}")
