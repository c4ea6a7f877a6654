"""The file of `--warm-start`: a table of points and their values."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxes.cli import spreadsheets
from jaxes.cli.spreadsheets import VALUE_HEADINGS, Row
from jaxes.planning.evaluated import is_other_column


def _key(heading: str) -> str:
    return re.sub(r"[\s_-]+", "_", heading.strip().lower())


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


def _columns(path: Path, headings: list[str], names: list[str] | None) -> list[int]:
    """Those of the variables, and last that of the values."""
    keys = list(map(_key, headings))

    def find(*wanted: str) -> int | None:
        for name in wanted:
            found = [place for place, heading in enumerate(headings) if heading == name] or [
                place for place, key in enumerate(keys) if key == _key(name)
            ]
            if len(found) > 1:
                raise ValueError(f"{path} has {len(found)} columns called {name!r}; keep one.")
            if found:
                return found[0]
        return None

    others = [
        place for place, key in enumerate(keys) if key not in ("", "unnamed:_0") and not is_other_column(key)
    ]
    if names is not None:
        found = [find(f"x.{name}", name) for name in names]
        if None in found:
            raise ValueError(
                f"{path} has no column {names[found.index(None)]!r}; its header is {', '.join(headings)}."
            )
        variables = [place for place in found if place is not None]
    else:
        matches = [re.fullmatch(r"x[._\[]?(\d+)\]?", key) for key in keys]
        numbered = sorted((int(match[1]), place) for place, match in enumerate(matches) if match)
        if len({number for number, _ in numbered}) < len(numbered):
            raise ValueError(f"{path} has two columns for one variable; its header is {', '.join(headings)}.")
        variables = [place for _, place in numbered]
    value = next((place for name in VALUE_HEADINGS if (place := find(name)) not in (None, *variables)), None)
    rest = [place for place in others if place not in (*variables, value)]
    if value is None:
        if not rest or (variables and len(rest) > 1):
            raise ValueError(f"{path} does not say which column holds the values; call it 'fun'.")
        value = rest.pop()
    return [*(variables or rest), value]


def read(
    path: Path, names: list[str] | None, options: Mapping[str, list[str]], constraints: int
) -> tuple[np.ndarray, np.ndarray]:
    """The points as rows, with the number of each option; and their values, or NaN where not feasible.

    `names` are those of the variables, if they have any.
    """
    if not path.exists() or path.is_dir():
        raise ValueError(f"--warm-start: there is no file {path}.")
    headings, rows = _header(spreadsheets.read_rows(path))
    if not rows:
        raise ValueError(f"{path} has no rows of numbers; give at least one point and its value.")
    width = len(headings) or max(place + 1 for row in rows for place, cell in enumerate(row.cells) if cell)
    columns = _columns(path, headings, names) if headings else list(range(width))
    if constraints:
        if "violation" not in (keys := list(map(_key, headings))):
            raise ValueError(
                f"{path} does not say which points are feasible; add a column 'violation', with 0 for those."
            )
        columns.append(keys.index("violation"))
    for row in rows:
        if any(row.cells[width:]) or len(row.cells) <= max(columns):
            raise ValueError(
                f"{path}, line {row.line}: it has {len(row.cells)} cells, and the table {width} columns; "
                "mend that line. If the decimal mark is a comma, separate the cells by semicolons."
            )
    for name, column in zip(names or (), columns, strict=False):
        for line, cells in rows if name in options else ():
            if (option := cells[column].removeprefix("'")) not in options[name]:
                raise ValueError(
                    f"{path}, line {line}: {name} is {option!r}; choose from {', '.join(options[name])}."
                )
            cells[column] = str(options[name].index(option))
    table = np.array(
        spreadsheets.read_numbers(path, [Row(line, [cells[i] for i in columns]) for line, cells in rows])
    )
    if constraints:
        table[table[:, -1] != 0, -2] = np.nan
        table = table[:, :-1]
    for row, place in np.argwhere(~np.isfinite(table[:, :-1])):
        name = headings[columns[place]] if headings else f"column {place + 1}"
        raise ValueError(
            f"{path}, line {rows[row].line}: {name} has no finite number; fill it in, or delete that line."
        )
    return table[:, :-1], table[:, -1]
