"""Tables of numbers, as spreadsheets and people save them."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from jaxes.core.tables import headings

_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_MISSING = ("", "nan", "na", "n/a", "#n/a", "#num!", "#div/0!", "#value!", "null", "none", "-")
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)


class Row(NamedTuple):
    line: int
    cells: list[str]
    delimiter: str = ","
    number: int = 0  # As a spreadsheet counts. A cell may have several lines.


def decoded(path: Path, data: bytes) -> tuple[str, str]:
    """The text, with any byte-order mark, and its encoding."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive; save it as CSV.")
    encoding = next((name for mark, name in _ENCODINGS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding).rstrip("\x1a\0"), encoding
    except UnicodeDecodeError:  # Numbers are the same in every code page.
        return data.decode("latin-1"), "latin-1"


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.expandtabs().splitlines())
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = [
        Row(reader.line_num, [cell.strip().strip("\ufeff\u200b") for cell in cells], delimiter, number)
        for number, cells in enumerate(reader, 1)
    ]
    return [
        row
        for row in rows
        if any(row.cells) and not re.match("#( |#|$)|sep=|```", row.cells[0], re.IGNORECASE)
    ]


def has_value_heading(row: Row) -> bool:
    return len(row.cells) > 1 and any(headings.key(cell) in (*headings.VALUES, "fun.0") for cell in row.cells)


def _regularity(rows: list[Row], is_header: Callable[[Row], bool]) -> tuple[float, int]:
    """How well the rows fit their header. A cell's own text may look like a header, by another delimiter."""
    at = next(place for place, row in enumerate(rows) if is_header(row))
    fitting = [
        len(row.cells) == len(rows[at].cells) and any(map(looks_numeric, row.cells)) for row in rows[at + 1 :]
    ]
    return sum(fitting) / max(len(fitting), 1), -rows[at].line


def read_rows(
    path: Path, text: str | None = None, is_header: Callable[[Row], bool] = has_value_heading
) -> list[Row]:
    """Without blank lines and comments. The delimiter is the one that yields a header, or else columns."""
    text = (decoded(path, path.read_bytes())[0] if text is None else text).removeprefix("\ufeff")
    limit = csv.field_size_limit(len(text) + 1)  # An error's traceback may be long.
    try:
        ways = [_split(text, delimiter) for delimiter in "\t;|, "]
    except csv.Error as error:
        raise ValueError(f"{path} is not a table ({error}); save it as CSV.") from None
    finally:
        csv.field_size_limit(limit)
    with_header = sorted(
        (rows for rows in ways[:-1] if any(map(is_header, rows))),
        key=lambda rows: _regularity(rows, is_header),
        reverse=True,
    )
    with_columns = [rows for rows in ways if 2 * sum(len(row.cells) > 1 for row in rows) > len(rows)]
    if not (with_header or with_columns):
        raise ValueError(
            f"{path} holds no table; it needs a column for each variable, and one for the values."
        )
    return (with_header or with_columns)[0]


def _tidied(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).lower().lstrip("'").replace("\N{MINUS SIGN}", "-")
    cell = re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", cell)  # As accountants write negatives.
    cell = re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", cell)
    return re.sub(r"(?<=[\d.,])d(?=[+-]?\d)", "e", cell)


def looks_numeric(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(re.sub("[.,]", "", _tidied(cell))))


def _may_group(cell: str, mark: str) -> bool:
    other = re.escape(".,".replace(mark, ""))
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+({other}\d*)?", cell))


def proofs(cells: Iterable[tuple[int, str]]) -> dict[str, tuple[int, str]]:
    """Each decimal mark that one of these cells shows to be that, with the first such cell and its line."""
    numeric = [(line, _tidied(cell)) for line, cell in cells if looks_numeric(cell)]
    return {
        mark: (line, cell)
        for line, cell in reversed(numeric)
        for mark in ".,"
        if mark in cell and not _may_group(cell, mark)
    }


def as_number(cell: str, decimal_mark: str) -> float | None:
    text, grouping = _tidied(cell), ".,".replace(decimal_mark, "")
    text = (text.replace(grouping, "") if _may_group(text, grouping) else text).replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def read_numbers(path: Path, rows: list[Row]) -> list[list[float]]:
    """A missing one is NaN. The cells themselves must show whether the decimal mark is a point or a comma."""
    cells = [(row.line, _tidied(cell)) for row in rows for cell in row.cells if looks_numeric(cell)]
    proof = proofs(cells)
    if len(proof) > 1:
        shown = " and ".join(f"{cell} in line {line}" for line, cell in proof.values())
        raise ValueError(f"{path} has two decimal marks, as in {shown}; use one of them throughout.")
    # Spreadsheets use semicolons where the decimal mark is a comma, and there a point groups thousands.
    marks = {",": "comma"} | ({".": "point"} if any(row.delimiter == ";" for row in rows) else {})
    for line, cell, mark in (
        () if proof else ((*each, mark) for each in cells for mark in marks if mark in each[1])
    ):
        raise ValueError(
            f"{path}, line {line}: the {marks[mark]} in {cell} may mark decimals or thousands; "
            "write the numbers without grouping, and one of them with more or fewer than three decimals."
        )

    def number(line: int, cell: str) -> float:
        if (found := as_number(cell, "," if "," in proof else ".")) is None and _tidied(cell) not in _MISSING:
            raise ValueError(
                f"{path}, line {line}: {cell!r} is not a number such as -1.5e-3; mend or delete that line."
            )
        return math.nan if found is None else found

    return [[number(row.line, cell) for cell in row.cells] for row in rows]
