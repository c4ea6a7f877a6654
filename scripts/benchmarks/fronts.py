"""Several objectives, beside pymoo.

The miss is the hypervolume by which 100 points fall short of all points that anyone has found, up to 1.1 in
units in which those span 1. jaxes gives `result.front`. For pymoo, the 100 are picked greedily from all that
it has evaluated, and the best of its settings counts.
"""

import argparse
import contextlib
import functools
import heapq
import time
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import moocore
import numpy as np
import pymoo.optimize
from measuring import in_fresh_process, peak_megabytes, print_machine, print_row
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.core.problem import Problem
from trade_offs import TradeOff, trade_offs

import jaxes

SETTINGS = {
    "NSGA-II 100": (NSGA2, 100),
    "NSGA-II 20": (NSGA2, 20),
    "SMS-EMOA 100": (SMSEMOA, 100),
    "SMS-EMOA 20": (SMSEMOA, 20),
}
BUDGETS = 1000, 10_000


def by_pymoo(problem: TradeOff, setting: str, budget: int, seed: int) -> np.ndarray:
    """The values of all its evaluations, with +inf for those that are infeasible."""
    seen, count = [], problem.objectives

    class Stated(Problem):  # type: ignore[misc]
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            values = problem.values(x)
            out.update(F=values[:, :count], **({"G": values[:, count:]} if problem.constraints else {}))
            seen.append(
                np.where((values[:, count:] <= 0).all(axis=1, keepdims=True), values[:, :count], np.inf)
            )

    stated = Stated(len(problem.lower), count, problem.constraints, xl=problem.lower, xu=problem.upper)
    kind, size = SETTINGS[setting]
    pymoo.optimize.minimize(stated, kind(pop_size=size), ("n_eval", budget), seed=seed)
    return np.concatenate(seen)[:budget]


def by_jaxes(problem: TradeOff, budget: int, seeds: range, driver: str = "sweep") -> list[np.ndarray]:
    def objective(x: Any) -> Any:
        values = problem.values(x, jnp if driver == "sweep" else np)
        return (values[: problem.objectives], values[problem.objectives :]) if problem.constraints else values

    box: dict[str, Any] = {"lower": problem.lower, "upper": problem.upper, "constraints": problem.constraints}
    box |= {"objectives": problem.objectives, "max_evals": budget}
    if driver == "sweep":
        return list(jaxes.sweep(objective, **box, seeds=seeds).front.fun)
    return [jaxes.minimize(objective, **box, seed=seed).front.fun for seed in seeds]


def undominated(values: np.ndarray) -> np.ndarray:
    return (
        values[finite][moocore.is_nondominated(values[finite])]
        if (finite := np.isfinite(values[:, 0])).any()
        else values[:0]
    )


def best_hundred(values: np.ndarray) -> np.ndarray:
    """Of values up to 1.1. A point's gain can only fall, so few are measured again."""
    values, chosen = values[(values < 1.1).all(axis=1)], list[np.ndarray]()
    queue = [(-np.prod(1.1 - own), place) for place, own in enumerate(values)]
    heapq.heapify(queue)
    while queue and len(chosen) < 100:
        own = values[place := heapq.heappop(queue)[1]]
        gain = np.prod(1.1 - own) - (moocore.hypervolume(np.maximum(chosen, own), ref=1.1) if chosen else 0)
        if queue and gain < -queue[0][0]:
            heapq.heappush(queue, (-gain, place))
        else:
            chosen.append(own)
    return np.reshape(chosen, (-1, values.shape[1]))


def misses(fronts: dict[Any, list[np.ndarray]]) -> dict[Any, float]:
    """The median for each contender."""
    fronts = {name: list(map(undominated, own)) for name, own in fronts.items()}
    union = undominated(np.concatenate([each for own in fronts.values() for each in own]))
    # A point that is best in one objective by a hair may be very bad in another.
    low, high = union.min(axis=0), np.quantile(union, 0.995, axis=0)

    def volume(values: np.ndarray) -> float:
        return float(moocore.hypervolume(values, ref=1.1)) if len(values) else 0.0

    whole = volume((union[:: -(-len(union) // 3000) if union.shape[1] > 3 else 1] - low) / (high - low))
    return {
        name: float(np.median([whole - volume(best_hundred((each - low) / (high - low))) for each in own]))
        for name, own in fronts.items()
    }


def cached(folder: Path | None, name: str, work: Any) -> np.ndarray:
    with contextlib.suppress(OSError):
        if folder:
            return np.load(folder / f"{name}.npy")  # type: ignore[no-any-return]
    found: np.ndarray = work()
    if folder:
        folder.mkdir(exist_ok=True)
        np.save(folder / f"{name}.npy", found)
    return found


def quality(given: argparse.Namespace) -> None:
    print_row(
        ["", *(f"{what} at {budget:,}" for budget in given.budgets for what in ("miss", "pymoo's", "ratio"))],
        header=True,
    )
    ratios, seeds = [], range(given.instance, given.instance + given.seeds)
    for name, problem in trade_offs(given.instance).items():
        if not name.startswith(tuple(given.only)):
            continue
        fronts: dict[Any, list[np.ndarray]] = {
            ("jaxes", budget): by_jaxes(problem, budget, seeds, given.driver) for budget in given.budgets
        }
        for setting in SETTINGS:
            work = functools.partial(by_pymoo, problem, setting, max(given.budgets))
            runs = [
                cached(
                    given.keep,
                    f"{name} {setting} {given.instance} {seed} {max(given.budgets)}",
                    functools.partial(work, seed),
                )
                for seed in seeds
            ]
            fronts |= {(setting, budget): [run[:budget] for run in runs] for budget in given.budgets}
        found = misses(fronts)
        pairs = [
            (found["jaxes", budget], min(found[setting, budget] for setting in SETTINGS))
            for budget in given.budgets
        ]
        ratios.append([ours / theirs for ours, theirs in pairs])
        print_row(
            [
                name,
                *(
                    text
                    for ours, theirs in pairs
                    for text in (f"{ours:.2g}", f"{theirs:.2g}", f"{ours / theirs:.2f}")
                ),
            ]
        )
    print_row(
        [
            "geometric mean",
            *(text for own in np.exp(np.log(ratios).mean(axis=0)) for text in ("", "", f"{own:.2f}")),
        ]
    )


def speed(given: argparse.Namespace) -> None:
    print_row(
        ["CPU ms per run", "jaxes", "with compiling", "pymoo", "speed-up", "miss", "pymoo's"], header=True
    )
    budget, runs = max(given.budgets), given.runs
    for name in ("disconnected ZDT3", "rotated ellipsoids", "DTLZ2"):
        problem, times = trade_offs(given.instance)[name], [time.process_time()]
        for _ in range(2):
            ours = by_jaxes(problem, budget, range(runs))
            times.append(time.process_time())
        theirs = [by_pymoo(problem, "NSGA-II 100", budget, seed) for seed in range(given.seeds)]
        cold, warm, peer = np.diff([*times, time.process_time()]) * 1000 / [runs, runs, given.seeds]
        found = misses({"jaxes": list(ours[: given.seeds]), "pymoo": theirs})
        print_row(
            [
                name,
                *(f"{own:.0f}" for own in (warm, cold, peer)),
                f"{peer / warm:.1f}×",
                *(f"{own:.2g}" for own in found.values()),
            ]
        )
    sizes = [in_fresh_process(__file__, own, "--runs", runs)["memory"] for own in (budget // 10, budget * 4)]
    print(f"\nPeak MB: {sizes[0]:.0f} for {budget // 10:,} evaluations, {sizes[1]:.0f} for {budget * 4:,}.")


def coco(given: argparse.Namespace) -> None:
    """One instance of every third function of bbob-biobj, in 5 variables."""
    import cocoex

    ratios, budget = [], min(given.budgets)
    for stated in cocoex.Suite(
        "bbob-biobj", "instances: 1", f"dimensions: 5 function_indices: {','.join(map(str, range(1, 56, 3)))}"
    ):
        problem = TradeOff(
            lambda x, _, stated=stated: np.transpose([stated(own) for own in x]),
            np.full(5, -5.0),
            np.full(5, 5.0),
        )
        seeds = range(given.seeds)
        box: dict[str, Any] = {"lower": problem.lower, "upper": problem.upper}
        fronts = {
            setting: [by_pymoo(problem, setting, budget, seed) for seed in seeds] for setting in SETTINGS
        }
        ours = [
            jaxes.minimize(
                lambda x, stated=stated: stated(x), **box, objectives=2, max_evals=budget, seed=seed
            )
            for seed in seeds
        ]
        found = misses(fronts | {"jaxes": [result.front.fun for result in ours]})
        ratios.append(found.pop("jaxes") / min(found.values()))
    ahead, mean = np.sum(np.less(ratios, 1)), np.exp(np.mean(np.log(np.maximum(ratios, 1e-2))))
    print(f"bbob-biobj at {budget:,}: a ratio of {mean:.2f}, below 1 on {ahead} of {len(ratios)} functions.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["quality", "speed", "coco"])
    parser.add_argument("--instance", type=int, default=100)
    parser.add_argument("--driver", choices=["minimize", "sweep"], default="minimize", help="for quality")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--runs", type=int, default=256, help="of the timed sweep")
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS)
    parser.add_argument("--only", nargs="+", default=[""], help="problems, by the start of their names")
    parser.add_argument("--keep", type=Path, help="a folder for pymoo's runs, which are then made only once")
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        by_jaxes(trade_offs(0)["two spheres"], given.child, range(given.runs))
        print(f'{{"memory": {peak_megabytes()}}}')
        return
    print_machine("pymoo")
    for part in given.parts:
        {"quality": quality, "speed": speed, "coco": coco}[part](given)
        print()


if __name__ == "__main__":
    main()
