"""One number per run, by which cells are compared."""

from typing import NamedTuple

import numpy as np

from jaxes.analysis.cells import Cell
from jaxes.support import checks

MEASURES = ("evals", "time", "fun")


class Measure(NamedTuple):
    name: str
    title: str
    values: list[np.ndarray]  # For each cell. NaN marks a run that missed the target, or only failed.
    maximize: bool


def require_alike(cells: list[Cell]) -> None:
    if len({cell.result.maximize for cell in cells}) > 1:
        raise ValueError("some of the results maximise and others minimise, so they cannot be compared.")


def title_of_values(cells: list[Cell]) -> str:
    """What the entry "fun" of their histories holds."""
    noisy = {"luckiest" in cell.result.history for cell in cells}
    return "value" if len(noisy) > 1 else "mean of recent values" if noisy.pop() else "best value"


def best_after(cell: Cell, nfev: float) -> np.ndarray:
    """Each run's best value at the last mark of the history within `nfev`."""
    marks, values = cell.runs(cell.result.history["nfev"])[0], cell.runs(cell.result.history["fun"])
    return values[:, max(int(np.searchsorted(marks, nfev, "right")) - 1, 0)]


def runtimes(cell: Cell, targets: np.ndarray) -> np.ndarray:
    """For each run and target, the evaluations by which it was reached; else inf."""
    result = cell.result
    marks, best = cell.runs(result.history["nfev"])[0], cell.runs(result.history["fun"])
    # The history is thinned, but a run's own target is counted exactly.
    exact, columns = np.nan_to_num(cell.runs(result.evals_to_target), nan=np.inf), []
    for target in targets:
        reached = best >= target if result.maximize else best <= target
        thinned = np.minimum(marks[reached.argmax(axis=1)], cell.runs(result.nfev))
        columns.append(exact if target == result.target else np.where(reached.any(axis=1), thinned, np.inf))
    return np.concatenate(columns)


def suite_targets(cells: list[Cell]) -> np.ndarray:
    """COCO's, but for those below a target at which runs were stopped."""
    targets = np.array([float(f"{10 ** (step / 5):.15g}") for step in range(10, -41, -1)])
    least = max((cell.result.target for cell in cells if cell.result.target is not None), default=0)
    return targets[targets >= min(least, targets[0])]


def measure(cells: list[Cell], name: str | None) -> Measure:
    """All within the smallest budget that any run has used up. By default, the cost of the shared target."""
    require_alike(cells)
    targets = {cell.result.target for cell in cells}
    aimed = len(targets) == 1 and None not in targets
    timed = all(np.isfinite(cell.runs(cell.result.time)).all() for cell in cells)
    if name is None:
        reached = aimed and any(cell.runs(cell.result.success).any() for cell in cells)
        name = ("time" if timed else "evals") if reached else "fun"
    if checks.choice("measure", name, MEASURES) != "fun" and not aimed:
        raise ValueError(f"measure {name!r} needs results with the same target; use 'fun'.")
    if name == "time" and not timed:
        raise ValueError("measure 'time' needs results from a simulated cluster; use 'evals'.")

    cut = [cell.runs(cell.result.nfev)[cell.runs(cell.result.stop) == "max_evals"] for cell in cells]
    budget = np.concatenate([*cut, [np.inf]]).min()
    within = f" within {budget:,.0f} evaluations" * bool(budget < np.inf)
    if name == "fun":
        values = [best_after(cell, budget) for cell in cells]
        return Measure(name, title_of_values(cells) + within, values, cells[0].result.maximize)
    hits = [cell.runs(cell.result.evals_to_target) for cell in cells]
    costs = hits if name == "evals" else [cell.runs(cell.result.time) for cell in cells]
    values = [np.where(hit <= budget, cost, np.nan) for hit, cost in zip(hits, costs, strict=True)]
    title = "evaluations" if name == "evals" else "simulated time"
    return Measure(name, f"{title} to the target", values, False)
