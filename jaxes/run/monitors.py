"""`monitor=`: the user's numbers for the answers that a run has had.

The loop only keeps its answer in each row of the history. The monitor is called outside of it, once for each
row that differs from the last. So it costs the same however the runs of a block are staggered.
"""

import abc
import concurrent.futures
import contextlib
import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics import backend
from jaxes.objectives.objective import call_users
from jaxes.objectives.tracing import Traced
from jaxes.programs import compiling, executables
from jaxes.run import history, memory
from jaxes.run.job import Job
from jaxes.run.summary import RunSummary
from jaxes.support.pytree import is_built_in

# The points of one call: their largest array should stay in a CPU's cache, and few be padding.
_BYTES_ON_CPU, _BYTES, _MOST_POINTS, _MOST_COSTLY_POINTS = 2**19, 2**26, 1024, 16


class Monitor(abc.ABC):
    def __init__(self, job: Job, names: tuple[str, ...]) -> None:
        self._job, self.names = job, names

    @abc.abstractmethod
    def at(self, points: np.ndarray, data_set: Any = None) -> np.ndarray:
        """A row of numbers for each flat point."""

    def require_free(self, entries: list[str]) -> None:
        for name in sorted(set(self.names) & set(entries)):
            raise ValueError(f"monitor returned {name!r}, which the history has for itself; rename it.")

    def applied(self, summary: RunSummary, data_set: Callable[[int], Any] | None = None) -> RunSummary:
        """On the host: a summary of some runs, with these numbers in place of the answers in its history."""
        values, size = history.filled(summary.history), self._job.layout.size
        points = values[..., -size:].reshape(-1, history.LENGTH, size).astype(self._job.region.dtype)
        differs = np.ones(points.shape[:2], bool)
        differs[:, 1:] = (points[:, 1:] != points[:, :-1]).any(axis=2)
        if data_set is None:
            found = self.at(points[differs])
        else:
            parts = (self.at(own[differs[run]], data_set(run)) for run, own in enumerate(points))
            found = np.concatenate([self.at(points[:0, 0]), *parts])
        numbers = found[np.cumsum(differs) - 1].reshape(*values.shape[:-1], len(self.names))
        numbers[(np.asarray(summary.nfev) == 0) & np.isinf(summary.answer.best)] = np.nan
        values = np.concatenate([values[..., :-size], numbers], axis=-1, dtype=values.dtype)
        return summary._replace(history=summary.history._replace(values=values))


class CalledMonitor(Monitor):
    """Of a single run. It gets NumPy values, and no point twice."""

    def __init__(self, job: Job, function: Callable[[Any], dict[str, Any]], first: np.ndarray) -> None:
        found = call_users(function, job.layout.as_given(first.copy()))
        super().__init__(job, tuple(sorted(found)))
        self._function, self._known = function, {first.tobytes(): self._row(found)}

    def _row(self, found: dict[str, Any]) -> list[float]:
        if tuple(sorted(found)) != self.names:
            raise ValueError(
                f"monitor returned {sorted(found)} after {list(self.names)}; keep to the same names."
            )
        return [float(found[name]) for name in self.names]

    def at(self, points: np.ndarray, data_set: Any = None) -> np.ndarray:
        known, self._known = self._known, {}
        for point in points:
            if (name := point.tobytes()) not in known:
                known[name] = self._row(call_users(self._function, self._job.layout.as_given(point.copy())))
            self._known[name] = known[name]
        return np.reshape([known[point.tobytes()] for point in points], (len(points), len(self.names)))


def _numbers(monitor: Traced, points: Array) -> Array:
    found = jax.vmap(monitor.outcome_at)(points).aux
    return jnp.stack([found[name].astype(jnp.result_type(float)) for name in sorted(found)], axis=1)


class CompiledMonitor(Monitor):
    """`traced` has the numbers as its `aux`, and the shapes of a data set if it takes one."""

    def __init__(self, job: Job, traced: Traced, device: Any) -> None:
        """It is traced here, under the caller's JAX settings, which threads do not inherit."""
        super().__init__(job, tuple(sorted(traced.blank_aux())))
        one = jax.ShapeDtypeStruct((1, job.layout.size), job.region.dtype)
        jitted = compiling.Program(_numbers, traced.function).jitted()
        equations = executables.once(
            jitted, (traced, one), lambda: backend.equations_of(jitted.trace(traced, one).jaxpr)
        )
        on_cpu, hazards = device.platform == "cpu", compiling.hazards(equations)
        most = _MOST_POINTS if traced.data_set is None else history.LENGTH
        most = _MOST_COSTLY_POINTS if on_cpu and any(map(memory.is_open_ended, equations)) else most
        fitting = (_BYTES_ON_CPU if on_cpu else _BYTES) // max(memory.largest(equations), 1)
        self._count = 1 << (int(np.clip(fitting, 1, most)).bit_length() - 1)
        program = compiling.Program(_numbers, traced.function, (), hazards, device.platform)
        shapes = traced, jax.ShapeDtypeStruct((self._count, job.layout.size), job.region.dtype)
        pool = concurrent.futures.ThreadPoolExecutor(1, "jaxes")  # It is compiled beside the loop.
        self._compiled = executables.compiling_in(pool, program, shapes, device, lambda: is_built_in(traced))
        pool.shutdown(wait=False)
        self._traced = jax.device_put(dataclasses.replace(traced, data_set=None), device)
        self._takes_data = traced.data_set is not None
        self._lock: Any = threading.Lock() if hazards.threads else contextlib.nullcontext()

    def applied(self, summary: RunSummary, data_set: Callable[[int], Any] | None = None) -> RunSummary:
        return super().applied(summary, data_set if self._takes_data else None)

    def at(self, points: np.ndarray, data_set: Any = None) -> np.ndarray:
        traced, rows = self._traced.on(data_set), np.arange(self._count)
        with self._lock, self._job.precision():
            parts = [
                self._compiled.result()(traced, points[np.minimum(first + rows, len(points) - 1)])
                for first in range(0, len(points), self._count)
            ]
            return np.concatenate([np.zeros((0, len(self.names))), *parts])[: len(points)]
