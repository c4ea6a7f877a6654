"""The tuning of `examples/tune_classifier.py`, beside Optuna's default sampler and random search."""

import argparse
import runpy
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from measuring import print_machine, print_row

import jaxes

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "tune_classifier.py"))


def suggested(trial: Any, name: str, variable: Any) -> Any:
    if isinstance(variable, jaxes.Choice):
        return trial.suggest_categorical(name, variable.options)
    suggest = trial.suggest_int if isinstance(variable, jaxes.Integer) else trial.suggest_float
    return suggest(name, variable.lower, variable.upper, log=variable.log)


def best_error(sampler: Any, budget: int, seed: int) -> float:
    error_rate, space, digits = (EXAMPLE[name] for name in ("error_rate", "SPACE", "DIGITS"))
    if sampler is None:
        return float(jaxes.minimize(error_rate, space, args=digits, max_evals=budget, seed=seed).fun)
    study = optuna.create_study(sampler=sampler(seed=seed))
    study.optimize(
        lambda trial: error_rate({name: suggested(trial, name, own) for name, own in space.items()}, *digits),
        budget,
    )
    return float(study.best_value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--budget", type=int, default=60)
    given = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    print_machine("optuna", "scikit-learn")
    print_row(["", "mean error", "standard error", "worst"], header=True)
    usual = type(optuna.create_study().sampler)
    for name, sampler in {
        "jaxes": None,
        f"Optuna's {usual.__name__}": usual,
        "Random search": optuna.samplers.RandomSampler,
    }.items():
        errors = np.array([best_error(sampler, given.budget, seed) for seed in range(given.seeds)])
        print_row(
            [name, f"{errors.mean():.2%}", f"{errors.std() / len(errors) ** 0.5:.2%}", f"{errors.max():.2%}"]
        )


if __name__ == "__main__":
    main()
