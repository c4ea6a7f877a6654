"""Lohmann, "Application of Evolution Strategy in Parallel Populations".

docs/papers/parallel-populations.md has the readings.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from claims import Claim, above, below, in_orders, share, table, tally
from figures import band, panels
from lohmann import designs, es
from matplotlib.axes import Axes
from study import FIRST_SEED, Study

import jaxes
from jaxes.analysis import bootstrap_interval

CALCULATED = 1 / np.mean(np.linspace(15, 50, 20)[:, None] ** np.arange(4), axis=0)  # Equation 8.
ADAPTED = (0.99922, 0.03941, 0.00147, 0.000038)  # Equation 9.
SOLVED = 1e-10


def paper_rotation() -> np.ndarray:
    rotation = np.eye(4)
    for plane, degrees in (([0, 1], 20), ([1, 2], 40), ([1, 3], 60)):
        cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        rotation[plane] = [[cosine, -sine], [sine, cosine]] @ rotation[plane]
    return rotation


def curves(study: Study, ax: Axes, start: str) -> Iterator[Claim]:
    """Figure 13."""
    plain, rotated = (
        jaxes.problems.get("polynomial-fit", rotate=turn) for turn in (np.eye(4), paper_rotation())
    )
    cases: dict[str, Any] = {
        "A: (1, 30)": (plain, es(1, 30), 1.0),
        "B: (1, 30), rescaled": (plain, es(1, 30), CALCULATED),
        "C: leagues": (plain, "leagues", 1.0),
        "D: leagues, rotated": (rotated, "leagues", 1.0),
    }
    runs = {}
    for label, (problem, strategy, sigma0) in cases.items():
        runs[label[0]] = found = study.sweep(
            label,
            problem,
            x0=0.0 if start == "zero" else None,
            sigma0=sigma0,
            strategy=strategy,
            target=SOLVED,
            max_evals=6000 if study.quick else 300_000,
            seeds=4 if study.quick else 100,
        )
        band(ax, found.history["nfev"][0], found.history["fun"], label)
    ax.set(title=f"From a {start} start", xlabel="evaluations", ylabel="Q", xscale="log", yscale="log")
    ax.legend(fontsize="small")

    def claim(text: str, *rest: Any) -> Claim:
        return Claim(f"Fit, {start} start: {text}", *rest)

    yield claim("share of A's runs that solve it", "not solved", share(runs["A"].success), below(0.5))
    lead = in_orders(lambda a, b: a - b, runs["A"].fun, runs["B"].fun)
    yield claim("orders by which B ends below A", "drastically faster", lead, above(0))
    yield claim("share of C's runs that solve it", "solved", share(runs["C"].success), above(0.5))
    yield claim("share of B's runs that solve it", "", share(runs["B"].success), None)
    yield claim("evaluations of C", "expected between A and B", bootstrap_interval(runs["C"].nfev), None)
    ratio = bootstrap_interval(
        runs["D"].nfev, runs["C"].nfev, statistic=lambda d, c: np.median(d) / np.median(c)
    )
    yield claim("evaluations, D / C", "the same", ratio, None)


def adapted_vector(study: Study, generations: int) -> Iterator[Claim]:
    """Equation 9, before rounding takes over. The first 200 candidates are the first league's."""
    problem, strategy = jaxes.problems.get("polynomial-fit"), jaxes.strategies.get("leagues")

    def run(key: jax.Array) -> jax.Array:
        def step(state: Any, keys: jax.Array) -> tuple[Any, jax.Array]:
            candidates, state = strategy.ask(keys[0], state)
            return strategy.tell(keys[1], state, candidates, problem(candidates.x)), candidates.x[:200]

        state = strategy.init(key, jaxes.Space(start_range=problem.start_range, sigma0=1))
        return jax.lax.scan(step, state, jax.random.split(key, (generations, 2)))[1][-1]

    with jax.enable_x64():
        x = np.asarray(
            jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(FIRST_SEED), 4 if study.quick else 100))
        )
    vectors = []
    for broods in x.reshape(-1, 20, 10, 4):
        values = problem(broods)
        league = broods[np.arange(20), values.argmin(axis=1)][values.min(axis=1).argsort()]
        ways = league[1:11] - league[0]
        vectors.append(np.mean(np.abs(ways) / np.linalg.norm(ways, axis=1, keepdims=True), axis=0))
    for power, (ours, paper) in enumerate(zip(np.transpose(vectors), ADAPTED, strict=True)):
        yield Claim(f"Adapted vector, c{power}", f"{paper:g}", bootstrap_interval(ours), None)


def edge_filter(study: Study, axes: list[Axes]) -> Iterator[Claim]:
    """Figures 8 to 10."""
    problem, runs = jaxes.problems.get("edge-filter"), {}
    settings = [(1, 1), (4, 1), (8, 1), (8, 4), (8, 8)]
    for parents, mates in settings[:1] if study.quick else settings:
        label = f"({parents}{f'/{mates}' * (mates > 1)}, 40)"
        runs[label] = found = study.sweep(
            label,
            problem,
            strategy=es(parents, 40, mates),
            max_evals=4000 if study.quick else 200_000,
            seeds=4 if study.quick else 40,
        )
        band(axes[0], found.history["nfev"][0], found.history["fun"], label)
    axes[0].axhline(problem.f_opt, color="gray", ls=":", label="the optimum")
    axes[0].set(title="Five strategies", xlabel="evaluations", ylabel="Q", xscale="log", yscale="log")
    axes[0].set_ylim(0.8 * problem.f_opt, 1e3)
    ends = np.array([found.x for found in runs.values()])  # (strategy, seed, coefficient)
    first, others = ends[0], ends[1:] if len(ends) > 1 else np.roll(ends, 1, axis=1)

    shares = np.linspace(-1, 2, 61)
    scans = problem(first[None, :, None] + shares[:, None] * (others - first)[:, :, None])
    lengths = np.linalg.norm(others - first, axis=2)
    for label, length, scan in zip(list(runs)[-len(others) :], lengths[:, 0], scans[:, 0], strict=True):
        axes[1].plot(shares * length, scan, "o-", markevery=[20, 40], label=f"to {label}")
    axes[1].set(title="Lines from the end of (1, 40)", xlabel="distance", ylabel="Q", yscale="log")

    # Q is quadratic, so a second difference gives its curvature along any line.
    random = np.random.default_rng(0).normal(size=others.shape)
    ways = [way / np.linalg.norm(way, axis=2, keepdims=True) for way in (others - first, random)]
    bends = [problem(first + way) + problem(first - way) - 2 * problem(first) for way in ways]
    steps = np.linspace(-1, 1, 2001)
    for label, way in (("to another end", ways[0][0, 0]), *(("at random", way) for way in ways[1][0, :3])):
        axes[2].plot(
            steps,
            problem(first[0] + steps[:, None] * way),
            color=f"C{int(label == 'at random')}",
            label=label,
        )
    axes[2].set(title="Curvature at that end", xlabel="distance", ylabel="Q", yscale="log")
    for ax in axes:
        handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        ax.legend(handles.values(), handles, fontsize="small")

    excess = bootstrap_interval(np.concatenate([found.fun for found in runs.values()]) / problem.f_opt)
    yield Claim("Filter: final Q over the optimum", "the runs stall", excess, None)
    falls = (scans.min(axis=2) < scans[:, :, 20]).any(axis=0)
    yield Claim(
        "Filter: share of ends from which one of the lines falls",
        "no local minimum",
        share(falls),
        None,  # Q is a convex quadratic, so this could hardly fail.
    )
    sharper = in_orders(lambda between, random: random - between, *(bend[0] for bend in bends))
    yield Claim("Filter: orders by which random lines curve more", "much higher", sharper, above(0))


def window(ax: Axes, dim: int = 200, trials: int = 2000) -> Iterator[Claim]:
    """Figure 1: one generation of a (1, 10) strategy on the sphere, at a distance of 1."""
    steps, progress = np.geomspace(0.01, 10, 31), []
    strategy = jaxes.strategies.get("es", parents=1, popsize=10, adaptation=0)

    @jax.jit
    def distances(space: jaxes.Space) -> jax.Array:
        def one(key: jax.Array) -> jax.Array:
            state = strategy.ask(key, strategy.init(key, space))[1]  # The first ask holds x0 itself.
            return jax.numpy.linalg.norm(strategy.ask(key, state)[0].x, axis=1).min()

        return jax.vmap(one)(jax.random.split(jax.random.key(FIRST_SEED), trials))

    for step in steps:
        progress.append(dim * (1 - np.asarray(distances(jaxes.Space(np.eye(dim)[0], sigma0=step / dim)))))
    ax.plot(steps, np.mean(progress, axis=1), "o", label="measured")
    ax.plot(steps, 1.5388 * steps - steps**2 / 2, label="1.54 σ − σ²/2")
    ax.set(
        title="The evolution window",
        xlabel="step size · n",
        ylabel="progress · n",
        xscale="log",
        ylim=(-1, 1.4),
    )
    ax.grid(alpha=0.25)
    ax.legend()

    def width(trial: np.ndarray) -> float:
        rates = np.array(progress)[:, trial.astype(int)].mean(axis=1)
        return float(np.sum(rates > rates.max() / 2) * np.log10(steps[1] / steps[0]))

    orders = bootstrap_interval(np.arange(trials), statistic=width)
    yield Claim("Window: orders of step size with half the best progress", "a narrow band", orders, None)


def main() -> None:
    study = Study("parallel_populations", __doc__)
    fit, axes = panels(1, 2, width=5.5, height=3.8)
    claims = [
        *curves(study, axes[0], "zero"),
        *curves(study, axes[1], "random"),
        *adapted_vector(study, 3 if study.quick else 30),
    ]
    study.draw("fit", fit)
    scans, axes = panels(1, 3, height=3.6)
    claims += edge_filter(study, axes)
    study.draw("filter", scans)
    figure, axes = panels(1, 1, width=6)
    claims += window(axes[0], trials=20 if study.quick else 2000)
    study.draw("window", figure)
    claims += designs(study)
    study.report(tally({"Ours": claims}), table({"Ours": claims}))


if __name__ == "__main__":
    main()
