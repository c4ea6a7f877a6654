"""Wakunda and Zell, "Median-Selection for Parallel Steady-State Evolution Strategies".

Five functions, four strategies and 1 to 15 processors; docs/papers/median-selection.md has the readings.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from claims import (
    UNKNOWN,
    Claim,
    Interval,
    about,
    above,
    below,
    difference_of_means,
    markdown,
    number,
    rare,
    ratio_of_means,
    share,
    table,
    tally,
)
from matplotlib.figure import Figure
from study import FIRST_SEED, Study

import jaxes
from jaxes.analysis import bootstrap_interval, summarize


class Setting(NamedTuple):
    dim: int
    target: float
    budget: int
    tuned: dict[str, int]  # The paper's best λ or buffer size, by strategy.
    reach: float | None = None  # The bounds are ±reach.
    seeds: int = 40  # For each processor count.


def _tuned(comma: int, tournament: int, median: int) -> dict[str, int]:
    return {"comma": comma, "tournament": tournament, "median": median}


SETTINGS = {
    "rosenbrock": Setting(20, 1e-20, 270_000, _tuned(80, 5, 40)),
    "schwefel-1.2": Setting(20, 1e-20, 100_000, _tuned(70, 5, 70)),
    "ackley": Setting(20, 1e-10, 150_000, _tuned(60, 5, 40)),
    "weighted-sphere": Setting(20, 1e-20, 160_000, _tuned(65, 4, 40)),
    "kowalik": Setting(4, 3.07486e-4, 200_000, _tuned(100, 6, 40), 5.0, 100),
    "kowalik, no bounds": Setting(4, 3.07486e-4, 200_000, _tuned(100, 6, 40)),
}
# The number of mates. The pseudocode recombines, and does not say how; we take the mean of two parents.
READINGS = {"With recombination": 2, "Without": 1}
RECIPES: dict[str, tuple[str, dict[str, Any]]] = {
    "comma": ("es", {"mutation": "covariance"}),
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


def _sweep(study: Study, function: str, label: str, mates: int, **arguments: Any) -> jaxes.Result:
    setting, (name, options) = SETTINGS[function], RECIPES[label]
    own = {TUNING[label][0]: setting.tuned[label]} if label in TUNING else {}
    return study.sweep(
        label,
        jaxes.problems.get(function.partition(",")[0], setting.dim),
        strategy=jaxes.strategies.get(name, parents=20, mates=mates, **options, **own),
        target=setting.target,
        max_evals=500 if study.quick else setting.budget,
        lower=setting.reach and -setting.reach,
        upper=setting.reach,
        **arguments,
    )


def comparison(study: Study, mates: int) -> Runs:
    # p processors are a master and p - 1 workers; one processor is the sequential algorithm.
    parallel = {
        "simulate": jaxes.SimulatedCluster(durations="log-normal", spread=0.25),
        "grid": {"workers": [max(processors - 1, 1) for processors in PROCESSORS]},
    }

    def runs(function: str, label: str) -> jaxes.Result:
        seeds = 8 if study.quick else 100 if label == "comma" else SETTINGS[function].seeds
        return _sweep(study, function, label, mates, seeds=seeds, **{} if label == "comma" else parallel)

    functions = ["kowalik"] if study.quick else SETTINGS
    return {function: {label: runs(function, label) for label in RECIPES} for function in functions}


def tuning(study: Study) -> Runs:
    """Around the paper's sizes, without recombination, and on seeds of its own."""

    def runs(function: str, label: str) -> jaxes.Result:
        option, values = TUNING[label]
        grid = {option: sorted({*([] if study.quick else values), SETTINGS[function].tuned[label]})}
        seeds = range(2 * FIRST_SEED, 2 * FIRST_SEED + (8 if study.quick else 32))
        return _sweep(study, function, label, 1, seeds=seeds, grid=grid)

    functions, labels = (["kowalik"], ["median"]) if study.quick else (list(SETTINGS)[:-1], list(TUNING))
    return {function: {label: runs(function, label) for label in labels} for function in functions}


def _converged(result: jaxes.Result, where: Any = ...) -> np.ndarray:
    evaluations = result.evals_to_target[where]
    return evaluations[np.isfinite(evaluations)]


def _mean(sample: np.ndarray) -> Interval:
    return bootstrap_interval(sample, statistic=np.mean) if sample.size > 1 else UNKNOWN


def _claims_on(function: str, runs: dict[str, jaxes.Result]) -> Iterator[Claim]:
    """Ratios are of mean evaluations in converged runs, over all processor counts unless stated."""
    standard, tournament, median = runs["standard"], runs["tournament"], runs["median"]
    several = slice(1, None)

    def versus(label: str, paper: str, agrees: Any, where: Any = ..., note: str = "") -> Claim:
        own = _converged(runs[label], ... if label == "comma" else where)
        return Claim(
            f"{label} / standard{note}", paper, ratio_of_means(own, _converged(standard, where)), agrees
        )

    def gap(label: str, paper: str) -> Claim:
        ours = difference_of_means(standard.success.ravel(), runs[label].success.ravel())
        return Claim(f"share converged, standard − {label}", paper, ours, above(0))

    yield versus("comma", "nearly twice", about(2, 1), 0, ", 1 processor")
    if function == "rosenbrock":
        yield versus("median", "within 8%", (0.92, 1.08))
        yield versus("tournament", "10 to 35% more", (1.1, 1.35))
        yield gap("tournament", "significantly worse")
    elif function == "schwefel-1.2":
        yield versus("median", "80 to 87%", (0.8, 0.87))
        yield versus("tournament", "as good", None, 0, ", 1 processor")
        yield versus("tournament", "clearly more", above(1), several, ", 3 or more processors")
        stalled = share(tournament.success[2])
        yield Claim("share converged, tournament, 5 processors", "0 of 20", stalled, below(rare(20)))
    elif function == "ackley":
        yield versus("median", "always fewer", below(1))
        yield gap("median", "a little worse")
        yield versus("tournament", "clearly more", above(1), several, ", 3 or more processors")
    elif function == "weighted-sphere":
        yield versus("median", "almost equal", None)
        yield versus("tournament", "up to twice", (1, 2))
        both = share(np.concatenate([standard.success, median.success]))
        yield Claim("share converged, standard and median", "340 of 340", both, above(1 - rare(340)))
    else:
        yield Claim(
            "evaluations, standard", "about 10,000", _mean(_converged(standard)), about(10_000, 10_000)
        )
        yield versus("median", "up to 1.5 times", below(1.5))
        yield versus("tournament", "always more", above(1))
        best = max(runs.values(), key=lambda result: result.success.mean())
        yield Claim("share converged, best strategy", "half at most", share(best.success), below(0.5))
    slowdown = ratio_of_means(_converged(median, -1), _converged(median, 0))
    yield Claim("median, 15 processors / 1", "a small increase", slowdown, None)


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
    readings = list(READINGS.items())[-1 if study.quick else 0 :]
    compared, tuned = {name: comparison(study, mates) for name, mates in readings}, tuning(study)
    for name, runs in compared.items():
        study.draw(name.lower().replace(" ", "-"), comparison_figure(dict(list(runs.items())[:5])))
    study.draw("tuning", tuning_figure(tuned))
    judged = {name: list(claims(runs)) for name, runs in compared.items()}
    study.report(tally(judged), table(judged), tuning_table(tuned))


if __name__ == "__main__":
    main()
