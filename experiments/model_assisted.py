"""Ulmer, Streichert and Zell, "Model-Assisted Steady-State Evolution Strategies".

Six functions in 10-D and five strategies; docs/papers/model-assisted.md has the readings.
"""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np
from claims import Claim, in_orders, markdown, table, wins
from figures import band
from matplotlib.figure import Figure
from study import Study

import jaxes
from jaxes.analysis import bootstrap_interval, rank_tests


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
WIDTHS = [16, 4, 1]  # The first is jaxes's reading, the last the paper as printed.
RIVALS = ["ES", "MA-ES", "SS-ES"]
CONTROLLED = "MASS-ES, controlled"


class Curves(NamedTuple):
    nfev: np.ndarray
    fun: np.ndarray  # (seeds, points), like `error`.
    error: np.ndarray | None

    @property
    def final(self) -> np.ndarray:
        return self.fun[:, -1]

    def at(self, evaluations: int) -> np.ndarray:
        return self.fun[:, np.searchsorted(self.nfev, evaluations, "right") - 1]


Runs = dict[str, dict[str, Curves]]  # By function, then strategy.


def run(study: Study) -> Runs:
    get, runs = jaxes.strategies.get, {}
    for function, setting in ({"sphere": Setting(5.12, 1, 200)} if study.quick else SETTINGS).items():
        steady = {"parents": setting.parents, "buffer": 10, "acceptance": 0.15, "replace": "worst"}
        network = {"centers": 10, "samples": 30}
        strategies = {
            "(1+1)": get("steady-state", parents=1),
            "ES": get("es", parents=2, popsize=8, mates=1, mutation="covariance"),
            "SS-ES": get("median", **steady),
            "MA-ES": get("model-assisted", parents=2, popsize=8, preselect=30, control="fixed", **network),
            "MASS-ES": get("mass", preselect=10, control="fixed", **steady, **network),
            CONTROLLED: get("mass", preselect=10, **steady, **network),
        }
        curves = {}
        for label, strategy in strategies.items():
            assisted = label.startswith("MA")
            result = study.sweep(
                label,
                jaxes.problems.get(function, 10),
                strategy=strategy,
                lower=-setting.reach,
                upper=setting.reach,
                max_evals=setting.budget,
                target=0,  # Lifts the tolerance on x, so that a run goes on as far as its budget.
                seeds=4 if study.quick else 100,
                grid={"kernel_width": WIDTHS} if assisted else None,
            )
            for index, width in enumerate(WIDTHS if assisted else WIDTHS[:1]):
                history = {
                    name: values[index] if assisted else values for name, values in result.history.items()
                }
                name = f"{label}, width {width}" if index else label
                curves[name] = Curves(history["nfev"][0], history["fun"], history.get("model_error"))
        runs[function] = curves
    return runs


def _claims_on(function: str, runs: dict[str, Curves]) -> Iterator[Claim]:
    final = {label: curves.final for label, curves in runs.items()}
    rivals = [final[label] for label in RIVALS]

    def beats(text: str, paper: str, first: np.ndarray, *others: np.ndarray) -> Claim:
        return Claim(f"P({text})", paper, wins(first, *others), (0.5, inf))

    if function == "sphere":
        yield beats("ES beats (1+1)", "(1+1) is worst", final["ES"], final["(1+1)"])
        yield beats("SS-ES beats (1+1) and ES", "better", final["SS-ES"], final["(1+1)"], final["ES"])
    if function.endswith("sphere"):
        yield beats("MA-ES beats ES", "the model helps", final["MA-ES"], final["ES"])
        pairs = [final[label] for label in ("SS-ES", "MASS-ES", "ES", "MA-ES")]
        gain = in_orders(lambda ss, mass, es, ma: (ss - mass) - (es - ma), *pairs)
        yield Claim("orders gained by the model, steady state − ES", "much higher", gain, (1, inf))
        for label, note in (("MASS-ES", ""), ("MASS-ES, width 1", " at the printed width")):
            lead = in_orders(lambda own, *others: min(others) - own, final[label], *rivals)
            yield Claim(f"orders by which MASS-ES leads{note}", "orders of magnitude", lead, (2, inf))
    elif function == "step":
        early = {label: curves.at(250) for label, curves in runs.items()}
        yield beats("MA-ES ahead of ES at 250", "faster at first", early["MA-ES"], early["ES"])
        yield beats("MASS-ES ahead of SS-ES at 250", "faster at first", early["MASS-ES"], early["SS-ES"])
        yield beats("ES beats MASS-ES", "a little better", final["ES"], final["MASS-ES"])
    else:
        yield beats("MASS-ES beats its best rival", "the best values", final["MASS-ES"], *rivals)
    if function == "ackley":
        yield beats(
            "ES ahead of MASS-ES at 250", "faster at first", runs["ES"].at(250), runs["MASS-ES"].at(250)
        )

    errors = [error[:, -1] for label in ("MASS-ES", "MA-ES") if (error := runs[label].error) is not None]
    ratio = bootstrap_interval(*errors, statistic=lambda mass, ma: np.median(mass) / np.median(ma))
    paper, agrees = ("higher", (1, inf)) if function == "ackley" else ("lower", (-inf, 1))
    if function != "rastrigin":  # The text says nothing of it.
        yield Claim("model error, MASS-ES / MA-ES", paper, ratio, agrees)


def claims(runs: Runs) -> Iterator[Claim]:
    for function, curves in runs.items():
        for claim in _claims_on(function, curves):
            yield claim._replace(text=f"{function}: {claim.text}")


def values_table(runs: Runs) -> str:
    """Median final values. Bold marks those that no other beats, by corrected rank tests at 5%."""
    columns = []
    for curves in runs.values():
        tests = [test for test in rank_tests({k: v.final for k, v in curves.items()}) if test.p_value < 0.05]
        beaten = {test.second if test.superiority > 0.5 else test.first for test in tests}
        medians = {label: f"{np.median(own.final):.2g}" for label, own in curves.items()}
        columns.append([text if label in beaten else f"**{text}**" for label, text in medians.items()])
    labels = next(iter(runs.values()))
    return markdown(["Median best value", *runs], zip(labels, *columns, strict=True))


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
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2 * columns)
    return figure


def main() -> None:
    study = Study("model_assisted", __doc__)
    runs = run(study)
    study.draw("fitness", figure_of(runs, ["(1+1)", *RIVALS, "MASS-ES", CONTROLLED], "fun", "best value"))
    study.draw("model-error", figure_of(runs, ["MA-ES", "MASS-ES"], "error", "mean squared error so far"))
    widths = ["SS-ES", "MASS-ES, width 1", "MASS-ES, width 4", "MASS-ES", f"{CONTROLLED}, width 1"]
    study.draw("kernel-width", figure_of(runs, widths, "fun", "best value"))
    study.report(table(claims(runs)), values_table(runs))


if __name__ == "__main__":
    main()
