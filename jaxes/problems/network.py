"""Lohmann's supply network: the length of a tree of pipes, whose branch points may move."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.problems import inputs
from jaxes.problems.problem import Definition

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _pipes(x: Array, houses: Array, source: Array, feeder: Array) -> tuple[Array, Array]:
    """Both ends of each pipe. Nodes are the houses, then the branch points, then the source."""
    nodes = jnp.concatenate([houses, x.reshape(-1, 2), source[None]])
    return nodes[:-1], nodes[feeder]


def _length(x: Array, houses: Array, source: Array, feeder: Array) -> Array:
    ends, starts = _pipes(x, houses, source, feeder)
    return jnp.sum(jnp.linalg.norm(ends - starts, axis=1))


def _picture(ax: "Axes", x: Any, houses: Any, source: Any, feeder: Any) -> None:
    ends, starts = _pipes(x, houses, source, feeder)
    ax.plot(*np.stack([starts, ends]).transpose(2, 0, 1), color="C0")
    ax.plot(*houses.T, "s", color="black")
    ax.plot(*source, "o", color="C3", markersize=9)
    ax.set_aspect("equal")


def _along_spanning_tree(houses: np.ndarray, source: np.ndarray) -> list[tuple[int, int]]:
    """Branches that can lie exactly on the shortest spanning tree, so the optimum is never longer."""
    count, nodes = len(houses), np.vstack([houses, source])
    # Prim's algorithm, from the source.
    nearest, distance = np.full(count, count), np.linalg.norm(houses - source, axis=1)
    waiting, order = np.ones(count, bool), []
    for _ in range(count):
        order.append(int(np.argmin(np.where(waiting, distance, np.inf))))
        waiting[order[-1]] = False
        offered = np.linalg.norm(houses - houses[order[-1]], axis=1)
        closer = waiting & (offered < distance)
        nearest[closer], distance[closer] = order[-1], offered[closer]

    branches: list[tuple[int, int]] = []
    top: dict[int, int] = {}  # The node through which each house and all behind it are fed.
    for node in [*reversed(order), count]:
        onward = sorted(
            np.flatnonzero(nearest == node), key=lambda house: np.arctan2(*(nodes[house] - nodes[node]))
        )
        first, *others = [node] * (node < count) + [top[int(house)] for house in onward]
        for other in others:
            branches.append((first, other))
            first = count + len(branches) - 1
        top[node] = first
    return branches


def supply_network(
    dim: int | None, *, houses: Any = None, source: Any = None, branches: Any = None
) -> Definition:
    if houses is None:
        houses = np.random.RandomState(0).uniform(0, 1, (10 if dim is None else dim // 2 + 1, 2))
    houses = inputs.table("houses", houses, "houses", 2)
    count = len(houses)
    if count < 2:
        raise ValueError("houses has only one row, which leaves nothing to branch; give two or more.")
    source = houses.min(0) / 2 + houses.max(0) / 2 if source is None else inputs.table("source", source, 2)
    branches = _along_spanning_tree(houses, source) if branches is None else branches
    branches = inputs.indices("branches", branches, 2 * count - 2, count - 1, 2)
    own = count + np.arange(count - 1, dtype=np.int32)
    if len(np.unique(branches)) != branches.size or (branches >= own[:, None]).any():
        raise ValueError(
            f"branches must feed every house and branch point once, but for the last; row i is node "
            f"{count} + i, and may feed only nodes with lower numbers."
        )
    feeder = np.full(2 * count - 1, 2 * count - 1, np.int32)
    feeder[branches] = own[:, None]

    nodes = np.vstack([houses, source])
    middle, reach = nodes.min(0) / 2 + nodes.max(0) / 2, np.ptp(nodes, axis=0).max() / 2 or 1.0
    low, high = (np.tile(middle + side, count - 1) for side in (-reach, reach))
    return Definition(_length, (houses, source, feeder), low, high, picture=_picture)
