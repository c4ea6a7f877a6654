"""The default from a first guess, beside SciPy's SLSQP; or with --digits, on rounded outputs beside COBYQA.

A run is counted up to its first point within 1e-6 of the least value, or within 1e-4 with --digits. That
point must be feasible; a peer's may miss by the same tolerance. A near repeat lies within 1e-6 of an earlier
point, relative to the size of each variable. Those are counted over a whole run without a target.
"""

import argparse
import contextlib
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from bbob import Finished
from measuring import print_machine, print_row
from smooth import CONSTRAINED, UNCONSTRAINED, Smooth

import jaxes

_EQUAL = 1e-6  # The tolerance that jaxes gives an equality.
ROUNDED = dict(list(CONSTRAINED.items())[1::2]) | UNCONSTRAINED  # COBYQA is too slow for all.


class Attempted:
    """One problem from one start. It notes each new point."""

    def __init__(self, problem: Smooth, seed: int, digits: int | None, budget: int) -> None:
        x0, draw = np.array(problem.x0, float), np.random.default_rng(seed)
        self.lower, self.upper = (np.broadcast_to(side, x0.shape).astype(float) for side in problem[2:4])
        moves = (
            0.1 * np.minimum(np.maximum(abs(x0), 1), self.upper - self.lower) * draw.uniform(-1, 1, len(x0))
        )
        self.x0, self.problem, self.digits = np.clip(x0 + moves, self.lower, self.upper), problem, digits
        self.budget, self.goal, self.slack, self.seen = budget, -np.inf, 0.0, dict[bytes, np.ndarray]()
        self.count, self.reached = len(problem.function(*x0)) - 1, np.inf
        self.limits = np.where(np.arange(self.count) < self.count - problem.equalities, -np.inf, 0)

    def __call__(self, x: Any) -> np.ndarray:
        if (name := np.array(x, float).tobytes()) not in self.seen:
            if len(self.seen) >= self.budget or self.reached < np.inf:
                raise Finished
            row = np.array(self.problem.function(*x), float)
            self.seen[name] = (
                np.array([float(f"{each:.{self.digits}g}") for each in row]) if self.digits else row
            )
            misses = np.where(self.limits == 0, abs(row[1:]) - _EQUAL, row[1:])
            if row[0] <= self.goal and np.all(misses <= self.slack):
                self.reached = len(self.seen)
        return self.seen[name]

    def outcome(self, x: Any) -> Any:
        row = self(x)
        limits = np.concatenate([row[1:] - _EQUAL * (self.limits == 0), -row[1:][self.limits == 0] - _EQUAL])
        return (row[0], limits) if self.count else row[0]

    def near_repeats(self) -> float:
        x = np.array([np.frombuffer(name) for name in self.seen])
        x = x / np.maximum(abs(x).max(axis=0), 1e-300)
        return float(np.mean([abs(x[:row] - x[row]).max(axis=1).min() < 1e-6 for row in range(1, len(x))]))


def run(name: str, own: Attempted, seed: int) -> Any:
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        if name == "jaxes":
            count = own.count + own.problem.equalities or None
            given: dict[str, Any] = {
                "lower": own.lower,
                "upper": own.upper,
                "constraints": count,
                "seed": seed,
            }
            return jaxes.minimize(own.outcome, own.x0, max_evals=own.budget, **given)
        middle, half = own.lower / 2 + own.upper / 2, own.upper / 2 - own.lower / 2
        # With its own option `scale`, COBYQA calls the constraints at the scaled variables too.
        scaled = name == "COBYQA" and np.isfinite(half).all()
        middle, half = (middle, half) if scaled else (0, 1)
        cobyqa = {"maxfev": 10**5, "initial_tr_radius": 0.2 if scaled else 1.0}  # A wider one would move x0.
        limits = scipy.optimize.NonlinearConstraint(lambda z: own(middle + half * z)[1:], own.limits, 0)
        return scipy.optimize.minimize(
            lambda z: own(middle + half * z)[0],
            (own.x0 - middle) / half,
            method=name,
            bounds=scipy.optimize.Bounds((own.lower - middle) / half, (own.upper - middle) / half),
            constraints=[limits] * bool(own.count),
            options={"ftol": 1e-14, "maxiter": 500} if name == "SLSQP" else cobyqa,
        )


def least_value(problem: Smooth) -> float:
    """The least of 20 runs of SLSQP."""
    values = []
    for seed in range(20):
        found = run("SLSQP", own := Attempted(problem, seed, None, 10**5), seed)
        misses = np.where(own.limits == 0, abs(own(found.x)[1:]), own(found.x)[1:])
        values += [found.fun] * bool(np.all(misses < 1e-7))
    return float(np.nanmin(values))


def evaluations(
    name: str, problem: Smooth, least: float, digits: int | None, budget: int, seed: int
) -> float:
    own, tolerance = Attempted(problem, seed, digits, budget), 1e-4 if digits else 1e-6
    own.goal, own.slack = least + tolerance * abs(least), tolerance * (name != "jaxes")
    run(name, own, seed)
    return own.reached


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--digits", type=int)
    parser.add_argument("--budget", type=int, default=500)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--only", nargs="+", default=[""], help="problems, by the start of their names")
    parser.add_argument("--repeats", action="store_true", help="count near repeats, in runs without a target")
    parser.add_argument("--resume", type=Path, help="a file for the peer's runs, which are not made again")
    given, rows = parser.parse_args(), []
    peer, seeds = (
        "COBYQA" if given.digits else "SLSQP",
        range(given.first_seed, given.first_seed + given.seeds),
    )
    lines = given.resume.read_text().splitlines() if given.resume and given.resume.exists() else []
    kept = dict(map(json.loads, lines))

    def count_of(name: str, title: str, least: float, seed: int) -> float:
        if (key := f"{name} {title} {given.digits} {given.budget} {seed}") not in kept:
            kept[key] = evaluations(name, problems[title], least, given.digits, given.budget, seed)
            if given.resume and name == peer:
                with given.resume.open("a") as file:
                    print(json.dumps([key, kept[key]]), file=file)
        return float(kept[key])

    def repeats_of(problem: Smooth, seed: int) -> float:
        run("jaxes", own := Attempted(problem, seed, given.digits, given.budget), seed)
        return own.near_repeats()

    problems = ROUNDED if given.digits else CONSTRAINED
    problems = {title: each for title, each in problems.items() if title.startswith(tuple(given.only))}
    print_machine("scipy")
    print_row(["", "near repeats"] if given.repeats else ["", "jaxes", peer, "ratio", "solved"], header=True)
    for title, problem in problems.items():
        if given.repeats:
            rows.append([float(np.mean([repeats_of(problem, seed) for seed in seeds]))])
            print_row([title, f"{rows[-1][0]:.1%}"])
            continue
        least = least_value(problem)
        counts = np.array(
            [[count_of(name, title, least, seed) for seed in seeds] for name in ("jaxes", peer)]
        )
        (ours, theirs), solved = np.median(counts, axis=1), np.isfinite(counts).sum(axis=1)
        rows.append([ours / theirs if max(ours, theirs) < np.inf else np.nan, *solved])
        print_row([title, f"{ours:.0f}", f"{theirs:.0f}", f"{rows[-1][0]:.2f}", "{} / {}".format(*solved)])
    table = np.array(rows)
    if given.repeats:
        print_row(["Mean", f"{table.mean():.1%}"])
    else:
        mean, solved = np.exp(np.nanmean(np.log(table[:, 0]))), table[:, 1:].sum(axis=0)
        print_row(["Geometric mean; total", "", "", f"{mean:.2f}", "{:.0f} / {:.0f}".format(*solved)])


if __name__ == "__main__":
    main()
