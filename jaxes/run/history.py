"""A history of fixed size, on evaluation counts that all runs of a job share."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import scattered, take
from jaxes.run.job import Job
from jaxes.support.stored_names import stored_as

LENGTH = 128


@stored_as("values row")
class History(NamedTuple):
    values: Any  # Row k holds the last step that ended within `marks[k]` evaluations.
    row: Any


class Entry(NamedTuple):
    """One step's. It stands in for the history where a loop records that by itself."""

    nfev: Any  # -1 if the run had ended.
    values: Any


@functools.lru_cache(maxsize=16)
def marks(max_evals: int, batch_size: int) -> np.ndarray:
    """LENGTH counts, geometrically spaced but at least a batch apart; `max_evals` fills any left over."""
    batches = max_evals / batch_size
    steps = [1]
    for left in range(LENGTH - 1, 0, -1):
        steps.append(max(steps[-1] + 1, round(steps[-1] * (batches / steps[-1]) ** (1 / left))))
    counts = np.array([min(step * batch_size, max_evals) for step in steps[:-1]] + [max_evals])
    counts.flags.writeable = False
    return counts


def _ends(job: Job, summary: Any) -> tuple[Any, list[Any]]:
    """Those of a row. Between them stand the algorithm's metrics."""
    best, last = summary.answer.best, []
    if job.region.noisy:
        last.append(xp.reshape(best, 1))
    if job.monitored:
        last.append(summary.answer.x if isinstance(summary.mean, tuple) else summary.mean)
    return summary.typical if job.region.noisy else best, last


def row_of(job: Job, summary: Any, metrics: dict[str, Array]) -> Array:
    """The value and the metrics; then the luckiest value of a noisy run; then the answer, for a monitor."""
    first, last = _ends(job, summary)
    row = xp.array([first, *(metrics[name] for name in sorted(metrics))], first.dtype)
    return xp.concatenate([row, *(part.astype(row.dtype) for part in last)]) if last else row


def start(first: Array, length: int) -> History:
    return History(xp.broadcast_to(first, (length, first.size)), xp.int32(0))


def record(history: History, marks: Array, entry: Entry, ragged: bool) -> History:
    """A `ragged` step may pass several marks."""
    running = entry.nfev >= 0
    if not ragged:
        row = history.row + (entry.nfev > take(marks, history.row))
        return History(scattered(history.values, xp.where(running, row, len(marks)), entry.values), row)
    reached = running & (marks >= entry.nfev)
    row = xp.where(running, xp.sum(marks[:-1] < entry.nfev), history.row).astype(xp.int32)
    return History(xp.where(reached[:, None], entry.values[None], history.values), row)


def record_all(history: History, marks: Array, entries: Entry) -> History:
    """Of several steps at once, without a scatter."""
    within = (entries.nfev[:, None] >= 0) & (entries.nfev[:, None] <= marks[None])
    last = within & ~xp.concatenate([within[1:], xp.zeros_like(within[:1])])
    values = xp.sum(xp.where(last[:, :, None], entries.values[:, None], 0), axis=0)
    row = xp.maximum(history.row, xp.sum(marks[:-1] < entries.nfev.max(), dtype=xp.int32))
    return History(xp.where(within[0][:, None], values, history.values), row)


def filled(history: History) -> np.ndarray:
    """On the host: the values of some runs, each holding its last row to the end."""
    values, row = np.asarray(history.values), np.asarray(history.row)[..., None, None]
    last = np.take_along_axis(values, np.minimum(row, LENGTH - 1), axis=-2)
    return np.where(np.arange(LENGTH)[:, None] <= row, values, last)


def up_to_date(job: Job, summary: Any) -> History:
    """On the host: one run's history after evaluations that made no step."""
    values, row = filled(summary.history), np.searchsorted(job.marks, summary.nfev)
    values[row:, 0], last = _ends(job, summary)
    if last:
        values[row:, -sum(map(len, last)) :] = np.concatenate(last)
    return History(values, row)


def with_new_marks(summary: Any, old: np.ndarray, new: np.ndarray) -> Any:
    """On the host: the summaries of some runs, with their histories on the marks of a larger budget.

    A new mark gets the values of the last old one that is not above it.
    """
    if np.array_equal(old, new):
        return summary
    values, row = filled(summary.history), np.asarray(np.searchsorted(new, summary.nfev), np.int32)
    earlier = values[..., np.maximum(np.searchsorted(old, new, "right") - 1, 0), :]
    reached = np.arange(LENGTH) >= row[..., None]
    return summary._replace(history=History(np.where(reached[..., None], values[..., -1:, :], earlier), row))
