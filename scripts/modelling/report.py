"""Compile the program of `sweep` for an H100 and a TPU v5e, and report what one step launches and costs.

Costs are the compilers' own models, not timings. A step's figures include its share of the work that is done
once in a period of steps: the history and the stop criteria. The problem is Rosenbrock, in float32.
"""

import argparse
import importlib.util
import json
import math
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import hlo
import jax
import jax.numpy as jnp
import numpy as np
import targets
from jax import Array

import jaxes
from jaxes.cli.parsing import strategies
from jaxes.numerics import backend
from jaxes.run import memory, step

PEER, SOLVE, GENERATIONS = "evosax", "solve", 200
Row = dict[str, Any]


def rosenbrock(x: Array) -> Array:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


# What the default runs for other kinds of objective.
KINDS: dict[str, dict[str, Any]] = {
    "fit": {"objective": lambda x: jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x]), "residuals": True},
    "gradient": {"objective": rosenbrock, "jac": "auto"},
    "front": {"objective": lambda x: (rosenbrock(x), x @ x), "objectives": 2},
}


def sweep_of(text: str, target: str, given: argparse.Namespace) -> Callable[[], Any]:
    if (call := KINDS.get(text)) is None:
        ((name, options),) = strategies([text])
        call = {"objective": rosenbrock, "strategy": jaxes.strategies.get(name, **options)}
    devices = targets.devices(target)[: None if given.all_devices or given.split else 1]
    runs = given.runs or targets.TARGETS[target].runs
    return lambda: jaxes.sweep(
        **call,
        x0=np.zeros(given.dim),
        sigma0=0.5,
        max_evals=100_000,
        dtype=np.float32,
        seeds=1 if given.split else runs * len(devices),
        devices=devices,
        split=given.split,
        progress=False,
    )


def program_of_peer(target: str, given: argparse.Namespace) -> targets.Program:
    from evosax.algorithms import CMA_ES

    peer = CMA_ES(population_size=4 + int(3 * math.log(given.dim)), solution=jnp.zeros(given.dim))
    options = peer.default_params

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        x, state = peer.ask(key, state, options)
        return peer.tell(key, x, jax.vmap(rosenbrock)(x), state, options)[0], None

    def run(key: Array) -> Any:
        state = peer.init(key, jnp.zeros(given.dim), options)
        return jax.lax.scan(generation, state, jax.random.split(key, GENERATIONS))[0].best_fitness

    return _over_keys(run, target, given, GENERATIONS)


def _over_keys(
    run: Callable[[Array], Any], target: str, given: argparse.Namespace, period: int
) -> targets.Program:
    place = jax.sharding.make_single_device_sharding(targets.devices(target)[0])
    runs = given.runs or targets.TARGETS[target].runs
    lowered = jax.jit(jax.vmap(run)).lower(jax.ShapeDtypeStruct((runs, 2), np.uint32, sharding=place))
    return targets.Program(lowered.compile(targets.TARGETS[target].options), runs, None, period)


def program_of_solve(target: str, given: argparse.Namespace) -> targets.Program:
    """`jit(vmap(solve))`, where the target is JAX's default device."""
    periods, period_of = [], step.review_period

    def period(*arguments: Any) -> int:
        periods.append(period_of(*arguments))
        return periods[-1]

    def run(key: Array) -> Any:
        return jaxes.solve(rosenbrock, np.zeros(given.dim), key=key, sigma0=0.5, max_evals=100_000)

    with (
        mock.patch.object(backend, "default_device", return_value=targets.devices(target)[0]),
        mock.patch.object(memory, "device_available", return_value=targets.TARGETS[target].memory),
        mock.patch.object(step, "review_period", period),
    ):
        return _over_keys(run, target, given, 0)._replace(period=periods[-1])


def row_of(name: str, target: str, given: argparse.Namespace) -> Row:
    if name in (PEER, SOLVE):
        program = (program_of_peer if name == PEER else program_of_solve)(target, given)
    else:
        program = targets.program_of(sweep_of(name, target, given), target)
    module, sizes = hlo.Module(program.compiled.as_text()), program.compiled.memory_analysis()
    outer = module.loops(module.entry)[0]
    # In jaxes's program, the outer loop is over periods, and holds the loop over a period's steps.
    inner = outer if name == PEER else module.loops(hlo.body_of(outer))[0]
    each = hlo.Work().plus(module.work(hlo.body_of(outer)), 1 if name == PEER else 1 / program.period)
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return {
        "strategy": name,
        "target": target,
        "kernels": round(each.kernels, 1),
        "counted": module.trips(inner) is not None,
        "cost": round(each.cost, 1),
        "memory": held + sizes.temp_size_in_bytes,
        "estimate": program.estimate,
        "runs": program.lanes,
        "unmodelled": round(each.unmodelled, 1),
        "waits": round(each.waits, 1),
        "calls_host": module.calls_the_host,
        "exchanged": sum(size for _, size in module.collectives(hlo.body_of(inner))),
    }


def faults_of(row: Row, split: bool) -> list[str]:
    checks = {
        "its step loop is not counted": not row["counted"],
        "it calls the host": row["calls_host"],
        "it needs more memory than jaxes estimates": row["memory"] > (row["estimate"] or math.inf),
        "its independent runs exchange data": row["exchanged"] and not split,
    }
    return [f"{row['strategy']} on {row['target']}: {fault}" for fault, found in checks.items() if found]


def line_of(row: Row) -> str:
    cells = [
        row["strategy"],
        row["target"],
        f"{row['runs']:,}",
        f"{row['kernels']:g} ({row['unmodelled']:g})",
        f"{row['cost']:,.0f} {targets.TARGETS[row['target']].unit}",
        "yes" if row["counted"] else "no",
        f"{row['memory'] / 1e6:,.0f}" + (f" / {row['estimate'] / 1e6:,.0f}" if row["estimate"] else ""),
        f"{row['exchanged']:,}",
    ]
    return f"| {' | '.join(cells)} |"


def usable(named: list[str] | None) -> list[str]:
    """The targets that are named, or else all whose compiler is installed."""
    if importlib.util.find_spec("libtpu"):
        return named or list(targets.TARGETS)
    if named and "v5e" in named:
        sys.exit("error: v5e needs libtpu, which is not installed.")
    if not named:
        print("warning: libtpu is not installed, so NOTHING IS CHECKED FOR THE TPU.", file=sys.stderr)
    return ["h100"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/accelerators", description=__doc__)
    parser.add_argument(
        "strategies",
        nargs="*",
        help=f"such as cmaes or lattice:sites=400; {', '.join([*KINDS, SOLVE, PEER])}; or all",
    )
    parser.add_argument("--json", action="store_true", help="print a list of rows; memory is in bytes")
    parser.add_argument("--targets", nargs="+", choices=targets.TARGETS)
    parser.add_argument("--dim", type=int, default=20)
    parser.add_argument("--runs", type=int, help="for each device; by default 16,384 (h100) or 1,024 (v5e)")
    parser.add_argument("--all-devices", action="store_true", help="on eight H100s, and a 2×2 TPU")
    parser.add_argument("--split", action="store_true", help="one run, split across all those devices")
    parser.add_argument("--check", action="store_true", help="fail on what would stall or overfill a device")
    given, rows = parser.parse_args(), []
    given.targets = usable(given.targets)
    names = [*jaxes.strategies.names(), *KINDS, SOLVE] if given.strategies == ["all"] else given.strategies
    if not given.json:
        print("| strategy | target | runs | kernels (with no model) | modelled cost | counted loop ", end="")
        print("| MB / estimate | numbers exchanged |\n" + "|---" * 8 + "|")
    for name in names or ["cmaes", "median", PEER]:
        for target in given.targets:
            try:
                rows.append(row_of(name, target, given))
            except (TypeError, ValueError) as error:
                sys.exit(f"error: {name}: {error}")
            if not given.json:
                print(line_of(rows[-1]), flush=True)
    if given.json:
        print(json.dumps(rows, indent=1))
    faults = [fault for row in rows if row["strategy"] != PEER for fault in faults_of(row, given.split)]
    if given.check and faults:
        sys.exit("\n".join(f"error: {fault}." for fault in faults))


if __name__ == "__main__":
    main()
