"""Nicholson and White, "Benefits of a Periodic Selection Event in Evolutionary Strategy Algorithms".

Four CEC 2005 problems and eleven algorithms; docs/papers/selection-event.md has the readings.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from claims import Claim, above, below, markdown, number, ratio_of_means, roughly, share, table, tally
from figures import band, panels
from matplotlib.figure import Figure
from study import FIRST_SEED, Study

import jaxes
from jaxes.analysis import bootstrap_interval
from jaxes.problems import Problem

PROBLEMS = {"cec2005-f1": 100, "cec2005-f9": 50, "cec2005-f12": 50, "cec2005-f15": 50}
GENERATIONS, POPULATION = 6000, 810
FLOOR = 1e-8  # CEC 2005 counts a smaller error as none.
SE, ALPHA, BETA = "3SE30,3", "CEα", "CEβ"
NAMED = [SE, ALPHA, BETA]
PRINTED, ONE_SIGMA = "A σ per gene, the printed τ", "One σ, τ = 1/√n"
EARLY = 50_000  # Individuals; a hundredth of the budget.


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


def printed_rule(problem: Problem) -> dict[str, Any]:
    """σ·exp(τ·N) for each gene, as in the work that the paper takes its genes from, with τ = 0.05·σ0."""
    usual = 1 / math.sqrt(2 * math.sqrt(problem.dim))
    return {"mutation": "log-normal-each", "adaptation": 0.05 * printed_sigma(problem) / usual}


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


def run(study: Study, reading: str) -> Runs:
    """Under one σ, only the three algorithms that the paper names."""
    found: Runs = {}
    for name, dim in {"cec2005-f9": 5}.items() if study.quick else PROBLEMS.items():
        problem, every = jaxes.problems.get(name, dim), reading == PRINTED and not study.quick
        rule = printed_rule(problem) if reading == PRINTED else {}
        for label, strategy in algorithms(range(1, 10) if every else [3], **rule).items():
            scale = 0.02 if study.quick else 1 if label in NAMED else study.numbers["scale"]
            found.setdefault(name, {})[label] = curves_of(study, label, problem, strategy, scale)
    return found


def sensitivity(study: Study) -> str:
    """The three named algorithms under other rules for σ, in 6 runs of a fifth of the paper's budget."""
    columns: dict[str, dict[str, str]] = {}
    for name, dim in [("cec2005-f9", 5)] if study.quick else list(PROBLEMS.items())[:2]:
        problem = jaxes.problems.get(name, dim)
        sigma, fogel = printed_sigma(problem), 1 / math.sqrt(2 * math.sqrt(dim))
        rules = {
            "n σ, the printed τ": ("log-normal-each", 0.05 * sigma / fogel, True),
            ONE_SIGMA: ("log-normal", 1.0, True),
            "n σ with a common factor (Schwefel)": ("log-normal-n", 1.0, True),
            "n σ, τ = 1/√(2√n) (Fogel)": ("log-normal-each", 1.0, True),
            "n σ, τ = 0.05": ("log-normal-each", 0.05 / fogel, True),
            "n σ, the printed τ, no bounds": ("log-normal-each", 0.05 * sigma / fogel, False),
            "n σ, the printed τ added to σ": ("additive", sigma / problem.start_range[1][0], True),
        }
        for rule, (mutation, rate, boxed) in list(rules.items())[: 1 if study.quick else None]:
            for label, strategy in algorithms([3], mutation=mutation, adaptation=rate).items():
                curves = curves_of(
                    study, label, problem, strategy, 0.01 if study.quick else 0.2, boxed, runs=6
                )
                error = np.mean(curves.final("individuals"))
                columns.setdefault(f"{short(name)}, {label}", {})[rule] = roughly(error)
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
    strategy = jaxes.strategies.get("selection-event", evaluate_all=True, **printed_rule(problem))
    result = jaxes.minimize(
        recorded,
        sigma0=printed_sigma(problem),
        lower=low,
        upper=high,
        strategy=strategy,
        max_evals=1170 * cycles,
        seed=FIRST_SEED,
    )
    generations = np.split(np.reshape(values, (cycles, 1170)), [90, 360], axis=1)
    return (
        np.column_stack([*(part.mean(axis=1) for part in generations), result.history["mean_fun"]])
        - problem.f_opt
    )


def short(name: str) -> str:
    return name.removeprefix("cec2005-").upper()


def _claims_on(curves: dict[str, Curves]) -> Iterator[Claim]:
    """All compare the mean over runs of the population's mean error, as the paper's curves do."""
    events = {label: own for label, own in curves.items() if "SE" in label}
    for axis in ("generations", "individuals"):
        finals = [curves[label].final(axis) for label in NAMED]
        solved = all((final <= FLOOR).all() for final in finals)  # There is then nothing to compare.
        yield Claim(
            f"{SE} / the better CE, equal {axis}",
            "better",
            ratio_of_means(*finals),
            None if solved else below(1),
        )
    early = {label: own.at("individuals", EARLY) for label, own in curves.items()}
    lead = ratio_of_means(early[BETA], early[ALPHA], early[SE])
    yield Claim(f"CEβ / the better rival at {EARLY:,} individuals", "the fastest", lead, below(1))

    def left(own: Curves) -> np.ndarray:
        return own.final("individuals") / own.at("individuals", own.scale * GENERATIONS * POPULATION / 10)

    stalled = ratio_of_means(left(curves[BETA]), left(curves[SE]))
    yield Claim(f"late error left, CEβ / {SE}", "CEβ converges early", stalled, None if solved else above(1))
    if len(events) > 1:
        budget = min(own.scale for own in events.values()) * GENERATIONS * POPULATION
        ends = [own.at("individuals", budget) for own in events.values()]
        rivals = (curves[label].at("individuals", budget) for label in (ALPHA, BETA))
        yield Claim(
            "all SE / the better CE, equal individuals",
            "better",
            ratio_of_means(np.concatenate(ends), *rivals),
            below(1),
        )
        spread = bootstrap_interval(
            *ends, statistic=lambda *drawn: max(map(np.mean, drawn)) / min(map(np.mean, drawn))
        )
        yield Claim("the worst SE / the best", "no great effect", spread, None)
        fastest, *_, slowest = (early[label] for label in events)
        speed = ratio_of_means(slowest, fastest)
        yield Claim(f"slowest growth / fastest at {EARLY:,} individuals", "a small effect", speed, None)


def claims(runs: Runs) -> Iterator[Claim]:
    for name, curves in runs.items():
        for claim in _claims_on(curves):
            yield claim._replace(text=f"{short(name)}: {claim.text}")


def claims_on_teeth(teeth: np.ndarray) -> Iterator[Claim]:
    rises = np.diff(teeth.ravel(), prepend=np.nan).reshape(teeth.shape)[1:] > 0
    yield Claim("share of expansions that raise the mean", "it rises", share(rises[:, :3]), above(0.5))
    yield Claim("share of collapses that lower it", "it falls", share(~rises[:, 3]), above(0.5))


def values_table(runs: Runs) -> str:
    def row(label: str) -> list[str]:
        own = [curves[label] for curves in runs.values()]
        errors = [
            " / ".join(number(np.mean(c.final(axis))) for axis in ("generations", "individuals")) for c in own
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
    readings = {name: run(study, name) for name in [PRINTED, ONE_SIGMA][: 1 if study.quick else None]}
    runs, rules, teeth = readings[PRINTED], sensitivity(study), saw_tooth(study)
    judged = {name: list(claims(own)) for name, own in readings.items()}
    judged[PRINTED] += claims_on_teeth(teeth)
    study.draw("finals", finals_figure(runs))
    study.draw("progress", progress_figure(runs))
    study.draw("saw-tooth", teeth_figure(teeth))
    study.report(tally(judged), table(judged), values_table(runs), rules)


if __name__ == "__main__":
    main()
