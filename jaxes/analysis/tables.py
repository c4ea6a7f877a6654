"""Rows as a table of plain text or HTML."""

import html
from collections.abc import Callable, Mapping
from typing import Any

import rich.box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def as_text(columns: Mapping[str, Callable[[Any], str]], rows: list[dict[str, Any]]) -> str:
    table = Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in columns:
        table.add_column(Text(name))
    for row in rows:
        table.add_row(*(Text(text(row)) for text in columns.values()))
    console = Console(width=1000, color_system=None, force_jupyter=False)
    with console.capture() as captured:
        console.print(table)
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


def as_html(columns: Mapping[str, Callable[[Any], str]], rows: list[dict[str, Any]]) -> str:
    head = "".join(f"<th>{html.escape(name)}</th>" for name in columns)
    lines = ("".join(f"<td>{html.escape(text(row))}</td>" for text in columns.values()) for row in rows)
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
