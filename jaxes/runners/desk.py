"""One run that lives in Python: it hands out points, and takes their values in any order.

A point goes by its ticket, which counts the candidates proposed before it. The strategy is told a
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

from jaxes.core.layout import Layout
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Candidates, Strategy
from jaxes.runners import history, states
from jaxes.runners import run as one
from jaxes.runners.compiling import jitted
from jaxes.runners.objective import Traced, row_keys
from jaxes.runners.packing import Packed, packed
from jaxes.runners.run import Job, Tally

# What has become of a candidate. The numbers are stored.
_WAITING, _OUT, _BACK, _ABANDONED = range(4)


def _begin(fixed: Packed, seed: Array) -> Packed:
    return packed(one.begin(*fixed.unpacked(), seed))


def _ask(fixed: Packed, state: Packed, index: Array) -> tuple[Array, Packed, Packed]:
    run = state.unpacked()
    candidates, _, asked = one.ask(*fixed.unpacked(), run._replace(step=index))
    return candidates.x, packed(candidates.memo), packed(run._replace(search=asked.search))


def _tell(fixed: Packed, state: Packed, x: Array, memo: Packed, outcomes: Array) -> tuple[Packed, Array]:
    """`outcomes` has a row of values, and one that says which of them count."""
    job, strategy = fixed.unpacked()
    run = one.tell(
        job, strategy, state.unpacked(), Candidates(x, memo.unpacked()), outcomes[1] > 0, outcomes[0]
    )
    due = run.step % one.review_period(strategy, job.space) == 0
    run = lax.cond(due, lambda: one.review(job, strategy, run), lambda: run)
    return packed(run), run.tally.stop


def _evaluate(objective: Traced, x: Array, words: Array, index: Array, count: Array) -> Array:
    return objective.rows(x, one.evaluation_key(words, index), count)


def _keys(x: Array, words: Array, index: Array) -> Array:
    return jax.random.key_data(row_keys(one.evaluation_key(words, index), len(x)))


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


class Desk:
    def __init__(self, job: Job, strategy: Strategy, seed: np.ndarray, device: Any) -> None:
        self.job, self._asynchronous = job, strategy._asynchronous()
        self._size = strategy._batch_size(job.space._region.dim)
        self._x64, self._budget = job.sign.dtype == np.float64, int(job.max_evals)
        self._flat = job.space._layout == Layout.of("x0", np.zeros(job.space.dim))
        self._device, self._jitted = device, functools.partial(jitted, backend=device.platform)
        self._ask, self._tell = self._jitted(_ask, donate=1), self._jitted(_tell, donate=1)
        # The budget is kept here, where the evaluations under way are known.
        endless = job._replace(max_evals=np.full_like(job.max_evals, np.iinfo(job.max_evals.dtype).max))
        with jax.enable_x64(self._x64):
            self._fixed = jax.device_put(packed((endless, strategy)), device)
            self._state: Packed = self._jitted(_begin)(self._fixed, seed)
        self._words = self._state.on_host("words")
        self._open: dict[int, _Batch] = {}
        self._waiting: collections.deque[int] = collections.deque()
        self._asked = self._spent = self._out = 0  # Batches; evaluations that are out or back; those out.
        self._stop, self._halt = Stop(int(self._told.stop)), Stop.RUNNING
        self.changes = 0  # Of what `state` holds.

    @property
    def _told(self) -> Tally:
        return self._state.on_host("tally")

    def halt(self, reason: Stop) -> None:
        """Hand out no more points."""
        self._halt = self._halt or reason

    @property
    def closed(self) -> bool:
        return bool(self._stop or self._halt) or self._spent >= self._budget

    @property
    def has_more(self) -> bool:
        return not self.closed and (bool(self._waiting) or self._asynchronous or not self._open)

    @property
    def settled(self) -> bool:
        """Whether nothing is out."""
        return not self._out

    @property
    def out(self) -> list[int]:
        return self._tickets(_OUT)

    def _tickets(self, status: int) -> list[int]:
        batches = self._open.items()
        return [
            index * self._size + int(row)
            for index, own in batches
            for row in np.flatnonzero(own.status == status)
        ]

    def was_issued(self, ticket: int) -> bool:
        return 0 <= ticket < self._asked * self._size and ticket not in self._waiting

    def is_out(self, ticket: int) -> bool:
        index, row = divmod(ticket, self._size)
        return index in self._open and self._open[index].status[row] == _OUT

    def take(self) -> int | None:
        """The next ticket; None if the run has ended, or must wait for values."""
        if not self.has_more:
            return None
        if not self._waiting:
            with jax.enable_x64(self._x64):
                x, memo, self._state = self._ask(self._fixed, self._state, np.uint32(self._asked))
            values = np.full(self._size, np.nan, self.job.sign.dtype)
            self._open[self._asked] = _Batch(x, memo, np.full(self._size, _WAITING, np.int8), values)
            self._waiting.extend(range(self._asked * self._size, (self._asked + 1) * self._size))
            self._asked, self.changes = self._asked + 1, self.changes + 1
        ticket = self._waiting.popleft()
        self._open[ticket // self._size].status[ticket % self._size] = _OUT
        self._spent, self._out = self._spent + 1, self._out + 1
        return ticket

    def point(self, ticket: int) -> Any:
        """A copy in the structure of x0, which the objective may keep or change."""
        flat = self._open[ticket // self._size].x[ticket % self._size].copy()
        return flat if self._flat else self.job.space._layout.as_given(flat)

    def key_words(self, ticket: int) -> np.ndarray:
        """The key of a noisy objective, as its data."""
        index, row = divmod(ticket, self._size)
        batch = self._open[index]
        if batch.keys is None:
            with jax.enable_x64(self._x64):
                batch.keys = np.asarray(
                    self._jitted(_keys)(
                        jax.device_put(batch.points, self._device), self._words, np.uint32(index)
                    )
                )
        return batch.keys[row]

    def evaluate(self, objective: Traced, tickets: list[int]) -> np.ndarray:
        """The values at rising tickets of one batch, by a compiled objective."""
        index, rows = tickets[0] // self._size, np.array(tickets) % self._size
        with jax.enable_x64(self._x64):
            evaluate, x = jitted(_evaluate, objective.function), self._open[index].points
            return np.asarray(evaluate(objective, x, self._words, np.uint32(index), int(rows[-1]) + 1))[rows]

    def give(self, ticket: int, value: float | None) -> bool:
        """Take a value back, or None if it is lost. Returns whether the strategy made a step."""
        index, row = divmod(ticket, self._size)
        batch = self._open[index]
        with np.errstate(all="ignore"):  # It may not fit float32.
            batch.status[row], batch.values[row] = (_ABANDONED, np.nan) if value is None else (_BACK, value)
        batch.missing, self._out, self._spent = (
            batch.missing - 1,
            self._out - 1,
            self._spent - (value is None),
        )
        if batch.missing or self._stop:
            return False
        counted = batch.status == _BACK
        del self._open[index]
        self.changes += 1
        if not counted.any():
            return False
        with jax.enable_x64(self._x64):
            outcomes = np.array([batch.values, counted], batch.values.dtype)
            self._state, stop = self._tell(self._fixed, self._state, batch.points, batch.memo, outcomes)
        self._stop = Stop(int(np.asarray(stop)))
        return True

    def recall(self) -> None:
        """Whatever is out will not come back, and is to be handed out again."""
        for batch in self._open.values():
            batch.status[batch.status == _OUT] = _WAITING
        self._count()

    def _count(self) -> None:
        self._waiting, self._out = collections.deque(self._tickets(_WAITING)), len(self.out)
        told = self._told
        self._spent = int(told.nfev) + self._out + len(self._tickets(_BACK))
        self._stop = Stop(int(told.stop))

    def tally(self) -> Tally:
        """On the host, with the values that the strategy has not been told."""
        job, tally = self.job, self._told
        for batch in self._open.values():
            back = batch.status == _BACK
            if back.any():
                tally = _with_values(job, tally, batch.x[back], batch.values[back])
        spent = Stop.MAX_EVALS * (tally.nfev >= self._budget)
        stop = Stop.TARGET if tally.evals_to_target else spent or self._stop or self._halt
        return tally._replace(stop=np.int32(stop))

    def state(self) -> dict[str, Any]:
        """With `values`, all that `restore` needs."""
        candidates = [
            states.by_name(Candidates(batch.points, batch.memo.on_host())) for batch in self._open.values()
        ]
        run = states.by_name(self._state.on_host())
        return {"run": run, "marks": self.job.marks, "asked": self._asked, "candidates": candidates}

    def values(self) -> dict[str, Any]:
        return {"batches": [(index, own.status, own.values) for index, own in self._open.items()]}

    def restore(self, state: dict[str, Any], values: dict[str, Any]) -> None:
        with jax.enable_x64(self._x64):
            x, memo, _ = self._ask.eval_shape(self._fixed, self._state, np.uint32(0))
            like = Candidates(x, jax.eval_shape(Packed.unpacked, memo))
            run = states.filled(self._state.on_host(), state["run"])
            tally = states.remarked(run.tally, state["marks"], self.job.marks)
            self._state = jax.device_put(packed(run._replace(tally=tally)), self._device)
        self._open = {}
        for (index, *outcomes), stored in zip(values["batches"], state["candidates"], strict=True):
            x, memo = states.filled(like, stored)
            self._open[index] = _Batch(x, packed(memo), *outcomes)
        self._asked = state["asked"]
        self._count()


@np.errstate(all="ignore")
def _with_values(job: Job, tally: Any, x: np.ndarray, values: np.ndarray) -> Tally:
    """What `run.tell` does to a tally, without the strategy."""
    fitness = np.where(np.isfinite(values), job.sign * values, np.inf)
    winner, hits = fitness.argmin(), np.flatnonzero(fitness <= job.target)
    best, nfev = min(tally.best, fitness[winner]), tally.nfev + len(values)
    return tally._replace(
        x=x[winner]
        if fitness[winner] < tally.best or (tally.nfev == 0 and tally.best == np.inf)
        else tally.x,
        best=best,
        nfev=nfev,
        failures=tally.failures + np.sum(fitness == np.inf),
        evals_to_target=tally.evals_to_target or (tally.nfev + hits[0] + 1 if hits.size else 0),
        history=history.with_best(tally.history, job.marks, nfev, best),
    )
