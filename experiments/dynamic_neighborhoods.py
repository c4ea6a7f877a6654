"""Parallel evolution strategies with dynamic neighbourhoods: every figure but the speed-up.

docs/papers/dynamic-neighborhoods.md has the readings.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from claims import (
    Claim,
    about,
    above,
    below,
    difference_of_means,
    in_orders,
    markdown,
    share,
    table,
    tally,
    wins,
)
from figures import band, panels
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from study import Study

import jaxes
from jaxes.analysis import bootstrap_interval

STANDARD, TOTAL, HALPERN, ADAPTIVE = "(100, 500)-ES", "total", "Halpern's rule", "probabilistic rule"
SPARSE, FROZEN, ISLANDS = "θ = ν = 1", "θ = ν = 1, γ = 10", "islands, move"
GLOBAL_BASIN = 0.9  # Rastrigin's second-best minimum is 0.995.


class Variant(NamedTuple):
    strategy: jaxes.Strategy
    generation: int  # Its evaluations.


class Outcome(NamedTuple):
    generations: np.ndarray
    history: dict[str, np.ndarray]

    def at(self, generation: int, field: str = "fun") -> np.ndarray:
        return self.history[field][:, np.searchsorted(self.generations, generation, "right") - 1]

    def level(self, field: str, first: int, last: int) -> np.ndarray:
        """Each run's mean over some generations."""
        return self.history[field][:, (self.generations >= first) & (self.generations <= last)].mean(axis=1)


Outcomes = dict[str, Outcome]


def variants(popsize: int, mutation: str) -> dict[str, Variant]:
    def lattice(name: str, **options: Any) -> Variant:
        return Variant(
            jaxes.strategies.get(name, popsize=popsize, mutation=mutation, **options), 100 * popsize
        )

    def es(parents: int, offspring: int) -> jaxes.Strategy:
        breeding = {"mates": 2, "step_recombination": "discrete", "mutation": mutation, "scatter": True}
        return jaxes.strategies.get("es", parents=parents, popsize=offspring, **breeding)

    def islands(exchange: str) -> Variant:
        return Variant(jaxes.strategies.get("islands", base=es(10, 50), islands=10, exchange=exchange), 500)

    return {
        STANDARD: Variant(es(100, 500), 500),
        TOTAL: lattice("lattice", topology="total"),
        HALPERN: lattice("halpern"),
        ADAPTIVE: lattice("adaptive-lattice"),
        **{
            SPARSE + f", γ = {n}" * (n > 1): lattice("adaptive-lattice", threshold=1, additions=1, freeze=n)
            for n in (1, 10, 50)
        },
        "ring": lattice("lattice", topology="ring"),
        "torus": lattice("lattice", topology="torus"),
        ISLANDS: islands("move"),
        "islands, copy": islands("copy"),
        "Halpern's automaton": Variant(jaxes.strategies.get("halpern-automaton", increment=50), 50),
    }


def run(study: Study, function: str, generations: int, labels: Any = None, shift: bool = False) -> Outcomes:
    """Table 1."""
    dim, reach, popsize, mutation = (
        (30, 2, 5, "log-normal") if function == "sphere" else (10, 5, 2, "log-normal-n")
    )
    problem = jaxes.problems.get(function, dim, shift=shift)
    problem = dataclasses.replace(problem, start_range=(np.full(dim, -reach), np.full(dim, reach)))
    outcomes = {}
    for label, variant in variants(popsize, mutation).items():
        if labels is None or label in labels:
            runs = study.sweep(
                label + " shifted" * shift,
                problem,
                strategy=variant.strategy,
                sigma0=0.01,
                max_evals=generations * variant.generation,
                seeds=2 if study.quick else 200,
            )
            outcomes[label] = Outcome(runs.history["nfev"][0] / variant.generation, runs.history)
    return outcomes


def claims(sphere: Outcomes, rastrigin: Outcomes, long: Outcomes) -> Iterator[Claim]:
    if sphere:
        values = [sphere[label].at(generation) for label in (TOTAL, STANDARD) for generation in (50, 200)]
        speed = in_orders(lambda a, b, c, d: (a - b) / (c - d), *values)
        yield Claim("sphere: orders gained, total / standard", "a little smaller", speed, below(1))

    halpern, adaptive = rastrigin[HALPERN], rastrigin[ADAPTIVE]
    for field, text in (("neighbors", "neighbours"), ("next_nearest", "next-nearest neighbours")):
        level = bootstrap_interval(halpern.level(field, 10, 30))
        yield Claim(f"Halpern: {text} in generations 10 to 30", "50", level, about(50, 10))
    loss = bootstrap_interval(halpern.level("neighbors", 10, 30) - halpern.level("neighbors", 150, 200))
    yield Claim("Halpern: neighbours lost by generations 150 to 200", "they decrease", loss, above(0))
    level = bootstrap_interval(adaptive.level("neighbors", 20, 200))
    yield Claim("probabilistic: neighbours from generation 20 on", "30", level, about(30, 10))
    final = {label: outcome.at(200) for label, outcome in rastrigin.items()}
    for rival in [label for label in (STANDARD, TOTAL, ADAPTIVE) if label in final]:
        yield Claim(
            f"P(Halpern beats {rival}) at 200", "the fastest", wins(final[HALPERN], final[rival]), above(0.5)
        )
    if not long:
        return
    yield Claim("P(probabilistic beats total) at 200", "similar", wins(final[ADAPTIVE], final[TOTAL]), None)
    slower = wins(final[SPARSE], final[FROZEN])
    yield Claim(f"P({SPARSE} beats its frozen form) at 200", "freezing is slower", slower, above(0.5))
    found = {label: 1.0 * (outcome.at(2000) < GLOBAL_BASIN) for label, outcome in long.items()}
    for label, rival in ((SPARSE, ADAPTIVE), (FROZEN, SPARSE)):
        lead = difference_of_means(found[label], found[rival])
        yield Claim(f"convergence probability: ({label}) − ({rival})", "higher", lead, above(0))
    others = (found[label] for label in (STANDARD, TOTAL, HALPERN, ADAPTIVE))
    lead = bootstrap_interval(
        found[FROZEN], *others, statistic=lambda own, *rest: own.mean() - max(map(np.mean, rest))
    )
    yield Claim(f"convergence probability: ({FROZEN}) − the best of figure 7", "surpassing", lead, above(0))


def probabilities(columns: dict[str, Outcomes]) -> str:
    def cell(outcome: Outcome) -> str:
        return "{:.2f} [{:.2f}, {:.2f}]".format(*share(outcome.history["fun"][:, -1] < GLOBAL_BASIN))

    labels = next(iter(columns.values()))
    return markdown(
        ["Runs in the global basin", *columns],
        ([label, *(cell(c[label]) for c in columns.values())] for label in labels),
    )


def _plot(ax: Axes, title: str, outcomes: Outcomes, labels: list[str], fields: list[str]) -> None:
    names = {
        "fun": "best value",
        "sigma": "step size",
        "neighbors": "neighbours",
        "next_nearest": "next-nearest",
    }
    for label in labels:
        for field in fields if label in outcomes else ():
            text = ", ".join([label] * (len(labels) > 1) + [names.get(field, field)] * (len(fields) > 1))
            band(ax, outcomes[label].generations, outcomes[label].history[field], text)
    ax.set(title=title, xlabel="generation", yscale="log" if "fun" in fields else "linear")
    if ax.lines:
        ax.legend(fontsize="small")


def figure_of(sphere: Outcomes, rastrigin: Outcomes, long: Outcomes) -> Figure:
    """Figures 1 to 8, with medians and the middle half of the runs."""
    figure, axes = panels(3, 3)
    counts, search = ["neighbors", "next_nearest", "isolated"], ["fun", "sigma"]
    _plot(axes[0], "1. Sphere, static links", sphere, [STANDARD, TOTAL], search)
    _plot(axes[1], f"2. {HALPERN}", rastrigin, [HALPERN], counts)
    _plot(axes[2], f"3. {HALPERN}", rastrigin, [HALPERN], search)
    _plot(axes[3], "4. Probabilistic rule", rastrigin, [ADAPTIVE], counts)
    one = rastrigin[ADAPTIVE]
    unbroken = one.generations == np.arange(1, len(one.generations) + 1)
    axes[4].plot(one.generations[unbroken], one.history["first_site_neighbors"][0, unbroken], ".-")
    axes[4].set(title="5. The neighbours of one site", xlabel="generation")
    _plot(axes[5], "6. Probabilistic rule", rastrigin, [ADAPTIVE], search)
    _plot(axes[6], "7. Best value on Rastrigin", rastrigin, [STANDARD, TOTAL, HALPERN, ADAPTIVE], ["fun"])
    _plot(axes[7], "8. Frozen links, γ = 10", long, [FROZEN], search)
    _plot(axes[8], "Best value in long runs", long, [FROZEN, "ring", "torus", ISLANDS], ["fun"])
    return figure


def main() -> None:
    study = Study("dynamic_neighborhoods", __doc__)
    rastrigin = run(study, "rastrigin", 200, [HALPERN, ADAPTIVE] if study.quick else None)
    columns: dict[str, Outcomes] = {"200 generations": rastrigin}
    sphere: Outcomes = {}
    if not study.quick:
        sphere = run(study, "sphere", 200, [STANDARD, TOTAL])
        columns["2,000 generations"] = run(study, "rastrigin", 2000)
        columns["2,000, optimum shifted"] = run(study, "rastrigin", 2000, shift=True)
    long = columns.get("2,000 generations", {})
    study.draw("figures", figure_of(sphere, rastrigin, long))
    judged = {"Ours": list(claims(sphere, rastrigin, long))}
    study.report(tally(judged), table(judged), probabilities(columns))


if __name__ == "__main__":
    main()
