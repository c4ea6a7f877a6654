"""One run that lives in Python: it hands out points, and takes their values in any order.

A trial is known by its number, which counts the candidates proposed before it. The algorithm is told a
batch once all of it is back. A batch that the budget cuts short stays open, so a larger budget can
complete it.
"""

import collections
import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxes.core import capabilities
from jaxes.core.outcome import Outcome
from jaxes.core.reasons import Stop
from jaxes.core.result import Result
from jaxes.core.strategy import Candidates
from jaxes.numerics.arrays import on_host
from jaxes.numerics.random import seed_words
from jaxes.objectives.tracing import Traced, row_keys
from jaxes.planning.planner import Plan
from jaxes.programs import compiling
from jaxes.programs.compiling import Program
from jaxes.run import history, step
from jaxes.run import summary as summaries
from jaxes.run.keepers import keeper_for
from jaxes.run.report import Report
from jaxes.run.summary import RunSummary
from jaxes.space.layout import Layout
from jaxes.stepwise.log import Evaluation, TrialLog
from jaxes.stepwise.repeats import KnownValues
from jaxes.stepwise.shelf import WARM_START, Shelf
from jaxes.stepwise.steppers import CompiledStepper, HostStepper
from jaxes.storage import states

# What has become of a candidate. The numbers are stored.
_WAITING, _OUT, _BACK, _ABANDONED, _REPEATED, _UNUSED = range(6)


def _evaluate(objective: Traced, x: Array, key_data: Array, index: Array, count: Array) -> Outcome:
    return objective.rows(x, step.evaluation_key(key_data, index), count)


def _keys(x: Array, key_data: Array, index: Array) -> Array:
    return jax.random.key_data(row_keys(step.evaluation_key(key_data, index), len(x)))


@dataclasses.dataclass
class _Batch:
    index: int
    first: int  # The number of its first trial.
    candidates: Candidates
    status: np.ndarray
    values: np.ndarray  # Each `Outcome.as_row`.
    keys: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.x = np.asarray(self.candidates.x)
        self.trials = range(self.first, self.first + np.count_nonzero(self.status != _UNUSED))
        self.missing = np.count_nonzero(self.status < _BACK)


class TrialLedger:
    def __init__(self, plan: Plan, seed: int, record: bool) -> None:
        job, (algorithm,), device, task = plan.job, plan.algorithms, plan.device, plan.task
        self._labels = plan.labels(np.int64(seed), {})._replace(known_aux=None)
        self._known = (
            KnownValues(job)
            if job.layout.is_discrete and not (task.noise or task.objective.takes_key)
            else None
        )
        self.shelf = Shelf(task.known_aux) if task.objective.has_aux else None
        self.fault: ValueError | None = None  # Of an `aux`. The run halts, and its values all count.
        self.log = TrialLog(job) if record else None
        self.job, self._asynchronous = job, capabilities.is_asynchronous(algorithm)
        self.keeper, self._row = keeper_for(job, algorithm), job.blank.as_row()
        self._size = algorithm.batch_size(job.region.dim)
        self._ragged = isinstance(algorithm, capabilities.Ragged)
        self._x64, self._budget = job.sign.dtype == np.float64, int(job.max_evals)
        self._flat = job.layout == Layout.of("x0", np.zeros(job.layout.size))
        self._device = device or compiling.stepping_device(True)
        # The budget is kept here, where the evaluations under way are known.
        endless = job._replace(max_evals=np.full_like(job.max_evals, np.iinfo(job.max_evals.dtype).max))
        self._stepper = (CompiledStepper if device else HostStepper)(endless, plan, seed_words(seed))
        self._key_data = self._stepper.run("key_data")
        self.generation_size, self._generations = algorithm.generation_size(job.region.dim), 0
        self._numbered = 0  # Trials so far.
        self._batch_of: dict[int, _Batch] = {}  # Each open trial's.
        self._open: dict[int, _Batch] = {}
        self._waiting: collections.deque[int] = collections.deque()
        self._asked = self._spent = self._out = 0  # Batches; evaluations that are out or back; those out.
        self._stop, self._halt = Stop(int(self._told.stop)), Stop.RUNNING
        self.changes = 0  # Of what `state` holds.

    @property
    def _told(self) -> RunSummary:
        return self._stepper.run("summary")

    def halt(self, reason: Stop) -> None:
        """Hand out no more points."""
        self._halt = self._halt or reason

    @property
    def _no_new_points(self) -> Stop:
        if self._known is None:
            return Stop.RUNNING
        return Stop.EXHAUSTED if self._known.exhausted else Stop(Stop.STAGNATION * self._known.stuck)

    @property
    def closed(self) -> bool:
        return bool(self._stop or self._halt or self._no_new_points) or self._spent >= self._budget

    @property
    def has_more(self) -> bool:
        return not self.closed and (bool(self._waiting) or self._asynchronous or not self._open)

    @property
    def settled(self) -> bool:
        """Whether nothing is out."""
        return not self._out

    @property
    def out_count(self) -> int:
        return self._out

    @property
    def out(self) -> list[int]:
        return self._trials(_OUT)

    def _trials(self, status: int) -> list[int]:
        batches = self._open.values()
        return [own.first + int(row) for own in batches for row in np.flatnonzero(own.status == status)]

    def _place(self, trial: int) -> tuple[_Batch, int]:
        batch = self._batch_of[trial]
        return batch, trial - batch.first

    def was_issued(self, trial: int) -> bool:
        return 0 <= trial < self._numbered and trial not in self._waiting

    def is_out(self, trial: int) -> bool:
        batch = self._batch_of.get(trial)
        return batch is not None and batch.status[trial - batch.first] == _OUT

    def take(self) -> int | None:
        """The next trial; None if the run has ended, or must wait for values."""
        while self.has_more and not self._waiting:
            self._open_batch()
        if not self.has_more:
            return None
        trial = self._waiting.popleft()
        batch, row = self._place(trial)
        batch.status[row] = _OUT
        self._spent, self._out = self._spent + 1, self._out + 1
        return trial

    def _open_batch(self) -> None:
        (candidates, count), status = self._stepper.ask(self._asked), np.full(self._size, _UNUSED, np.int8)
        status[:count] = _WAITING
        if self._known is not None:
            status[:count][self._known.repeats(np.asarray(candidates.x)[:count])] = _REPEATED
        values = np.full((self._size, *self._row.shape), np.nan, self.job.sign.dtype)
        self._hold(batch := _Batch(self._asked, self._numbered, candidates, status, values))
        self._waiting.extend((batch.first + np.flatnonzero(status == _WAITING)).tolist())
        self._asked, self._numbered, self.changes = self._asked + 1, self._numbered + count, self.changes + 1
        if not self._waiting:
            self._close_batch(batch)

    def _hold(self, batch: _Batch) -> None:
        self._open[batch.index] = batch
        self._batch_of |= dict.fromkeys(batch.trials, batch)

    def _close_batch(self, batch: _Batch) -> bool:
        del self._open[batch.index]
        for trial in batch.trials:
            del self._batch_of[trial]
        counted, repeated, self.changes = batch.status == _BACK, batch.status == _REPEATED, self.changes + 1
        if self._known is not None:
            self._known.complete(batch.x, batch.values, counted, repeated)
        if not (self._ragged or (counted | repeated).any()):
            return False
        flags = np.array([counted, repeated])
        self._stop = self._stepper.tell(batch.candidates, batch.values, flags, self._numbers(batch))
        if self.shelf is not None:
            answer = self._told.answer
            self.shelf.keep({int(answer.aux) if answer.evaluated else WARM_START, *self._batch_of})
        if not self._ragged:
            return True
        before, self._generations = self._generations, (self._spent - self._out) // self.generation_size
        return self._generations > before

    def _numbers(self, batch: _Batch) -> Any:
        """They stand for the `aux` of its trials."""
        return self.shelf and np.arange(batch.first, batch.first + self._size, dtype=self.job.max_evals.dtype)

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
        if batch.keys is None:
            with self.job.precision():
                x, keys = (
                    jax.device_put(batch.candidates.x, self._device),
                    Program(_keys, backend=self._device.platform),
                )
                batch.keys = np.asarray(keys.jitted()(x, self._key_data, np.uint32(batch.index)))
        return batch.keys[row]

    def evaluate(self, objective: Traced, trials: list[int]) -> Outcome:
        """That of rising trials of one batch, by a compiled objective."""
        batch, evaluate = self._batch_of[trials[0]], Program(_evaluate, objective.function).jitted()
        rows, index = np.array(trials) - batch.first, np.uint32(batch.index)
        with self.job.precision():
            values = evaluate(objective, batch.candidates.x, self._key_data, index, int(rows[-1]) + 1)
        return jax.tree.map(lambda part: np.asarray(part)[rows], values)

    def give(self, evaluation: Evaluation) -> bool:
        """Take a trial back. Returns whether that completes a step; if steps are ragged, a generation."""
        (batch, row), outcome = self._place(evaluation.trial), evaluation.outcome
        aux = None
        if self.shelf is not None and outcome is not None:
            try:
                self.shelf.put(evaluation.trial, aux := self.shelf.checked(outcome))
            except ValueError as error:
                self.fault = self.fault or error
                self.halt(Stop.INTERRUPTED)
        if self.log is not None:
            self.log.add(batch.x[row], evaluation, aux)
        batch.status[row], batch.missing, self._out = _BACK, batch.missing - 1, self._out - 1
        if outcome is None:
            batch.status[row], self._spent = _ABANDONED, self._spent - 1
        else:
            with contextlib.nullcontext() if self._x64 else np.errstate(all="ignore"):  # It may not fit.
                batch.values[row] = outcome.as_row()
        return not (batch.missing or self._stop) and self._close_batch(batch)

    def recall(self) -> None:
        """Whatever is out will not come back, and is to be handed out again."""
        for batch in self._open.values():
            batch.status[batch.status == _OUT] = _WAITING
        self._count()

    def _count(self) -> None:
        self._waiting, self._out = collections.deque(self._trials(_WAITING)), len(self.out)
        told = self._told
        self._spent = int(told.nfev) + self._out + len(self._trials(_BACK))
        self._stop = Stop(int(told.stop))

    def summary(self) -> RunSummary:
        """On the host, with the values that the algorithm has not been told."""
        job, summary = self.job, self._told
        for batch in self._open.values():
            if (back := batch.status == _BACK).any():
                with on_host():
                    outcome = summaries.signed(
                        job, back, job.blank.of_rows(batch.values, self._numbers(batch))
                    )
                    found = summaries.of_batch(job, self.keeper, batch.x, back, outcome)
                    summary = summaries.after(job, self.keeper, summary, found)
                past = history.with_best(summary.history, job.marks, summary.nfev, summary.answer.best)
                summary = summary._replace(history=past)
        spent = Stop.MAX_EVALS * bool(summary.nfev >= self._budget)
        stop = (
            Stop.TARGET
            if summary.evals_to_target
            else spent or self._stop or self._no_new_points or self._halt
        )
        return summary._replace(stop=np.int32(stop))

    def result(self) -> Result:
        report = Report(self.job, self._stepper.metrics, self._labels)
        report.store(0, self.summary(), self.job.region.scale)
        result, trials = report.result(), self.log.trials() if self.log else None
        aux = self.shelf and self.shelf.get(WARM_START if result.aux is None else int(result.aux))
        return dataclasses.replace(result, trials=trials, aux=aux)

    def state(self) -> dict[str, Any]:
        """With `values`, all that `restore` needs."""
        candidates = [states.by_name(self._stepper.plain(batch.candidates)) for batch in self._open.values()]
        run = states.by_name(self._stepper.run())
        state = {"run": run, "marks": self.job.marks, "asked": self._asked, "candidates": candidates}
        if self._ragged:
            state["firsts"] = [*(batch.first for batch in self._open.values()), self._numbered]
        return state | ({"known": self._known.stored()} if self._known else {})

    def values(self) -> dict[str, Any]:
        batches = [(index, own.status, own.values) for index, own in self._open.items()]
        return {"batches": batches} | ({"aux": self.shelf.stored()} if self.shelf else {})

    def restore(self, state: dict[str, Any], values: dict[str, Any]) -> None:
        run, like = states.filled(self._stepper.run(), state["run"]), self._stepper.shapes()
        run = run._replace(summary=history.with_new_marks(run.summary, state["marks"], self.job.marks))
        batches = self._stepper.restore(run, [states.filled(like, stored) for stored in state["candidates"]])
        self._open, self._batch_of, self._asked = {}, {}, state["asked"]
        indices = [*(index for index, *_ in values["batches"]), self._asked]
        *firsts, self._numbered = state.get("firsts") or [index * self._size for index in indices]
        for (index, *outcomes), first, candidates in zip(values["batches"], firsts, batches, strict=True):
            self._hold(_Batch(index, first, candidates, *outcomes))
        if self._known is not None:
            self._known.restore(state["known"])
        if self.shelf is not None:
            self.shelf.restore(values["aux"])
        self._count()
