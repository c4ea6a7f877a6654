"""The pictures of a report, as data URLs. Their size does not grow with the number of trials."""

import base64
import io
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxes.analysis.cells import quantiles
from jaxes.analysis.fronts import draw_fronts
from jaxes.analysis.plots import literal, spans_decades
from jaxes.cli.watching.account import Account, Curves, Fronts, TrialTable, best_of
from jaxes.cli.watching.status import shown

MOST_PANELS = 24
_MOST_OPTIONS, _MOST_LABELS, _MANY = 20, 12, 2000
_FEASIBLE, _INFEASIBLE, _FAILED, _BEST = "#0072b2", "#b0b0b0", "#d55e00", "#000000"


class Picture(NamedTuple):
    title: str
    url: str


def _axes(width: float = 3.6, height: float = 2.7) -> Any:
    ax = Figure(figsize=(width, height), layout="constrained").subplots()
    ax.grid(alpha=0.25)
    ax.tick_params(which="both", labelsize="small")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _picture(title: str, ax: Any) -> Picture:
    options = {"pil_kwargs": {"quality": 85}}
    ax.figure.savefig(data := io.BytesIO(), format="webp", dpi=150, **options)
    return Picture(title, "data:image/webp;base64," + base64.b64encode(data.getvalue()).decode())


def _scatter(ax: Any, along: np.ndarray, values: np.ndarray, table: TrialTable, best: Any) -> None:
    failed, many = ~np.isfinite(table.fun) & (table.status != "abandoned"), len(along) > _MANY
    feasible = np.ones(len(along), bool) if table.violation is None else table.violation == 0
    style = {"linestyle": "", "marker": ".", "markersize": 2 if many else 7, "alpha": 0.4 if many else 0.7}
    names = "infeasible", "trial" if table.violation is None else "feasible"
    for chosen, color, name in zip((~feasible, feasible), (_INFEASIBLE, _FEASIBLE), names, strict=True):
        if (chosen := chosen & np.isfinite(values)).any():
            ax.plot(along[chosen], values[chosen], color=color, markeredgewidth=0, label=name, **style)
    if failed.any():
        top = np.full(failed.sum(), 0.98)
        ax.plot(along[failed], top, "|", color=_FAILED, transform=ax.get_xaxis_transform(), label="failed")
    if len(best):
        ax.plot(along[best], values[best], "o", color=_BEST, fillstyle="none", markersize=9, label="best")
    if spans_decades(finite := values[np.isfinite(values)]) and finite.min() > 0:
        ax.set_yscale("log")


def _best(account: Account, table: TrialTable) -> np.ndarray:
    """Under noise, the best value is only the luckiest."""
    violation = np.zeros(len(table.fun)) if table.violation is None else table.violation
    return best_of(table.fun, violation, account.maximize)[: not account.noise]


def _bands(ax: Any, curves: list[Curves], maximize: bool) -> None:
    drawn = []
    for number, own in enumerate(curves):
        drawn.append(levels := quantiles(own.values, [0.1, 0.25, 0.5, 0.75, 0.9], maximize))
        label = " " + literal(shown(own.label)) if number < _MOST_LABELS else None
        (line,) = ax.plot(own.nfev, levels[2], marker="o" * (len(own.nfev) == 1), label=label)
        for outer in (0, 1):
            ax.fill_between(
                own.nfev, levels[outer], levels[4 - outer], color=line.get_color(), alpha=0.15, lw=0
            )
    if spans_decades(np.concatenate(drawn, axis=None)):
        ax.set_yscale("log")
    if max(own.nfev.max() for own in curves) > 100:
        ax.set_xscale("log")


def convergence(account: Account, table: TrialTable | None) -> Picture | None:
    ax, curves = _axes(9, 3.8), [] if table else account.curves()
    if table is not None:
        numbers = 1 + np.arange(len(table.fun))
        _scatter(ax, numbers, table.fun, table, _best(account, table))
        feasible = np.isfinite(table.fun) & (True if table.violation is None else table.violation == 0)
        so_far = (np.fmax if account.maximize else np.fmin).accumulate(np.where(feasible, table.fun, np.nan))
        ax.step(
            numbers,
            so_far,
            where="post",
            color=_BEST,
            lw=1.2,
            label="luckiest so far" if account.noise else "best so far",
        )
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif curves:
        _bands(ax, curves, account.maximize)
    else:
        return None
    if account.target is not None:
        ax.axhline(account.target, color="gray", linestyle=":", label="target")
    ax.set(xlabel="evaluations", ylabel="value" if table else "best value")
    ax.figure.legend(loc="outside right upper", fontsize="small", frameon=False)
    return _picture("Convergence", ax)


def against_variables(account: Account, table: TrialTable) -> Iterator[Picture]:
    for name, values in list(table.variables.items())[:MOST_PANELS]:
        ax = _axes()
        if values.dtype.kind in "iuf":
            along = values.astype(float)
            if along.min() > 0 and along.max() > 50 * along.min() and np.mean(along < along.max() / 10) > 0.2:
                ax.set_xscale("log")
            else:
                ax.xaxis.set_major_locator(MaxNLocator(4, integer=values.dtype.kind != "f"))
        else:
            options, places = np.unique([str(own) for own in values], return_inverse=True)
            along = places + np.random.default_rng(0).uniform(-0.15, 0.15, len(places))
            if len(options) <= _MOST_OPTIONS:
                labels = [literal(shown(option)[:16]) for option in options]
                ax.set_xticks(range(len(options)), labels, rotation=45 * (len(options) > 4))
        _scatter(ax, along, table.fun, table, _best(account, table))
        ax.set(xlabel=literal(shown(name)), ylabel="value")
        yield _picture(f"The value against {name}", ax)


def constraints(account: Account, table: TrialTable) -> Iterator[Picture]:
    named = {name: table.outputs[name] for name in account.limits if name in table.outputs}
    unnamed = {} if table.violation is None else {"violation": table.violation}
    for name, values in list((named or unnamed).items())[:MOST_PANELS]:
        _scatter(ax := _axes(), 1 + np.arange(len(values)), values, table, _best(account, table))
        for limit in filter(np.isfinite, account.limits.get(name, ())):
            ax.axhline(limit, color=_BEST, linestyle="--", linewidth=1)
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        ax.set(xlabel="evaluations", ylabel=literal(shown(name)))
        yield _picture(f"{name} over the evaluations", ax)


def fronts(found: Fronts) -> Iterator[Picture]:
    for pair in list(itertools.combinations(range(len(found.titles)), 2))[:MOST_PANELS]:
        draw_fronts(ax := _axes(), found.values[..., pair], found.signs[list(pair)], "")
        across, up = (shown(found.titles[place]) for place in pair)
        ax.set(xlabel=literal(across), ylabel=literal(up))
        yield _picture(f"{up} against {across}", ax)
