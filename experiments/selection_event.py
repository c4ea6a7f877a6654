"""Nicholson and White, "Benefits of a Periodic Selection Event in Evolutionary Strategy Algorithms".

Four CEC 2005 problems and eleven algorithms; docs/papers/selection-event.md has the readings.
"""

import math
from collections.abc import Iterator
from math import inf
from typing import Any, NamedTuple

import numpy as np
from claims import Claim, in_orders, markdown, share, table, wins
from figures import band, panels
from matplotlib.figure import Figure
from study import Study

import jaxes
from jaxes.problems import Problem

PROBLEMS = {"cec2005-f1": 100, "cec2005-f9": 50, "cec2005-f12": 50, "cec2005-f15": 50}
GENERATIONS, POPULATION = 6000, 810
FLOOR = 1e-8  # CEC 2005 counts a smaller error as none.
SE, ALPHA, BETA = "3SE30,3", "CEα", "CEβ"
NAMED = [SE, ALPHA, BETA]


class Curves(NamedTuple):
    individuals: np.ndarray  # One count for each point of the history, like
    generations: np.ndarray
    mean: np.ndarray  # (runs, points): the population's mean error.
    evaluations: np.ndarray  # Of each run.
    scale: float

    def at(self, axis: str, count: float) -> np.ndarray:
        return self.mean[:, max(int(np.sum(getattr(self, axis) <= count)) - 1, 0)]

    def final(self, axis: str) -> np.ndarray:
        return self.at(axis, self.scale * GENERATIONS * (POPULATION if axis == "individuals" else 1))


Runs = dict[str, dict[str, Curves]]  # By problem, then algorithm.


def algorithms(periods: Any, **options: Any) -> dict[str, jaxes.Strategy]:
    events = {
        f"{period}SE30,{27 ** (1 / period):.3g}": jaxes.strategies.get(
            "selection-event", period=period, popsize=POPULATION, **options
        )
        for period in periods
    }
    return events | {
        label: jaxes.strategies.get(name, **options)
        for label, name in ((ALPHA, "ce-alpha"), (BETA, "ce-beta"))
    }


def printed_sigma(problem: Problem) -> float:
    """Equation 1, without the power of the width that overflows."""
    return float(np.ptp(problem.start_range)) * (10 / POPULATION) ** (1 / problem.dim)


def curves_of(
    study: Study,
    label: str,
    problem: Problem,
    strategy: Any,
    scale: float,
    boxed: bool = True,
    runs: int = 12,
) -> Curves:
    # With a whole growth only a cycle's last generation is evaluated, and the others are counted too.
    created = 1170 / POPULATION if label == SE else 1
    low, high = problem.start_range
    found = study.sweep(
        label,
        problem,
        strategy=strategy,
        sigma0=printed_sigma(problem),
        lower=low[0] if boxed else None,
        upper=high[0] if boxed else None,
        max_evals=int(scale * GENERATIONS * POPULATION / created),
        seeds=4 if study.quick else runs,
    )
    history = {name: values[found.nfev.argmax()] for name, values in found.history.items()}
    generations = history.get("generation", history["nfev"] / POPULATION * (2 if label == BETA else 1))
    mean = np.maximum(found.history["mean_fun"] - problem.f_opt, FLOOR)
    return Curves(history.get("individuals", history["nfev"]), generations, mean, found.nfev, scale)


def run(study: Study) -> Runs:
    if study.quick:
        problem = jaxes.problems.get("cec2005-f9", 5)
        return {problem.name: {k: curves_of(study, k, problem, v, 0.01) for k, v in algorithms([3]).items()}}
    every = algorithms(range(1, 10))
    found = {
        (name, label): curves_of(
            study,
            label,
            jaxes.problems.get(name, dim),
            every[label],
            1 if label in NAMED else study.numbers["scale"],
        )
        for label in dict.fromkeys([*NAMED, *every])  # The named ones first.
        for name, dim in PROBLEMS.items()
    }
    return {name: {label: found[name, label] for label in every} for name in PROBLEMS}


def sensitivity(study: Study) -> str:
    """The three named algorithms under other rules for σ, in 6 runs of a fifth of the paper's budget."""
    columns: dict[str, dict[str, str]] = {}
    for name, dim in [("cec2005-f9", 5)] if study.quick else list(PROBLEMS.items())[:2]:
        problem = jaxes.problems.get(name, dim)
        sigma, fogel = printed_sigma(problem), 1 / math.sqrt(2 * math.sqrt(dim))
        rules = {
            "One σ, τ = 1/√n": ("log-normal", 1.0, True),
            "n σ with a common factor (Schwefel)": ("log-normal-n", 1.0, True),
            "n σ, τ = 1/√(2√n) (Fogel)": ("log-normal-each", 1.0, True),
            "n σ, τ = 0.05": ("log-normal-each", 0.05 / fogel, True),
            "n σ, the printed τ": ("log-normal-each", 0.05 * sigma / fogel, True),
            "n σ, the printed τ, no bounds": ("log-normal-each", 0.05 * sigma / fogel, False),
            "n σ, the printed τ added to σ": ("additive", sigma / problem.start_range[1][0], True),
        }
        for rule, (mutation, rate, boxed) in list(rules.items())[: 1 if study.quick else None]:
            for label, strategy in algorithms([3], mutation=mutation, adaptation=rate).items():
                curves = curves_of(
                    study, label, problem, strategy, 0.01 if study.quick else 0.2, boxed, runs=6
                )
                error = np.median(curves.final("individuals"))
                columns.setdefault(f"{short(name)}, {label}", {})[rule] = f"{error:.2g}"
    first = next(iter(columns.values()))
    return markdown(
        ["Rule for σ", *columns], ([rule, *(c[rule] for c in columns.values())] for rule in first)
    )


def saw_tooth(study: Study) -> np.ndarray:
    """A row per cycle of one run: the mean error of its three generations, and of its survivors."""
    problem = jaxes.problems.get(*("cec2005-f9", 5) if study.quick else ("cec2005-f15", 50))
    values, cycles = [], 2 if study.quick else 60

    def recorded(x: np.ndarray) -> float:
        values.append(problem(x))
        return float(values[-1])

    low, high = problem.start_range
    strategy = jaxes.strategies.get("selection-event", evaluate_all=True)
    result = jaxes.minimize(
        recorded,
        sigma0=printed_sigma(problem),
        lower=low,
        upper=high,
        strategy=strategy,
        max_evals=1170 * cycles,
    )
    generations = np.split(np.reshape(values, (cycles, 1170)), [90, 360], axis=1)
    return (
        np.column_stack([*(part.mean(axis=1) for part in generations), result.history["mean_fun"]])
        - problem.f_opt
    )


def short(name: str) -> str:
    return name.removeprefix("cec2005-").upper()


def claims(runs: Runs, teeth: np.ndarray) -> Iterator[Claim]:
    for name, curves in runs.items():
        for axis in ("generations", "individuals"):  # A tie, at 0.5, does not bear the claim out.
            chance = wins(*(curves[label].final(axis) for label in NAMED))
            yield Claim(f"{short(name)}: P({SE} beats both CE), equal {axis}", "better", chance, (0.51, inf))
        early = [curves[label].at("individuals", 50_000) for label in (BETA, ALPHA, SE)]
        yield Claim(
            f"{short(name)}: P(CEβ leads at 50,000 individuals)", "the fastest", wins(*early), (0.5, inf)
        )
        budget = min(own.scale for own in curves.values()) * GENERATIONS * POPULATION
        events = [own.at("individuals", budget) for label, own in curves.items() if "SE" in label]
        span = in_orders(lambda *medians: max(medians) - min(medians), *events)
        yield Claim(f"{short(name)}: orders between the best and worst SE", "small", span, (-inf, 0.5))
    rises = np.diff(teeth.ravel(), prepend=np.nan).reshape(teeth.shape)[1:] > 0
    yield Claim("share of expansions that raise the mean", "it rises", share(rises[:, :3]), (0.5, inf))
    yield Claim("share of collapses that lower it", "it falls", share(~rises[:, 3]), (0.5, inf))


def values_table(runs: Runs) -> str:
    def row(label: str) -> list[str]:
        own = [curves[label] for curves in runs.values()]
        errors = [
            " / ".join(f"{np.median(c.final(axis)):.3g}" for axis in ("generations", "individuals"))
            for c in own
        ]
        evaluated = own[0].evaluations.max() / own[0].individuals[-1]
        return [label, f"{own[0].scale:.0%}", *errors, f"{evaluated:.0%}"]

    return markdown(
        ["Algorithm", "Scale", *map(short, runs), "Evaluated"], map(row, next(iter(runs.values())))
    )


def finals_figure(runs: Runs) -> Figure:
    """Figures 2 and 6: a point for each run."""
    figure, axes = panels(2, len(runs), width=3.4, height=3.4)
    for ax, (axis, name) in zip(
        axes, [(a, n) for a in ("generations", "individuals") for n in runs], strict=True
    ):
        for place, (label, curves) in enumerate(runs[name].items()):
            final = curves.final(axis)
            ax.plot(np.full(len(final), place), final, "o", alpha=0.4, color="C0" if "SE" in label else "C1")
        ax.set_xticks(range(len(runs[name])), runs[name], rotation=90)
        ax.set(title=f"{short(name)}, equal {axis}", ylabel="mean error", yscale="log")
    return figure


def progress_figure(runs: Runs) -> Figure:
    """Figures 3 and 5: the named algorithms, and the fastest and slowest growth."""
    figure, axes = panels(1, len(runs), width=3.4 if len(runs) > 1 else 6, height=3.6)
    for ax, (name, curves) in zip(axes, runs.items(), strict=True):
        for label, own in curves.items():
            if label in NAMED or label[0] in "19":
                known = np.isfinite(own.mean).all(axis=0)
                band(ax, own.individuals[known], own.mean[:, known], label, share=1)
        ax.set(title=short(name), xlabel="individuals", ylabel="mean error", xscale="log", yscale="log")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def teeth_figure(teeth: np.ndarray) -> Figure:
    """Figure 4."""
    figure, (ax,) = panels(1, 1, width=7)
    generations = 3 * np.arange(len(teeth))[:, None] + [1, 2, 3, 3]
    ax.plot(generations[-12:].ravel(), teeth[-12:].ravel(), ".-")
    ax.set(xlabel="generation", ylabel="mean error", title=SE)
    return figure


def main() -> None:
    study = Study(
        "selection_event",
        __doc__,
        scale=(1, "the share of the paper's budget for the eight unnamed variants"),
    )
    runs, rules, teeth = run(study), sensitivity(study), saw_tooth(study)
    study.draw("finals", finals_figure(runs))
    study.draw("progress", progress_figure(runs))
    study.draw("saw-tooth", teeth_figure(teeth))
    study.report(table(claims(runs, teeth)), values_table(runs), rules)


if __name__ == "__main__":
    main()
