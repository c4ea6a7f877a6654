"""What the experiments' figures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def panels(rows: int, columns: int, width: float = 4.3, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def band(ax: Axes, x: Any, values: np.ndarray, label: str, share: float = 0.5) -> None:
    """The median over the rows of `values`, with the middle `share` of them shaded."""
    low, middle, high = np.quantile(values, [0.5 - share / 2, 0.5, 0.5 + share / 2], axis=0)
    (line,) = ax.plot(x, middle, label=label)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.15, lw=0)
    ax.grid(alpha=0.25)
