"""Figure 9 of the paper on dynamic neighbourhoods: one run of 208 sites on more and more MPI ranks.

It starts mpiexec itself, and pins each rank to a core. docs/papers/dynamic-neighborhoods.md has the outcome.
"""

import argparse
import os
import shlex
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

SITES, POPSIZE, DIM = 208, 2, 10


def on_a_rank(work: int, generations: int) -> None:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    if hasattr(os, "sched_setaffinity"):  # Before JAX starts its threads.
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[comm.Split_type(MPI.COMM_TYPE_SHARED).Get_rank() % len(cores)]})
    import jax
    import jax.numpy as jnp

    import jaxes

    rastrigin = jaxes.problems.get("rastrigin", DIM)

    def objective(x: jax.Array) -> jax.Array:
        """Rastrigin's function, at the price of `work` sines per variable."""
        return rastrigin(x) + 1e-30 * jnp.sum(jax.lax.fori_loop(0, work, lambda _, y: jnp.sin(y + x), x))

    strategy = jaxes.strategies.get("halpern", sites=SITES, popsize=POPSIZE, mutation="log-normal-n")
    options: dict[str, Any] = {"lower": [-5] * DIM, "upper": 5, "sigma0": 0.01, "seeds": 1, "progress": False}
    times = []
    for _ in range(4):  # The first compiles.
        comm.Barrier()
        start = time.perf_counter()
        runs = jaxes.sweep(
            objective,
            strategy=strategy,
            max_evals=generations * SITES * POPSIZE,
            comm=comm,
            split=True,
            **options,
        )
        times.append((time.perf_counter() - start) / runs.nfev[0] * SITES * POPSIZE)
    if comm.Get_rank() == 0:
        print(statistics.median(times[1:]), runs.fun[0])


def message_bytes(ranks: int) -> int:
    """What a rank contributes per generation: its sites' points, steps and values, and its best candidate."""
    return 8 * (-(-SITES // ranks) * (2 * DIM + 1) + DIM + 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usable = [count for count in (1, 2, 4, 8, 16) if count <= (os.cpu_count() or 1)]
    parser.add_argument("--ranks", type=int, nargs="+", default=usable, help="the first is the yardstick")
    parser.add_argument("--work", type=int, default=1000, help="the cost of an evaluation; 0 for the paper's")
    parser.add_argument("--generations", type=int, default=40)
    parser.add_argument("--launcher", help="such as srun; by default mpiexec")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output" / "speed_up")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        on_a_rank(given.work, given.generations)
        return
    from claims import markdown
    from figures import panels

    beside_python = shutil.which("mpiexec", path=Path(sys.executable).parent)
    launcher = shlex.split(given.launcher) if given.launcher else [beside_python or "mpiexec"]
    child = [
        sys.executable,
        __file__,
        "--child",
        f"--work={given.work}",
        f"--generations={given.generations}",
    ]
    found = {}
    for ranks in given.ranks:
        done = subprocess.run([*launcher, "-n", str(ranks), *child], check=True, stdout=subprocess.PIPE)
        found[ranks] = [float(word) for word in done.stdout.split()[-2:]]
    gains = {
        ranks: found[given.ranks[0]][0] / seconds * given.ranks[0] for ranks, (seconds, _) in found.items()
    }
    rows = [
        [
            str(ranks),
            f"{1e3 * seconds:.1f}",
            f"{gains[ranks]:.2f}",
            f"{gains[ranks] / ranks:.0%}",
            f"{best:.4g}",
        ]
        for ranks, (seconds, best) in found.items()
    ]
    print(markdown(["Ranks", "ms per generation", "Speed-up", "Efficiency", "Best value"], rows), end="\n\n")
    traffic = [
        [f"{n:,}", f"{message_bytes(n):,}", f"{(n - 1) * message_bytes(n):,}"] for n in (4, 16, 64, 256, 1024)
    ]
    print(
        markdown(
            ["Ranks", "Bytes contributed by each (calculated)", "Received by each (calculated)"], traffic
        )
    )

    figure, (ax,) = panels(1, 1, width=5)
    ax.plot(given.ranks, list(gains.values()), "o-", label="speed-up")
    ax.plot(given.ranks, [gain / ranks for ranks, gain in gains.items()], "s-", label="efficiency")
    ax.plot(given.ranks, given.ranks, ":", color="gray", label="ideal")
    ax.set(xlabel="ranks", xticks=given.ranks, ylim=(0, None))
    ax.legend()
    given.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.output / "speed-up.png", dpi=90)


if __name__ == "__main__":
    main()
