"""One run that lives in Python: it hands out points, and takes their values in any order.

A trial is known by its number, which counts the candidates proposed before it. The algorithm is told a
batch once all of it is back. A batch that the budget cuts short stays open, so a larger budget can
complete it.
"""

import collections
import contextlib
import functools
from typing import Any

import jax
import numpy as np

from jaxes.core import capabilities
from jaxes.core.outcome import Outcome
from jaxes.core.reasons import CONVERGED, Stop
from jaxes.core.result import Result
from jaxes.core.strategy import Candidates
from jaxes.numerics.arrays import on_host
from jaxes.numerics.random import seed_words
from jaxes.objectives.tracing import Traced
from jaxes.planning.planner import Plan
from jaxes.run import history
from jaxes.run import summary as summaries
from jaxes.run.keeping.keepers import keeper_for
from jaxes.run.summary import RunSummary
from jaxes.space.layout import Layout
from jaxes.stepwise.batch import ABANDONED, ADDED, BACK, OUT, REPEATED, TOLD, UNUSED, WAITING, Batch
from jaxes.stepwise.fits.record import FitRecord
from jaxes.stepwise.log import Evaluation, TrialLog
from jaxes.stepwise.repeats import known_values
from jaxes.stepwise.reporter import Reporter
from jaxes.stepwise.shelf import WARM_START, Shelf
from jaxes.stepwise.steppers import stepper_for
from jaxes.support.values import require_objectives

# An asynchronous search waits once this many batches only repeat points that are out.
_MOST_BLOCKED = 32
# After these, `auto` tries the last few points of a small discrete space.
_RESTING = (*CONVERGED, Stop.FLAT, Stop.STAGNATION, Stop.UNSETTLED, Stop.CONDITION)


class TrialLedger:
    def __init__(self, plan: Plan, seed: int, record: bool) -> None:
        job, (algorithm,), device, task = plan.job, plan.algorithms, plan.device, plan.task
        self._known, self._completes = (
            known_values(plan),
            bool(plan.defaults.choice) and not plan.defaults.format_2,
        )
        self.shelf = Shelf(task.known_aux) if task.objective.has_aux else None
        self.fit = FitRecord(plan) if task.objective.residuals or task.objective.jac else None
        self.fault: ValueError | None = None  # Of an `aux`. The run halts, and its values all count.
        self.log = TrialLog(job) if record else None
        self.job, self._asynchronous = job, capabilities.is_asynchronous(algorithm)
        self.keeper, self._row = keeper_for(job, algorithm), job.blank.as_row()
        self._size = algorithm.batch_size(job.region.dim)
        self._ragged = isinstance(algorithm, capabilities.Ragged)
        self._x64, self._budget = job.sign.dtype == np.float64, int(job.max_evals)
        self._flat = job.layout == Layout.of("x0", np.zeros(job.layout.size))
        self._device = device
        # The budget is kept here, where the evaluations under way are known.
        endless = job._replace(max_evals=np.full_like(job.max_evals, np.iinfo(job.max_evals.dtype).max))
        self._stepper = stepper_for(endless, plan, seed_words(seed))
        self._reporter = Reporter(plan, seed, self._stepper.metrics)
        self._key_data = self._stepper.run("key_data")
        self.generation_size, self._generations = algorithm.generation_size(job.region.dim), 0
        self._numbered = 0  # Trials so far.
        self._batch_of: dict[int, Batch] = {}  # Each open trial's.
        self._open: dict[int, Batch] = {}
        self._waiting: collections.deque[int] = collections.deque()
        self._asked = self._spent = self._out = 0  # Batches; evaluations that are out or back; those out.
        self._stop, self._halt = Stop(int(self._told.stop)), Stop.RUNNING
        self._blocked: list[Batch] = []  # They lack only the values of other batches' trials.
        self._stalled = False  # Whether the algorithm has nothing to offer until it is told.
        self.takes = 0  # The calls of `take` that have changed anything.

    @property
    def _told(self) -> RunSummary:
        return self._stepper.run("summary")

    def halt(self, reason: Stop) -> None:
        """Hand out no more points."""
        self._halt = self._halt or reason

    @property
    def _ended(self) -> Stop:
        """Why the search has no more to offer, if so."""
        known = self._known
        if known is None or not (known.exhausted or known.stuck) or self._stop == Stop.TARGET:
            return self._stop
        return Stop.EXHAUSTED if known.exhausted else self._stop or Stop.STAGNATION

    @property
    def _tries_the_rest(self) -> bool:
        return (
            self._completes
            and self._known is not None
            and self._known.has_few_left
            and self._ended in _RESTING
        )

    @property
    def closed(self) -> bool:
        return bool(self._halt or (self._ended and not self._tries_the_rest)) or self._spent >= self._budget

    @property
    def has_more(self) -> bool:
        if self.closed or self._waiting:
            return not self.closed
        if self._known is not None and (self._known.left <= 0 or self._tries_the_rest):
            return self._known.left > 0
        if self._asynchronous:
            return len(self._blocked) < _MOST_BLOCKED and not self._stalled
        return all(batch.is_told for batch in self._open.values())

    @property
    def settled(self) -> bool:
        """Whether nothing is out."""
        return not self._out

    @property
    def out_count(self) -> int:
        return self._out

    @property
    def out(self) -> list[int]:
        return self._trials(OUT)

    def _trials(self, status: int) -> list[int]:
        return [batch.first + row for batch in self._open.values() for row in batch.rows(status)]

    def _place(self, trial: int) -> tuple[Batch, int]:
        batch = self._batch_of[trial]
        return batch, trial - batch.first

    def was_issued(self, trial: int) -> bool:
        return 0 <= trial < self._numbered and trial not in self._waiting

    def is_out(self, trial: int) -> bool:
        batch = self._batch_of.get(trial)
        return batch is not None and batch.status[trial - batch.first] == OUT

    def take(self) -> int | None:
        """The next trial; None if the run has ended, or must wait for values."""
        asked = self._asked
        while not self._waiting and self.has_more:
            self._open_batch()
        if self.closed or not self._waiting:
            self.takes += self._asked > asked
            return None
        trial = self._waiting.popleft()
        batch, row = self._place(trial)
        batch.status[row] = OUT
        self._spent, self._out, self.takes = self._spent + 1, self._out + 1, self.takes + 1
        return trial

    def _open_batch(self) -> None:
        (candidates, count), status = self._stepper.ask(self._asked), np.full(self._size, UNUSED, np.int8)
        if not (count := count or int(self._tries_the_rest)):
            self._stalled = True
            return
        status[:count], known, names = WAITING, self._known, []
        if known is not None:
            x: Any = np.asarray(candidates.x)
            if self._tries_the_rest:  # The algorithm has ended, and will not be told.
                x = np.resize(known.unseen(count), x.shape)
                candidates = candidates._replace(x=x)
            names = known.keys(x[:count])
            for row in known.claimed(names):
                status[row] = REPEATED
        values = np.full((self._size, *self._row.shape), np.nan, self.job.sign.dtype)
        self._hold(batch := Batch(self._asked, self._numbered, candidates, status, values, names))
        self._waiting.extend([batch.first + row for row in batch.rows(WAITING)])
        self._asked, self._numbered = self._asked + 1, self._numbered + count
        if not batch.missing:
            self._completed(batch)

    def _hold(self, batch: Batch) -> None:
        self._open[batch.index] = batch
        self._batch_of |= dict.fromkeys(batch.trials, batch)

    def _is_blocked(self, batch: Batch) -> bool:
        return self._known is not None and self._known.awaits(batch.names[row] for row in batch.repeats)

    def _completed(self, batch: Batch) -> bool:
        """All its own trials are back. Once the search has ended, it stays open."""
        if self._stop or (self._known is not None and self._known.stuck):
            return False
        if batch.repeats and self._is_blocked(batch):
            self._blocked.append(batch)
            return False
        del self._open[batch.index]
        for trial in batch.trials:
            del self._batch_of[trial]
        if batch.is_told:
            self._count_in(batch)
            return False
        return self._tell(batch)

    def _tell(self, batch: Batch) -> bool:
        counted, repeated = batch.status == BACK, (batch.status == REPEATED) | (batch.status == ADDED)
        if self._known is not None:
            for row in batch.repeats:
                batch.values[row] = self._known.get(batch.names[row])
        if not (self._ragged or counted.any() or repeated.any()):
            return False
        flags, self._stalled = np.array([counted, repeated]), False
        candidates, details = self._as_evaluated(batch), self.fit.details() if self.fit else {}
        self._stop = self._stepper.tell(candidates, batch.values, flags, self._numbers(batch), **details)
        if self.shelf is not None:
            answer = self._told.answer
            self.shelf.keep({int(answer.aux) if answer.evaluated else WARM_START, *self._batch_of})
        if not self._ragged:
            return bool(counted.any())
        before, self._generations = self._generations, (self._spent - self._out) // self.generation_size
        return self._generations > before

    def _as_evaluated(self, batch: Batch) -> Candidates:
        return batch.candidates

    def go_on_without_late(self) -> None:
        """If a generation waits for one trial alone, that ranks last in it. Its value will still count."""
        batch = next((batch for batch in reversed(self._open.values()) if not batch.is_told), None)
        if (
            batch
            and not (self.closed or self._waiting or self._ended)
            and batch.missing <= 1
            and len(batch.rows(BACK)) >= 3
        ):
            self._tell(batch)
            batch.status[(batch.status != OUT) & (batch.status != UNUSED)] = TOLD
            batch.is_told, batch.repeats, self._blocked = True, [], []
            if not batch.missing:
                self._completed(batch)

    def _numbers(self, batch: Batch) -> Any:
        """They stand for the `aux` of its trials."""
        return self.shelf and np.arange(
            batch.first, batch.first + len(batch.x), dtype=self.job.max_evals.dtype
        )

    def row_of(self, trial: int) -> np.ndarray:
        batch, row = self._place(trial)
        return batch.x[row]  # type: ignore[no-any-return]

    def point(self, trial: int) -> Any:
        """A copy in the structure of x0, which the objective may keep or change."""
        batch, row = self._place(trial)
        return batch.x[row].copy() if self._flat else self.job.layout.as_given(batch.x[row].copy())

    def take_batch(self) -> list[int]:
        """The trials that are left of one batch."""
        first = self.take()
        more = 0 if first is None else self._batch_of[first].trials[-1] - first
        rest = [self.take() for _ in range(min(more, len(self._waiting)))]
        return [trial for trial in (first, *rest) if trial is not None]

    def points(self, trials: list[int]) -> Any:
        """Those of one batch, as rows."""
        batch = self._batch_of[trials[0]]
        return self.job.layout.as_given(batch.x[np.array(trials) - batch.first])

    def key_data(self, trial: int) -> np.ndarray:
        """The key of a noisy objective, as its data."""
        batch, row = self._place(trial)
        with self.job.precision():
            return batch.key_data(row, self._key_data, self._device)

    def evaluate(self, objective: Traced, trials: list[int]) -> Outcome:
        """That of rising trials of one batch, by a compiled objective."""
        batch = self._batch_of[trials[0]]
        with self.job.precision():
            return batch.evaluated(objective, np.array(trials) - batch.first, self._key_data)

    def checked(self, outcome: Outcome) -> Outcome:
        """It raises what no other evaluation would mend, also where that came from a worker."""
        if outcome.objectives is not None:
            require_objectives(len(outcome.objectives), len(self.job.signs))
        return outcome if self.fit is None else self.fit.checked(outcome)

    def _enter(self, batch: Batch, row: int, evaluation: Evaluation) -> None:
        outcome, aux = evaluation.outcome, None
        if self.shelf is not None and outcome is not None:
            try:
                self.shelf.put(batch.first + row, aux := self.shelf.checked(outcome))
            except ValueError as error:
                self.fault = self.fault or error
                self.halt(Stop.INTERRUPTED)
        if self.fit is not None:
            self.fit.note(batch.x[row], outcome)
        if self.log is not None:
            self.log.add(batch.x[row], evaluation, aux)
        batch.status[row], batch.missing = ABANDONED if outcome is None else BACK, batch.missing - 1
        if outcome is not None:
            with contextlib.nullcontext() if self._x64 else np.errstate(all="ignore"):  # It may not fit.
                batch.values[row] = outcome.completed(self.job.blank).as_row()
        if self._known is not None:
            self._known.learn(batch.names[row], None if outcome is None else batch.values[row].tolist())

    def give(self, evaluation: Evaluation) -> bool:
        """Take a trial back. Returns whether that completes a step; if steps are ragged, a generation."""
        batch, row = self._place(evaluation.trial)
        self._enter(batch, row, evaluation)
        self._out, self._spent = self._out - 1, self._spent - (evaluation.outcome is None)
        if self._completes and (batch.is_told or self._ended) and self.summary().evals_to_target:
            self._stop = Stop.TARGET
        if not self._blocked:
            return not batch.missing and self._completed(batch)
        ready, self._blocked = (
            sorted([*self._blocked, *[batch] * (not batch.missing)], key=lambda own: own.index),
            [],
        )
        return any([self._completed(each) for each in ready])  # noqa: C419

    def count_in(self, x: Any, evaluation: Evaluation) -> None:
        """An evaluation at a point that was not handed out. It counts, but teaches the algorithm nothing."""
        values = np.full((1, *self._row.shape), np.nan, self.job.sign.dtype)
        number, names = (
            WARM_START - 1 - int(self._told.nfev),
            self._known.keys(x[None]) if self._known else [],
        )
        batch = Batch(-1, number, Candidates(x[None], None), np.array([OUT], np.int8), values, names)
        self._enter(batch, 0, evaluation)
        self._count_in(batch)

    def _count_in(self, batch: Batch) -> None:
        run = self._stepper.run()
        new = self._with(run.summary, batch)
        new = new._replace(stop=Stop.TARGET if new.evals_to_target else run.summary.stop)
        summary = jax.tree.map(lambda old, leaf: np.asarray(leaf, old.dtype), run.summary, new)
        self._stepper.restore(run._replace(summary=summary), [])
        self._stop = Stop(int(summary.stop))

    def recall(self) -> None:
        """Whatever is out will not come back, and is to be handed out again."""
        for batch in self._open.values():
            batch.status[batch.status == OUT] = WAITING
        self._count()

    def _count(self) -> None:
        self._waiting, self._out = collections.deque(self._trials(WAITING)), len(self.out)
        told = self._told
        self._spent = int(told.nfev) + self._out + len(self._trials(BACK))
        self._stop = Stop(int(told.stop))

    def _with(self, summary: RunSummary, batch: Batch) -> RunSummary:
        """On the host: with the values that a batch has so far."""
        job, back = self.job, batch.status == BACK
        if not back.any():
            return summary
        with on_host():
            outcome = summaries.signed(job, back, job.blank.of_rows(batch.values, self._numbers(batch)))
            found = summaries.of_batch(job, self.keeper, batch.x, back, outcome)
            summary = summaries.after(job, self.keeper, summary, found)
            return summary._replace(history=history.up_to_date(job, summary))

    def summary(self) -> RunSummary:
        """On the host, with the values that the algorithm has not been told."""
        summary, ended = functools.reduce(self._with, self._open.values(), self._told), self._ended
        spent = Stop.MAX_EVALS * bool(summary.nfev >= self._budget and ended != Stop.EXHAUSTED)
        stop = (
            Stop.TARGET
            if summary.evals_to_target
            else spent or ended * (not self._tries_the_rest) or self._halt
        )
        return summary._replace(stop=np.int32(stop))

    def follow(self) -> None:
        self._reporter.follow(self._told)

    def result(self) -> Result:
        return self._reporter.result(self.summary(), self.log, self.shelf, self._covariances)

    def _covariances(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        assert self.fit is not None
        return self.fit.covariance(lambda: self._stepper.run("search"), points[0], float(values[0]))[None]
