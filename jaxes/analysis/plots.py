"""Plots of convergence, of runtime distributions and of grids."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxes.analysis import measures
from jaxes.analysis.cells import Results, cells, quantiles
from jaxes.core.options import as_label
from jaxes.support import checks
from jaxes.support.files import File, writing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = ("-", "--", ":", "-.")


def plot_convergence(
    results: Results,
    path: File | None = None,
    *,
    measure: str = "fun",
    optimum: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the median best value against evaluations, in bands for the middle 50% and 80% of runs.

    Args:
        results: A result, a list of them, or a dict of them by label. Each grid cell gets a curve.
        path: A path or an open binary file, whose suffix names the format (PNG by default).
            No display is needed.
        measure: The entry of the history to draw, such as one that `monitor` gave.
        optimum: Plot the distance from this value.
        ax: The axes to draw on; by default, those of a new figure.
    """
    drawn = list(cells(results))
    for cell in drawn:
        checks.choice("measure", measure, [name for name in cell.result.history if name != "nfev"])
    optimum = None if optimum is None else checks.number("optimum", optimum)
    ax = new_axes(for_file=path is not None) if ax is None else ax

    def shown(values: Any, maximize: bool) -> Any:
        if optimum is not None and measure != "fun":
            return np.abs(values - optimum)
        return (
            values if optimum is None else np.maximum(optimum - values if maximize else values - optimum, 0)
        )

    bands = []
    for number, cell in enumerate(drawn):
        result = cell.result
        nfev = cell.runs(result.history["nfev"])[0]
        values = shown(cell.runs(result.history[measure]), result.maximize)
        levels = quantiles(values, [0.1, 0.25, 0.5, 0.75, 0.9], result.maximize and optimum is None)
        style, marker = _STYLES[number // 10 % len(_STYLES)], "o" if len(nfev) == 1 else ""
        (line,) = ax.plot(nfev, levels[2], linestyle=style, marker=marker)
        label_line(line, cell.label)
        for outer in (0, 1):
            ax.fill_between(nfev, levels[outer], levels[4 - outer], color=line.get_color(), alpha=0.15, lw=0)
        bands.append(levels.ravel())
    aimed = [cell.result for cell in drawn if cell.result.target is not None and measure == "fun"]
    for target in {shown(result.target, result.maximize) for result in aimed}:
        ax.axhline(target, color="gray", linestyle=":", linewidth=1, label="target")

    if spans_decades(np.concatenate(bands)):
        ax.set_yscale("log")
    if any(cell.result.history["nfev"].shape[-1] > 1 for cell in drawn):
        ax.set_xscale("log")
    title = measures.title_of_values(drawn) if measure == "fun" else literal(measure)
    distance = "distance from the optimal value" + f" of {title}" * (measure != "fun")
    ax.set(xlabel="evaluations", ylabel=title if optimum is None else distance)
    ax.grid(alpha=0.25)
    data_sets = max(cell.data_sets for cell in drawn)
    runs = "runs" + f" on {data_sets:,} data sets" * (data_sets > 1)
    banded = any(len(cell.runs(cell.result.fun)) > 1 for cell in drawn)
    add_legend(ax, title=f"median, with 50% and 80% of {runs}" if banded else None, title_fontsize="small")
    if path is not None:
        save_figure(ax, path)
    return ax


def plot_runtimes(
    results: Results,
    path: File | None = None,
    *,
    targets: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the share of runs and targets that are reached within each number of evaluations (an ECDF).

    `targets` is one value of the objective or several. By default it is the results' own target, or
    else the deciles of all their best values. For a suite, it is COCO's 51 from 100 to 1e-8.
    The other arguments are those of `plot_convergence`.
    """
    drawn = list(cells(results))
    measures.require_alike(drawn)
    if targets is None and all(cell.labels("function") is not None for cell in drawn):
        targets = measures.suite_targets(drawn)
    if targets is None:
        targets = sorted({cell.result.target for cell in drawn} - {None})  # type: ignore[type-var]
        best = np.concatenate([cell.runs(cell.result.fun) for cell in drawn])
        if not targets and np.isfinite(best).any():
            targets = np.nanquantile(best, np.linspace(0.1, 0.9, 9), method="nearest")
    targets = np.unique([checks.number("each of targets", target) for target in np.ravel(targets)])
    if not targets.size:
        raise ValueError("there are no targets to reach; give some, such as targets=[1, 1e-3].")

    ax = new_axes(for_file=path is not None) if ax is None else ax
    for number, cell in enumerate(drawn):
        times = np.sort(measures.runtimes(cell, targets))
        reached, last = times[times < np.inf], cell.runs(cell.result.nfev).max()
        steps = np.maximum(
            [reached.min(initial=cell.runs(cell.result.history["nfev"]).min()), *reached, last], 1
        )
        shares = np.minimum(np.arange(len(steps)), len(reached)) / len(times)
        (line,) = ax.step(steps, shares, where="post", linestyle=_STYLES[number // 10 % len(_STYLES)])
        label_line(line, cell.label)
    what = (
        f"runs that reached {targets[0]:g}"
        if len(targets) == 1
        else f"runs and {len(targets)} targets reached"
    )
    ax.set(xscale="log", xlabel="evaluations", ylabel=f"share of {what}", ylim=(-0.02, 1.02))
    ax.grid(alpha=0.25)
    add_legend(ax)
    if path is not None:
        save_figure(ax, path)
    return ax


def plot_grid(
    results: Results,
    path: File | None = None,
    *,
    measure: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a heat map of the median of each grid cell. The last option of the grid runs along the columns.

    `measure` is that of `compare`, and the other arguments are those of `plot_convergence`.
    """
    from matplotlib import colormaps

    drawn = list(cells(results))
    grids = {tuple((name, repr(values)) for name, values in cell.result.grid.items())[-1:] for cell in drawn}
    if len(grids) > 1 or not drawn[0].options:
        raise ValueError(
            "a heat map needs results whose grids end in the same option and values; sweep with a grid."
        )
    option, columns = list(drawn[0].result.grid.items())[-1]
    measured = measures.measure(drawn, measure)
    medians = np.reshape(
        [quantiles(v, [0.5], measured.maximize) for v in measured.values], (-1, len(columns))
    )

    ax = new_axes(for_file=path is not None) if ax is None else ax
    colors = colormaps["viridis" if measured.maximize else "viridis_r"].with_extremes(bad="0.9")
    norm = "log" if spans_decades(medians) and not (medians == 0).any() else "linear"
    image = ax.imshow(medians, colors, norm, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=f"median {measured.title}")
    if medians.size <= 200:
        for (row, column), value in np.ndenumerate(medians):
            dark = np.mean(image.to_rgba(np.array([value]))[0, :3]) < 0.45
            text = (
                "none" if np.isnan(value) else f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
            )
            ax.text(
                column, row, text, ha="center", va="center", size="small", color="white" if dark else "black"
            )
    rows = [
        cell._replace(options=dict(list(cell.options.items())[:-1])).label for cell in drawn[:: len(columns)]
    ]
    ax.set_xticks(range(len(columns)), [literal(as_label(column)) for column in columns])
    ax.set_yticks(range(len(rows)), list(map(literal, rows)))
    ax.set_xlabel(literal(option))
    if path is not None:
        save_figure(ax, path)
    return ax


def literal(text: str) -> str:
    """Matplotlib would set what lies between two dollar signs as maths."""
    return text.replace("$", r"\$")


def label_line(line: Any, label: str) -> None:
    """Matplotlib leaves a label that starts with an underscore out of legends, so such a one gets a space."""
    line.set_label(" " * label.startswith("_") + literal(label))


def add_legend(ax: "Axes", **options: Any) -> None:
    for text in ax.legend(fontsize="small", **options).get_texts():
        if text.get_text().startswith(" _"):
            text.set_text(text.get_text()[1:])


def spans_decades(values: np.ndarray) -> bool:
    positive = values[values > 0]
    return bool(positive.size and not (values < 0).any() and positive.max() > 20 * positive.min())


def new_axes(for_file: bool) -> "Axes":
    # Matplotlib is imported late because it is slow, and pyplot only where a window may be wanted.
    if for_file:
        from matplotlib.figure import Figure

        return Figure(figsize=(7.5, 4.5), layout="constrained").subplots()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7.5, 4.5), layout="constrained")[1]


def save_figure(ax: "Axes", path: File) -> None:
    figure: Any = ax.figure.figure  # The root, if the axes are in a subfigure.
    name = path if isinstance(path, str | os.PathLike) else getattr(path, "name", "")
    suffix = os.path.splitext(name)[1][1:] if isinstance(name, str | os.PathLike) else ""
    with writing(path) as file:
        figure.savefig(file, format=suffix or "png", dpi=140)
