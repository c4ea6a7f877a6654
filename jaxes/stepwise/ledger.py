"""One run that lives in Python: it hands out points, and takes their values in any order.

A trial is known by its number, which counts the candidates proposed before it. The algorithm is told a
batch once all of it is back. A batch that the budget cuts short stays open, so a larger budget can
complete it.
"""

import collections
import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxes.core import capabilities
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Algorithm, Candidates
from jaxes.numerics.compiling import jitted
from jaxes.numerics.packing import Packed, packed
from jaxes.objectives.tracing import Traced, row_keys
from jaxes.run import history, resuming, step
from jaxes.run import summary as summaries
from jaxes.run.job import Job
from jaxes.run.summary import RunSummary
from jaxes.space.layout import Layout
from jaxes.stepwise.log import Evaluation, TrialLog
from jaxes.stepwise.repeats import KnownValues
from jaxes.storage import states

# What has become of a candidate. The numbers are stored.
_WAITING, _OUT, _BACK, _ABANDONED, _REPEATED = range(5)


def _begin(fixed: Packed, seed: Array) -> Packed:
    return packed(step.begin(*fixed.unpacked(), seed))


def _ask(fixed: Packed, state: Packed, index: Array) -> tuple[Array, Packed, Packed]:
    run = state.unpacked()
    candidates, _, asked = step.ask(*fixed.unpacked(), run._replace(step=index))
    return candidates.x, packed(candidates.memo), packed(run._replace(search=asked.search))


def _tell(
    fixed: Packed, state: Packed, x: Array, memo: Packed, values: Array, status: Array
) -> tuple[Packed, Array]:
    job, algorithm = fixed.unpacked()
    candidates, repeated = Candidates(x, memo.unpacked()), [status == _REPEATED] * job.layout.is_discrete
    run = step.tell(job, algorithm, state.unpacked(), candidates, status == _BACK, values, *repeated)
    due = run.step % step.review_period(job, algorithm) == 0
    run = lax.cond(due, lambda: step.review(job, algorithm, run), lambda: run)
    return packed(run), run.summary.stop


def _evaluate(objective: Traced, x: Array, key_data: Array, index: Array, count: Array) -> Array:
    return objective.rows(x, step.evaluation_key(key_data, index), count)


def _keys(x: Array, key_data: Array, index: Array) -> Array:
    return jax.random.key_data(row_keys(step.evaluation_key(key_data, index), len(x)))


@dataclasses.dataclass
class _Batch:
    points: Array
    memo: Packed
    status: np.ndarray
    values: np.ndarray
    keys: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.x = np.asarray(self.points)
        self.missing = np.count_nonzero(self.status < _BACK)


class TrialLedger:
    def __init__(
        self, job: Job, algorithm: Algorithm, seed: np.ndarray, device: Any, record: bool, noisy: bool
    ) -> None:
        self._known = KnownValues(job) if job.layout.is_discrete and not noisy else None
        self.log = TrialLog(job) if record else None
        self.job, self._asynchronous = job, capabilities.is_asynchronous(algorithm)
        self.recommends = capabilities.has(algorithm, capabilities.Recommends)
        self._size = algorithm.batch_size(job.region.dim)
        self._x64, self._budget = job.sign.dtype == np.float64, int(job.max_evals)
        self._flat = job.layout == Layout.of("x0", np.zeros(job.layout.size))
        self._device, self._jitted = device, functools.partial(jitted, backend=device.platform)
        self._ask, self._tell = self._jitted(_ask, donate=1), self._jitted(_tell, donate=1)
        # The budget is kept here, where the evaluations under way are known.
        endless = job._replace(max_evals=np.full_like(job.max_evals, np.iinfo(job.max_evals.dtype).max))
        with jax.enable_x64(self._x64):
            self._fixed = jax.device_put(packed((endless, algorithm)), device)
            self._state: Packed = self._jitted(_begin)(self._fixed, seed)
        self._key_data = self._state.on_host("key_data")
        self._open: dict[int, _Batch] = {}
        self._waiting: collections.deque[int] = collections.deque()
        self._asked = self._spent = self._out = 0  # Batches; evaluations that are out or back; those out.
        self._stop, self._halt = Stop(int(self._told.stop)), Stop.RUNNING
        self.changes = 0  # Of what `state` holds.

    @property
    def _told(self) -> RunSummary:
        return self._state.on_host("summary")

    def halt(self, reason: Stop) -> None:
        """Hand out no more points."""
        self._halt = self._halt or reason

    @property
    def _no_new_points(self) -> Stop:
        known = self._known
        return (
            Stop.RUNNING
            if known is None
            else Stop.EXHAUSTED
            if known.exhausted
            else Stop(Stop.STAGNATION * known.stuck)
        )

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
    def out(self) -> list[int]:
        return self._trials(_OUT)

    def _trials(self, status: int) -> list[int]:
        batches = self._open.items()
        return [
            index * self._size + int(row)
            for index, own in batches
            for row in np.flatnonzero(own.status == status)
        ]

    def was_issued(self, trial: int) -> bool:
        return 0 <= trial < self._asked * self._size and trial not in self._waiting

    def is_out(self, trial: int) -> bool:
        index, row = divmod(trial, self._size)
        return index in self._open and self._open[index].status[row] == _OUT

    def take(self) -> int | None:
        """The next trial; None if the run has ended, or must wait for values."""
        while self.has_more and not self._waiting:
            self._open_batch()
        if not self.has_more:
            return None
        trial = self._waiting.popleft()
        self._open[trial // self._size].status[trial % self._size] = _OUT
        self._spent, self._out = self._spent + 1, self._out + 1
        return trial

    def _open_batch(self) -> None:
        with jax.enable_x64(self._x64):
            x, memo, self._state = self._ask(self._fixed, self._state, np.uint32(self._asked))
        index, status = self._asked, np.full(self._size, _WAITING, np.int8)
        if self._known is not None:
            status[self._known.repeats(np.asarray(x))] = _REPEATED
        values = np.full((self._size, *self.job.outcome_shape), np.nan, self.job.sign.dtype)
        self._open[index] = _Batch(x, memo, status, values)
        self._waiting.extend((index * self._size + np.flatnonzero(status == _WAITING)).tolist())
        self._asked, self.changes = self._asked + 1, self.changes + 1
        if not self._waiting:
            self._close_batch(index)

    def _close_batch(self, index: int) -> bool:
        batch, self.changes = self._open.pop(index), self.changes + 1
        if self._known is not None:
            self._known.complete(batch.x, batch.values, batch.status == _BACK, batch.status == _REPEATED)
        if (batch.status == _ABANDONED).all():
            return False
        with jax.enable_x64(self._x64):
            self._state, stop = self._tell(
                self._fixed, self._state, batch.points, batch.memo, batch.values, batch.status
            )
        self._stop = Stop(int(np.asarray(stop)))
        return True

    def point(self, trial: int) -> Any:
        """A copy in the structure of x0, which the objective may keep or change."""
        flat = self._open[trial // self._size].x[trial % self._size].copy()
        return flat if self._flat else self.job.layout.as_given(flat)

    def take_batch(self) -> list[int]:
        """The trials that are left of one batch."""
        first = self.take()
        more = 0 if first is None else self._size - 1 - first % self._size
        rest = [self.take() for _ in range(min(more, len(self._waiting)))]
        return [trial for trial in (first, *rest) if trial is not None]

    def points(self, trials: list[int]) -> Any:
        """Those of one batch, as rows."""
        return self.job.layout.as_given(self._open[trials[0] // self._size].x[np.array(trials) % self._size])

    def key_data(self, trial: int) -> np.ndarray:
        """The key of a noisy objective, as its data."""
        index, row = divmod(trial, self._size)
        batch = self._open[index]
        if batch.keys is None:
            with jax.enable_x64(self._x64):
                batch.keys = np.asarray(
                    self._jitted(_keys)(
                        jax.device_put(batch.points, self._device), self._key_data, np.uint32(index)
                    )
                )
        return batch.keys[row]

    def evaluate(self, objective: Traced, trials: list[int]) -> np.ndarray:
        """The values at rising trials of one batch, by a compiled objective."""
        index, rows = trials[0] // self._size, np.array(trials) % self._size
        with jax.enable_x64(self._x64):
            evaluate, x = jitted(_evaluate, objective.function), self._open[index].points
            return np.asarray(evaluate(objective, x, self._key_data, np.uint32(index), int(rows[-1]) + 1))[
                rows
            ]

    def give(self, evaluation: Evaluation) -> bool:
        """Take a trial back. Returns whether the algorithm made a step."""
        (index, row), value = divmod(evaluation.trial, self._size), evaluation.value
        batch = self._open[index]
        if self.log is not None:
            self.log.add(batch.x[row], evaluation)
        with np.errstate(all="ignore"):  # It may not fit float32.
            batch.status[row], batch.values[row] = (_ABANDONED, np.nan) if value is None else (_BACK, value)
        batch.missing, self._out, self._spent = (
            batch.missing - 1,
            self._out - 1,
            self._spent - (value is None),
        )
        return not (batch.missing or self._stop) and self._close_batch(index)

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

    @np.errstate(all="ignore")
    def summary(self) -> RunSummary:
        """On the host, with the values that the algorithm has not been told."""
        job, summary = self.job, self._told
        for batch in self._open.values():
            if (back := batch.status == _BACK).any():
                outcomes = summaries.outcomes_of(np, job, back, batch.values)
                summary = summaries.after(
                    np, job, summary, summaries.of_batch(np, job, batch.x, back, outcomes)
                )
                summary = summary._replace(
                    history=history.with_best(summary.history, job.marks, summary.nfev, summary.best)
                )
        spent = Stop.MAX_EVALS * bool(summary.nfev >= self._budget)
        stop = (
            Stop.TARGET
            if summary.evals_to_target
            else spent or self._stop or self._no_new_points or self._halt
        )
        return summary._replace(stop=np.int32(stop))

    def state(self) -> dict[str, Any]:
        """With `values`, all that `restore` needs."""
        candidates = [
            states.by_name(Candidates(batch.points, batch.memo.on_host())) for batch in self._open.values()
        ]
        run = states.by_name(self._state.on_host())
        return {"run": run, "marks": self.job.marks, "asked": self._asked, "candidates": candidates} | (
            {"known": self._known.stored()} if self._known else {}
        )

    def values(self) -> dict[str, Any]:
        return {"batches": [(index, own.status, own.values) for index, own in self._open.items()]}

    def restore(self, state: dict[str, Any], values: dict[str, Any]) -> None:
        with jax.enable_x64(self._x64):
            x, memo, _ = self._ask.eval_shape(self._fixed, self._state, np.uint32(0))
            like = Candidates(x, jax.eval_shape(Packed.unpacked, memo))
            run = states.filled(self._state.on_host(), state["run"])
            summary = resuming.with_new_marks(run.summary, state["marks"], self.job.marks)
            self._state = jax.device_put(packed(run._replace(summary=summary)), self._device)
        self._open = {}
        for (index, *outcomes), stored in zip(values["batches"], state["candidates"], strict=True):
            x, memo = states.filled(like, stored)
            self._open[index] = _Batch(x, packed(memo), *outcomes)
        self._asked = state["asked"]
        if self._known is not None:
            self._known.restore(state["known"])
        self._count()
