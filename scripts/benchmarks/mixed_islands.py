"""Islands of several kinds, beside the sum of sweeps that each run the islands of one kind."""

import argparse
import functools

from measuring import in_turns, print_machine, print_row

import jaxes
from jaxes.core.strategy import algorithm_of
from jaxes.strategies import get

# Variables, and the number of islands of each kind.
CASES = [
    (10, {"es": 4, "cmaes": 4}),
    (10, {"es": 2, "cmaes": 2, "snes": 2, "plus-es": 2}),
    (40, {"es": 4, "cmaes": 4}),
    (100, {"es": 4, "sep-cmaes": 2, "open-es": 2}),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--generations", type=int, default=300)
    parser.add_argument("--cases", type=int, default=len(CASES))
    parser.add_argument("--turns", type=int, default=5)
    given = parser.parse_args()
    print_machine()
    print_row(["n", "islands", "mixed, CPU s", "parts, CPU s", "ratio"], header=True)
    for dim, counts in CASES[: given.cases]:
        mixed = get("islands", base=[name for name, count in counts.items() for _ in range(count)])
        sweep = functools.partial(
            jaxes.sweep,
            jaxes.problems.get("rastrigin", dim),
            seeds=given.seeds,
            stopping=False,
            progress=False,
        )
        works = [
            functools.partial(
                sweep, strategy=own, max_evals=given.generations * algorithm_of(own).batch_size(dim)
            )
            for own in (mixed, *(get("islands", base=name, islands=count) for name, count in counts.items()))
        ]
        whole, *parts = (used for _, used, _ in in_turns(works, given.turns))
        named = ", ".join(f"{count} `{name}`" for name, count in counts.items())
        print_row([dim, named, f"{whole:.2f}", f"{sum(parts):.2f}", f"{whole / sum(parts):.2f}×"])


if __name__ == "__main__":
    main()
