"""The residuals and derivatives of a run that goes step by step, and the errors of its answer."""

import collections
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jax import Array

from jaxes.batched.errors import covariances
from jaxes.core.outcome import Outcome, Slopes
from jaxes.numerics.arrays import on_host
from jaxes.numerics.covariance import covariance
from jaxes.objectives import derivatives
from jaxes.objectives.constraints import violation_of
from jaxes.planning import fitting
from jaxes.planning.planner import Plan
from jaxes.programs import compiling
from jaxes.stepwise.fits.regression import regressed
from jaxes.strategies.descents.differences import Differences
from jaxes.strategies.descents.search import Descents

_MOST_NUMBERS = 2**23  # Of the residuals that are kept for a regression.
_LEAST_ERROR = 5e-7  # Of a Jacobian that has gone through JᵀJ.
_NEAR = 1e-3


class FitRecord:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._count = plan, 0  # Of residuals, once that is known.
        self._searched = fitting.searched(plan.task)[0]
        self._recent: collections.deque[Any] = collections.deque(maxlen=6 * int(self._searched.sum()) + 20)
        self._before_best: list[Any] = []  # What was recent when the best point came.
        self._best = math.inf, math.inf
        self._latest = Outcome(math.nan)

    def checked(self, outcome: Outcome) -> Outcome:
        """With its derivative as `Slopes`. It raises what no other evaluation would mend."""
        if not math.isfinite(outcome.value):
            return outcome._replace(residuals=None, slopes=None)
        count = None if outcome.residuals is None else len(outcome.residuals)
        if count is not None and self._count not in (0, count):
            raise ValueError(
                f"objective returned {count} residuals, and earlier {self._count}; return the same number "
                "from every evaluation, with 0 for a point that is left out."
            )
        self._count = count or 0
        if self._plan.task.objective.jac is None or isinstance(outcome.slopes, Slopes):
            return outcome
        with np.errstate(all="ignore"):
            derivative = derivatives.flat_derivative(np, outcome.slopes, self._plan.job.layout, count)
            return derivatives.with_slopes(np, outcome, derivative.astype(float))

    def note(self, x: np.ndarray, outcome: Outcome | None) -> None:
        self._latest = outcome = outcome or Outcome(math.nan)
        if outcome.residuals is None:
            return
        self._count = len(outcome.residuals)
        if self._count * (self._recent.maxlen or 0) <= _MOST_NUMBERS:
            self._recent.append((np.array(x, float), outcome.residuals))
        rank = (
            0 if outcome.constraints is None else float(violation_of(outcome.constraints)),
            float(outcome.value),
        )
        if rank < self._best:
            self._best, self._before_best = rank, list(self._recent)

    def details(self) -> dict[str, Any]:
        """For descents, which are told each evaluation as it comes: more fields of the latest, as a batch."""
        if not self._plan.descends:
            return {}
        residuals, slopes = self._latest.residuals, self._latest.slopes
        rows = slopes and Slopes(
            *(None if part is None else np.asarray(part, float)[None] for part in slopes)
        )
        return {"residuals": None if residuals is None else residuals[None], "slopes": rows}

    def _of_descents(self, state: Any, x: np.ndarray, value: float) -> tuple[np.ndarray, Any, float] | None:
        (search,), region, error = self._plan.algorithms, self._plan.job.region, _LEAST_ERROR
        if isinstance(search, Differences):
            search, state, error = search.base, state.inner, float(np.fmax(error, state.error / 3))
        assert isinstance(search, Descents)
        best = search.optimum(state)
        there = np.allclose(region.fold(region.encode(cast(Array, x[None])))[0], best.x, _NEAR, _NEAR**2)
        if search.is_misled(state) or not (
            best.value <= value * (1 + _NEAR) or (there and best.value < np.inf)
        ):
            return None
        lengths = np.sqrt(np.diagonal(best.slopes.curvature))
        units = np.where(lengths > 0, 1 / lengths, 0)
        squares, axes = np.linalg.eigh(units[:, None] * best.slopes.curvature * units[None])
        factor = np.zeros((region.dim, len(x)))
        factor[:, self._searched] = (axes * np.sqrt(abs(squares))[None]).T * (
            lengths / region.stretch_at(best.x)
        )[None]
        return factor, best.slopes.observations, error

    def covariance(self, state: Callable[[], Any], x: np.ndarray, value: float) -> np.ndarray:
        plan, found = self._plan, None
        if plan.errors is not None:
            return covariances(
                plan.job,
                plan.errors,
                self._searched,
                compiling.stepping_device(True),
                x[None],
                lambda _: None,
            )[0]  # type: ignore[no-any-return]
        with on_host():
            if plan.descends and math.isfinite(value):
                found = self._of_descents(state(), x, value)
            if found is None and self._before_best and np.array_equal(self._before_best[-1][0], x):
                points, residuals = map(np.array, zip(*self._before_best, strict=True))
                if (jacobian := regressed(points, residuals, self._searched)) is not None:
                    found = jacobian, Slopes.of(np, residuals[-1], jacobian).observations, 1e-12
            if found is None:
                return np.full((len(x), len(x)), np.nan)
            return np.asarray(covariance(found[0], value, found[1], self._searched, found[2]))

    def stored(self) -> dict[str, Any]:
        tables = [list(map(np.array, zip(*rows, strict=True))) for rows in (self._recent, self._before_best)]
        return {"count": self._count, "best": self._best, "points": tables}

    def restore(self, stored: dict[str, Any]) -> None:
        recent, self._before_best = (list(zip(*table, strict=True)) for table in stored["points"])
        self._count, self._best = stored["count"], stored["best"]
        self._recent.extend(recent)
