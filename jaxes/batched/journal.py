"""A sweep's progress in a checkpoint, for one group of runs.

The part "plan" holds the queue of runs, the shape of the blocks and any paused states. Each block has
a part with its lanes, and each save adds one with the runs that have ended since the last. The same
plan resumes lane for lane. With another, all unfinished runs are paused and queued afresh.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxes.batched.lanes import Lanes, Rows
from jaxes.core.reasons import Stop
from jaxes.objectives.tracing import Traced
from jaxes.run import history
from jaxes.run.job import Job
from jaxes.run.same_objective import require_same_trace
from jaxes.run.step import Run
from jaxes.storage import states
from jaxes.storage.checkpoint import Checkpoint, SaveTimer


def _encoded(rows: Rows) -> dict[str, Any]:
    return {"runs": rows.runs, "arrays": states.by_name(rows.tree)}


def _decoded(stored: dict[str, Any], like: Any) -> Rows:
    return Rows(stored["runs"], states.filled(like, stored["arrays"], leading=1))


def _of_lone_run(stored: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The plan and the ended runs for a part "run", in which earlier releases saved a compiled `minimize`."""

    def rows(name: str, wanted: bool, prefix: str = "") -> dict[str, Any]:
        own = {
            path.removeprefix(prefix): leaf for path, leaf in stored[name].items() if path.startswith(prefix)
        }
        return {
            "runs": np.zeros(int(wanted), np.int64),
            "arrays": {path: leaf[None][: int(wanted)] for path, leaf in own.items()},
        }

    stop = stored["latest"]["tally.stop"]
    paused = rows("latest", stop == Stop.RUNNING)
    plan = {"queue": paused["runs"], "layout": (1, 1), "marks": stored["marks"], "paused": paused}
    return plan, {
        "tallies": rows("latest", stop != Stop.RUNNING, "tally."),
        "before": rows("going", stop == Stop.MAX_EVALS),
    }


def blocks_of(queue: np.ndarray, layout: tuple[int, int], shapes: Run, paused: Rows) -> list[Lanes]:
    lanes, threads = layout
    return [Lanes(queue[i::threads], lanes, shapes, paused) for i in range(min(threads, len(queue)))]


class Journal:
    def __init__(self, checkpoint: Checkpoint, group: str, job: Job, shapes: Run, replays: bool) -> None:
        self._checkpoint, self._prefix, self._job = checkpoint, f"{group}/", job
        self._shapes, self._replays = shapes, replays
        self.paused = Rows.none(shapes)

    def _read(self, kind: str) -> list[Any]:
        return [self._checkpoint.read(name) for name in self._checkpoint.names(self._prefix + kind)]

    def open(
        self,
        objective: Traced,
        objective_of: Callable[[int], Traced],
        runs: np.ndarray,
        layout: tuple[int, int],
    ) -> tuple[Rows, list[Lanes]]:
        """The summaries of the runs that have ended, and blocks for the others."""
        ended, spent = Rows.none(self._shapes.summary), Rows.none(self._shapes)
        plans, parts = self._read("plan"), self._read("ended")
        if not plans and self._checkpoint.names("run"):
            plan, part = _of_lone_run(self._checkpoint.read("run"))
            plans, parts = [plan], [part, *parts]
        if not plans:
            self._require_same(objective, objective_of, [])
            return self._planned(runs, layout, ended, spent)
        ended = ended.joined(*(_decoded(part["tallies"], self._shapes.summary) for part in parts))
        spent = spent.joined(*(_decoded(part["before"], self._shapes) for part in parts))
        blocks = self._restored(plans[0])
        going = [Rows(block.held, block.runs).where(block.busy) for block in blocks]
        self._require_same(
            objective,
            objective_of,
            [ended, *(Rows(rows.runs, rows.tree.summary) for rows in (*going, self.paused))],
        )
        self._checkpoint.accept()
        old, new = plans[0]["marks"], self._job.marks
        if old[-1] == new[-1] and plans[0]["layout"] == layout:
            return ended, blocks

        waiting = np.concatenate([np.zeros(0, np.int64), *(block.queue[block.taken :] for block in blocks)])
        self.paused = self.paused.where(np.isin(self.paused.runs, waiting)).joined(*going)
        if old[-1] < new[-1]:
            ended = ended.where(ended.tree.stop != Stop.MAX_EVALS)
            paused, spent = self.paused.joined(spent), Rows.none(self._shapes)
            if self._replays:
                ended, paused = Rows.none(self._shapes.summary), spent
            ended = Rows(ended.runs, history.with_new_marks(ended.tree, old, new))
            summaries = history.with_new_marks(paused.tree.summary, old, new)
            self.paused = Rows(paused.runs, paused.tree._replace(summary=summaries))
        self.paused = self.paused.where(np.argsort(self.paused.runs))
        return self._planned(runs, layout, ended, spent)

    def _require_same(
        self, objective: Traced, objective_of: Callable[[int], Traced], stored: list[Rows]
    ) -> None:
        def runs() -> Iterator[tuple[Traced, Any]]:
            for rows in (rows for rows in stored if rows.runs.size):
                best = int(np.argmin(rows.tree.answer.best))  # One that only failed is mute.
                yield objective_of(int(rows.runs[best])), jax.tree.map(operator.itemgetter(best), rows.tree)

        require_same_trace(self._checkpoint, self._job, objective, runs)

    def _restored(self, plan: dict[str, Any]) -> list[Lanes]:
        self.paused = _decoded(plan["paused"], self._shapes)
        blocks = blocks_of(plan["queue"], plan["layout"], self._shapes, self.paused)
        for stored in self._read("block"):
            block = blocks[stored["index"]]
            block.held, block.runs = _decoded(stored["lanes"], self._shapes)
            block.busy, block.taken, block.fresh[:] = stored["busy"], stored["taken"], False
        return blocks

    def _planned(
        self, runs: np.ndarray, layout: tuple[int, int], ended: Rows, spent: Rows
    ) -> tuple[Rows, list[Lanes]]:
        queue = np.setdiff1d(runs, ended.runs)
        plan = {"queue": queue, "layout": layout, "marks": self._job.marks, "paused": _encoded(self.paused)}
        self._checkpoint.accept()
        self._checkpoint.write({f"{self._prefix}plan": plan} | self._ended_part(ended, spent), self._prefix)
        return ended, blocks_of(queue, layout, self._shapes, self.paused)

    def _ended_part(self, ended: Rows, spent: Rows) -> dict[str, Any]:
        part = {"tallies": _encoded(ended), "before": _encoded(spent)}
        return {f"{self._prefix}ended/{ended.runs[0]}": part} if ended.runs.size else {}

    def save(self, index: int, block: Lanes, ended: list[Rows], spent: list[Rows]) -> None:
        lanes = _encoded(Rows(block.held, block.runs))
        part = {"index": index, "lanes": lanes, "busy": block.busy, "taken": block.taken}
        news = self._ended_part(
            Rows.none(self._shapes.summary).joined(*ended), Rows.none(self._shapes).joined(*spent)
        )
        self._checkpoint.write({f"{self._prefix}block/{index}": part} | news)


class BlockSaver:
    """Saves one block as it goes."""

    def __init__(self, journal: Journal, index: int, block: Lanes) -> None:
        self._journal, self._index, self._block, self._timer = journal, index, block, SaveTimer()
        self._ended: list[Rows] = []
        self._spent: list[Rows] = []
        self._before: tuple[Rows, np.ndarray] | None = None

    def before_chunk(self) -> None:
        self._before = Rows(self._block.held, jax.tree.map(np.array, self._block.runs)), ~self._block.fresh

    def after_chunk(self, ended: np.ndarray) -> None:
        """The last step of a budget may be a part of a batch, so a larger one goes on from before it."""
        assert self._before is not None
        before, begun = self._before
        self._ended.append(self._block.summaries(ended))
        self._spent.append(
            before.where(ended & begun & (np.asarray(self._block.runs.summary.stop) == Stop.MAX_EVALS))
        )
        if self._timer.due:
            self.save()

    def save(self) -> None:
        if self._ended:
            with self._timer.saving():
                self._journal.save(self._index, self._block, self._ended, self._spent)
            self._ended, self._spent = [], []
