"""From the tallies of runs to a `Result`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.core.reasons import CONVERGED, Stop
from jaxes.core.result import Result
from jaxes.core.space import Space
from jaxes.core.strategy import Strategy
from jaxes.runners import history
from jaxes.runners import run as one
from jaxes.runners.run import Job, Tally
from jaxes.runners.setup import with_arrays

_NAMES = np.array([reason.name.lower() for reason in Stop])


def metric_names(job: Job, strategy: Strategy) -> list[str]:
    run = one.begin.eval_shape(job, strategy, np.zeros(2, np.uint32))
    return sorted(_metrics.eval_shape(strategy, run.search))


@jax.jit
def _metrics(strategy: Strategy, search: Any) -> dict[str, jax.Array]:
    return strategy._metrics(search)


class Report:
    """Host arrays that collect the outcome of `count` runs."""

    def __init__(self, job: Job, count: int, metrics: list[str]) -> None:
        self._job, self._metrics = job, metrics
        dtype = job.sign.dtype
        self._x, self._mean = np.full((2, count, job.space.dim), np.nan, job.space._region.dtype)
        self._best = np.full(count, np.nan, dtype)
        self._counts = np.zeros((4, count), np.int64)
        self._counts[3] = Stop.INTERRUPTED  # What stays for a run that never began.
        self._history = np.full((1 + len(metrics), count, history.LENGTH), np.nan, dtype)

    @staticmethod
    def bytes_per_run(job: Job, metrics: list[str]) -> int:
        # The last term is for the counts, the seed and the name of the stop reason.
        return job.sign.dtype.itemsize * (2 * job.space.dim + (1 + len(metrics)) * history.LENGTH) + 160

    @np.errstate(all="ignore")
    def store(self, index: Any, tally: Tally, space: Space) -> None:
        """Keep the tallies of the runs at `index`, which searched `space`."""
        has_point = (np.asarray(tally.nfev) > 0) | np.isfinite(tally.best)
        self._x[index], self._best[index] = np.where(has_point[..., None], tally.x, np.nan), tally.best
        if not isinstance(tally.mean, tuple):
            self._mean[index] = tally.mean
        self._counts[:, index] = tally.nfev, tally.failures, tally.evals_to_target, tally.stop
        values = history.filled(tally.history)
        values[..., 0] = self._raw(values[..., 0])
        if "mean_fun" in self._metrics:
            column = 1 + self._metrics.index("mean_fun")
            values[..., column] = self._raw(values[..., column])
        if "sigma" in self._metrics:
            values[..., 1 + self._metrics.index("sigma")] *= np.mean(space._region.scale)
        self._history[:, index] = np.moveaxis(values, -1, 0)

    @property
    def has_runs(self) -> bool:
        return bool(self._counts[0].any())

    def _raw(self, signed: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(signed), self._job.sign * signed, np.nan)

    def result(self, shape: tuple[int, ...], target: Any, **description: Any) -> Result:
        job = self._job
        nfev, failures, hit, stop = self._counts
        last = dict(zip(self._metrics, self._history[1:, :, -1], strict=True))
        reached = (hit > 0) | (stop == Stop.TARGET)  # A warm start may reach it with no evaluation.
        failed = (failures == nfev) & ~np.isin(stop, (Stop.RUNNING, Stop.INTERRUPTED, Stop.TARGET))
        stop = np.where(failed, Stop.ALL_FAILED, stop)
        earlier = (last.get("converged", 0) >= 1) & ~np.isin(stop, (Stop.DIVERGED, Stop.ALL_FAILED))
        # The last of several runs may end elsewhere, if an earlier one converged at x.
        stop = np.where(earlier & (stop == Stop.UNSETTLED), Stop.FTOL, stop)
        converged = np.isin(stop, CONVERGED) | earlier

        def shaped(values: np.ndarray) -> Any:
            return values.reshape(shape + values.shape[1:])[()]

        def structured(points: np.ndarray) -> Any:
            return job.space._layout.as_given(shaped(points))

        rows = 1 + int(np.searchsorted(job.marks, nfev.max()))
        marks = np.minimum(job.marks[:rows], nfev.max()).astype(np.int64)
        columns = zip(["fun", *self._metrics], self._history, strict=True)
        unmeasured = np.full(len(nfev), np.nan)
        return Result(
            x=structured(self._x),
            mean=structured(self._mean),
            fun=shaped(self._raw(self._best)),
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


def reporter(
    job: Job, strategy: Strategy, description: str, target: Any, seed: int
) -> Callable[[Tally], Result]:
    """For a run on its own."""
    with jax.enable_x64(job.sign.dtype == np.float64):
        metrics = metric_names(job, with_arrays(strategy))

    def result(tally: Tally) -> Result:
        report = Report(job, 1, metrics)
        report.store(0, tally, job.space)
        return report.result((), target, strategy=description, seeds=np.int64(seed), grid={})

    return result
