"""Groups of compiled runs, one after another, into one report."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxes.batched import blocks, mpi
from jaxes.batched.errors import covariances
from jaxes.batched.grid import Group
from jaxes.batched.inputs import Columns, Queue
from jaxes.batched.journal import Journal
from jaxes.batched.lanes import Rows
from jaxes.batched.placement import Placement
from jaxes.core.result import Result
from jaxes.numerics import backend
from jaxes.numerics.random import seed_words
from jaxes.objectives.data_sets import DataSets
from jaxes.objectives.tracing import Traced
from jaxes.run import memory
from jaxes.run.job import Job
from jaxes.run.monitors import Monitor
from jaxes.run.report import Report, RunLabels, metric_names
from jaxes.support.interrupts import Interrupts, carrying


class CompiledRuns:
    def __init__(
        self,
        job: Job,
        objective: Traced,
        parts: list[Group],
        data: DataSets | None,
        where: Placement,
        labels: RunLabels,
        monitor: Monitor | None,
        errors: Traced | None,
    ) -> None:
        """It refuses what would not fit in memory."""
        self._job, self._objective, self._parts, self._where = job, objective, parts, where
        self._columns = Columns(seed_words(np.ravel(labels.seeds)), data)
        self._monitor, self._errors, self._fitted = monitor, errors, labels.fitted
        firsts = [(job._replace(region=part.region), part.algorithms[0]) for part in parts]
        with job.precision(), backend.targeting(where.devices[0]):
            metrics, *others = (metric_names(*first) for first in firsts)
            if any(other != metrics for other in others):
                raise ValueError("grid mixes strategies whose histories differ; sweep them one by one.")
            if monitor is not None:
                monitor.require_free(metrics)
            self._report, shaped = Report(job, metrics, labels), objective.on(data and data.shapes())
            self._sizes = [memory.footprint(own, shaped, algorithm) for own, algorithm in firsts]
        peak = max(size.peak for size in self._sizes)
        memory.require_one_run(peak, labels.strategy, job.layout.size, where.devices[0])

    def run(self, checkpoint: Any, bar: Any, interrupts: Interrupts, replays: bool = False) -> Result:
        """With `replays`, a run's course depends on its budget, so a larger one starts it again."""
        where = self._where
        try:
            with self._job.precision(), backend.targeting(where.devices[0]):
                with where.working(checkpoint):
                    found = self._run_groups(checkpoint, bar, interrupts, replays)
                for rank in range(where.sharers * where.divides):
                    for index, summaries in mpi.broadcast(where.comm, found, rank):
                        self._store(index, summaries)
        except BaseException as error:
            if self._report.has_runs:
                carrying(error, self._report.result())
            raise
        if self._where.comm is not None:  # A signal may have reached another rank alone.
            interrupts.signalled = any(self._where.comm.allgather(interrupts.signalled))
        if interrupts.out_of_time:
            self._report.run_out_of_time()
        return self._report.result(self._covariances)

    def _covariances(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        assert self._errors is not None
        columns, device = self._columns, self._where.devices[0]
        return covariances(
            self._job,
            self._errors,
            self._fitted[0],
            device,
            points,
            lambda runs: columns.data and columns.data.rows(columns.data_sets(runs)),
        )

    def _places(self, part: Group, runs: np.ndarray) -> np.ndarray:
        """In the report."""
        setting, column = np.divmod(runs, self._columns.size)
        return np.array(part.cells)[setting] * self._columns.size + column

    def _store(self, index: int, summaries: Rows) -> None:
        part = self._parts[index]
        own = part.starts and part.starts.rows(self._columns, summaries.runs)
        scale = part.starts.regions.scale[own] if part.starts else part.region.scale
        self._report.store(self._places(part, summaries.runs), summaries.tree, scale)

    def _monitored(self, summaries: Rows) -> Rows:
        if self._monitor is None:
            return summaries
        data, data_sets = self._columns.data, self._columns.data_sets(summaries.runs)
        data_of = (lambda row: data.one(data_sets[row])) if data else None
        return summaries._replace(tree=self._monitor.applied(summaries.tree, data_of))

    def _families(self, runs: np.ndarray) -> Iterator[tuple[str, Traced, np.ndarray]]:
        """The runs that may share a block, with their name in a checkpoint and their objective."""
        families = self._columns.data and self._columns.data.families
        if not families:
            yield "", self._objective, runs
        for place, (argument, data_sets) in enumerate(families or ()):
            own = runs[np.isin(self._columns.data_sets(runs), data_sets)]
            yield f".{place}", dataclasses.replace(self._objective, args=[argument]), own

    def _run_groups(
        self, checkpoint: Any, bar: Any, interrupts: Interrupts, replays: bool
    ) -> list[tuple[int, Rows]]:
        where, columns, before = self._where, self._columns, 0
        found: list[tuple[int, Rows]] = []  # For the other ranks.

        def keep(index: int, summaries: Rows) -> None:
            if where.divides:
                found.append((index, self._monitored(summaries)))
            else:
                self._store(index, self._monitored(summaries))

        for index, (part, size) in enumerate(zip(self._parts, self._sizes, strict=True)):
            job, count = self._job._replace(region=part.region), len(part.cells) * columns.size
            algorithms = jax.tree.map(lambda *leaves: np.stack(leaves), *part.algorithms)
            runs, before = where.own_runs(count, before), before + count
            if part.starts is not None:
                usable = part.starts.usable[part.starts.rows(columns, np.arange(count))]
                self._report.fail(self._places(part, np.flatnonzero(~usable)))
                runs = runs[usable[runs]]
            for name, objective, own in self._families(runs):
                journal = checkpoint and functools.partial(
                    Journal, checkpoint, f"{index}{name}", job, replays=replays
                )
                hooks = blocks.Hooks(functools.partial(keep, index), bar, journal, interrupts)
                if own.size:
                    blocks.run_all(
                        job, objective, Queue(algorithms, columns, part.starts, own), size, where, hooks
                    )
        return found
