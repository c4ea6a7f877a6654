"""The labels of pandas objects among the variables. Nothing here imports pandas unless the user has."""

import functools
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


def is_labelled(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def may_be_places(labels: Any) -> bool:
    """Whether some label is a number that is also the place of another entry."""
    numbers = ((place, label) for place, label in enumerate(labels) if isinstance(label, int | np.integer))
    return any(-len(labels) <= label < len(labels) and label != place for place, label in numbers)


class Labels(NamedTuple):
    axes: tuple[tuple[Any, ...], ...]  # One for a Series, and two for a DataFrame.
    name: Any = None

    @classmethod
    def of(cls, value: Any) -> "Labels | None":
        if not is_labelled(value):
            return None
        return cls(
            tuple(tuple(axis.tolist()) for axis in value.axes), value.name if value.ndim == 1 else None
        )

    def aligned(self, name: str, value: Any) -> Any:
        """`value` in the order of these labels, if it has any of its own."""
        own = Labels((tuple(value),)) if isinstance(value, Mapping) else Labels.of(value)
        if own is None or len(own.axes) != len(self.axes):
            return value
        array = np.asarray(list(value.values()) if isinstance(value, Mapping) else value)
        for axis, (wanted, found) in enumerate(zip(self.axes, own.axes, strict=True)):
            if found == wanted:
                continue
            if len(set(found)) == len(found) == len(wanted) and set(found) == set(wanted):
                places = {label: place for place, label in enumerate(found)}
                array = array.take([places[label] for label in wanted], axis)
            elif found != tuple(range(len(found))):  # pandas' default index only counts.
                raise ValueError(
                    f"{name} has the labels {list(found)}, but x0 has {list(wanted)}; give one value for "
                    "each label of x0."
                )
        return array

    def attached(self, values: np.ndarray) -> Any:
        """A Series. A table stays an array, since sums and rows mean something else in a DataFrame."""
        if len(self.axes) > 1:
            return values
        from jaxes.space.series import Point

        return Point(values, _index(self.axes[0]), name=self.name, copy=False)


@functools.lru_cache(maxsize=64)
def _index(labels: tuple[Any, ...]) -> Any:
    import pandas

    return pandas.Index(labels)
