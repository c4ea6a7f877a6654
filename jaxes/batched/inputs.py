"""What each run of a sweep gets for itself: its options, seed, data set and start."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.core.strategy import Algorithm
from jaxes.objectives.data_sets import DataSets
from jaxes.run.loop import LaneInputs
from jaxes.space.region import Region
from jaxes.support.trees import rows_of


class Starts(NamedTuple):
    """Where x0 is a function: of the data set, or else of the seed's key."""

    regions: Region  # Each leaf has a row for each of those.
    usable: np.ndarray  # Whether that x0 is finite.
    by_seed: bool

    def rows(self, columns: "Columns", runs: np.ndarray) -> Any:
        return runs % len(columns.seeds) if self.by_seed else columns.data_sets(runs)


class Columns(NamedTuple):
    """The runs of one setting: one for each data set and seed, in that order."""

    seeds: np.ndarray  # As words.
    data: DataSets | None

    @property
    def size(self) -> int:
        return len(self.seeds) * (self.data.count if self.data else 1)

    def data_sets(self, runs: Any) -> Any:
        return runs % self.size // len(self.seeds)


class Queue(NamedTuple):
    """Runs that share compiled code. Run i has the setting i // columns.size."""

    algorithms: Algorithm  # Each leaf has a row per setting.
    columns: Columns
    starts: Starts | None
    runs: np.ndarray  # Those that fall to this process.

    def seeds(self, runs: np.ndarray) -> np.ndarray:
        return self.columns.seeds[runs % len(self.columns.seeds)]

    def inputs(self, runs: np.ndarray) -> LaneInputs:
        settings, data_sets = runs // self.columns.size, self.columns.data_sets(runs)
        return LaneInputs(
            jax.tree.map(lambda leaf: leaf[settings], self.algorithms),
            self.columns.data and self.columns.data.rows(data_sets),
            self.starts and rows_of(self.starts.regions, self.starts.rows(self.columns, runs)),
        )
