"""The result of a ledger's run, as it stands."""

import dataclasses
from typing import Any

import numpy as np

from jaxes.core.result import Result, with_limits
from jaxes.planning.planner import Plan
from jaxes.run import history
from jaxes.run.monitors import CalledMonitor
from jaxes.run.report import Report
from jaxes.run.summary import RunSummary
from jaxes.stepwise.log import TrialLog
from jaxes.stepwise.shelf import WARM_START, Shelf


class Reporter:
    def __init__(self, plan: Plan, seed: int, metrics: list[str]) -> None:
        self._job, self._monitor, self._metrics = plan.job, plan.monitor, metrics
        self._labels, self._monitored = plan.labels(np.int64(seed), {})._replace(known_aux=None), 0
        self._limits = plan.limits
        if self._monitor is not None:
            self._monitor.require_free(metrics)

    def follow(self, told: RunSummary) -> None:
        """Show the monitor the rows of the history that have been completed, while the run goes on."""
        if isinstance(self._monitor, CalledMonitor) and (rows := int(told.history.row)) > self._monitored:
            points = history.filled(told.history)[:rows, -self._job.layout.size :]
            self._monitor.at(points.astype(self._job.region.dtype))
            self._monitored = rows

    def result(
        self, summary: RunSummary, log: TrialLog | None, shelf: Shelf | None, covariances: Any
    ) -> Result:
        report = Report(self._job, self._metrics, self._labels)
        report.store(
            0, summary if self._monitor is None else self._monitor.applied(summary), self._job.region.scale
        )
        result = report.result(covariances)
        aux = shelf and shelf.get(WARM_START if result.aux is None else int(result.aux))
        return with_limits(
            dataclasses.replace(result, trials=log.trials() if log else None, aux=aux), self._limits
        )
