"""A result at a glance, as text and as HTML."""

import html
import math
import reprlib
from typing import Any

import numpy as np

_MOST_COLUMNS, _MOST_ROWS = 12, 10


def sweep_facts(result: Any, axes: tuple[str, ...]) -> dict[str, str]:
    fun, count = np.ravel(result.fun), np.size(result.fun)
    words = {"data": "data set", "problem": "problem", "seed": "seed", "run": "run"}
    sizes = [
        f"{size:,} {words.get(name, f'{name} value')}{'s' * (size != 1)}"
        for name, size in zip(axes, np.shape(result.fun), strict=True)
    ]
    facts = {"runs": " × ".join(sizes)}
    if (known := fun[np.isfinite(fun)]).size:
        best, worst = (known.max(), known.min()) if result.maximize else (known.min(), known.max())
        facts["fun"] = f"best {best:.6g}, median {np.median(known):.6g}, worst {worst:.6g}"
    for name in result._monitored if count else ():
        median = f"{name}: median {np.median(result.history[name][..., -1]):.6g}"
        facts["last"] = f"{facts['last']}; {median}" if "last" in facts else median
    if infeasible := np.sum(np.greater(result.violation, 0)):
        facts["beware"] = f"{infeasible:,} of {count:,} found no feasible point"
    if result.target is not None:
        facts["target"] = f"{np.sum(result.success):,} of {count:,} reached {result.target:g}"
    if count:
        failures = int(np.sum(result.failures))
        facts["nfev"] = f"median {np.median(result.nfev):,.0f}" + f"; {failures:,} failed in all" * bool(
            failures
        )
        names, counts = np.unique(result.stop, return_counts=True)
        facts["stop"] = ", ".join(f"{names[i]} {counts[i]:,}" for i in np.argsort(-counts, kind="stable"))
    return facts


def run_facts(result: Any) -> dict[str, str]:
    return {
        "fun": f"{result.fun:.6g}" + f" ± {result.fun_error:.2g}" * bool(np.isfinite(result.fun_error)),
        "nfev": f"{result.nfev:,}" + f", of which {result.failures:,} failed" * bool(result.failures),
        "stop": f"{result.stop}: {result.message}",
    }


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else f"{value:.6g}"
    return html.escape(str(value) if isinstance(value, str | np.generic) else reprlib.repr(value))


def as_html(title: str, facts: dict[str, str], columns: dict[str, Any]) -> str:
    """The facts, and under them the first rows and columns of a table."""
    left = ' style="text-align: left"'
    lines = "".join(
        f"<tr><th{left}>{name}</th><td{left}>{html.escape(text)}</td></tr>" for name, text in facts.items()
    )
    shown, count = list(columns)[:_MOST_COLUMNS], len(next(iter(columns.values()), ()))
    head = "".join(f"<th>{html.escape(name)}</th>" for name in shown)
    rows = "".join(
        f"<tr>{''.join(f'<td>{_cell(columns[name][row])}</td>' for name in shown)}</tr>"
        for row in range(min(count, _MOST_ROWS))
    )
    more = ""
    if count > _MOST_ROWS or len(columns) > len(shown):
        more = f"<p>{count:,} rows and {len(columns):,} columns in all; see <code>to_dataframe()</code>.</p>"
    return (
        f"<div><p><strong>{html.escape(title)}</strong></p><table>{lines}</table>"
        f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>{more}</div>"
    )
