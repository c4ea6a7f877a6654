"""The first part of Lohmann's paper, for parallel_populations.py: designs by a single population."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from claims import Claim, about, in_orders
from figures import panels
from matplotlib.axes import Axes
from study import Study

import jaxes
from jaxes.analysis import bootstrap_interval
from jaxes.problems import Problem


def es(parents: int, popsize: int, mates: int = 1) -> jaxes.Strategy:
    """The paper's operators: steps times or over 1.5, a random donor for each variable, the mean step."""
    return jaxes.strategies.get(
        "es", parents=parents, popsize=popsize, mates=mates, mutation="rechenberg", recombination="discrete"
    )


def evolve(study: Study, label: str, problem: Problem, x0: Any, generations: int) -> jaxes.Result:
    """With the same seed, a longer run goes through the stages of a shorter one."""
    seeds, generations = (2, min(generations, 3)) if study.quick else (40, generations)
    return study.sweep(label, problem, x0=x0, strategy=es(6, 60, 6), max_evals=60 * generations, seeds=seeds)


def show(ax: Axes, problem: Problem, x: np.ndarray, title: str) -> None:
    problem.draw(x, ax).set_axis_off()
    ax.set_title(f"{title}: {problem(x):.3g}", fontsize="medium")


def stages(study: Study, axes: list[Axes], problem: Problem, x0: np.ndarray, generations: list[int]) -> Any:
    """Draws the first seed, and returns every seed's last value."""
    show(axes[0], problem, x0, "Start")
    for ax, count in zip(axes[1:], generations, strict=True):
        runs = evolve(study, "stages", problem, x0, count)
        show(ax, problem, runs.x[0], f"Generation {count}")
    return runs.fun


def networks(study: Study, axes: list[Axes]) -> Iterator[Claim]:
    """Figure 2, for several layouts of ten houses around a source."""
    savings = []
    for layout in range(2 if study.quick else 30):
        houses = np.random.default_rng(layout).random((10, 2))
        problem, direct = (
            jaxes.problems.get("supply-network", houses=houses, source=(0.5, 0.5)),
            np.full(18, 0.5),
        )
        savings.append(
            1 - np.median(evolve(study, f"layout {layout}", problem, direct, 500).fun) / problem(direct)
        )
        if layout == 0:
            stages(study, axes, problem, direct, [10, 30, 100, 500])
    yield Claim(
        "Network: share of the direct length saved", "0.4", bootstrap_interval(savings), about(0.4, 0.1)
    )


def other_bridges(study: Study, axes: list[Axes]) -> None:
    """Figures 3 and 4, on a Warren truss."""
    nodes = np.array([(place, -(place % 2)) for place in range(11)], float)
    truss: dict[str, Any] = {
        "nodes": nodes,
        "bars": [(i, i + way) for way in (1, 2) for i in range(11 - way)],
    }
    supports, even, opposite = np.zeros((3, 11, 2))
    supports[0] = supports[10, 1] = 1
    even[2:10:2, 1], opposite[[2, 8], 1] = -1, [-1, 1]
    hanging, twisted = (
        jaxes.problems.get("bridge", **truss, supports=supports, loads=loads) for loads in (even, opposite)
    )
    random = np.random.default_rng(0).normal(0, 0.3, twisted.dim)
    show(axes[0], hanging, random[: hanging.dim], "Random")
    show(
        axes[1],
        hanging,
        evolve(study, "hanging", hanging, random[: hanging.dim], 500).x[0],
        "Even load on top",
    )
    show(axes[2], twisted, random, "Random")
    show(axes[3], twisted, evolve(study, "twisted", twisted, random, 500).x[0], "Opposite loads")


def designs(study: Study) -> Iterator[Claim]:
    figure, axes = panels(4, 5, width=2.7, height=2.0)
    bridge, box = jaxes.problems.get("bridge"), np.zeros(14)
    saved = 1 - stages(study, axes[5:10], bridge, box, [10, 20, 30, 100]) / bridge(box)
    yield Claim(
        "Bridge: share of the weight saved in 100 generations",
        "0.5",
        bootstrap_interval(saved),
        about(0.5, 0.1),
    )
    if not study.quick:
        other_bridges(study, axes[10:14])
    yield from networks(study, axes[:5])
    lens, flat = jaxes.problems.get("lens"), np.full(11, 0.15)
    sharper = in_orders(
        lambda end: np.log10(lens(flat)) - end, stages(study, axes[15:], lens, flat, [3, 10, 30, 200])
    )
    yield Claim("Lens: orders by which Q falls in 200 generations", "it focuses", sharper, None)
    for ax in axes:
        ax.set_axis_off()
    study.draw("designs", figure)
