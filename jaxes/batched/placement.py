"""Where a sweep runs: its `devices`, `comm` and `split`."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.batched import mpi
from jaxes.numerics import backend
from jaxes.numerics.partition import AlongAxis, Partition
from jaxes.objectives.tracing import Traced
from jaxes.programs import compiling, executables
from jaxes.programs.compiling import Effort
from jaxes.run import loop, mapping
from jaxes.run.memory import Footprint
from jaxes.storage import checkpoint
from jaxes.storage.defaults import Defaults
from jaxes.support import checks, resources
from jaxes.support.pytree import is_built_in

_AXIS = "jaxes_parts"
_SMALL = 2**10


class Placement(NamedTuple):
    devices: tuple[Any, ...]
    cores: int  # That this process may use.
    comm: Any  # None for a single rank.
    partition: Partition  # Of each run.
    alone: bool = False  # Whether it is the one run of `minimize`, which evaluates only what it counts.

    @property
    def splits(self) -> bool:
        return self.partition.parts > 1

    @property
    def divides(self) -> bool:
        """Whether each rank has runs of its own."""
        return self.comm is not None and not self.splits

    @property
    def rank(self) -> int:
        return 0 if self.comm is None else int(self.comm.Get_rank())

    @property
    def sharers(self) -> int:
        return int(self.comm.Get_size()) if self.divides else 1

    def own_runs(self, count: int, before: int) -> np.ndarray:
        """This process's among `count` runs, which follow `before` others."""
        return np.arange((self.rank - before) % self.sharers, count, self.sharers)

    def agreed(self, rounds: np.int32, stop: bool) -> tuple[np.int32, bool]:
        """Ranks that partition a run must take the same steps."""
        if self.comm is None or not self.splits:
            return rounds, stop
        wishes = self.comm.allgather((rounds, stop))
        return min(wish[0] for wish in wishes), any(wish[1] for wish in wishes)

    def places(self) -> list[Any]:
        """Where a block can be: on one of the devices, or copied to all."""
        if self.splits and self.comm is None:
            return [jax.NamedSharding(jax.sharding.Mesh(np.array(self.devices), (_AXIS,)), jax.P())]
        return list(self.devices)

    def refilling(self, size: Footprint, place: Any, arguments: Any, pool: Executor) -> Future[Any]:
        """`loop.refill`, which knows nothing of the objective. It is compiled in `pool`, beside the loop."""
        platform, algorithm = self.devices[0].platform, arguments[1].algorithm
        program = compiling.Program(loop.refill, None, 2, size.hazards, platform, Effort.BRISK)
        return executables.compiling_in(pool, program, arguments, place, lambda: is_built_in(algorithm))

    def advancing(self, objective: Traced, size: Footprint, place: Any, arguments: Any) -> Any:
        """`loop.advance_block`, or what stands for it, for `arguments` like these at `place`."""
        lanes, hazards = len(arguments[3].step), size.hazards
        function: Any = loop.advance_block
        effort, solitary = Effort.FULL, size.solitary and lanes == 1
        if size.tiled and lanes >= mapping.NARROWEST_TILE:
            function = loop.advance_tiles
            effort = Effort.FEW_TILES if lanes <= mapping.FEW_RUNS else Effort.TILES
        elif self.splits or self.alone or solitary:
            function = loop.advance_one
            effort = Effort.BRISK if solitary and size.traffic < math.inf else effort
        if self.splits and self.comm is None:
            if hazards.threads and self.devices[0].platform == "cpu":
                raise ValueError(
                    "this JAX would deadlock on an objective that decomposes matrices, if it is split across "
                    "CPU devices; use JAX 0.12 or later, or MPI ranks."
                )
            function = _sharded(self.places()[0].mesh)
        program = compiling.Program(
            function, objective.function, 3, hazards, self.devices[0].platform, effort
        )
        if self.splits and self.comm is not None:
            # Code that is compiled ahead of time loses mpi4jax's token after its first call.
            return program.jitted()
        parts = objective, arguments[2].algorithm
        return executables.compiled(program, arguments, place, lambda: is_built_in(parts))

    def sent(self, place: Any, tree: Any) -> Any:
        """`tree`, to be passed in many calls. On a CPU, small arrays are quicker to pass as they are."""
        if self.splits or place.platform != "cpu":
            return jax.device_put(tree, place)

        def leaf(array: Any) -> Any:
            return (
                jax.device_put(array, place)
                if isinstance(array, jax.Array) or np.size(array) > _SMALL
                else array
            )

        return jax.tree.map(leaf, tree)

    def _own_file(self, path: Any) -> Any:
        """Ranks with runs of their own have a file each. A split run has one, which rank 0 writes."""
        if path is None or not self.rank:
            return path
        return f"{os.fspath(path)}.{self.rank}" if self.divides else None

    def stored_defaults(self, path: Any) -> Defaults | None:
        own = checkpoint.stored_defaults(self._own_file(path))
        return next(filter(None, [own] if self.comm is None else self.comm.allgather(own)), None)

    @contextlib.contextmanager
    def checkpoint(
        self, path: Any, setup: dict[str, Any], defaults: Defaults, about: dict[str, Any], deadline: float
    ) -> Iterator[Any]:
        shared = path is not None and self.splits and self.comm is not None
        setup = setup | {"the number of ranks that divide the runs": self.sharers}
        with checkpoint.opened(self._own_file(path), setup, defaults, about, deadline) as held:
            yield mpi.Broadcast(self.comm, path, held) if shared else held


@functools.cache
def _sharded(mesh: Any) -> Any:
    # Between chunks every device holds the same state, which JAX cannot prove.
    return jax.shard_map(loop.advance_one, mesh=mesh, in_specs=jax.P(), out_specs=jax.P(), check_vma=False)


def _read_devices(devices: Any) -> tuple[Any, ...]:
    if devices is None or isinstance(devices, jax.Device):
        return (devices or backend.default_device(),)
    local = jax.local_devices()
    if isinstance(devices, str):
        checks.choice("devices", devices, ["all"])
        return tuple(local)
    if isinstance(devices, Sequence):
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise TypeError(
                f"devices must be a count, 'all' or a list from jax.local_devices(), not {devices!r}."
            )
        if len(set(devices)) < len(devices) or len({device.platform for device in devices}) > 1:
            raise ValueError(f"devices must be distinct and of one kind, not {devices!r}.")
        return tuple(devices)
    count = checks.whole("devices", devices)
    if count > len(local):
        more = f", or set JAX_NUM_CPU_DEVICES={count} before starting" * (local[0].platform == "cpu")
        raise ValueError(f"devices = {count}, but JAX has {len(local)}; lower it{more}.")
    return tuple(local[:count])


def read(devices: Any, comm: Any, split: Any) -> Placement:
    chosen, partition = _read_devices(devices), Partition()
    if checks.flag("split", split):
        if comm is not None and len(chosen) > 1:
            raise ValueError(
                "a run is split across devices or across ranks, not both; give each rank one device."
            )
        partition = AlongAxis(parts=len(chosen), name=_AXIS) if comm is None else mpi.AcrossRanks.of(comm)
    cores = resources.cores()
    cores = cores if comm is None else min(cores, mpi.cores_per_rank(comm))
    return Placement(chosen, cores, comm, partition if partition.parts > 1 else Partition())
