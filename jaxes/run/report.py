"""From the summaries of runs to a `Result`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.core import auxiliary
from jaxes.core.answers.errors import FitErrors
from jaxes.core.answers.front import made
from jaxes.core.reasons import NAMES, Stop
from jaxes.core.result import Result, with_axes, with_errors
from jaxes.core.strategy import Algorithm
from jaxes.core.tables.columns import labelled_names
from jaxes.numerics.arrays import on_host
from jaxes.programs import executables
from jaxes.run import history, step
from jaxes.run.job import Job
from jaxes.run.keeping.fronts import MOMENTS, MOST_POINTS
from jaxes.run.summary import RunSummary, concluded
from jaxes.support import resources
from jaxes.support.trees import rows_of


def metric_names(job: Job, algorithm: Algorithm) -> list[str]:
    def names() -> list[str]:
        return sorted(_metrics.eval_shape(algorithm, step.shapes(job, algorithm).search))

    return executables.once(_metrics, (job, algorithm), names)


@jax.jit
def _metrics(algorithm: Algorithm, search: Any) -> dict[str, jax.Array]:
    return algorithm.metrics(search)


class RunLabels(NamedTuple):
    """What a result says of its runs, beside how they went."""

    strategy: str
    target: float | None
    seeds: Any
    grid: dict[str, list[Any]]
    data_sets: dict[str, np.ndarray] | None = None  # What tells them apart.
    known_aux: Any = None  # That of the best point of a warm start.
    monitored: tuple[str, ...] = ()
    derivatives: str | None = None  # Which evaluations have one: "all", or those that are "finite".
    fitted: Any = None  # For a fit that gets errors: which variables are real, and which discrete.
    titles: Any = ()  # Of several objectives.

    @property
    def shape(self) -> tuple[int, ...]:
        data_sets = [*(self.data_sets or {}).values()][:1]
        return *map(len, self.grid.values()), *map(len, data_sets), *np.shape(self.seeds)


class Report:
    """Host arrays that collect the summaries of runs."""

    def __init__(self, job: Job, metrics: list[str], labels: RunLabels) -> None:
        """The summaries that it gets have been through the monitor, if there is one."""
        self._labels, count, self._own = labels, math.prod(labels.shape), metrics
        metrics = [*metrics, *["luckiest"] * bool(job.region.noisy), *labels.monitored]
        # The last term is for the counts, the seed and the name of the stop reason.
        each = job.sign.dtype.itemsize * (2 * job.layout.size + (1 + len(metrics)) * history.LENGTH) + 160
        each += sum(leaf.nbytes for leaf in jax.tree.leaves(job.blank.aux))
        each += 0 if labels.fitted is None else 24 * job.layout.size**2
        shapes = [
            (MOST_POINTS, job.layout.size),
            (MOST_POINTS, several := len(labels.titles)),
            (MOMENTS, several, MOST_POINTS + 1),
            (MOMENTS,),
        ]
        each += 16 * sum(map(math.prod, shapes)) * bool(several)
        resources.require_memory(
            count * each, f"the results of {count:,} runs", "use fewer seeds or data sets"
        )
        self._job, self._entries, self._variables = job, metrics, labelled_names(job.layout)
        dtype = job.sign.dtype
        self._x, self._mean = np.full((2, count, job.layout.size), np.nan, job.region.dtype)
        self._best = np.full(count, np.nan, dtype)
        self._violation, self._error = np.full((2, count), np.nan, dtype)
        self._aux = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), job.blank.aux)
        dtypes = job.region.dtype, dtype, dtype, np.int64
        self._fronts = [
            np.full((count, *shape), blank, own)
            for shape, blank, own in zip(shapes, [np.nan] * 3 + [0], dtypes, strict=True)
            if several
        ]
        self._evaluated = np.zeros(count, bool)
        self._counts = np.zeros((4, count), np.int64)
        self._counts[3] = Stop.INTERRUPTED  # What stays for a run that never began.
        self._history = np.full((1 + len(metrics), count, history.LENGTH), np.nan, dtype)

    @np.errstate(all="ignore")
    def store(self, index: Any, summary: RunSummary, scale: np.ndarray) -> None:
        """Keep the summaries of the runs at `index`, whose first steps were `scale`."""
        answer = summary.answer
        has_point = (np.asarray(summary.nfev) > 0) | np.isfinite((answer.shortfall or (answer.best,))[0])
        self._x[index], self._best[index] = np.where(has_point[..., None], answer.x, np.nan), answer.best
        if answer.shortfall:
            self._violation[index], self._best[index] = answer.shortfall
        if not isinstance(answer.error, tuple):
            self._error[index] = answer.error
        if answer.aux is not None:
            self._evaluated[index] = answer.evaluated
            for rows, leaf in zip(*map(jax.tree.leaves, (self._aux, answer.aux)), strict=True):
                rows[index] = leaf
        if summary.front is not None:
            with on_host():
                kept = jax.tree.map(np.asarray, summary.front)
                for rows, own in zip(
                    self._fronts, (*kept.in_order(self._job.signs), kept.past, kept.counts), strict=True
                ):
                    rows[index] = own
        if not isinstance(summary.mean, tuple):
            self._mean[index] = summary.mean
        self._counts[:, index] = summary.nfev, summary.failures, summary.evals_to_target, summary.stop
        values = history.filled(summary.history)
        for column, name in enumerate(["fun", *self._own, *["luckiest"] * bool(self._job.region.noisy)]):
            if name in ("fun", "mean_fun", "luckiest"):
                values[..., column] = self._raw(values[..., column])
            elif name == "sigma":
                values[..., column] *= np.mean(scale, axis=-1, keepdims=True)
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

    def _aux_of_runs(self) -> Any:
        """A run whose x is not of its own finding has that of the warm start, if any; else NaN."""
        if self._aux is None or self._evaluated.all():
            return self._aux
        blank, known = self._job.blank.aux, self._labels.known_aux
        known = (
            known if known is not None and auxiliary.structure(known) == auxiliary.structure(blank) else None
        )
        rows = [
            rows_of(self._aux, run) if own else known if np.isfinite(self._best[run]) else None
            for run, own in enumerate(self._evaluated)
        ]
        return None if not self._labels.shape and rows[0] is None else auxiliary.stacked(rows, blank)

    def _with_front(self, result: Result, x: Any, fun: Any, past: Any, counts: Any) -> Result:
        """A run has succeeded if it has ended in good order, with a front."""
        job, live = self._job, np.isfinite(fun[..., 0])
        x, fun = (x, fun) if self._labels.shape else (x[live], fun[live])
        past = job.signs * np.where(np.isfinite(past), past, np.nan).swapaxes(-1, -2)
        flags = (job.signs < 0).tolist()
        front = made(job.layout.as_given(x), fun, flags, past, counts, self._labels.titles, self._variables)
        success = live.any(axis=-1) & np.isin(
            result.stop, ["max_evals", "max_time", "exhausted", "stagnation"]
        )
        return dataclasses.replace(result, front=front, success=success[()])

    def result(self, covariances: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None) -> Result:
        """For a fit, `covariances` gives those of the answers, from their points and values."""
        job, shape = self._job, self._labels.shape
        strategy, target, seeds, grid, data_sets, _, monitored, derivatives, fitted, _ = self._labels
        nfev, failures, hit, stop = self._counts
        last = dict(zip(self._own, self._history[1:, :, -1], strict=False))
        violation = np.zeros_like(self._best) if job.blank.constraints is None else self._violation
        violation = np.where(np.isfinite(self._best) | np.isfinite(violation), violation, np.nan)
        with on_host():
            stop, success, hit = concluded(
                job, nfev, failures, hit, stop, last, violation, target is not None
            )

        def shaped(values: np.ndarray) -> Any:
            return values.reshape(shape + values.shape[1:])[()]

        def structured(points: np.ndarray) -> Any:
            return job.layout.as_given(shaped(points))

        rows = 1 + int(np.searchsorted(job.marks, nfev.max()))
        marks = np.minimum(job.marks[:rows], nfev.max()).astype(np.int64)
        columns = zip(["fun", *self._entries], self._history, strict=True)
        unmeasured = np.full(len(nfev), np.nan)
        result = Result(
            x=structured(self._x),
            mean=structured(self._mean),
            fun=shaped(self._raw(self._best)),
            fun_error=shaped(self._error),
            violation=shaped(violation),
            aux=jax.tree.map(shaped, self._aux_of_runs()),
            nfev=shaped(nfev),
            njev=shaped((nfev - failures * (derivatives == "finite")) * bool(derivatives)),
            success=shaped(success),
            stop=shaped(NAMES[stop]),
            failures=shaped(failures),
            evals_to_target=shaped(hit),
            time=shaped(last.get("time", unmeasured).copy()),
            utilization=shaped(last.get("utilization", unmeasured).copy()),
            history={"nfev": np.broadcast_to(marks, (*shape, rows))}
            | {name: shaped(values[:, :rows]) for name, values in columns},
            target=target,
            maximize=bool(job.sign < 0),
            strategy=strategy,
            seeds=seeds,
            grid=grid,
            _constrained=job.blank.constraints is not None,
            _monitored=monitored,
        )
        if covariances is not None and fitted is not None:
            points = np.where(np.isfinite(self._best)[:, None], self._x, np.nan)
            with np.errstate(all="ignore"):
                errors = FitErrors.of(covariances(points, self._best), points, job.region.limits, fitted[1])
            x_error, covariance, on_bound = map(shaped, errors)
            result = with_errors(result, job.layout.as_numbers(x_error), covariance, on_bound)
        if self._fronts:
            result = self._with_front(result, *map(shaped, self._fronts))
        return with_axes(result, data_sets, self._variables if shape else None)
