"""A sweep's seeds and its grid of options."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.batched.inputs import Starts
from jaxes.core.options import (
    options_of,
    reachable_options,
    with_arrays,
    with_options,
    with_reachable_options,
)
from jaxes.core.strategy import Algorithm, Strategy
from jaxes.space.region import Region
from jaxes.support import checks, resources

_BYTES_PER_CELL = 2000  # Its strategy, and the result of one run.


class GridPoint(NamedTuple):
    strategy: Strategy
    region: int  # Which of the grid's values of sigma0 it has.
    workers: Any  # None unless the grid varies them.


class Group(NamedTuple):
    """Cells of the grid that differ only in numeric options, and so can share a block."""

    region: Region
    starts: Starts | None
    cells: list[int]
    algorithms: list[Algorithm]


def _is_sequence(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def read_seeds(seeds: Any) -> np.ndarray:
    if not _is_sequence(seeds):
        if isinstance(seeds, Iterable) and not hasattr(seeds, "shape"):
            raise TypeError(f"seeds must be a count or a sequence of seeds, not {seeds!r}.")
        seeds = range(checks.seed("seeds", checks.whole("seeds", seeds)))
    if len(seeds) == 0:
        raise ValueError("seeds is empty; give a count or at least one seed.")
    resources.require_memory(
        len(seeds) * _BYTES_PER_CELL, f"the results of {len(seeds):,} runs", "use fewer seeds"
    )
    seeds = seeds.tolist() if hasattr(seeds, "shape") else seeds
    for seed in (seeds[0], seeds[-1]) if isinstance(seeds, range) else seeds:
        checks.seed("each of seeds", seed)
    return np.fromiter(map(int, seeds), np.int64)


def read_grid(grid: Any, strategy: Strategy, simulated: bool) -> dict[str, list[Any]]:
    if grid is None:
        return {}
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict such as {{'popsize': [10, 20]}}, not {type(grid).__name__}.")
    if "workers" in grid and not simulated:
        raise ValueError("grid['workers'] needs a cluster; pass simulate=jaxes.SimulatedCluster().")
    bases = grid["base"] if _is_sequence(grid.get("base")) and "base" in options_of(strategy) else []
    variants = [with_options(strategy, {"base": base}) for base in bases] or [strategy]
    known = [
        *(name for each in variants for name in reachable_options(each)),
        "sigma0",
        *["workers"] * simulated,
    ]
    checks.options(f"grid: strategy {strategy.name!r}", grid, known)
    for name, values in grid.items():
        if not _is_sequence(values):
            raise TypeError(f"grid[{name!r}] must be a list of values, such as [{values!r}].")
        if len(values) == 0:
            raise ValueError(f"grid[{name!r}] is empty; give it at least one value.")
    cells = math.prod(map(len, grid.values()))
    resources.require_memory(cells * _BYTES_PER_CELL, f"a grid of {cells:,} cells", "try fewer values")
    return {
        name: [value.tolist() if hasattr(value, "tolist") else value for value in values]
        for name, values in grid.items()
    }


def read_grid_points(grid: dict[str, list[Any]], strategy: Strategy) -> list[GridPoint]:
    """Every combination, in the order of the result's axes, with its options checked."""
    axes = {name: range(len(values)) if name == "sigma0" else values for name, values in grid.items()}
    cells = []
    for values in itertools.product(*axes.values()):
        options = dict(zip(axes, values, strict=True))
        region, workers = options.pop("sigma0", 0), options.pop("workers", None)
        cells.append(GridPoint(with_reachable_options(strategy, options), region, workers))
    return cells


def groups(
    cells: list[GridPoint],
    algorithms: list[Algorithm],
    regions: list[tuple[Region, Starts | None]],
    deploy: Callable[[Algorithm, Any], Algorithm],
) -> list[Group]:
    """`deploy` puts a cell's strategy on its workers."""
    found: dict[Any, Group] = {}
    for index, cell in enumerate(cells):
        setting = with_arrays(deploy(algorithms[index], cell.workers))
        group = found.setdefault(
            (cell.region, jax.tree.structure(setting)), Group(*regions[cell.region], [], [])
        )
        group.cells.append(index)
        group.algorithms.append(setting)
    return list(found.values())
