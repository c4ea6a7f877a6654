"""Hypervolumes and pictures of fronts."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxes.analysis import plots
from jaxes.analysis.cells import Cell, Results, cells, quantiles
from jaxes.core.answers.front import Front, past_of, titles_of
from jaxes.core.result import Result
from jaxes.support.files import File

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGIN, _STEPS = 0.1, 400


def _front(result: Any) -> Front:
    if not isinstance(result, Result) or result.front is None:
        raise TypeError(
            "this needs the result of a run with several objectives; pass objectives=2 to the driver."
        )
    return result.front  # type: ignore[no-any-return]


def _signs(front: Front) -> np.ndarray:
    return np.where(front.maximize, -1.0, 1.0)


def _reference(fronts: list[Front], given: Any) -> np.ndarray:
    """As if all were minimised."""
    signs = _signs(fronts[0])
    if any(front.maximize != fronts[0].maximize for front in fronts):
        raise ValueError("these results differ in their objectives, or in which are maximised.")
    if given is not None:
        if np.shape(given) != signs.shape or not np.isfinite(given).all():
            raise ValueError(f"reference must have a finite number for each of the {len(signs)} objectives.")
        return signs * np.asarray(given, float)  # type: ignore[no-any-return]
    values = np.concatenate([(front.fun * signs).reshape(-1, len(signs)) for front in fronts])
    values = values[np.isfinite(values[:, 0])] if np.isfinite(values).any() else np.zeros((1, len(signs)))
    spans = np.ptp(values, axis=0)
    return values.max(axis=0) + _MARGIN * np.where(spans > 0, spans, 1)  # type: ignore[no-any-return]


def _volumes(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Of signed values, with axes (…, point, objective)."""
    import moocore  # It is slow to import.

    found = np.zeros(values.shape[:-2])
    for index in np.ndindex(found.shape):
        if len(inside := values[index][(values[index] < reference).all(axis=1)]):
            found[index] = moocore.hypervolume(inside, ref=reference)
    return found


def hypervolume(result: Result, reference: Any = None) -> Any:
    """The volume that each run's front dominates, up to a reference point. More is better.

    Args:
        reference: A value for each objective, worse than any that matters. By default it lies a tenth of the
            range beyond the worst on this result's fronts, so give one to compare several results.
    """
    front = _front(result)
    return _volumes(front.fun * _signs(front), _reference([front], reference))[()]


def _drawn(results: Results) -> tuple[list[Cell], list[Front]]:
    found = list(cells(results))
    return found, [_front(cell.result) for cell in found]


def plot_hypervolume(
    results: Results, path: File | None = None, *, reference: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the median hypervolume against evaluations, in bands for the middle 50% and 80% of runs.

    The arguments are those of `plot_convergence` and `hypervolume`. All results share the reference point.
    """
    (drawn, fronts), ax = _drawn(results), plots.new_axes(for_file=path is not None) if ax is None else ax
    corner = _reference(fronts, reference)
    for cell, front in zip(drawn, fronts, strict=True):
        counts, past = map(cell.runs, past_of(front))
        volumes, marks = _volumes(past * _signs(front), corner), np.unique(counts[counts > 0])
        # A run that has ended keeps its last front.
        known = np.where(
            (counts[:, None] <= marks[None, :, None]) & (counts[:, None] > 0), counts[:, None], -1
        )
        values = np.where(
            known.max(axis=2) > 0, np.take_along_axis(volumes, known.argmax(axis=2), axis=1), np.nan
        )
        _banded(ax, marks, quantiles(values, [0.1, 0.25, 0.5, 0.75, 0.9], True), cell.label)
    ax.set(xscale="log", xlabel="evaluations", ylabel="hypervolume")
    return _finished(ax, path)


def _banded(ax: "Axes", along: np.ndarray, levels: np.ndarray, label: str) -> None:
    (line,) = ax.plot(along, levels[2])
    plots.label_line(line, label)
    for outer in (0, 1):
        ax.fill_between(along, levels[outer], levels[4 - outer], color=line.get_color(), alpha=0.15, lw=0)


def _finished(ax: "Axes", path: File | None) -> "Axes":
    ax.grid(alpha=0.25)
    plots.add_legend(ax)
    if path is not None:
        plots.save_figure(ax, path)
    return ax


def draw_fronts(ax: "Axes", values: np.ndarray, signs: np.ndarray, label: str) -> None:
    """`values` has the axes (run, point, two objectives). Several runs give attainment bands."""
    if len(values) == 1 or not np.isfinite(values).any():
        plots.label_line(ax.plot(*values[0].T, ".")[0], label)
        return
    first, second = np.moveaxis(values * signs, -1, 0)
    along = np.unique(np.quantile(first[np.isfinite(first)], np.linspace(0, 1, _STEPS), method="nearest"))
    attained = np.array(
        [
            np.where(own[None] <= along[:, None], other[None], np.inf).min(axis=1)
            for own, other in zip(first, second, strict=True)
        ]
    )
    levels = signs[1] * quantiles(np.where(attained < np.inf, attained, np.nan), [0.1, 0.25, 0.5, 0.75, 0.9])
    _banded(ax, signs[0] * np.repeat(along, 2)[1:], np.repeat(levels, 2, axis=1)[:, :-1], label)


def plot_front(
    results: Results,
    path: File | None = None,
    *,
    objectives: tuple[int, int] = (0, 1),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a run's front. For a sweep, draw what half of the runs attain, in bands for 50% and 80% of them.

    Args:
        objectives: The two to draw, counted from 0. The other arguments are those of `plot_convergence`.
    """
    drawn, fronts = _drawn(results)
    count = min(len(front.maximize) for front in fronts)
    if tuple(objectives) not in list(itertools.permutations(range(count), 2)):
        raise ValueError(
            f"objectives must be two different numbers from 0 to {count - 1}, not {objectives!r}."
        )
    ax, chosen = plots.new_axes(for_file=path is not None) if ax is None else ax, list(objectives)
    for cell, front in zip(drawn, fronts, strict=True):
        draw_fronts(ax, cell.runs(front.fun)[..., chosen], _signs(front)[chosen], cell.label)
    across, up = (plots.literal(titles_of(fronts[0])[place]) for place in chosen)
    ax.set(xlabel=across, ylabel=up)
    return _finished(ax, path)
