"""Which run each lane of a block holds.

A lane whose run has ended takes the next run, so only the last block of a thread pays for finished
runs. Which lane a run gets follows from the runs alone, never from timing, so the same call gives
the same bits.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.core.reasons import Stop
from jaxes.run.step import Run


class Rows(NamedTuple):
    """Arrays on the host, with a row for each of some runs."""

    runs: np.ndarray
    tree: Any

    def where(self, chosen: np.ndarray) -> "Rows":
        return jax.tree.map(lambda leaf: np.asarray(leaf)[chosen], self)

    @staticmethod
    def none(shapes: Any) -> "Rows":
        return Rows(np.zeros(0, np.int64), zeros(shapes, 0))

    def joined(self, *others: "Rows") -> "Rows":
        return jax.tree.map(lambda *parts: np.concatenate(parts), self, *others)


def zeros(shapes: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), shapes)


class Lanes:
    def __init__(self, queue: np.ndarray, size: int, shapes: Run, paused: Rows) -> None:
        """A run of `queue` starts anew, unless `paused`, which is sorted, has its state."""
        self.queue, self.taken, self._paused = queue, 0, paused
        self.held, self.busy = np.full(size, queue[0]), np.zeros(size, bool)
        self.fresh = np.ones(size, bool)  # Idle lanes start too, so that the objective sees sane points.
        self.runs: Run = zeros(shapes, size)

    @property
    def keep(self) -> int:
        """Refill when no more than this many lanes are busy."""
        size = len(self.busy)
        return size - max(1, size // 8) if self.taken < len(self.queue) else 0

    @property
    def has_work(self) -> bool:
        return self.taken < len(self.queue) or bool(self.busy.any())

    def refill(self) -> None:
        """Hand waiting runs to free lanes."""
        if self.busy.sum() <= self.keep:
            free = np.flatnonzero(~self.busy)[: len(self.queue) - self.taken]
            self.held[free] = self.queue[self.taken : self.taken + len(free)]
            self.taken += len(free)
            self.busy[free] = self.fresh[free] = True
            resumed = free[np.isin(self.held[free], self._paused.runs)]
            if resumed.size:
                self.runs, self.fresh[resumed] = jax.tree.map(np.array, self.runs), False
                rows = np.searchsorted(self._paused.runs, self.held[resumed])
                for leaf, stored in zip(
                    jax.tree.leaves(self.runs), jax.tree.leaves(self._paused.tree), strict=True
                ):
                    leaf[resumed] = stored[rows]

    def collect(self) -> np.ndarray:
        """After a chunk: frees the lanes whose runs have ended, and marks them."""
        ended = self.busy & (np.asarray(self.runs.summary.stop) != Stop.RUNNING)
        self.fresh[:], self.busy = False, self.busy & ~ended
        return ended

    def summaries(self, chosen: np.ndarray) -> Rows:
        return Rows(self.held, self.runs.summary).where(chosen)

    def unfinished(self) -> Rows:
        """The summaries of runs that have begun and not ended."""
        waiting = np.isin(self._paused.runs, self.queue[self.taken :])
        return self.summaries(self.busy & ~self.fresh).joined(
            Rows(self._paused.runs, self._paused.tree.summary).where(waiting)
        )

    def evaluations(self, max_evals: int) -> int:
        """Those spent, or skipped by runs that have ended."""
        going = np.asarray(self.runs.summary.nfev)[self.busy]
        return (self.taken - len(going)) * max_evals + int(going.sum(dtype=np.int64))
