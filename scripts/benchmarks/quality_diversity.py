"""`examples/cma_mae.py` beside pyribs's CMA-MAE, with the same function, grid, emitters and budget."""

import argparse
import runpy
import time
from pathlib import Path

import jax
import numpy as np
from measuring import print_machine, print_row
from ribs.archives import GridArchive
from ribs.emitters import EvolutionStrategyEmitter
from ribs.schedulers import Scheduler

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cma_mae.py"))


def by_pyribs(iterations: int, seed: int) -> tuple[float, float]:
    """With the settings of its tutorial, in its own float64."""
    grid = {"solution_dim": EXAMPLE["DIM"], "dims": (EXAMPLE["SIDE"],) * 2, "ranges": [(-1, 1)] * 2}
    archive = GridArchive(**grid, learning_rate=EXAMPLE["RATE"], threshold_min=0, seed=seed)
    settings = {"x0": np.zeros(EXAMPLE["DIM"]), "sigma0": EXAMPLE["SIGMA0"], "batch_size": EXAMPLE["POPSIZE"]}
    emitters = [
        EvolutionStrategyEmitter(
            archive,
            **settings,
            ranker="imp",
            selection_rule="mu",
            restart_rule="basic",
            seed=1000 * seed + number,
        )
        for number in range(EXAMPLE["EMITTERS"])
    ]
    scheduler = Scheduler(archive, emitters, result_archive=GridArchive(**grid))
    for _ in range(iterations):
        x = scheduler.ask()
        scheduler.tell(EXAMPLE["quality"](x), EXAMPLE["behaviour"](x))
    return scheduler.result_archive.stats.qd_score, scheduler.result_archive.stats.coverage


def by_jaxes(iterations: int, seed: int) -> tuple[float, float]:
    with jax.enable_x64():
        best = np.asarray(EXAMPLE["illuminate"](jax.random.key(seed), iterations)[0])
    return best[best > -np.inf].sum(), float(np.mean(best > -np.inf))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    print_machine("ribs")
    print_row(["", "QD score", "range", "cells filled", "CPU s per run"], header=True)
    for name, run in {"jaxes": by_jaxes, "pyribs": by_pyribs}.items():
        start = time.process_time()
        scores, coverage = np.transpose([run(given.iterations, 100 + seed) for seed in range(given.seeds)])
        seconds, spread = (
            (time.process_time() - start) / given.seeds,
            f"{min(scores):,.0f} to {max(scores):,.0f}",
        )
        print_row([name, f"{scores.mean():,.0f}", spread, f"{coverage.mean():.1%}", f"{seconds:.0f}"])


if __name__ == "__main__":
    main()
