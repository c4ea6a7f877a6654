"""The values of an all-discrete search, so that no point is evaluated twice."""

import math
from typing import Any

import numpy as np

from jaxes.run.job import Job

# The search ends after this many batches in a row without a new point.
_PATIENCE = 500


def _key(x: np.ndarray) -> bytes:
    return (x + 0).tobytes()  # Adding zero turns -0 into 0.


class KnownValues:
    def __init__(self, job: Job) -> None:
        self._values: dict[bytes, Any] = {}
        self._dtype, self._size = job.region.dtype, job.layout.size
        lower, upper = job.region.limits
        self._points = math.prod(
            int(min(high - low, 1e18)) + 1 for low, high in zip(lower.tolist(), upper.tolist(), strict=True)
        )
        self.idle = 0

    def repeats(self, x: np.ndarray) -> np.ndarray:
        """Which rows are known, or are the same as an earlier row."""
        keys = list(map(_key, x))
        firsts = {key: row for row, key in reversed(list(enumerate(keys)))}
        return np.array([key in self._values or firsts[key] < row for row, key in enumerate(keys)])

    def complete(
        self, x: np.ndarray, values: np.ndarray, evaluated: np.ndarray, repeated: np.ndarray
    ) -> None:
        """Learn a batch's new values, and fill in those of its repeats."""
        self._values.update(zip(map(_key, x[evaluated]), values[evaluated], strict=True))
        self.idle = 0 if evaluated.any() else self.idle + 1
        for row in np.flatnonzero(repeated):
            values[row] = self._values.get(_key(x[row]), np.nan)

    @property
    def exhausted(self) -> bool:
        return len(self._values) >= self._points

    @property
    def stuck(self) -> bool:
        return self.idle >= _PATIENCE

    def stored(self) -> dict[str, Any]:
        x = np.frombuffer(b"".join(self._values), self._dtype).reshape(-1, self._size)
        return {"x": x, "values": np.array(list(self._values.values())), "idle": self.idle}

    def restore(self, stored: dict[str, Any]) -> None:
        self._values = dict(zip(map(_key, stored["x"]), stored["values"], strict=True))
        self.idle = stored["idle"]
