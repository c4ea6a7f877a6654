"""The file of `--warm-start`: a table of points and their values."""

import io
import json
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import jaxes
from jaxes.analysis.export import write_csv, write_tables
from jaxes.cli import spreadsheets
from jaxes.cli.spreadsheets import Row
from jaxes.core.tables import headings
from jaxes.core.trials import trial_columns
from jaxes.planning.warm_forms import UNFINISHED, GivenPoints


def _header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The headings, which may be none, and the rows below. Titles above them are skipped."""
    at = next((place for place, row in enumerate(rows) if spreadsheets.has_value_heading(row)), None)
    if at is None:
        numeric = (
            place for place, row in enumerate(rows) if sum(map(spreadsheets.looks_numeric, row.cells)) > 1
        )
        at = next(numeric, len(rows)) - 1
        if at < 0 or sum(map(bool, rows[at].cells)) < 2:
            return [], rows[at + 1 :]
    return rows[at].cells, [row for row in rows[at + 1 :] if row.cells != rows[at].cells]


def _text_of_saved(path: Path) -> str | None:
    """A file from --save or --json, as a table. None for any other."""
    with path.open("rb") as file:
        start = file.read(64)
    text = io.StringIO()
    if start.startswith(b"SQLite format 3") or (start.startswith(b"PK") and b"header.npy" in start):
        if (result := jaxes.load(path)).trials is None:
            write_csv(result, text)
        else:
            write_tables([trial_columns(result.trials)], text)
    elif re.match(rb'\{\s*"objective"', start):
        runs = json.loads(path.read_bytes()).get("results") or [{}]
        if not all("x" in run for run in runs):
            raise ValueError(f"{path} has statistics and no points; use the file of --csv or --save.")
        points = [
            run["x"] if isinstance(run["x"], dict) else dict(enumerate(np.ravel(run["x"]))) for run in runs
        ]
        rows = [
            {name: run[name] for name in ("fun", "violation") if name in run}
            | {f"x.{name}": x for name, x in point.items()}
            for run, point in zip(runs, points, strict=True)
        ]
        write_tables([{name: [cell] for name, cell in row.items()} for row in rows], text)
    return text.getvalue() or None


def read(
    path: Path,
    names: list[str] | None,
    options: Mapping[str, list[str]],
    constraints: int,
    count: int | None = None,
    objectives: int = 1,
) -> GivenPoints:
    """The points as rows, with the number of each option.

    `names` are those of the variables, if they have any. Otherwise their `count` may be known.
    """
    if not path.exists() or path.is_dir():
        raise ValueError(f"--warm-start: there is no file {path}.")
    titles, rows = _header(spreadsheets.read_rows(path, _text_of_saved(path) if path.is_file() else None))
    if not rows:
        raise ValueError(f"{path} has no rows of numbers; give at least one point and its value.")
    width = len(titles) or max(place + 1 for row in rows for place, cell in enumerate(row.cells) if cell)
    found = headings.Places(list(range(width - 1)), width - 1, None, None, True)
    others = []  # The columns of all objectives but the first.
    if objectives > 1:
        first, *others = map(titles.index, headings.objective_titles(path, titles, objectives))
        titles = [
            "fun" if place == first else "" if place in others else own for place, own in enumerate(titles)
        ]
    if titles:

        def has_numbers(place: int) -> bool:
            return any(
                spreadsheets.looks_numeric(cell) for row in rows for cell in row.cells[place : place + 1]
            )

        found = headings.find(path, titles, names, has_numbers, constrained=bool(constraints), count=count)
    if constraints and found.violation is None:
        raise ValueError(
            f"{path} does not say which points are feasible; add a column 'violation', with 0 for those."
        )
    columns = [
        *found.variables,
        found.value,
        *others,
        *([] if found.violation is None else [found.violation]),
    ]
    for row in rows:
        if any(row.cells[width:]) or len(row.cells) <= max(columns):
            raise ValueError(
                f"{path}, line {row.line}: it has {len(row.cells)} cells, and the table {width} columns; "
                "mend that line. If the decimal mark is a comma, separate the cells by semicolons."
            )
    if found.status is not None:
        rows = [row for row in rows if "".join(row.cells[found.status :][:1]).lower() not in UNFINISHED]
    for name, column in zip(names or (), columns, strict=False):
        for line, cells, *_ in rows if name in options else ():
            if len(matching := headings.matching_options(options[name], cells[column])) != 1:
                raise ValueError(
                    f"{path}, line {line}: {name} is {cells[column]!r}; "
                    f"choose from {', '.join(options[name])}."
                )
            cells[column] = str(matching[0])
    numbers = spreadsheets.read_numbers(
        path, [row._replace(cells=[row.cells[i] for i in columns]) for row in rows]
    )
    table, size = np.reshape(numbers, (-1, len(columns))), len(found.variables)
    for row, place in np.argwhere(~np.isfinite(table[:, :size])):
        name = titles[columns[place]] if titles else f"column {place + 1}"
        raise ValueError(
            f"{path}, line {rows[row].line}: {name} has no finite number; fill it in, or delete that line."
        )
    if found.status is None and np.isnan(table[:, size]).all():
        raise ValueError(
            f"{path} has no values: {titles[found.value] if titles else 'the last column'} is empty."
        )
    if constraints and (unknown := np.isnan(table[:, -1]) & np.isfinite(table[:, size])).any():
        raise ValueError(
            f"{path}, line {rows[unknown.argmax()].line}: violation is empty; write 0 if it is feasible."
        )
    values = table[:, size : size + objectives] if others else table[:, size]
    return GivenPoints(table[:, :size], values, table[:, -1] if constraints else None)


def fitting(known: GivenPoints, dim: int, path: Path) -> GivenPoints:
    if (found := known[0].shape[1]) != dim:
        raise ValueError(
            f"{path} has {found} columns beside its values, for {dim} variables; head theirs "
            "x.0, x.1 and so on, or by the names of --param."
        )
    return known
