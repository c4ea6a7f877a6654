"""Which results differ significantly."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxes.analysis import measures
from jaxes.analysis.cells import Results, cells, labels, quantiles
from jaxes.analysis.statistics import check_confidence, rank_tests
from jaxes.analysis.tables import as_text


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """One row per pair of results or grid cells; docs/analysis.md lists the keys. It prints as a table."""

    rows: list[dict[str, Any]]
    measure: str

    def __repr__(self) -> str:
        def median(value: float) -> str:
            return "none" if math.isnan(value) else f"{value:,.6g}"

        columns = {
            "better": lambda row: row["better"],
            "worse": lambda row: row["worse"],
            "medians": lambda row: f"{median(row['better_median'])} / {median(row['worse_median'])}",
            "wins": lambda row: f"{row['superiority']:.0%}",
            "p": lambda row: f"{row['p_value']:.2g}",
            "significant": lambda row: "yes" if row["significant"] else "no",
        }
        return (
            f"By {self.measure}; Mann-Whitney tests with Holm's correction\n\n{as_text(columns, self.rows)}"
        )


def compare(results: Results, *, measure: str | None = None, confidence: float = 0.95) -> Comparison:
    """Test every pair of results and grid cells, which should be of the same objective.

    Args:
        results: A result with a grid, a list of results, or a dict of them by label.
        measure: "evals" or simulated "time" to the target, or the best value, "fun". By default the
            cost of the target, if all have the same one and some run reached it.
    """
    check_confidence(confidence)
    found = list(cells(results))
    if len(found) < 2:
        raise ValueError("there is nothing to compare; give two results, or one with a grid.")
    measured = measures.measure(found, measure)
    samples = dict(zip(labels(found), measured.values, strict=True))
    for label, values in samples.items():
        if len(values) < 2:
            raise ValueError(f"{label} is a single run, and a test needs several; sweep over some seeds.")
    medians = {
        label: float(quantiles(values, [0.5], measured.maximize)[0]) for label, values in samples.items()
    }
    rows = []
    for test in rank_tests(
        {label: np.negative(v) if measured.maximize else v for label, v in samples.items()}
    ):
        better, worse = (test.first, test.second) if test.superiority >= 0.5 else (test.second, test.first)
        rows.append(
            {
                "better": better,
                "worse": worse,
                "better_median": medians[better],
                "worse_median": medians[worse],
                "superiority": max(test.superiority, 1 - test.superiority),
                "p_value": test.p_value,
                "significant": test.p_value < 1 - confidence,
            }
        )
    return Comparison(rows, measured.title)
