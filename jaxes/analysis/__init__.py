"""Statistics, plots and tables of results."""

from jaxes.analysis.export import write_csv
from jaxes.analysis.plots import plot_convergence
from jaxes.analysis.summary import Summary, summarize

__all__ = ["Summary", "plot_convergence", "summarize", "write_csv"]
