"""Convergence plots."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxes.analysis.cells import Results, cells, quantiles
from jaxes.core import checks
from jaxes.core.files import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = ("-", "--", ":", "-.")


def plot_convergence(
    results: Results,
    path: str | os.PathLike[str] | None = None,
    *,
    optimum: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the median best value against evaluations, in bands for the middle 50% and 80% of runs.

    Args:
        results: A result, a list of them, or a dict of them by label. Each grid cell gets a curve.
        path: A file to write, in the format that its suffix names. No display is needed.
        optimum: Plot the distance from this value.
        ax: The axes to draw on; by default, those of a new figure.
    """
    drawn = list(cells(results))
    optimum = None if optimum is None else checks.number("optimum", optimum)
    ax = _new_axes(for_file=path is not None) if ax is None else ax

    def shown(values: Any, maximize: bool) -> Any:
        return (
            values if optimum is None else np.maximum(optimum - values if maximize else values - optimum, 0)
        )

    bands = []
    for number, cell in enumerate(drawn):
        result = cell.result
        nfev = cell.runs(result.history["nfev"])[0]
        levels = quantiles(cell.runs(result.history["fun"]), [0.1, 0.25, 0.5, 0.75, 0.9], result.maximize)
        levels = shown(levels, result.maximize)
        style, marker = _STYLES[number // 10 % len(_STYLES)], "o" if len(nfev) == 1 else ""
        (line,) = ax.plot(nfev, levels[2], linestyle=style, marker=marker, label=cell.label)
        for outer in (0, 1):
            ax.fill_between(nfev, levels[outer], levels[4 - outer], color=line.get_color(), alpha=0.15, lw=0)
        bands.append(levels.ravel())
    for target in {shown(c.result.target, c.result.maximize) for c in drawn if c.result.target is not None}:
        ax.axhline(target, color="gray", linestyle=":", linewidth=1, label="target")

    values = np.concatenate(bands)
    positive = values[values > 0]
    if positive.size and not (values < 0).any() and positive.max() > 20 * positive.min():
        ax.set_yscale("log")
    if any(cell.result.history["nfev"].shape[-1] > 1 for cell in drawn):
        ax.set_xscale("log")
    ax.set(
        xlabel="evaluations", ylabel="best value" if optimum is None else "distance from the optimal value"
    )
    ax.grid(alpha=0.25)
    ax.legend(title="median, with 50% and 80% of runs", fontsize="small", title_fontsize="small")
    if path is not None:
        save_figure(ax, path)
    return ax


def _new_axes(for_file: bool) -> "Axes":
    # Matplotlib is imported late because it is slow, and pyplot only where a window may be wanted.
    if for_file:
        from matplotlib.figure import Figure

        return Figure(figsize=(7.5, 4.5), layout="constrained").subplots()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7.5, 4.5), layout="constrained")[1]


def save_figure(ax: "Axes", path: str | os.PathLike[str]) -> None:
    figure = ax.get_figure(root=True)
    assert figure is not None
    with replacing(path) as temporary:
        figure.savefig(temporary, format=os.path.splitext(path)[1][1:] or "png", dpi=140)
