"""A campaign's spreadsheet. Rows are added to it in its own style, and nothing else in it is changed."""

import csv
import io
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxes.analysis.export import as_text
from jaxes.cli import spreadsheets
from jaxes.cli.spreadsheets import Row
from jaxes.core.tables import headings
from jaxes.support.files import writing

TRIAL = "trial"
_FAILED = ("failed", "fail", "failure", "error", "nan", "na", "n/a", "#n/a")
_SKIPPED = ("skip", "skipped", "cancelled", "canceled")
_MOST_FAULTS = 10


class Experiment(NamedTuple):
    row: int
    trial: int | None
    x: dict[str, Any]
    outputs: dict[str, float] | None  # None until all are filled in. A failure's are NaN.
    skipped: bool


def heading_key(cell: str) -> str:
    """A unit in brackets may follow the name."""
    return headings.key(re.sub(r"(?<=\S)\s+(\(.*\)|\[.*\])\s*$", "", cell))


class Sheet:
    """`parameters` are as `--param` gives them. The first of `outputs` is the value."""

    def __init__(self, path: Path, parameters: Mapping[str, Any], outputs: list[str]) -> None:
        self._path, self._parameters, self._outputs = path, parameters, outputs
        names = [TRIAL, *parameters, *outputs]
        self._before = path.read_bytes() if path.exists() else b""
        self._text, self._encoding = spreadsheets.decoded(path, self._before)
        if not self._text.strip("\ufeff \r\n"):
            self._text, self._encoding = _line(list(map(as_text, names)), ",") + "\r\n", "utf-8"
        keys = set(map(heading_key, names))

        def matches(row: Row) -> int:
            return len(keys.intersection(map(heading_key, row.cells)))

        rows = spreadsheets.read_rows(path, self._text, lambda row: matches(row) > 1)
        self._header = max(rows, key=matches)
        self._rows = [
            row for row in rows[rows.index(self._header) + 1 :] if matches(row) < matches(self._header)
        ]
        self._places = {name: self._place_of(name) for name in names}
        numeric = [name for name in names[1:] if "options" not in parameters.get(name, ())]
        self._marks = set(
            spreadsheets.proofs((row.line, self._cell(row, name)) for row in self._rows for name in numeric)
        )

    def _place_of(self, name: str) -> int | None:
        cells = self._header.cells
        found = [place for place, cell in enumerate(cells) if cell == name]
        found = found or [place for place, cell in enumerate(cells) if heading_key(cell) == heading_key(name)]
        if len(found) > 1 or not (found or name == TRIAL):
            raise ValueError(
                f"{self._path} has {len(found) or 'no'} column{'s' * bool(found)} {name!r}, and needs one; "
                f"row {self._header.number} has {', '.join(filter(None, cells))}."
            )
        return found[0] if found else None

    def _cell(self, row: Row, name: str) -> str:
        place = self._places[name]
        return "" if place is None else "".join(row.cells[place : place + 1])

    def _number(self, cell: str, planned: Any = None) -> float:
        marks = set(spreadsheets.proofs([(0, cell)])) or self._marks
        marks = marks or ({"."} if "," not in cell and self._header.delimiter != ";" else set(".,"))
        readings = {spreadsheets.as_number(cell, mark) for mark in marks}
        if planned is not None and planned in readings:
            return float(planned)
        if None in readings or not all(map(math.isfinite, filter(None, readings))):
            raise ValueError("is not a number")
        if len(readings) > 1:
            raise ValueError(
                "may have decimals or thousands; write it without grouping, or with four decimals"
            )
        return readings.pop()  # type: ignore[return-value]

    def _setting(self, cell: str, own: Mapping[str, Any], planned: Any) -> Any:
        if not cell:
            raise ValueError("is empty; fill in the setting that was used")
        if "options" in own:
            if len(found := headings.matching_options(own["options"], cell)) != 1:
                raise ValueError(f"is not among {', '.join(own['options'])}")
            return own["options"][found[0]]
        if not own["lower"] <= (number := self._number(cell, planned)) <= own["upper"]:
            raise ValueError(f"is outside the range from {own['lower']} to {own['upper']}")
        if own["int"] and number % 1:
            raise ValueError("is no whole number")
        return number

    def _trial(self, cell: str) -> int | None:
        if cell and not re.fullmatch(r"\d+([.,]0+)?", cell := cell.removeprefix("'"), re.ASCII):
            raise ValueError("is no trial's number; leave it empty in a row of your own")
        return int(re.split("[.,]", cell)[0]) if cell else None

    def _output(self, cell: str) -> float:
        try:
            return math.nan if cell.lower() in _FAILED else self._number(cell)
        except ValueError as error:
            raise ValueError(f"{error}; a result may also be empty, 'failed' or 'skip'") from None

    def _experiment(self, row: Row, planned: Mapping[int, Any], faults: list[str]) -> Experiment:
        def read(name: str, reader: Any, *more: Any) -> Any:
            try:
                return reader(self._cell(row, name), *more)
            except ValueError as error:
                faults.append(f"row {row.number}, column {name!r}: {self._cell(row, name)!r} {error}.")

        trial, cells = read(TRIAL, self._trial), [self._cell(row, name).lower() for name in self._outputs]
        if cells[0] in _SKIPPED:
            return Experiment(row.number, trial, {}, None, True)
        outputs = {
            name: read(name, self._output) for name, cell in zip(self._outputs, cells, strict=True) if cell
        }
        if not (cells[0] in _FAILED or all(cells)):
            return Experiment(row.number, trial, {}, None, False)
        x = {
            name: read(name, self._setting, own, planned.get(trial, {}).get(name))
            for name, own in self._parameters.items()
        }
        return Experiment(row.number, trial, x, dict.fromkeys(self._outputs, math.nan) | outputs, False)

    def experiments(self, planned: Mapping[int, Any]) -> list[Experiment]:
        """`planned` has the settings that each trial was given. One cell that cannot be read refuses all."""
        found, faults, width = [], list[str](), len(self._header.cells)
        for row in self._rows:
            beyond = row.cells[width - 1 :] if len(row.cells) > width else []
            if row.delimiter == "," and any(cell.isdigit() for cell in beyond[1:]):
                faults.append(
                    f"row {row.number} has more cells than the header; if a comma marks decimals, put the "
                    "number in quotes."
                )
            elif any(self._cell(row, name) for name in self._places if name != TRIAL):
                found.append(self._experiment(row, planned, faults))
        rows: dict[int, int] = {}
        for each in found:
            if each.trial is not None and rows.setdefault(each.trial, each.row) != each.row:
                faults.append(
                    f"row {each.row}, column {TRIAL!r}: {each.trial} is in row {rows[each.trial]} too; for a "
                    "repeat, leave it empty."
                )
        if faults:
            raise self.refusal(faults)
        return found

    def refusal(self, faults: list[str]) -> ValueError:
        more = f" And {len(faults) - _MOST_FAULTS} more." * (len(faults) > _MOST_FAULTS)
        return ValueError(
            f"{self._path}, {' Also '.join(faults[:_MOST_FAULTS])}{more} Nothing has been changed."
        )

    def _written(self, value: Any) -> str:
        if isinstance(value, str):
            return as_text(value)
        commas = self._marks == {","} or (not self._marks and self._header.delimiter == ";")
        return f"{value:.15g}".replace(".", "," if commas else ".")

    def append(self, trials: Mapping[int, Mapping[str, Any]]) -> None:
        delimiter, width, text = self._header.delimiter, len(self._header.cells), self._text
        ending = next(iter(re.findall(r"\r\n|\r|\n", text)), "\r\n")
        if self._places[TRIAL] is None:
            self._places[TRIAL] = last = max(len(row.cells) for row in (self._header, *self._rows))
            lines = io.StringIO(text, newline="").readlines()
            header = lines[self._header.line - 1].rstrip("\r\n")
            lines[self._header.line - 1] = header + delimiter * (last + 1 - width) + TRIAL + ending
            text, width = "".join(lines), last + 1
        text += ending * (not text.endswith(("\n", "\r")))
        for trial, x in trials.items():
            cells = {self._places[name]: self._written(value) for name, value in {TRIAL: trial, **x}.items()}
            text += _line([cells.get(place, "") for place in range(width)], delimiter) + ending
        if self._before and self._path.read_bytes() != self._before:
            raise ValueError(f"{self._path} was saved meanwhile; ask again, and the new rows will be added.")
        with writing(self._path) as file:
            file.write(self._encoded(text))

    def _encoded(self, text: str) -> bytes:
        """Excel takes UTF-8 for that only with its mark."""
        plain = self._before.isascii() and self._encoding == "utf-8"
        try:
            return text.encode("ascii" if plain else self._encoding)
        except UnicodeEncodeError:
            return text.encode("utf-8-sig")


def _line(cells: list[str], delimiter: str) -> str:
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerow(cells)
    return text.getvalue().removesuffix("\r\n")
