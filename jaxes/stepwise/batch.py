"""The candidates of one ask, and what has become of each."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxes.core.outcome import Outcome
from jaxes.core.strategy import Candidates
from jaxes.objectives.tracing import Traced, row_keys
from jaxes.programs import compiling
from jaxes.programs.compiling import Program
from jaxes.run import step

# The numbers are stored. REPEATED has the value of another trial. TOLD is in a batch that the algorithm has
# learned from without waiting for the rest. ADDED has a point and a value that the user has supplied.
WAITING, OUT, BACK, ABANDONED, REPEATED, UNUSED, TOLD, ADDED = range(8)


def _evaluate(objective: Traced, x: Array, key_data: Array, index: Array, count: Array) -> Outcome:
    return objective.rows(x, step.evaluation_key(key_data, index), count)


def _keys(x: Array, key_data: Array, index: Array) -> Array:
    return jax.random.key_data(row_keys(step.evaluation_key(key_data, index), len(x)))


@dataclasses.dataclass
class Batch:
    index: int
    first: int  # The number of its first trial.
    candidates: Candidates
    status: np.ndarray
    values: np.ndarray  # Each `Outcome.as_row`.
    names: list[bytes] = dataclasses.field(default_factory=list)  # Its points, as `KnownValues` has them.
    keys: np.ndarray | None = None  # For a noisy objective.

    def __post_init__(self) -> None:
        self.x = np.asarray(self.candidates.x)
        status = self.status.tolist()
        self.trials = range(self.first, self.first + len(status) - status.count(UNUSED))
        self.missing, self.is_told = status.count(WAITING) + status.count(OUT), TOLD in status
        self.repeats = self.rows(REPEATED) if REPEATED in status else []

    def rows(self, status: int) -> list[int]:
        return [row for row, own in enumerate(self.status.tolist()) if own == status]

    def key_data(self, row: int, of_run: Any, device: Any) -> np.ndarray:
        if self.keys is None:
            device = device or compiling.stepping_device(True)
            x, keys = jax.device_put(self.candidates.x, device), Program(_keys, backend=device.platform)
            self.keys = np.asarray(keys.jitted()(x, of_run, np.uint32(self.index)))
        return self.keys[row]  # type: ignore[no-any-return]

    def evaluated(self, objective: Traced, rows: np.ndarray, key_data: Any) -> Outcome:
        evaluate = Program(_evaluate, objective.function).jitted()
        values = evaluate(objective, self.candidates.x, key_data, np.uint32(self.index), int(rows[-1]) + 1)
        return jax.tree.map(lambda part: np.asarray(part)[rows], values)  # type: ignore[no-any-return]
