"""From the summaries of runs to a `Result`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.core.columns import labelled_names
from jaxes.core.reasons import CONVERGED, Stop
from jaxes.core.result import Result, with_axes
from jaxes.core.strategy import Algorithm
from jaxes.numerics.arrays import on_host
from jaxes.programs import executables
from jaxes.run import history, step
from jaxes.run.job import Job
from jaxes.run.summary import RunSummary

_NAMES = np.array([reason.name.lower() for reason in Stop])


def metric_names(job: Job, algorithm: Algorithm) -> list[str]:
    def names() -> list[str]:
        return sorted(_metrics.eval_shape(algorithm, step.shapes(job, algorithm).search))

    return executables.once(_metrics, (job, algorithm), names)


@jax.jit
def _metrics(algorithm: Algorithm, search: Any) -> dict[str, jax.Array]:
    return algorithm.metrics(search)


class Report:
    """Host arrays that collect the outcome of `count` runs."""

    def __init__(self, job: Job, count: int, metrics: list[str]) -> None:
        self._job, self._metrics, self._variables = job, metrics, labelled_names(job.layout)
        dtype = job.sign.dtype
        self._x, self._mean = np.full((2, count, job.layout.size), np.nan, job.region.dtype)
        self._best = np.full(count, np.nan, dtype)
        self._violation, self._error = np.full((2, count), np.nan, dtype)
        self._counts = np.zeros((4, count), np.int64)
        self._counts[3] = Stop.INTERRUPTED  # What stays for a run that never began.
        self._history = np.full((1 + len(metrics), count, history.LENGTH), np.nan, dtype)

    @staticmethod
    def bytes_per_run(job: Job, metrics: list[str]) -> int:
        # The last term is for the counts, the seed and the name of the stop reason.
        return job.sign.dtype.itemsize * (2 * job.layout.size + (1 + len(metrics)) * history.LENGTH) + 160

    @np.errstate(all="ignore")
    def store(self, index: Any, summary: RunSummary, scale: np.ndarray) -> None:
        """Keep the summaries of the runs at `index`, whose first steps were `scale`."""
        answer = summary.answer
        has_point = (np.asarray(summary.nfev) > 0) | np.isfinite(answer.best)
        self._x[index], self._best[index] = np.where(has_point[..., None], answer.x, np.nan), answer.best
        if answer.shortfall:
            self._violation[index], self._best[index] = answer.shortfall
        if not isinstance(answer.error, tuple):
            self._error[index] = answer.error
        if not isinstance(summary.mean, tuple):
            self._mean[index] = summary.mean
        self._counts[:, index] = summary.nfev, summary.failures, summary.evals_to_target, summary.stop
        values = history.filled(summary.history)
        values[..., 0] = self._raw(values[..., 0])
        if "mean_fun" in self._metrics:
            column = 1 + self._metrics.index("mean_fun")
            values[..., column] = self._raw(values[..., column])
        if "sigma" in self._metrics:
            values[..., 1 + self._metrics.index("sigma")] *= np.mean(scale, axis=-1, keepdims=True)
        self._history[:, index] = np.moveaxis(values, -1, 0)

    def fail(self, index: Any) -> None:
        """These runs cannot begin."""
        self._counts[3, index] = Stop.ALL_FAILED

    def run_out_of_time(self) -> None:
        self._counts[3, self._counts[3] == Stop.INTERRUPTED] = Stop.MAX_TIME

    @property
    def has_runs(self) -> bool:
        return bool(self._counts[0].any())

    def _raw(self, signed: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(signed), self._job.sign * signed, np.nan)

    def result(
        self, shape: tuple[int, ...], target: Any, data_sets: int | None = None, **description: Any
    ) -> Result:
        job = self._job
        nfev, failures, hit, stop = self._counts
        last = dict(zip(self._metrics, self._history[1:, :, -1], strict=True))
        reached = (hit > 0) | (stop == Stop.TARGET)  # A warm start may reach it with no evaluation.
        failed = (failures == nfev) & ~np.isin(
            stop, (Stop.RUNNING, Stop.INTERRUPTED, Stop.MAX_TIME, Stop.TARGET)
        )
        stop = np.where(failed, Stop.ALL_FAILED, stop)
        earlier = (last.get("converged", 0) >= 1) & ~np.isin(stop, (Stop.DIVERGED, Stop.ALL_FAILED))
        # The last of several runs may end elsewhere, if an earlier one converged at x.
        stop = np.where(earlier & (stop == Stop.UNSETTLED), Stop.FTOL, stop)
        violation = np.zeros_like(self._best) if job.blank.constraints is None else self._violation
        violation = np.where(np.isfinite(self._best) | (job.blank.constraints is None), violation, np.nan)
        converged = (np.isin(stop, CONVERGED) | earlier) & (violation == 0)

        def shaped(values: np.ndarray) -> Any:
            return values.reshape(shape + values.shape[1:])[()]

        def structured(points: np.ndarray) -> Any:
            return job.layout.as_given(shaped(points))

        rows = 1 + int(np.searchsorted(job.marks, nfev.max()))
        marks = np.minimum(job.marks[:rows], nfev.max()).astype(np.int64)
        columns = zip(["fun", *self._metrics], self._history, strict=True)
        unmeasured = np.full(len(nfev), np.nan)
        result = Result(
            x=structured(self._x),
            mean=structured(self._mean),
            fun=shaped(self._raw(self._best)),
            fun_error=shaped(self._error),
            violation=shaped(violation),
            nfev=shaped(nfev),
            success=shaped(converged if target is None else reached),
            stop=shaped(_NAMES[stop]),
            failures=shaped(failures),
            evals_to_target=shaped(np.where(reached, hit, np.nan)),
            time=shaped(last.get("time", unmeasured).copy()),
            utilization=shaped(last.get("utilization", unmeasured).copy()),
            history={"nfev": np.broadcast_to(marks, (*shape, rows))}
            | {name: shaped(values[:, :rows]) for name, values in columns},
            target=None if target is None else float(target),
            maximize=bool(job.sign < 0),
            **description,
        )
        return with_axes(result, data_sets, self._variables if shape else None)


def reporter(
    job: Job, algorithm: Algorithm, description: str, target: Any, seed: int, in_numpy: bool
) -> Callable[[RunSummary], Result]:
    """For a run on its own."""
    if in_numpy:
        search = step.begin_on_host(job, algorithm, np.zeros(2, np.uint32)).search
        with on_host():
            metrics = sorted(algorithm.metrics(search))
    else:
        with job.precision():
            metrics = metric_names(job, algorithm)

    def result(summary: RunSummary) -> Result:
        report = Report(job, 1, metrics)
        report.store(0, summary, job.region.scale)
        return report.result((), target, strategy=description, seeds=np.int64(seed), grid={})

    return result
