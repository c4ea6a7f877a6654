"""Ulmer, Streichert and Zell, "Model-Assisted Steady-State Evolution Strategies".

Six functions in 10-D and five strategies; docs/papers/model-assisted.md has the readings.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from claims import (
    Claim,
    Interval,
    above,
    below,
    difference_of_means,
    markdown,
    ratio_of_means,
    roughly,
    table,
    tally,
)
from figures import band
from matplotlib.figure import Figure
from study import Study

import jaxes
from jaxes.analysis import bootstrap_interval


class Setting(NamedTuple):
    reach: float  # The box is ±reach.
    parents: int  # Of the steady-state strategies.
    budget: int


SETTINGS = {
    "sphere": Setting(5.12, 1, 1000),
    "weighted-sphere": Setting(5.12, 1, 1000),
    "rosenbrock": Setting(5.12, 1, 2000),
    "step": Setting(5.12, 10, 2000),
    "rastrigin": Setting(32.768, 10, 2000),
    "ackley": Setting(32.768, 10, 2000),
}
READINGS: dict[str, dict[str, Any]] = {
    "Printed width": {"kernel_width": 1.0},
    "16 times that": {"kernel_width": 16.0},
    "Printed width, linear terms": {"kernel_width": 1.0, "linear_terms": True},
    "Largest distance": {"kernel_width": 1.0, "kernel_unit": "farthest"},
}
PRINTED, DEFAULT = list(READINGS)[:2]
RIVALS = ["ES", "MA-ES", "SS-ES"]
CONTROLLED = "MASS-ES, controlled"
SAMPLES = 30  # That the model is fitted to.


class Curves(NamedTuple):
    nfev: np.ndarray
    fun: np.ndarray  # (seeds, points), like `error` and `predictions`.
    error: Any  # The mean over the
    predictions: np.ndarray  # so far.

    @property
    def final(self) -> np.ndarray:
        return self.fun[:, -1]

    def at(self, evaluations: int) -> np.ndarray:
        return self.fun[:, np.searchsorted(self.nfev, evaluations, "right") - 1]

    def error_from(self, evaluations: int) -> np.ndarray:
        ends = np.array([np.searchsorted(self.nfev, evaluations), -1])
        counts = self.predictions[:, ends]
        return np.maximum(np.diff(self.error[:, ends] * counts) / np.diff(counts), 0)[:, 0]


Runs = dict[str, dict[str, Curves]]  # By function, then strategy.


def run(study: Study, reading: str) -> Runs:
    get, runs = jaxes.strategies.get, dict[str, dict[str, Curves]]()
    for function, setting in ({"sphere": Setting(5.12, 1, 200)} if study.quick else SETTINGS).items():
        steady = {"parents": setting.parents, "buffer": 10, "acceptance": 0.15, "replace": "worst"}
        network = {"centers": 10, "samples": SAMPLES, "k_means": True, "refit": 1, **READINGS[reading]}
        strategies = {
            "(1+1)": get("steady-state", parents=1),
            "ES": get("es", parents=2, popsize=8, mates=1, mutation="covariance"),
            "SS-ES": get("median", **steady),
            "MA-ES": get("model-assisted", parents=2, popsize=8, preselect=30, control="fixed", **network),
            "MASS-ES": get("mass", preselect=10, control="fixed", **steady, **network),
        }
        if reading == DEFAULT:
            strategies[CONTROLLED] = get("mass", preselect=10, **steady, **network)
        for label, strategy in strategies.items():
            result = study.sweep(
                label,
                jaxes.problems.get(function, 10),
                strategy=strategy,
                lower=-setting.reach,
                upper=setting.reach,
                max_evals=setting.budget,
                seeds=4 if study.quick else 100,
            )
            history, (batch, unpredicted) = result.history, (8, 8) if label == "MA-ES" else (1, 5)
            predictions = history["nfev"] // batch * batch - unpredicted
            curves = Curves(history["nfev"][0], history["fun"], history.get("model_error"), predictions)
            runs.setdefault(function, {})[label] = curves
    return runs


def _in_orders(statistic: Any, *samples: np.ndarray) -> Interval:
    """A statistic of the log10 of the samples' means."""
    return bootstrap_interval(*samples, statistic=lambda *drawn: statistic(*np.log10(np.mean(drawn, axis=1))))


def _claims_on(function: str, runs: dict[str, Curves]) -> Iterator[Claim]:
    """All compare means over the runs, as the paper's curves do."""
    final = {label: curves.final for label, curves in runs.items()}
    rivals = [final[label] for label in RIVALS]

    def lower(text: str, paper: str, first: np.ndarray, *others: np.ndarray) -> Claim:
        return Claim(text, paper, ratio_of_means(first, *others), below(1))

    if function == "sphere":
        yield lower("ES / (1+1)", "(1+1) is worst", final["ES"], final["(1+1)"])
        yield lower(
            "SS-ES / the better of (1+1) and ES", "better", final["SS-ES"], final["(1+1)"], final["ES"]
        )
    if function.endswith("sphere"):
        yield lower("MA-ES / ES", "the model helps", final["MA-ES"], final["ES"])
        pairs = [final[label] for label in ("SS-ES", "MASS-ES", "ES", "MA-ES")]
        gain = _in_orders(lambda ss, mass, es, ma: (ss - mass) - (es - ma), *pairs)
        yield Claim("orders gained by the model, steady state − ES", "much higher", gain, above(0))
        lead = _in_orders(lambda own, *others: min(others) - own, final["MASS-ES"], *rivals)
        yield Claim("orders by which MASS-ES leads", "orders of magnitude", lead, above(2))
    elif function == "step":  # Its means may be zero.
        for first, second in (("MA-ES", "ES"), ("MASS-ES", "SS-ES")):
            lead = difference_of_means(runs[first].at(250), runs[second].at(250))
            yield Claim(f"{first} − {second} at 250 evaluations", "faster at first", lead, below(0))
        yield Claim(
            "ES − MASS-ES", "a little better", difference_of_means(final["ES"], final["MASS-ES"]), below(0)
        )
    else:
        yield lower("MASS-ES / its best rival", "the best values", final["MASS-ES"], *rivals)
    if function == "ackley":
        yield lower(
            "ES / MASS-ES at 250 evaluations", "faster at first", runs["ES"].at(250), runs["MASS-ES"].at(250)
        )
    if function != "rastrigin":  # The text says nothing of its errors.
        paper, agrees = ("higher", above(1)) if function == "ackley" else ("lower", below(1))
        mass, assisted = runs["MASS-ES"], runs["MA-ES"]
        yield Claim(
            "model error, MASS-ES / MA-ES",
            paper,
            ratio_of_means(mass.error[:, -1], assisted.error[:, -1]),
            agrees,
        )
        later = ratio_of_means(mass.error_from(SAMPLES), assisted.error_from(SAMPLES))
        yield Claim(f"the same from evaluation {SAMPLES} on", "", later, None)


def claims(runs: Runs) -> Iterator[Claim]:
    for function, curves in runs.items():
        for claim in _claims_on(function, curves):
            yield claim._replace(text=f"{function}: {claim.text}")


def pooled(readings: dict[str, Runs]) -> Runs:
    """Those with a model once for each reading."""
    found: Runs = {}
    for reading, runs in readings.items():
        for function, curves in runs.items():
            for label, own in curves.items():
                name = label if own.error is None else f"{label}: {reading.lower()}"
                found.setdefault(function, {})[name] = own
    return found


def values_table(runs: Runs) -> str:
    def cell(final: np.ndarray) -> str:
        return f"{roughly(final.mean())} ({roughly(np.median(final))})"

    labels = sorted(next(iter(runs.values())), key=lambda label: label.partition(":")[0] * (":" in label))
    rows = ([label, *(cell(curves[label].final) for curves in runs.values())] for label in labels)
    return markdown(["Mean (median) best value", *runs], rows)


def figure_of(runs: Runs, labels: list[str], field: str, title: str) -> Figure:
    """Medians, with the middle half of the runs. A mean would show only the worst run on this scale."""
    columns = min(len(runs), 3)
    figure = Figure(figsize=(4.2 * columns + 1, 3.3 * len(runs) / columns + 0.6), layout="constrained")
    panels = figure.subplots(len(runs) // columns, columns, squeeze=False).ravel()
    for ax, (function, curves) in zip(panels, runs.items(), strict=True):
        for label in labels:
            nfev, values = curves[label].nfev, getattr(curves[label], field)
            band(ax, nfev, values, label)
        ax.set(title=function, xlabel="evaluations", ylabel=title, yscale="log")
        if function == "step" and field == "fun":
            ax.set_yscale("symlog", linthresh=1)
            ax.set_ylim(-0.1, None)
        ax.grid(alpha=0.25)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def main() -> None:
    study = Study("model_assisted", __doc__)
    readings = {name: run(study, name) for name in ([PRINTED, DEFAULT] if study.quick else READINGS)}
    study.draw(
        "fitness",
        figure_of(readings[DEFAULT], ["(1+1)", *RIVALS, "MASS-ES", CONTROLLED], "fun", "best value"),
    )
    study.draw(
        "model-error",
        figure_of(readings[DEFAULT], ["MA-ES", "MASS-ES"], "error", "mean squared error so far"),
    )
    widths = ["SS-ES", *(f"MASS-ES: {name.lower()}" for name in readings)]
    study.draw("kernel-width", figure_of(pooled(readings), widths, "fun", "best value"))
    judged = {name: list(claims(runs)) for name, runs in readings.items()}
    side_by_side = table({name: judged[name] for name in (PRINTED, DEFAULT)})
    study.report(tally(judged), side_by_side, values_table(pooled(readings)))


if __name__ == "__main__":
    main()
