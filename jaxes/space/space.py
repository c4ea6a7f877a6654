"""The search space of a user's own loop."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxes.space.layout import Layout
from jaxes.space.reading import read_space
from jaxes.space.region import Region
from jaxes.support.pytree import register, static


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Space:
    """A search space, for `Strategy.init`. The arguments mean what they do in `minimize`.

    `start_range` is a pair (low, high) to start in when there is no `x0`, without being bound by it.
    The values of `warm_start` are to be minimised. `dtype` defaults to JAX's current float type.

    `x0`, `sigma0` and the bounds may be traced. If they are invalid, every candidate is then NaN.
    """

    _region: Region
    _layout: Layout = static()

    def __init__(
        self,
        x0: Any = None,
        *,
        sigma0: Any = None,
        lower: Any = None,
        upper: Any = None,
        start_range: tuple[Any, Any] | None = None,
        warm_start: tuple[Any, Any] | None = None,
        dtype: Any = None,
    ) -> None:
        region, layout = read_space(x0, sigma0, lower, upper, start_range, warm_start, dtype, format_1=False)
        vars(self).update(_region=region, _layout=layout)

    def __repr__(self) -> str:
        return f"Space(dim={self.dim})"

    @property
    def dim(self) -> int:
        """The number of variables, fixed ones included."""
        return self._layout.size

    def unflatten(self, x: Any) -> Any:
        """Give a row of `candidates.x`, or all of them, the structure of `x0`."""
        return self._layout.unflatten(x)


register(Space)


def region_of(space: Space) -> Region:
    return space._region


def check_precision(region: Region) -> None:
    if jax.dtypes.canonicalize_dtype(region.dtype) != region.dtype:
        raise ValueError("a float64 space needs 64-bit JAX; work inside `with jax.enable_x64():`.")


def has_choices(space: Space) -> bool:
    return bool(space._layout.categorical())
