"""Results as a table of runs."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxes.analysis.cells import Cell, Results, cells
from jaxes.core import auxiliary
from jaxes.core.options import as_label
from jaxes.core.result import OUTCOME, error_columns, measured_fields, monitored, variables_of
from jaxes.support.files import File, write_text


def write_csv(results: Results, path: File) -> None:
    """Write one line per run: its strategy, grid options, data set, seed, outcome and best point.

    `path` may be an open file. Numbers keep every digit. NaN is an empty field. Text that a spreadsheet
    would take for a formula gets an apostrophe in front.
    """
    tables = [_columns(cell) for cell in cells(results)]
    write_tables(tables, path, ["strategy", *(name for cell in cells(results) for name in cell.options)])


def write_tables(tables: list[dict[str, Any]], path: File, first: Sequence[str] = ()) -> None:
    """One after another, under one header that begins with the columns `first`."""
    names = list(dict.fromkeys([*first, *(name for table in tables for name in table)]))
    rows = [list(map(as_text, names))]
    for table in tables:
        for row in zip(*table.values(), strict=True):
            own = dict(zip(table, row, strict=True))
            rows.append([_field(name, own[name]) if name in own else "" for name in names])
    # A file that is open as text may add carriage returns of its own.
    end = "\n" if hasattr(path, "encoding") else "\r\n"
    write_text(path, "".join(_line(row) + end for row in rows))


def _line(cells: list[Any]) -> str:
    csv.writer(text := io.StringIO()).writerow(cells)  # It quotes the characters of its own line ending.
    return text.getvalue().removesuffix("\r\n")


def _field(name: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None and name.startswith("aux"):  # Of a trial that has none.
        return ""
    if not isinstance(value, int | float):
        return as_text(as_label(value))
    if value != value:
        return ""
    return int(value) if name == "evals_to_target" else value


def as_text(text: str) -> str:
    """A spreadsheet would run these as formulas; an apostrophe is its mark for text."""
    return "'" * (text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))) + text


def _columns(cell: Cell) -> dict[str, Any]:
    result, count = cell.result, len(cell.runs(cell.result.fun))
    columns: dict[str, Any] = {
        name: [value] * count for name, value in ({"strategy": cell.name} | cell.options).items()
    }
    columns |= {
        name: labels
        for name in ("data", "function", "instance", "seed")
        if (labels := cell.labels(name)) is not None
    }
    columns |= {name: cell.runs(getattr(result, name)) for name in (*OUTCOME, *measured_fields(result))}
    columns |= {
        f"monitor.{name}" if name in columns else name: cell.runs(last)
        for name, last in monitored(result).items()
    }
    flat = auxiliary.as_columns(result.aux, np.ndim(result.fun))
    flat |= {f"x.{name}".rstrip("."): values for name, values in variables_of(result).items()}
    flat |= error_columns(result)
    return columns | {name: cell.runs(values.reshape(np.shape(result.fun))) for name, values in flat.items()}
