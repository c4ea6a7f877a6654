"""A sweep's groups of runs, one after another, into one report."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.batched import blocks, mpi, placement
from jaxes.batched.grid import Group
from jaxes.batched.inputs import Columns, Queue
from jaxes.batched.journal import Journal
from jaxes.batched.lanes import Rows
from jaxes.objectives.tracing import Traced
from jaxes.run import memory
from jaxes.run.job import Job
from jaxes.run.report import Report, metric_names
from jaxes.support import resources
from jaxes.support.interrupts import Interrupts


def report_for(job: Job, parts: list[Group], count: int) -> Report:
    metrics, *others = (metric_names(job._replace(region=part.region), part.algorithms[0]) for part in parts)
    if any(other != metrics for other in others):
        raise ValueError("grid mixes strategies whose histories differ; sweep them one by one.")
    needed = count * Report.bytes_per_run(job, metrics)
    resources.require_memory(needed, f"the results of {count:,} runs", "use fewer seeds or data sets")
    return Report(job, count, metrics)


def run_groups(
    job: Job,
    objective: Traced,
    parts: list[Group],
    sizes: list[memory.Footprint],
    columns: Columns,
    where: placement.Placement,
    journal: Callable[..., Journal] | None,
    report: Report,
    bar: Any,
    interrupts: Interrupts,
) -> None:
    found: list[tuple[int, Rows]] = []  # For the other ranks.

    def places(part: Group, runs: np.ndarray) -> np.ndarray:
        """In the report."""
        setting, column = np.divmod(runs, columns.size)
        return np.array(part.cells)[setting] * columns.size + column

    def store(index: int, summaries: Rows) -> None:
        part = parts[index]
        scale = (
            part.starts.regions.scale[columns.data_sets(summaries.runs)] if part.starts else part.region.scale
        )
        report.store(places(part, summaries.runs), summaries.tree, scale)

    def keep(index: int, summaries: Rows) -> None:
        found.append((index, summaries))

    before = 0
    for index, (part, size) in enumerate(zip(parts, sizes, strict=True)):
        own, count = job._replace(region=part.region), len(part.cells) * columns.size
        algorithms = jax.tree.map(lambda *leaves: np.stack(leaves), *part.algorithms)
        runs = where.own_runs(count, before)
        if part.starts is not None:
            report.fail(
                places(part, np.flatnonzero(~part.starts.usable[columns.data_sets(np.arange(count))]))
            )
            runs = runs[part.starts.usable[columns.data_sets(runs)]]
        queue = Queue(algorithms, columns, part.starts, runs)
        hooks = blocks.Hooks(
            functools.partial(keep if where.divides else store, index),
            bar.update,
            None if journal is None else functools.partial(journal, index, own),
            interrupts,
        )
        if queue.runs.size:
            blocks.run_all(own, objective, queue, size, where, hooks)
        before += count
    for rank in range(where.sharers * where.divides):
        for index, summaries in mpi.broadcast(where.comm, found, rank):
            store(index, summaries)
