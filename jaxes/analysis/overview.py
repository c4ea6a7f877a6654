"""Success rates, quantiles and expected running times."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxes.analysis import measures
from jaxes.analysis.cells import Cell, Results, cells, quantiles
from jaxes.analysis.statistics import RESAMPLES, check_confidence, wilson_interval
from jaxes.analysis.tables import as_html, as_text
from jaxes.core.options import as_label
from jaxes.core.result import monitored

_QUANTILES = {"fun_min": 0.0, "fun_q25": 0.25, "fun_median": 0.5, "fun_q75": 0.75, "fun_max": 1.0}


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """A row per result, grid cell and function of a suite; see docs/analysis.md. It prints as a table."""

    rows: list[dict[str, Any]]
    confidence: float

    def __repr__(self) -> str:
        return as_text(self._columns(), self.rows)

    def _repr_html_(self) -> str:
        return as_html(self._columns(), self.rows)

    def _columns(self) -> dict[str, Any]:
        options = list(dict.fromkeys(option for row in self.rows for option in row["options"]))
        level, suite = f"{self.confidence * 100:g}%", any("function" in row for row in self.rows)
        names = dict.fromkeys(name for row in self.rows for name in row["monitor"])
        columns = {
            "strategy": lambda row: row["strategy"],
            **{option: lambda row, key=option: as_label(row["options"].get(key, "")) for option in options},
            **({"function": lambda row: str(row.get("function", ""))} if suite else {}),
            "data sets": lambda row: f"{row['data_sets']:,}" * bool(row["data_sets"]),
            "runs": lambda row: f"{row['runs']:,}",
            "success": lambda row: "" if row["target"] is None else f"{row['successes']}/{row['runs']}",
            **({"targets": _format_share} if suite else {}),
            "best value [quartiles]": lambda row: "{fun_median:.6g} [{fun_q25:.3g}, {fun_q75:.3g}]".format(
                **row
            ),
            **{f"{name} [quartiles]": functools.partial(_format_monitored, name) for name in names},
            "evals": lambda row: f"{row['nfev_median']:,.0f}",
            f"ERT [{level} interval]": _format_ert,
            "stopped by": lambda row: ", ".join(f"{name} {count}" for name, count in row["stops"].items()),
        }
        if all(row["target"] is None for row in self.rows):
            del columns["success"]
        elif all(row["target"] is not None for row in self.rows):
            del columns["runs"]
        if not any(row["data_sets"] for row in self.rows):
            del columns["data sets"]
        if all(math.isnan(row["ert"]) for row in self.rows):
            del columns[f"ERT [{level} interval]"]
        if not all(math.isnan(row["time_median"]) for row in self.rows):
            columns["time"] = lambda row: f"{row['time_median']:,.6g}"
            columns["busy"] = lambda row: f"{row['utilization_median']:.0%}"
        if any(row["failures"] for row in self.rows):
            columns["failed evals"] = lambda row: f"{row['failures']:,}"
        return columns


def _format_monitored(name: str, row: dict[str, Any]) -> str:
    return "{1:.6g} [{0:.3g}, {2:.3g}]".format(*row["monitor"][name]) if name in row["monitor"] else ""


def _format_share(row: dict[str, Any]) -> str:
    return f"{row['targets_reached']:.0%}" if "function" in row else ""


def _format_ert(row: dict[str, Any]) -> str:
    if math.isnan(row["ert_low"]):
        return "" if math.isnan(row["ert"]) else f"{row['ert']:,.0f}"
    return "{ert:,.0f} [{ert_low:,.0f}, {ert_high:,.0f}]".format(**row)


def summarize(results: Results, *, confidence: float = 0.95) -> Summary:
    """Statistics over the seeds and data sets of a result, a list of results, or a dict of them by label."""
    check_confidence(confidence)
    rows = []
    for cell in cells(results):
        if parts := list(cell.by_function()):
            rows += [
                _suite_row(part, function, confidence)
                for function, part in [*parts, *[("all", cell)] * (len(parts) > 1)]
            ]
        else:
            rows.append(_row(cell, confidence))
    return Summary(rows, confidence)


def _suite_row(cell: Cell, function: Any, confidence: float) -> dict[str, Any]:
    reached = np.isfinite(measures.runtimes(cell, measures.suite_targets([cell]))).mean()
    return _row(cell, confidence) | {"function": function, "targets_reached": float(reached)}


def _row(cell: Cell, confidence: float) -> dict[str, Any]:
    result = cell.result
    success, nfev = cell.runs(result.success), cell.runs(result.nfev)
    rate = wilson_interval(int(success.sum()), success.size, confidence)
    feasible = np.where(np.greater(result.violation, 0), np.nan, result.fun)
    values = quantiles(cell.runs(feasible), list(_QUANTILES.values()), result.maximize)
    hits = cell.runs(result.evals_to_target)
    ert = (math.nan,) * 3 if result.target is None else _ert(hits, nfev, confidence, rate.high)
    reasons, counts = np.unique(cell.runs(result.stop), return_counts=True)
    return {
        "strategy": cell.name,
        "options": cell.options,
        "data_sets": cell.data_sets,
        "runs": success.size,
        "target": result.target,
        "successes": int(success.sum()),
        "success_rate": rate.estimate,
        "success_low": rate.low,
        "success_high": rate.high,
        **dict(zip(_QUANTILES, values.tolist(), strict=True)),
        "monitor": {
            name: tuple(quantiles(cell.runs(last), [0.25, 0.5, 0.75]).tolist())
            for name, last in monitored(result).items()
        },
        "nfev_median": float(np.median(nfev)),
        **dict(zip(("ert", "ert_low", "ert_high"), map(float, ert), strict=True)),
        "time_median": float(np.median(cell.runs(result.time))),
        "utilization_median": float(np.median(cell.runs(result.utilization))),
        "failures": int(cell.runs(result.failures).sum()),
        "stops": {str(reasons[i]): int(counts[i]) for i in np.argsort(-counts, kind="stable")},
    }


def _ert(hits: np.ndarray, nfev: np.ndarray, confidence: float, best_rate: float) -> tuple[float, ...]:
    """Expected running time: all evaluations spent, over the number of successes. With its interval."""
    reached = np.isfinite(hits)
    cost = np.where(reached, hits, nfev)
    if not reached.any():  # Resampling says nothing here, but the highest plausible success rate does.
        return math.inf, cost.mean() / best_rate, math.inf
    if len(cost) == 1 or not cost.any():  # The second: a warm start had reached the target.
        return cost[0], math.nan, math.nan
    # The reciprocal stays finite in a resample that has no success.
    generator = np.random.default_rng(0)
    resamples = (generator.integers(len(cost), size=len(cost)) for _ in range(RESAMPLES))
    rates = [reached[runs].sum() / cost[runs].sum() for runs in resamples]
    low, high = np.quantile(rates, [(1 - confidence) / 2, (1 + confidence) / 2])
    return cost.sum() / reached.sum(), 1 / high, 1 / low if low else math.inf
