"""Wakunda and Zell, "Median-Selection for Parallel Steady-State Evolution Strategies".

Five functions, four strategies and 1 to 15 processors; docs/papers/median-selection.md has the readings.
"""

from collections.abc import Iterator
from math import inf
from typing import Any, NamedTuple

import numpy as np
from claims import UNKNOWN, Claim, Interval, markdown, number, share, table
from matplotlib.figure import Figure
from study import Study

import jaxes
from jaxes.analysis import bootstrap_interval, summarize


class Setting(NamedTuple):
    dim: int
    target: float
    budget: int
    tuned: dict[str, int]  # The paper's best λ or buffer size, by strategy.


def _tuned(comma: int, tournament: int, median: int) -> dict[str, int]:
    return {"comma": comma, "tournament": tournament, "median": median}


SETTINGS = {
    "rosenbrock": Setting(20, 1e-20, 270_000, _tuned(80, 5, 40)),
    "schwefel-1.2": Setting(20, 1e-20, 100_000, _tuned(70, 5, 70)),
    "ackley": Setting(20, 1e-10, 150_000, _tuned(60, 5, 40)),
    "weighted-sphere": Setting(20, 1e-20, 160_000, _tuned(65, 4, 40)),
    "kowalik": Setting(4, 3.07486e-4, 200_000, _tuned(100, 6, 40)),
}
RECIPES: dict[str, tuple[str, dict[str, Any]]] = {
    "comma": ("es", {"mates": 1, "mutation": "covariance"}),
    "standard": ("steady-state", {}),
    "tournament": ("local-tournament", {}),
    "median": ("median", {"acceptance": 0.15}),
}
TUNING = {
    "comma": ("popsize", [40, 120]),
    "tournament": ("popsize", [3, 8]),
    "median": ("buffer", [10, 40, 140]),
}
PROCESSORS = [1, 3, 5, 7, 9, 11, 13, 15]

Runs = dict[str, dict[str, jaxes.Result]]  # By function, then strategy.


def run(study: Study) -> tuple[Runs, Runs]:
    """The comparison at the paper's values, and on other seeds the tuning around them."""
    settings = {"kowalik": SETTINGS["kowalik"]._replace(budget=500)} if study.quick else SETTINGS
    # p processors are a master and p - 1 workers; one processor is the sequential algorithm.
    workers = [max(processors - 1, 1) for processors in PROCESSORS]
    cluster = jaxes.SimulatedCluster(durations="log-normal", spread=0.25)
    compared: Runs = {function: {} for function in settings}
    tuned: Runs = {function: {} for function in settings}
    for function, setting in settings.items():
        problem = jaxes.problems.get(function, setting.dim)
        for label, (name, options) in RECIPES.items():
            own = {TUNING[label][0]: setting.tuned[label]} if label in TUNING else {}
            strategy = jaxes.strategies.get(name, parents=20, **options, **own)
            common = {"strategy": strategy, "target": setting.target, "max_evals": setting.budget}
            parallel = {} if label == "comma" else {"simulate": cluster, "grid": {"workers": workers}}
            compared[function][label] = study.sweep(
                label, problem, seeds=8 if study.quick else 100, **common, **parallel
            )
            if label == "median" or (label in TUNING and not study.quick):
                option, values = TUNING[label]
                grid = {option: sorted({*([] if study.quick else values), setting.tuned[label]})}
                seeds = range(1000, 1008 if study.quick else 1032)
                tuned[function][label] = study.sweep(
                    f"tuning {label}", problem, seeds=seeds, grid=grid, **common
                )
    return compared, tuned


def _converged(result: jaxes.Result, where: Any = ...) -> np.ndarray:
    evaluations = result.evals_to_target[where]
    return evaluations[np.isfinite(evaluations)]


def _mean(sample: np.ndarray) -> Interval:
    return bootstrap_interval(sample, statistic=np.mean) if sample.size > 1 else UNKNOWN


def _ratio(first: np.ndarray, second: np.ndarray) -> Interval:
    if min(first.size, second.size) < 2:
        return UNKNOWN
    return bootstrap_interval(first, second, statistic=lambda a, b: a.mean() / b.mean())


def _claims_on(function: str, runs: dict[str, jaxes.Result]) -> Iterator[Claim]:
    """Ratios are of mean evaluations in converged runs, over all processor counts unless stated."""
    standard, tournament, median = runs["standard"], runs["tournament"], runs["median"]
    equal, several = (0.9, 1.1), slice(1, None)

    def versus(
        label: str, paper: str, agrees: tuple[float, float], where: Any = ..., note: str = ""
    ) -> Claim:
        ours = _ratio(
            _converged(runs[label], ... if label == "comma" else where), _converged(standard, where)
        )
        return Claim(f"{label} / standard{note}", paper, ours, agrees)

    def gap(label: str, paper: str) -> Claim:
        flags = standard.success.ravel(), runs[label].success.ravel()
        ours = bootstrap_interval(*flags, statistic=lambda a, b: a.mean() - b.mean())
        return Claim(f"share converged, standard − {label}", paper, ours, (0.01, inf))

    yield versus("comma", "nearly twice", (1.5, 2.5), 0, ", 1 processor")
    if function == "rosenbrock":
        yield versus("median", "within 8%", equal)
        yield versus("tournament", "10 to 35% more", (1.1, 1.35))
        yield gap("tournament", "significantly worse")
    elif function == "schwefel-1.2":
        yield versus("median", "80 to 87%", (0.8, 0.87))
        yield versus("tournament", "as good", equal, 0, ", 1 processor")
        yield versus("tournament", "clearly more", (1.1, inf), several, ", 3 or more processors")
        yield Claim(
            "share converged, tournament, 5 processors", "0 of 20", share(tournament.success[2]), (0, 0.2)
        )
    elif function == "ackley":
        yield versus("median", "always fewer", (-inf, 1))
        yield gap("median", "a little worse")
        yield versus("tournament", "clearly more", (1.1, inf), several, ", 3 or more processors")
    elif function == "weighted-sphere":
        yield versus("median", "almost equal", equal)
        yield versus("tournament", "up to twice", (1.1, 2))
        both = np.concatenate([standard.success, median.success])
        yield Claim("share converged, standard and median", "100%", share(both), (0.99, 1))
    else:
        yield Claim("evaluations, standard", "about 10,000", _mean(_converged(standard)), (7500, 12_500))
        yield versus("median", "equal to 1.5 times", (0.9, 1.5))
        yield versus("tournament", "always more", (1, inf))
        best = max(runs.values(), key=lambda result: result.success.mean())
        yield Claim("share converged, best strategy", "half at most", share(best.success), (0, 0.5))
    slowdown = _ratio(_converged(median, -1), _converged(median, 0))
    yield Claim("median, 15 processors / 1", "a small increase", slowdown, (0.9, 1.25))


def claims(compared: Runs) -> Iterator[Claim]:
    for function, runs in compared.items():
        for claim in _claims_on(function, runs):
            yield claim._replace(text=f"{function}: {claim.text}")


def tuning_table(tuned: Runs) -> str:
    def cell(function: str, label: str) -> str:
        if label not in tuned[function]:
            return ""
        option = TUNING[label][0]
        ert = {row["options"][option]: row["ert"] for row in summarize(tuned[function][label]).rows}
        paper = SETTINGS[function].tuned[label]
        return "; ".join(f"{f'**{v}**' if v == paper else v}: {number(e)}" for v, e in ert.items())

    header = ["ERT by size (the paper's in bold)", *(f"{label}, {TUNING[label][0]}" for label in TUNING)]
    return markdown(header, ([function, *(cell(function, label) for label in TUNING)] for function in tuned))


def comparison_figure(compared: Runs) -> Figure:
    """Figures 3 and 4."""
    figure = Figure(figsize=(3.3 * len(compared) + 1, 6), layout="constrained")
    panels = figure.subplots(2, len(compared), sharex=True, squeeze=False, height_ratios=[2, 1])
    for (function, runs), top, bottom in zip(compared.items(), *panels, strict=True):
        for index, (label, result) in enumerate(runs.items()):
            hits = np.atleast_2d(result.evals_to_target)
            where = np.array(PROCESSORS[: len(hits)])
            mean, low, high = np.array([_mean(row[np.isfinite(row)]) for row in hits]).T / 1000
            top.errorbar(
                where, mean, [mean - low, high - mean], marker="o", ms=4, color=f"C{index}", label=label
            )
            bottom.bar(where + 0.4 * index - 0.6, 100 * np.isnan(hits).mean(axis=1), 0.4, color=f"C{index}")
        top.set(title=function, ylim=(0, None))
        top.grid(alpha=0.25)
        bottom.set(xlabel="processors", xticks=PROCESSORS, ylim=(0, 100))
    panels[0, 0].set_ylabel("thousand evaluations\n(mean of converged runs)")
    panels[1, 0].set_ylabel("% not converged")
    panels[0, 0].legend(loc="lower right")
    return figure


def tuning_figure(tuned: Runs) -> Figure:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for ax, (label, (option, _)) in zip(figure.subplots(1, 3, sharey=True), TUNING.items(), strict=True):
        for index, (function, runs) in enumerate(tuned.items()):
            if label in runs:
                values, ert = runs[label].grid[option], [row["ert"] for row in summarize(runs[label]).rows]
                paper = values.index(SETTINGS[function].tuned[label])
                ax.plot(values, ert, marker=".", color=f"C{index}", label=function)
                ax.plot(values[paper], ert[paper], marker="o", ms=10, fillstyle="none", color=f"C{index}")
        ax.set(title=label, xlabel=f"{option} (the paper's is circled)", yscale="log")
        ax.grid(alpha=0.25, which="both")
    figure.axes[0].set_ylabel("expected running time")
    figure.axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def main() -> None:
    study = Study("median_selection", __doc__)
    compared, tuned = run(study)
    study.draw("comparison", comparison_figure(compared))
    study.draw("tuning", tuning_figure(tuned))
    study.report(table(claims(compared)), tuning_table(tuned))


if __name__ == "__main__":
    main()
