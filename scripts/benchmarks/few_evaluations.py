"""The default with 50 evaluations, beside Optuna's samplers: mean regret, as a share of random search's.

With --campaign, points come in six batches of eight, values are noisy, and a tenth fail at random. The regret
is then that of the recommended point, which for the peers is the one with the best value.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from jobs import STUDIES, Study
from measuring import print_machine, print_row

import jaxes

_BATCH, _FAILING = 8, 0.1


def suggested(trial: Any, name: str, variable: Any) -> Any:
    if isinstance(variable, jaxes.Choice):
        return trial.suggest_categorical(name, variable.options)
    suggest = trial.suggest_int if isinstance(variable, jaxes.Integer) else trial.suggest_float
    return suggest(name, variable.lower, variable.upper, log=variable.log)


class Bench:
    """It evaluates, and keeps the CPU time that this takes."""

    def __init__(self, study: Study, campaign: bool, seed: int) -> None:
        self.study, self.campaign, self.seconds = study, campaign, 0.0
        self.batch, self._draw = _BATCH if campaign else 1, np.random.default_rng([seed, 2])

    def __call__(self, x: dict[str, Any]) -> Any:
        start, outcome = time.process_time(), self.study.function(x)
        self.seconds += time.process_time() - start
        if not self.campaign:
            return outcome
        return np.nan if self._draw.random() < _FAILING else outcome + self.study.noise * self._draw.normal()


def by_jaxes(bench: Bench, name: str, budget: int, seed: int) -> Any:
    study, strategy = bench.study, name.partition(":")[2] or None
    given: dict[str, Any] = {"constraints": study.constraints or None, "noise": bench.campaign}
    optimizer = jaxes.Optimizer(study.space, strategy=strategy, max_evals=budget, seed=seed, **given)
    while not optimizer.done:
        for trial in filter(None, [optimizer.ask() for _ in range(bench.batch)]):
            optimizer.tell(trial, bench(trial.x))
    return optimizer.result.x


def by_optuna(bench: Bench, name: str, budget: int, seed: int) -> Any:
    options: dict[str, Any] = {"constant_liar": True} if bench.campaign and name == "TPE" else {}
    if bench.study.constraints and name != "Random":
        options["constraints_func"] = lambda trial: trial.user_attrs["limits"]
    peer, seen = (
        optuna.create_study(sampler=getattr(optuna.samplers, f"{name}Sampler")(seed=seed, **options)),
        [],
    )
    for _ in range(budget // bench.batch):
        trials = [peer.ask() for _ in range(bench.batch)]
        points = [
            {key: suggested(trial, key, own) for key, own in bench.study.space.items()} for trial in trials
        ]
        for trial, x in zip(trials, points, strict=True):
            value, limits = bench(x) if bench.study.constraints else (bench(x), [0])
            trial.set_user_attr("limits", list(map(float, limits)))
            peer.tell(trial, value)
            seen.append((max(*limits, 0), np.nan_to_num(value, nan=np.inf), x))
    return min(seen, key=lambda row: row[:2])[2]


def one_run(name: str, title: str, campaign: bool, budget: int, seed: int) -> tuple[float, float]:
    """The regret, and the optimiser's own CPU seconds."""
    study = STUDIES[title](np.random.default_rng([seed, 1]))
    bench, start = Bench(study, campaign, seed), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        x = (by_jaxes if name.startswith("jaxes") else by_optuna)(bench, name, budget, seed)
    seconds, outcome = time.process_time() - start - bench.seconds, study.function(x)
    if study.constraints and max(outcome[1]) > 0:
        return np.inf, seconds
    return float(outcome[0] if study.constraints else outcome) - study.least, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contenders", nargs="+", help="jaxes, jaxes:STRATEGY, GP or TPE")
    parser.add_argument("--campaign", action="store_true")
    parser.add_argument("--budget", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--only", nargs="+", default=[""], help="problems, by the start of their names")
    parser.add_argument("--resume", type=Path, help="a file for the peers' runs, which are not made again")
    given, shares, seconds = parser.parse_args(), [], []
    budget = given.budget - given.campaign * (given.budget % _BATCH)
    lines = given.resume.read_text().splitlines() if given.resume and given.resume.exists() else []
    kept = {tuple(call): outcome for call, outcome in map(json.loads, lines)}

    def outcome_of(*call: Any) -> Any:
        if call not in kept:
            kept[call] = one_run(*call)
            if given.resume and not call[0].startswith("jaxes"):
                with given.resume.open("a") as file:
                    print(json.dumps([call, kept[call]]), file=file)
        return kept[call]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    print_machine("optuna", "scikit-learn")
    print_row(["", "random search's regret", *given.contenders], header=True)
    for title, study in STUDIES.items():
        if title.startswith(tuple(given.only)) and (
            study(np.random.default_rng(0)).noise or not given.campaign
        ):
            seeds, names = (
                range(given.first_seed, given.first_seed + given.seeds),
                ["Random", *given.contenders],
            )
            runs = [
                [outcome_of(name, title, given.campaign, budget, seed) for seed in seeds] for name in names
            ]
            regrets, times = np.mean(runs, axis=1).T
            shares.append(regrets[1:] / regrets[0])
            seconds.append(times[1:])
            print_row([title, f"{regrets[0]:.3g}", *(f"{share:.2g}" for share in shares[-1])])
    print_row(["Mean", "", *(f"{share:.2g}" for share in np.mean(shares, axis=0))])
    print_row(["Geometric mean", "", *(f"{share:.2g}" for share in np.exp(np.log(shares).mean(axis=0)))])
    print_row(["CPU seconds per run", "", *(f"{each:.2f}" for each in np.mean(seconds, axis=0))])


if __name__ == "__main__":
    main()
