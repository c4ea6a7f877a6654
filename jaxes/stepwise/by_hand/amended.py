"""A ledger that also takes values at points which its algorithm has not proposed."""

from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxes.core import capabilities
from jaxes.core.outcome import Outcome
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Candidates
from jaxes.numerics.arrays import on_host
from jaxes.planning.planner import Plan
from jaxes.run import history
from jaxes.stepwise.batch import ADDED, OUT, WAITING, Batch
from jaxes.stepwise.log import Evaluation
from jaxes.stepwise.saving import ResumableLedger

_FIRST_ADDED = -(2**30)  # Under this number and those below, the `aux` of added points is held.


class AmendedLedger(ResumableLedger):
    def __init__(self, plan: Plan, seed: int, record: bool) -> None:
        super().__init__(plan, seed, record)
        (self._algorithm,) = plan.algorithms
        self._replaced: dict[int, np.ndarray] = {}  # Those rows of each open batch that has any.
        self._guests: list[tuple[np.ndarray, np.ndarray]] = []  # Added points and values, until the next ask.
        self.added = 0

    def _asked_of(self, question: Any) -> Any:
        with on_host():
            return question(self._algorithm, self._stepper.run("search"))

    def _put_instead(self, batch: Batch, row: int, x: np.ndarray) -> None:
        rows: Any = batch.x.copy()
        rows[row] = x
        batch.x, batch.candidates = rows, batch.candidates._replace(x=rows)
        self._replaced.setdefault(batch.index, np.zeros(len(batch.x), bool))[row] = True
        if self._known is not None:
            self._known.learn(batch.names[row], None)
            (batch.names[row],) = self._known.keys(x[None])

    def _as_evaluated(self, batch: Batch) -> Candidates:
        rows = self._replaced.pop(batch.index, None)
        return (
            batch.candidates if rows is None else self._stepper.mended(batch.candidates, rows, batch.values)
        )

    def _enter(self, batch: Batch, row: int, evaluation: Evaluation) -> None:
        super()._enter(batch, row, evaluation)
        if self._known is not None and (batch.index < 0 or batch.index in self._replaced):
            self._known.count_no_stray(batch.x[row])

    def moved(self, trial: int, x: np.ndarray) -> bool:
        """Put the trial at x, unless its algorithm has no use for any other point."""
        if np.array_equal(self.row_of(trial), x):
            return True
        if not self._asked_of(capabilities.insists):
            self._put_instead(*self._place(trial), x)
        return np.array_equal(self.row_of(trial), x)

    def take_at(self, x: np.ndarray) -> int | None:
        """The next trial, if that can be put at x."""
        if (trial := self.take()) is None or self.moved(trial, x):
            if trial is not None and self._known is not None:
                self._known.pending.update(self._known.keys(x[None]))
            return trial
        batch, row = self._place(trial)
        batch.status[row] = WAITING
        self._count()
        return None

    def count_in(self, x: Any, evaluation: Evaluation) -> None:
        super().count_in(x, evaluation)
        self._count()

    def add(self, x: np.ndarray, outcome: Outcome) -> None:
        """A value that the run has not paid for."""
        number, self.added = _FIRST_ADDED - self.added, self.added + 1
        values = np.full((1, *self._row.shape), np.nan, self.job.sign.dtype)
        names = self._known.keys(x[None]) if self._known else []
        batch = Batch(
            -1, number, Candidates(cast(Array, x[None]), None), np.array([OUT], np.int8), values, names
        )
        log, self.log = self.log, None
        self._enter(batch, 0, Evaluation(number, outcome))
        self.log, run = log, self._stepper.run()
        new = self._with(run.summary, batch)
        summary = run.summary._replace(answer=new.answer)
        if (kept := summary.front) is not None:
            summary = summary._replace(front=new.front._replace(past=kept.past, counts=kept.counts))
        if self.keeper.trusts_values and summary.answer.best <= self.job.target:
            summary = summary._replace(stop=Stop.TARGET)
        summary = summary._replace(history=history.up_to_date(self.job, summary))
        summary = jax.tree.map(lambda old, leaf: np.asarray(leaf, old.dtype), run.summary, summary)
        self._stepper.restore(run._replace(summary=summary), [])
        self._stop = Stop(int(summary.stop))
        if (memo := self._asked_of(capabilities.memo_for_guest)) is None:
            self._guests.append((x, values[0]))
        elif not self._stop:
            self._tell_guest(x, values[0], memo)

    def _tell_guest(self, x: np.ndarray, value: np.ndarray, memo: Any) -> None:
        rows, values = (np.repeat(part[None], self._size, axis=0) for part in (x, value))
        first = np.arange(self._size) == 0
        candidates = self._stepper.mended(Candidates(cast(Array, rows), memo), first, values)
        numbers = self.shelf and np.zeros(self._size, self.job.max_evals.dtype)
        self._stop = self._stepper.tell(candidates, values, np.array([first & False, first]), numbers)

    def _open_batch(self) -> None:
        """Added points take the last places of a batch. The first candidate of a run may be x0, and stays."""
        index = self._asked
        super()._open_batch()
        if not self._guests or index not in self._open or self._asked_of(capabilities.insists):
            return
        batch = self._open[index]
        places = [row for row in batch.rows(WAITING) if index or row]
        if not self._asynchronous:  # A generation needs candidates of its own, and takes only the best.
            self._guests = sorted(self._guests, key=self._merit)[: self._size // 2]
        while places and self._guests:
            row, (x, value) = places.pop(), self._guests.pop(0)
            self._put_instead(batch, row, x)
            self._waiting.remove(batch.first + row)
            batch.values[row], batch.status[row], batch.missing = value, ADDED, batch.missing - 1
            if not batch.missing:
                self._completed(batch)

    def _merit(self, guest: tuple[np.ndarray, np.ndarray]) -> tuple[float, float]:
        value, constraints = self.job.blank.of_rows(guest[1])[:2]
        constraints = () if constraints is None else constraints
        known = np.isfinite(value) and not np.isnan(constraints).any()
        return (max([0, *constraints]), self.job.sign * value) if known else (np.inf, np.inf)

    def values(self) -> dict[str, Any]:
        replaced = {index: rows for index, rows in self._replaced.items() if index in self._open}
        return super().values() | {"replaced": replaced, "guests": self._guests, "added": self.added}

    def restore(self, state: dict[str, Any], values: dict[str, Any]) -> None:
        super().restore(state, values)
        self._replaced, self._guests = values.get("replaced", {}), values.get("guests", [])
        self.added = values.get("added", 0)
        for batch in self._open.values() if self._known else ():
            for row in np.flatnonzero(self._replaced.get(batch.index, ())):
                self._known.count_no_stray(batch.x[row])  # type: ignore[union-attr]
