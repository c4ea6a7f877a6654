"""A history of fixed size, on evaluation counts that all runs of a job share."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import take
from jaxes.support.stored_names import stored_as

LENGTH = 128


@stored_as("values row")
class History(NamedTuple):
    values: Any  # Row k holds the last step that ended within `marks[k]` evaluations.
    row: Any


def marks(max_evals: int, batch_size: int) -> np.ndarray:
    """LENGTH counts, geometrically spaced but at least a batch apart; `max_evals` fills any left over."""
    batches = max_evals / batch_size
    steps = [1]
    for left in range(LENGTH - 1, 0, -1):
        steps.append(max(steps[-1] + 1, round(steps[-1] * (batches / steps[-1]) ** (1 / left))))
    return np.array([min(step * batch_size, max_evals) for step in steps[:-1]] + [max_evals])


def start(first: Array) -> History:
    return History(xp.broadcast_to(first, (LENGTH, first.size)), xp.int32(0))


def record(history: History, marks: Array, nfev: Array, values: Array, running: Array) -> History:
    row = history.row + (nfev > take(marks, history.row))
    return History(history.values.at[xp.where(running, row, LENGTH)].set(values, mode="drop"), row)


def record_across(history: History, marks: Array, nfev: Array, values: Array, running: Array) -> History:
    """The same for a step that may pass several marks."""
    reached = xp.arange(LENGTH) >= xp.sum(marks < nfev)
    row = xp.where(running, xp.minimum(xp.sum(marks < nfev), LENGTH - 1), history.row).astype(xp.int32)
    return History(xp.where((reached & running)[:, None], values[None], history.values), row)


def filled(history: History) -> np.ndarray:
    """On the host: the values of some runs, each holding its last row to the end."""
    values, row = np.asarray(history.values), np.asarray(history.row)[..., None, None]
    last = np.take_along_axis(values, np.minimum(row, LENGTH - 1), axis=-2)
    return np.where(np.arange(LENGTH)[:, None] <= row, values, last)


def with_best(history: History, marks: Any, nfev: Any, best: Any) -> History:
    """On the host: one run's history after evaluations that made no step."""
    values, row = filled(history), np.searchsorted(marks, nfev)
    values[row:, 0] = best
    return History(values, row)


def with_new_marks(history: History, nfev: Any, old: np.ndarray, new: np.ndarray) -> History:
    """On the host: the histories of some runs on the marks of a larger budget.

    A new mark gets the values of the last old one that is not above it.
    """
    if np.array_equal(old, new):
        return history
    values, row = filled(history), np.searchsorted(new, nfev).astype(np.int32)
    earlier = values[..., np.maximum(np.searchsorted(old, new, "right") - 1, 0), :]
    reached = np.arange(LENGTH) >= np.asarray(row)[..., None]
    return History(np.where(reached[..., None], values[..., -1:, :], earlier), np.asarray(row))
