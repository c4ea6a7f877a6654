"""Statistics, plots and tables of results."""

from jaxes.analysis.export import write_csv
from jaxes.analysis.plots import plot_convergence
from jaxes.analysis.statistics import bootstrap_interval, rank_tests
from jaxes.analysis.summary import Summary, summarize

__all__ = ["Summary", "bootstrap_interval", "plot_convergence", "rank_tests", "summarize", "write_csv"]
