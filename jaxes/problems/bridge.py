"""Lohmann's bridge: a plane, pin-jointed truss whose bars are as thick as their forces require."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.numerics.linalg import least_squares, matmul
from jaxes.problems import inputs
from jaxes.problems.problem import Definition

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS = 8


def statics(x: Array, nodes: Array, incidence: Array, loads: Array, free: Array, movable: Array) -> Any:
    """The moved nodes, each bar's length, and its force, with tension positive; NaN if the truss folds.

    It uses the stiffness method with bars of equal section. In a statically determinate truss the
    sections do not matter.
    """
    nodes = jnp.ravel(nodes).at[movable].add(x).reshape(-1, 2)
    spans = matmul(incidence, nodes)
    lengths = jnp.linalg.norm(spans, axis=1)
    # How much each bar stretches as each free coordinate moves.
    stretch = (incidence[:, :, None] * (spans / lengths[:, None])[:, None, :]).reshape(len(spans), -1)[
        :, free
    ]
    stiff, load = stretch / lengths[:, None], jnp.ravel(loads)[free]
    forces = matmul(stiff, least_squares(matmul(stretch.T, stiff), load)[0])
    imbalance = jnp.abs(matmul(forces, stretch) - load).max()
    stands = imbalance <= jnp.finfo(x.dtype).eps ** (1 / 3) * jnp.abs(load).max()
    return nodes, lengths, jnp.where(stands, forces, jnp.nan)


def _weight(x: Array, *truss: Array) -> Array:
    _, lengths, forces = statics(x, *truss)
    return jnp.sum(lengths * jnp.abs(forces))


def _picture(ax: "Axes", x: Any, nodes: Any, incidence: Any, loads: Any, free: Any, movable: Any) -> None:
    nodes, _, forces = map(np.asarray, statics(x, nodes, incidence, loads, free, movable))
    widths = 0.5 + 3 * np.sqrt(np.nan_to_num(np.abs(forces) / np.abs(forces).max()))
    for ends, force, width in zip(incidence != 0, forces, widths, strict=True):
        ax.plot(*nodes[ends].T, color="C0" if force > 0 else "black", ls=":" if force > 0 else "-", lw=width)
    held = ~np.isin(np.arange(nodes.size), free).reshape(-1, 2).all(axis=1)
    ax.plot(*nodes[held].T, "^", color="C2", markersize=9)
    arrows = loads / np.abs(loads).max() * np.ptp(nodes, axis=0).max() / 12
    for node, arrow in zip(nodes[loads.any(axis=1)], arrows[loads.any(axis=1)], strict=True):
        ax.arrow(*node, *arrow, color="C3", width=np.abs(arrow).max() / 20, length_includes_head=True)
    ax.set_aspect("equal")


def _box() -> tuple[Any, Any, Any, Any]:
    """A Pratt truss of square panels on a pin and a roller, with a unit load on each node of its deck."""
    deck, top = np.arange(_PANELS + 1), _PANELS + np.arange(1, _PANELS)
    nodes = [(place, 0) for place in deck] + [(place, 1) for place in deck[1:-1]]
    rim = [deck[0], *top, deck[-1]]
    bars = [*pairwise(deck), *pairwise(rim)]
    bars += zip(deck[1:-1], top, strict=True)
    bars += [(rim[i], i + 1) if i < _PANELS / 2 else (i, rim[i + 1]) for i in range(1, _PANELS - 1)]
    loads, supports = np.zeros((2, len(nodes), 2))
    loads[deck[1:-1], 1] = -1
    supports[0] = supports[_PANELS, 1] = 1
    return nodes, bars, loads, supports


def bridge(
    dim: int | None,
    *,
    nodes: Any = None,
    bars: Any = None,
    loads: Any = None,
    supports: Any = None,
    movable: Any = None,
) -> Definition:
    if not inputs.together(nodes=nodes, bars=bars, loads=loads, supports=supports):
        nodes, bars, loads, supports = _box()
    nodes = inputs.table("nodes", nodes, "nodes", 2)
    count = len(nodes)
    bars, loads = inputs.indices("bars", bars, count, "bars", 2), inputs.table("loads", loads, count, 2)
    supports = inputs.flags("supports", supports, count, 2)
    if movable is None:
        movable = np.repeat(~(supports.any(axis=1) | loads.any(axis=1))[:, None], 2, axis=1)
    movable = inputs.flags("movable", movable, count, 2)
    if not movable.any():
        raise ValueError("no node is movable; mark the coordinates that may change in movable.")
    if not loads[~supports].any():
        raise ValueError("loads puts no force on the bars; load a node that is not a support.")

    incidence = np.eye(count)[bars[:, 1]] - np.eye(count)[bars[:, 0]]
    spans = incidence @ nodes
    lengths = np.linalg.norm(spans, axis=1)
    if not lengths.all():
        raise ValueError(f"bars[{lengths.argmin()}] has no length; it must join two nodes that lie apart.")
    free, moving = (np.flatnonzero(mask).astype(np.int32) for mask in (~supports, movable))
    stretch = (incidence[:, :, None] * (spans / lengths[:, None])[:, None]).reshape(len(bars), -1)[:, free]
    if missing := len(free) - np.linalg.matrix_rank(stretch):
        raise ValueError(f"the truss can fold in {missing} way(s); add bars or supports.")
    reach = np.full(len(moving), np.median(lengths) / 4)
    return Definition(_weight, (nodes, incidence, loads, free, moving), -reach, reach, picture=_picture)
