"""The candidates of one ask, and what has become of each."""

import dataclasses

import numpy as np

from jaxes.core.strategy import Candidates

# The numbers are stored. REPEATED has the value of another trial. TOLD is in a batch that the algorithm has
# learned from without waiting for the rest.
WAITING, OUT, BACK, ABANDONED, REPEATED, UNUSED, TOLD = range(7)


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
        self.trials = range(self.first, self.first + np.count_nonzero(self.status != UNUSED))
        self.missing = np.count_nonzero(self.status < BACK)
        self.repeats = np.flatnonzero(self.status == REPEATED).tolist()
        self.is_told = bool((self.status == TOLD).any())

    def rows(self, status: int) -> list[int]:
        return np.flatnonzero(self.status == status).tolist()  # type: ignore[no-any-return]
