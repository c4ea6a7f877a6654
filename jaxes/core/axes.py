"""The leading axes of a result, and what each run along them was."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxes.core.options import as_label


class Axes(NamedTuple):
    """The grid's axes come first. "data" or "problem", and "seed" may follow; or "run" for any selection."""

    names: tuple[str, ...]
    labels: dict[str, np.ndarray]  # Each run's options, data set and seed. They broadcast to the shape.
    variables: list[str] | None = None  # Their names, where the points do not tell.

    @classmethod
    def of_sweep(
        cls, grid: dict[str, list[Any]], data_sets: dict[str, np.ndarray] | None, seeds: Any, variables: Any
    ) -> "Axes":
        if not np.ndim(seeds):
            return cls((), {"seed": np.asarray(seeds)}, variables)
        along = {name: {name: _as_column(values)} for name, values in grid.items()}
        along |= {} if data_sets is None else {"data" if "data" in data_sets else "problem": data_sets}
        along["seed"] = {"seed": np.asarray(seeds)}
        labels = {
            name: values.reshape([-1 if other == axis else 1 for other in along])
            for axis, own in along.items()
            for name, values in own.items()
        }
        return cls(tuple(along), labels, variables)

    def selected(self, index: Any, shape: tuple[int, ...]) -> tuple["Axes", np.ndarray, dict[str, Any]]:
        """The axes that NumPy's `index` leaves, the flat numbers of its runs, and its part for each axis."""
        try:
            runs = np.asarray(np.arange(math.prod(shape)).reshape(shape)[index])
        except IndexError as error:
            raise IndexError(f"{error}; this result has the axes {self.names}, of sizes {shape}.") from None
        labels = {name: np.broadcast_to(values, shape).ravel()[runs] for name, values in self.labels.items()}
        parts = list(index) if isinstance(index, tuple) else [index]
        at = next((place for place, part in enumerate(parts) if part is Ellipsis), len(parts))
        parts[at : at + 1] = [slice(None)] * (len(shape) - sum(part is not Ellipsis for part in parts))
        arrays = [place for place, part in enumerate(parts) if np.ndim(part)]
        lone = [place for place, part in enumerate(parts) if not isinstance(part, slice)]
        # Where its arrays are several, or stand apart from its integers, NumPy merges or moves axes.
        regular = (
            len(parts) == len(shape)
            and all(part is not None for part in parts)
            and (
                not arrays
                or (len(arrays) == 1 and np.ndim(parts[arrays[0]]) == 1 and lone[-1] - lone[0] < len(lone))
            )
        )
        if not regular:
            return Axes(("run",) * runs.ndim, labels, self.variables), runs, {}
        along = dict(zip(self.names, parts, strict=True))
        names = tuple(
            name
            for name, part in zip(self.names, parts, strict=True)
            if isinstance(part, slice) or np.ndim(part)
        )
        return Axes(names, labels, self.variables), runs, along


def _as_column(values: list[Any]) -> np.ndarray:
    numeric = all(isinstance(value, int | float) for value in values)
    return np.array(values if numeric else list(map(as_label, values)))
