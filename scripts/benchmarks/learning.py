"""`examples/flax_policy.py` beside evosax's OpenAI-ES in a loop by hand, and the cost of its monitor.

Both get the same first weights, episodes, population, step size, optimiser and dtype. Each is timed for the
generations that it needs until the median held-out return reaches the goal, and scores after each one.
"""

import argparse
import functools
import json
import runpy
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from evosax.algorithms import Open_ES
from measuring import in_fresh_process, in_turns, print_machine, print_row, seconds

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "flax_policy.py"))
POPSIZE, GOAL = EXAMPLE["POPSIZE"], 0.95 * EXAMPLE["STEPS"]


def by_jaxes(seeds: range, generations: int) -> np.ndarray:
    """The held-out return of each seed after each generation."""
    return EXAMPLE["train"](seeds, generations).history["held_out"]  # type: ignore[no-any-return]


@functools.partial(jax.jit, static_argnums=1)
def _one_by_hand(seed: jax.Array, generations: int) -> jax.Array:
    weights = EXAMPLE["first_weights"](key := jax.random.key(seed))
    strategy = Open_ES(
        POPSIZE,
        weights,
        optimizer=optax.adam(EXAMPLE["LEARNING_RATE"]),
        std_schedule=optax.constant_schedule(EXAMPLE["SIGMA0"]),
    )
    options = strategy.default_params

    def generation(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        asking, evaluating, telling = jax.random.split(key, 3)
        population, state = strategy.ask(asking, state, options)
        returns = jax.vmap(EXAMPLE["episode"])(population, jax.random.split(evaluating, POPSIZE))
        state = strategy.tell(telling, population, -returns, state, options)[0]
        return state, EXAMPLE["held_out"](strategy.get_mean(state))["held_out"]

    keys = jax.random.split(jax.random.fold_in(key, 1), generations + 1)
    return jax.lax.scan(generation, strategy.init(keys[0], weights, options), keys[1:])[1]


_all_by_hand = jax.jit(jax.vmap(_one_by_hand, (0, None)), static_argnums=1)


def by_evosax(seeds: range, generations: int) -> np.ndarray:
    return np.asarray(_all_by_hand(np.array(seeds), generations))


CONTENDERS = {"jaxes": by_jaxes, "evosax": by_evosax}


def beside_evosax(seeds: range, turns: int) -> None:
    needed, first = {}, {}
    for name, run in CONTENDERS.items():
        reached = np.median(run(seeds, EXAMPLE["GENERATIONS"]), axis=0) >= GOAL
        needed[name] = int(reached.argmax()) + 1 if reached.any() else EXAMPLE["GENERATIONS"]
        first[name] = f"{needed[name]}" if reached.any() else f"over {needed[name]}"
    works = [functools.partial(run, seeds, needed[name]) for name, run in CONTENDERS.items()]
    print_row(
        ["", f"generations to a return of {GOAL:.0f}", "first call, s", "later calls, s", "CPU s"],
        header=True,
    )
    for name, (wall, used, _) in zip(CONTENDERS, in_turns(works, turns), strict=True):
        child = name, needed[name], "--first", seeds[0], "--seeds", len(seeds)
        cold = np.median([in_fresh_process(__file__, *child)["seconds"] for _ in range(min(turns, 3))])
        print_row([name, first[name], f"{cold:.1f}", f"{wall:.2f}", f"{used:.2f}"])


def cost_of_monitor(seeds: range, turns: int) -> None:
    weights = jax.vmap(EXAMPLE["first_weights"])(jax.vmap(jax.random.key)(np.array(seeds)))
    score = jax.jit(jax.vmap(EXAMPLE["held_out"]))
    works = {
        "no monitor": lambda: EXAMPLE["train"](seeds, monitor=None),
        "a monitor that reads one weight": lambda: EXAMPLE["train"](seeds, monitor=_one_weight),
        "held-out episodes": lambda: EXAMPLE["train"](seeds),
        "those episodes alone": lambda: [score(weights) for _ in range(EXAMPLE["GENERATIONS"])],
    }
    found = in_turns(list(works.values()), turns)
    print_row(["", "s", "CPU s"], header=True)
    for name, (wall, used, _) in zip(works, found, strict=True):
        print_row([name, f"{wall:.2f}", f"{used:.2f}"])
    plain, _, monitored, alone = (used for _, used, _ in found)
    print(f"\nBeyond its own episodes, the monitor adds {(monitored - alone) / plain - 1:.0%} of CPU time.")


def _one_weight(weights: Any) -> dict[str, Any]:
    return {"weight": jax.tree.leaves(weights)[0].ravel()[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.seeds)
    if given.child:
        name, generations = given.child
        print(json.dumps({"seconds": seconds(lambda: CONTENDERS[name](seeds, int(generations)))}))
        return
    print_machine("evosax", "flax")
    beside_evosax(seeds, given.turns)
    print()
    cost_of_monitor(seeds, given.turns)


if __name__ == "__main__":
    main()
