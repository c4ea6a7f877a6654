"""A ledger in a checkpoint: its state as of some moment, and a record of each evaluation since.

A state may take megabytes, and a record takes little more than its point. To resume, the records are given
to the ledger again. If that then asks for other points, as on another machine, the values still count.
"""

import dataclasses
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxes.core import auxiliary
from jaxes.core.outcome import Slopes
from jaxes.planning.planner import Plan
from jaxes.run import history
from jaxes.run.same_objective import require_same_trace
from jaxes.stepwise.batch import BACK, OUT, WAITING, Batch
from jaxes.stepwise.fits.record import FitRecord
from jaxes.stepwise.ledger import TrialLedger
from jaxes.stepwise.log import Evaluation
from jaxes.stepwise.shelf import Shelf
from jaxes.stepwise.witnesses import Witness, Witnesses
from jaxes.storage import archive, states
from jaxes.storage.checkpoint import Checkpoint, SaveTimer
from jaxes.storage.records import HEAD

_SHARE = 0.01  # Of the time, for writing states.


class ResumableLedger(TrialLedger):
    """It can be put into plain values, and go on from them."""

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
        return {"batches": batches} | {name: own.stored() for name, own in self._extras().items()}

    def _extras(self) -> dict[str, Shelf | FitRecord]:
        """By the names that they are stored under."""
        extras: dict[str, Shelf | FitRecord | None] = {"aux": self.shelf, "fit": self.fit}
        return {name: own for name, own in extras.items() if own is not None}

    def restore(self, state: dict[str, Any], values: dict[str, Any]) -> None:
        run, like = states.filled(self._stepper.run(), state["run"]), self._stepper.shapes()
        run = run._replace(summary=history.with_new_marks(run.summary, state["marks"], self.job.marks))
        batches = self._stepper.restore(run, [states.filled(like, stored) for stored in state["candidates"]])
        self._open, self._batch_of, self._asked = {}, {}, state["asked"]
        indices = [*(index for index, *_ in values["batches"]), self._asked]
        *firsts, self._numbered = state.get("firsts") or [index * self._size for index in indices]
        for (index, *outcomes), first, candidates in zip(values["batches"], firsts, batches, strict=True):
            self._hold(Batch(index, first, candidates, *outcomes))
        if (known := self._known) is not None:
            for batch in self._open.values():
                batch.names = known.keys(batch.x[: len(batch.trials)])
            pending = map(self._place, (*self._trials(WAITING), *self._trials(OUT)))
            known.restore(state["known"], (batch.names[row] for batch, row in pending))
            for batch in self._open.values():
                for row in batch.rows(BACK):  # Format 2 has them only once their batch is whole.
                    known.learn(batch.names[row], batch.values[row].tolist())
        self._blocked = [
            batch for batch in self._open.values() if not batch.missing and self._is_blocked(batch)
        ]
        for name, own in self._extras().items():
            own.restore(values[name])
        self._count()


@dataclasses.dataclass
class LedgerSaver:
    ledger: ResumableLedger
    plan: Plan
    checkpoint: Checkpoint

    def __post_init__(self) -> None:
        self._witnesses = Witnesses(self.plan) if self.plan.traced is None else None
        self._width = np.size(self.plan.job.blank.as_row())
        self._records: list[bytes] = []
        self._timer, self._takes = SaveTimer(_SHARE, first=30.0), 0
        self._follows_state = True  # Whether records would lead from the stored state to the ledger's.
        self._has_news = False

    def resume(self, evaluate: Callable[[Witness], np.ndarray]) -> None:
        """It writes nothing before the objective has proved to be the same."""
        ledger, checkpoint, witnesses = self.ledger, self.checkpoint, self._witnesses
        state, values, stored = map(checkpoint.read, ("run", "values", "witnesses"))
        if state is not None and values is not None:
            ledger.restore(state, values)
            if ledger.log is not None:
                ledger.log.restore_parts(checkpoint)
        if witnesses and stored:
            witnesses.restore(stored)
        elif witnesses and not self.plan.task.objective.takes_key:
            witnesses.offer_answer(ledger.summary(), self._width)
        self._replay(records := checkpoint.records())
        ledger.recall()
        self._follows_state, self._has_news = state is None and not records, bool(records)
        if witnesses:
            self._has_news |= witnesses.require_same(checkpoint.path, evaluate)
            if self._follows_state:
                checkpoint.write_once_accepted({"witnesses": witnesses.stored()})
        elif (traced := self.plan.traced) is not None:
            with ledger.job.precision():
                require_same_trace(checkpoint, ledger.job, traced, lambda: iter([(traced, ledger.summary())]))
        checkpoint.accept()

    def _replay(self, records: list[bytes]) -> None:
        ledger, astray = self.ledger, False
        for takes, x, evaluation in map(self._decoded, records):
            while not astray and ledger.takes < takes:
                before = ledger.takes
                ledger.take()
                astray = ledger.takes == before
            trial = evaluation.trial
            astray = astray or not (ledger.is_out(trial) and np.array_equal(ledger.row_of(trial), x))
            if astray:
                ledger.count_in(x, evaluation)
            else:
                self._witnessed(evaluation)
                ledger.give(evaluation)

    def _witnessed(self, evaluation: Evaluation) -> list[float]:
        """Its value and constraints. After an evaluation the caches are cold, and NumPy's calls are slow."""
        assert evaluation.outcome is not None
        trial, row = evaluation.trial, [evaluation.fun]
        if self._width > 1:
            row = evaluation.outcome.completed(self.plan.job.blank).as_row().tolist()
        if self._witnesses and self._witnesses.wants(row):
            key_data = self.ledger.key_data(trial) if self.plan.task.objective.takes_key else None
            self._witnesses.add(self.ledger.row_of(trial), key_data, row, evaluation.duration)
        return row

    def note(self, evaluation: Evaluation) -> None:
        """Before the ledger gets it."""
        trial, outcome, duration, error, timed_out = evaluation
        assert outcome is not None
        head = HEAD.pack(
            trial, self.ledger.takes - self._takes, duration, timed_out, outcome.constraints is not None
        )
        row, x = self._witnessed(evaluation), self.ledger.row_of(trial)
        numbers = struct.pack(f"<{len(row)}d", *row) + x.astype("<f8", copy=False).tobytes()
        more = b""
        fit = {"residuals": outcome.residuals, "slopes": outcome.slopes and tuple(outcome.slopes)}
        if error or outcome.aux is not None or outcome.residuals is not None or outcome.slopes:
            try:
                aux = auxiliary.storable(auxiliary.copied(outcome.aux))
            except (TypeError, ValueError):  # The ledger will refuse it, and the state is then written.
                aux = None
            more = archive.to_bytes(
                "evaluation", {"error": error, "aux": aux} | (fit if self.ledger.fit else {})
            )
        self._records.append(head + numbers + more)
        self._has_news = True

    def _decoded(self, record: bytes) -> tuple[int, np.ndarray, Evaluation]:
        job = self.plan.job
        trial, takes, duration, timed_out, constrained = HEAD.unpack_from(record)
        numbers = np.frombuffer(record, "<f8", self._width + job.layout.size, HEAD.size)
        rest = record[HEAD.size + numbers.nbytes :]
        more: Any = archive.from_bytes(rest, self.checkpoint.path, "evaluation") if rest else {}
        outcome = job.blank.of_rows(
            numbers[: self._width] if self._width > 1 else numbers[0], more.get("aux")
        )
        outcome = outcome._replace(
            value=float(numbers[0]),
            constraints=outcome.constraints if constrained else None,
            residuals=more.get("residuals"),
            slopes=more.get("slopes") and Slopes(*more["slopes"]),
        )
        x = numbers[self._width :].astype(job.region.dtype)
        return takes, x, Evaluation(trial, outcome, duration, more.get("error", ""), timed_out)

    def save(self) -> None:
        """Put all that has been noted on the disk."""
        if self._timer.due or not self._follows_state or self.ledger.fault:
            self._write_state(at_end=False)
        else:
            self.checkpoint.append(self._records)
            self._records = []

    def close(self) -> None:
        """So that no later release needs to repeat this one's steps."""
        if self._has_news:
            self._write_state(at_end=True)

    def _write_state(self, at_end: bool) -> None:
        ledger = self.ledger
        with self._timer.saving():
            parts = {"run": ledger.state(), "values": ledger.values()}
            parts["values"] |= {"stop": int(ledger.summary().stop)} if at_end else {}
            parts |= {} if ledger.log is None else ledger.log.unsaved_parts()
            parts |= {"witnesses": self._witnesses.stored(at_end)} if self._witnesses else {}
            self.checkpoint.write(parts, without_records=True)
        self._records, self._takes, self._follows_state = [], ledger.takes, True
