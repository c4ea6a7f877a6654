"""The points of a warm start, checked as an evaluated point would be."""

from typing import Any, NamedTuple

import numpy as np

from jaxes.core.outcome import Outcome
from jaxes.core.trials import Trials
from jaxes.objectives.constraints import violation_of
from jaxes.objectives.objective import Objective, call_users
from jaxes.planning.requests import Request
from jaxes.planning.warm_forms import Form, read_form
from jaxes.space import reading
from jaxes.space.layout import Layout
from jaxes.space.warm_start import MOST_POINTS, admissible, require_known
from jaxes.support.trees import rows_of


class Evaluated(NamedTuple):
    layout: Layout
    x: np.ndarray  # Flat rows.
    values: np.ndarray  # In the user's sign.
    constraints: Any  # For a count, each row's violation alone.
    ranking: np.ndarray  # The feasible rows with a value, best first; or else the least violating one.
    aux: Any  # That of the first of those, if known.
    objectives: Any = None  # Where there are several: a row of them for each point.

    @property
    def violations(self) -> np.ndarray:
        return np.zeros(len(self.x)) if self.constraints is None else violation_of(self.constraints)

    def outcome(self, count: int) -> Outcome:
        constraints = np.broadcast_to(self.constraints, (len(self.x), count)) if count else None
        return Outcome(self.values, constraints, objectives=self.objectives)

    def has(self, point: np.ndarray) -> bool:
        return bool((self.x == point[None]).all(axis=1).any())


def _constraints(objective: Objective, layout: Layout, x: np.ndarray, recorded: Any) -> np.ndarray | None:
    def at(rows: np.ndarray) -> np.ndarray:
        return call_users(objective.constraints_at, np, layout.as_given(rows.copy()), None, rows.shape[:-1])

    if objective.constraints and objective.vectorized:
        return at(x)
    if objective.constraints:
        rows = list(map(at, x))
        if len(sizes := sorted({len(row) for row in rows})) > 1:
            raise ValueError(
                f"constraints give {sizes[0]} numbers for one point of warm_start, and {sizes[-1]} for "
                "another; give the same number for each."
            )
        return np.array(rows)
    if objective.count and recorded is None:
        raise ValueError(
            "warm_start does not say which of its points are feasible; pass the trials of a run with these "
            "constraints, or a table with a column 'violation'."
        )
    return recorded[:, None] if objective.count else None


def _as_in_format_2(form: Form, fitness: np.ndarray, request: Request) -> np.ndarray:
    """The rows that runs stored in formats 1 and 2 began with."""
    of_trials = isinstance(request.warm_start, Trials)
    if form.violations is not None and (of_trials or not request.objective.constraints):
        fitness = np.where(form.violations == 0, fitness, np.inf)
    rows = np.argsort(fitness, kind="stable")[: MOST_POINTS if of_trials else None]
    return np.sort(rows[np.isfinite(fitness[rows])])


def read_warm_start(
    request: Request, start_range: Any, signs: np.ndarray, format_2: bool
) -> Evaluated | None:
    """None if it has no point of this space."""
    x0, sigma0, lower, upper = request.x0, request.sigma0, request.lower, request.upper
    require_known(x0, sigma0, lower, upper)
    form = read_form(request.warm_start, x0, request.objective)
    if (several := form.values if len(signs) > 1 else None) is not None:
        form = form._replace(values=np.where(np.isfinite(several).all(axis=1), several[:, 0], np.nan))
    if not np.any(finished := np.broadcast_to(form.finished, form.values.shape)):
        return None
    check, lower, upper, declared = reading.read_limits(x0, form.like, sigma0, lower, upper, start_range)
    layout, x = check.layout, form.rows(check.layout)
    fitness = np.where(np.isfinite(form.values), signs[0] * form.values, np.inf)
    if format_2:
        rows = _as_in_format_2(form, fitness, request)
    else:
        rows = admissible(layout, x, lower, upper, declared, form.name, np.flatnonzero(finished))
    if not rows.size:
        return None
    x, fitness, recorded = x[rows], fitness[rows], None if form.violations is None else form.violations[rows]
    constraints = _constraints(request.objective, layout, x, recorded)
    violations = np.zeros(len(x)) if constraints is None else violation_of(constraints)
    several = None if several is None else several[rows]
    ties = [] if several is None else [several[:, 1:] @ signs[1:]]
    order = np.lexsort((*ties, fitness, violations, np.isinf(fitness)))
    # Those that lead in the first of several objectives say nothing of the steps.
    ranking = order[((violations == 0) & np.isfinite(fitness))[order]][: 1 if ties else MOST_POINTS]
    if not (ranking.size or format_2):
        ranking = order[((violations > 0) & np.isfinite(violations))[order]][:1]
    given = request.warm_start
    aux = rows_of(given.aux, rows[ranking[0]]) if isinstance(given, Trials) and ranking.size else None
    return Evaluated(layout, x, form.values[rows], constraints, ranking, aux, several)
