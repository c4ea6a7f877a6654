"""What each driver asks of the planner."""

from dataclasses import dataclass
from typing import Any

from jaxes.batched.cluster import SimulatedCluster
from jaxes.batched.placement import Placement
from jaxes.objectives.data_sets import DataSets
from jaxes.objectives.objective import Objective


@dataclass(frozen=True)
class Request:
    """The arguments that all drivers share. But for the objective, they are as the user gave them."""

    objective: Objective
    x0: Any
    sigma0: Any
    lower: Any
    upper: Any
    warm_start: Any
    strategy: Any
    max_evals: Any
    target: Any
    maximize: Any
    dtype: Any
    noise: Any
    stopping: Any = None
    monitor: Any = None


@dataclass(frozen=True)
class OptimizerRequest(Request):
    """The user evaluates."""


@dataclass(frozen=True)
class SolveRequest(Request):
    """Its numbers may be traced."""


@dataclass(frozen=True, kw_only=True)
class MinimizeRequest(Request):
    jit: bool | None
    workers: int | None  # None to evaluate in turn, in this process.
    watched: bool  # Whether Python must see every step.


@dataclass(frozen=True, kw_only=True)
class SweepRequest(Request):
    seeds: Any
    grid: dict[str, list[Any]]
    data: DataSets | None
    simulate: SimulatedCluster | None
    split: bool
    placement: Placement

    @property
    def fits_data(self) -> bool:
        """Any other sweep is a study of the strategy as it stands."""
        return (
            self.data is not None and self.data.families is None and self.grid.keys() <= {"sigma0", "workers"}
        )
