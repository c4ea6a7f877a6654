"""Statistics, plots and tables of results."""

from jaxes.analysis.coco import write_coco
from jaxes.analysis.comparison import Comparison, compare
from jaxes.analysis.export import write_csv
from jaxes.analysis.fronts import hypervolume, plot_front, plot_hypervolume
from jaxes.analysis.overview import Summary, summarize
from jaxes.analysis.plots import plot_convergence, plot_grid, plot_runtimes
from jaxes.analysis.statistics import bootstrap_interval, rank_tests

__all__ = [
    "Comparison",
    "Summary",
    "bootstrap_interval",
    "compare",
    "hypervolume",
    "plot_convergence",
    "plot_front",
    "plot_grid",
    "plot_hypervolume",
    "plot_runtimes",
    "rank_tests",
    "summarize",
    "write_coco",
    "write_csv",
]
