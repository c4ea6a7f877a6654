"""Ask and tell with NumPy values, for experiments and schedulers that jaxes does not run itself."""

import dataclasses
import itertools
import math
import numbers
import time
from collections.abc import Sequence
from typing import Any, NamedTuple, overload

import numpy as np

from jaxes.core import capabilities
from jaxes.core.options import describe
from jaxes.core.outcome import Outcome
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy
from jaxes.core.tolerances import Stopping
from jaxes.drivers import keywords
from jaxes.drivers.about import about
from jaxes.objectives.constraints import violation_of
from jaxes.objectives.objective import Objective
from jaxes.objectives.precision import Float32Alarm
from jaxes.planning import planner
from jaxes.planning.requests import OptimizerRequest
from jaxes.planning.warm_forms import GivenPoints
from jaxes.space import variables
from jaxes.space.layout import Layout
from jaxes.space.warm_start import read_point
from jaxes.stepwise.by_hand.desk import Desk
from jaxes.stepwise.saving import ResumableLedger
from jaxes.storage import archive
from jaxes.storage.defaults import Defaults
from jaxes.strategies import saving
from jaxes.strategies.registry import resolve_one
from jaxes.support import checks
from jaxes.support.files import File

_KIND = "optimizer"
_MOST_PENDING, _LEAST_PENDING = 128, 16


class Trial(NamedTuple):
    """A point to evaluate."""

    id: int
    x: Any


class Optimizer:
    """One run that you drive: `ask` for a trial, evaluate it anywhere, and `tell` its value.

    Any number of trials may be pending, and be told in any order. The arguments are those of `minimize`.
    """

    _defaults: Any = None  # `load` sets those of the file.

    @keywords.explained
    def __init__(
        self,
        x0: Any = None,
        *,
        sigma0: Any = None,
        lower: Any = None,
        upper: Any = None,
        warm_start: Any = None,
        strategy: str | Strategy | None = None,
        max_evals: int | None = None,
        target: float | None = None,
        maximize: bool | Sequence[bool] = False,
        dtype: Any = None,
        seed: int = 0,
        record: bool = False,
        constraints: Any = None,
        noise: bool = False,
        has_aux: bool = False,
        stopping: bool | Stopping = True,
        residuals: bool = False,
        objectives: int = 1,
    ) -> None:
        request = OptimizerRequest(
            Objective.of(float, (), constraints, None, objectives, has_aux=has_aux, residuals=residuals),
            *(x0, sigma0, lower, upper, warm_start, strategy, max_evals, target, maximize, dtype, noise),
            stopping=stopping,
        )
        plan, seed = planner.plan(request, self._defaults), checks.seed("seed", seed)
        task, job, flatten = plan.task, plan.job, plan.task.layout.flatten
        self._strategy, self._defaults = plan.strategy, plan.defaults
        vectors = {"x0": x0, "sigma0": sigma0, "lower": lower, "upper": upper}
        self._vectors = {name: flatten(name, value) for name, value in vectors.items() if value is not None}
        self._objective, self._known = task.objective, None
        self._declared = (
            list(map(variables.encoded, task.layout.leaves_of(x0))) if task.layout.kinds else None
        )
        if (known := task.warm_start) is not None:
            self._known = (
                known.x,
                known.values if known.objectives is None else known.objectives,
                known.violations,
            )
        self._settings = {
            "max_evals": int(job.max_evals),
            "target": task.target,
            "maximize": (task.signs < 0).tolist() if len(task.signs) > 1 else task.maximize,
            "objectives": len(task.signs),
            "dtype": str(task.region.dtype),
            "seed": seed,
            "record": checks.flag("record", record),
            "noise": task.noise,
            "has_aux": task.objective.has_aux,
            "residuals": task.objective.residuals,
            "stopping": vars(stopping)
            if isinstance(stopping, Stopping)
            else bool(stopping is None or stopping),
        }
        self._alarm = Float32Alarm(task.region.dtype)
        self._desk, self._plan = Desk(plan, seed, record), plan
        self._asked_at: dict[int, float] = {}  # By the wall clock, which outlasts the process.
        # A program may ask until it gets None, and then evaluate all. With `auto`, None would never come.
        limited = strategy is None and capabilities.is_asynchronous(plan.algorithms[0])
        most = max(self._ledger.generation_size, min(int(job.max_evals) // 8, _MOST_PENDING))
        most = max(most, _LEAST_PENDING) if plan.defaults.choice and plan.defaults.choice.expensive else most
        self._most_pending, self._refused = most if limited else None, False
        self._spares_late = bool(plan.defaults.choice and task.layout.categorical() and not task.noise)

    @property
    def _ledger(self) -> ResumableLedger:
        return self._desk.ledger

    def __repr__(self) -> str:
        counts = f"nfev={self.result.nfev}, pending={len(self._desk.pending)}"
        return f"Optimizer({describe(self._strategy)}, {counts})"

    @overload
    def ask(self, n: None = None) -> Trial | None: ...

    @overload
    def ask(self, n: int) -> list[Trial]: ...

    def ask(self, n: int | None = None) -> Any:
        """A new trial. None if the run has ended, or cannot go on until pending trials are told.

        With no strategy named, at most 128 trials are pending, or an eighth of the budget.
        Given `n`, it returns a list of up to n trials, and that limit does not apply.
        """
        if n is not None:
            return list(itertools.islice(iter(self._new_trial, None), checks.whole("n", n, 0)))
        if self._most_pending is not None:
            if self._refused and self._ledger.settled:  # It works in generations, which should be small.
                self._most_pending = self._ledger.generation_size
            self._refused = self._ledger.out_count >= self._most_pending
        return self._new_trial(self._refused)

    def _new_trial(self, refused: bool = False) -> Trial | None:
        if self._spares_late:
            self._ledger.go_on_without_late()
        identifier = None if refused else self._desk.take()
        if identifier is not None and self._ledger.log is not None:
            self._asked_at[identifier] = time.time()
        return None if identifier is None else Trial(identifier, self._desk.point(identifier))

    def tell(self, trial: Trial | int, value: Any, *, x: Any = None) -> None:
        """Give the value of a trial, or of the trial with that id. NaN counts as a failure.

        If `constraints` is a count, `value` is a pair (value, constraints). With `has_aux`, it is a pair of
        that and the `aux`. If it is refused, the trial stays pending.

        Args:
            x: The point that was really evaluated, if that was another. A dict needs only what differs.
        """
        identifier = self._pending_id(trial, x is None)
        row = None if x is None else self._row_of(x, self._desk.row_of(identifier))
        outcome = self._outcome(value, self._desk.point(identifier) if row is None else self._point(row))
        self._give(identifier, outcome, row)
        self._alarm.check(outcome.value)

    def add(self, x: Any, value: Any) -> Trial:
        """Give the value of a point that was not asked for. It counts in neither `nfev` nor `trials`."""
        row = self._row_of(x)
        return Trial(self._desk.add(row, self._outcome(value, self._point(row))), self._point(row))

    def correct(self, trial: Trial | int, value: Any, *, x: Any = None) -> None:
        """Change what was told or added for a trial. With None as its value, it counts as abandoned.

        The search begins again, and is given all its values. Pending trials stay pending.
        """
        row = self._desk.noted_row(identifier := self._issued_id(trial))
        row = row if x is None else self._row_of(x, row)
        self._desk.correct(identifier, None if value is None else self._outcome(value, self._point(row)), row)

    def abandon(self, trial: Trial | int) -> None:
        """Give up on a trial that is lost. It ranks last in its generation, and does not count."""
        self._give(self._pending_id(trial), None, None)

    def _give(self, trial: int, outcome: Outcome | None, x: np.ndarray | None) -> None:
        self._desk.give(trial, outcome, time.time() - self._asked_at.pop(trial, math.nan), x)

    def _point(self, row: np.ndarray) -> Any:
        return self._plan.job.layout.as_given(row.copy())

    def _row_of(self, x: Any, planned: np.ndarray | None = None) -> np.ndarray:
        if planned is not None and type(x) is dict and type(whole := self._point(planned)) is dict:
            x = whole | x
        return read_point(x, self._plan.job.layout, self._plan.job.region)

    def _outcome(self, value: Any, point: Any) -> Outcome:
        try:
            outcome = dataclasses.replace(self._objective, function=lambda _: value).on_host(point, None)
        except TypeError as error:
            raise TypeError(str(error).replace("objective must return", "value must be")) from None
        if self._ledger.shelf is not None:
            self._ledger.shelf.checked(outcome)
        return self._ledger.checked(outcome)

    def _issued_id(self, trial: Any) -> int:
        identifier = trial.id if isinstance(trial, Trial) else trial
        if isinstance(identifier, bool) or not isinstance(identifier, numbers.Integral):
            raise TypeError(f"trial must come from ask, or be its id, not {trial!r}.")
        if not self._desk.was_issued(int(identifier)):
            raise ValueError(
                f"this optimizer has not handed out a trial {identifier}; see its pending trials."
            )
        return int(identifier)

    def _pending_id(self, trial: Any, unchanged: bool = True) -> int:
        if not self._desk.is_pending(identifier := self._issued_id(trial)):
            raise ValueError(
                f"trial {identifier} has already been told or abandoned; its first outcome stands, unless "
                "you call correct."
            )
        flatten = self._ledger.job.layout.flatten
        if (unchanged and isinstance(trial, Trial)) and not np.array_equal(
            flatten("x", trial.x), flatten("x", self._desk.point(identifier))
        ):
            raise ValueError(
                f"trial {identifier} was handed out with another x, so it has been changed or is another "
                "optimizer's; to tell it all the same, pass its id, and as x= the point that was evaluated."
            )
        return identifier

    @property
    def pending(self) -> list[Trial]:
        """The trials that have been asked for, and neither told nor abandoned."""
        return [Trial(identifier, self._desk.point(identifier)) for identifier in self._desk.pending]

    @property
    def done(self) -> bool:
        """Whether the run has ended, and no trial is pending."""
        return self._ledger.closed and self._desk.settled

    @property
    def result(self) -> Result:
        """The result of all values told so far."""
        return self._ledger.result()

    def save(self, path: File) -> None:
        """Replace the file at `path` atomically, or write to an open one. Pending trials stay pending."""
        layout = self._ledger.job.layout
        content = {
            "structure": layout.as_numbers(np.arange(layout.size, dtype=float)),
            "declared": self._declared,
            "constraints": (self._objective.count, bool(self._objective.constraints)),
            "vectors": self._vectors,
            "warm_start": self._known,
            "settings": self._settings,
            **self._defaults.stored(),
            "strategy": saving.encode(self._strategy),
            "state": self._ledger.state(),
            "values": self._ledger.values() | {"stop": int(self._ledger.summary().stop)},
            "trials": self._ledger.log and self._ledger.log.stored(),
            "asked_at": self._asked_at,
            "desk": self._desk.stored(),
            "about": about(self._plan),
            "most_pending": (self._most_pending, self._refused),
        }
        archive.write(path, _KIND, content)

    @classmethod
    def load(
        cls,
        path: File,
        *,
        max_evals: int | None = None,
        like: Any = None,
        strategy: Strategy | None = None,
        constraints: Any = None,
    ) -> "Optimizer":
        """Read what `save` wrote.

        Args:
            max_evals: A larger budget.
            like: A point like x0, if that has containers other than dicts, lists and tuples.
            strategy: The strategy again, if it holds code of yours, such as a model or an optax optimiser.
            constraints: The constraints again, unless they were a count.
        """
        content = archive.read(path, _KIND)
        structure = content["structure"] if like is None else archive.restructure(content["structure"], like)
        layout, settings = Layout.of("like", structure), content["settings"]
        if not np.array_equal(layout.flatten("like", structure), np.arange(layout.size)):
            raise ValueError(f"the points in {path} have containers of your own; pass like=x0.")
        vectors = {name: layout.as_given(flat) for name, flat in content["vectors"].items()}
        if content.get("declared"):
            likes = [None] * len(layout.shapes) if like is None else layout.leaves_of(like)
            leaves = zip(content["declared"], layout.leaves_of(vectors["x0"]), likes, strict=True)
            vectors["x0"] = layout.assembled(
                [variables.decoded(own, alike) if own else leaf for own, leaf, alike in leaves]
            )
            layout = Layout.of("x0", vectors["x0"])
        count, were_code = content.get("constraints", (0, False))
        if were_code and constraints is None:
            raise ValueError(
                f"the constraints of {path} are code, which is not saved; pass them again as constraints."
            )
        if isinstance(settings.get("stopping"), dict):
            settings["stopping"] = Stopping(**settings["stopping"])
        budget = {} if max_evals is None else {"max_evals": max_evals}
        if content["warm_start"] is not None:
            # Before format 3, an infeasible point had no value.
            points, values, *stored = content["warm_start"]
            violations = stored[0] if stored else np.zeros(len(values))
            vectors["warm_start"] = GivenPoints(list(map(layout.as_given, points)), values, violations)
        chosen = saving.decode(content["strategy"], strategy if strategy is None else resolve_one(strategy))
        optimizer = cls.__new__(cls)
        optimizer._defaults = Defaults.of_stored(content)
        cls.__init__(
            optimizer,
            **vectors,
            strategy=chosen,
            constraints=constraints if were_code else count,
            **settings | budget,
        )
        if optimizer._settings["max_evals"] < settings["max_evals"]:
            raise ValueError(f"{path} has max_evals = {settings['max_evals']}, and a budget can only grow.")
        optimizer._ledger.restore(content["state"], content["values"])
        optimizer._desk.restore(content.get("desk"))
        optimizer._most_pending, optimizer._refused = content.get("most_pending", (None, False))
        if optimizer._ledger.log is not None:
            optimizer._ledger.log.restore(content["trials"])
            optimizer._asked_at = content["asked_at"]
        if were_code and not settings.get("noise"):
            optimizer._require_same_constraints(path)
        return optimizer

    def _require_same_constraints(self, path: File) -> None:
        result = self.result
        if np.isfinite(before := result.violation):
            now = violation_of(self._objective.constraints_at(np, result.x, None, ()))
            if not abs(now - before) <= 1e-6 * before + 1e-12:
                raise ValueError(
                    f"{path} had other constraints: its best point had a violation of {before:.6g}, and now "
                    f"has {now:.6g}; pass the same again, or warm-start a new Optimizer from its trials."
                )
