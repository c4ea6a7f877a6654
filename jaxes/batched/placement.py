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

from jaxes.batched import hosts, mpi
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
    devices: tuple[Any, ...]  # Of this process.
    cores: int  # That this process may use.
    comm: Any  # Of MPI ranks, or `Hosts`. None for a single process.
    partition: Partition  # Of each run.
    alone: bool = False  # Whether it is the one run of `minimize`, which evaluates only what it counts.
    mesh: Any = None  # Of all hosts' devices, if each run is split across devices.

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
        return list(self.devices) if self.mesh is None else [jax.NamedSharding(self.mesh, jax.P())]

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
        if self.mesh is not None:
            if hazards.threads and self.devices[0].platform == "cpu" and len(self.devices) > 1:
                raise ValueError(
                    "this JAX would deadlock on an objective that decomposes matrices, if it is split across "
                    "CPU devices; use JAX 0.12 or later, or MPI ranks."
                )
            function = _sharded(self.mesh)
        program = compiling.Program(
            function, objective.function, 3, hazards, self.devices[0].platform, effort
        )
        if self.splits and self.mesh is None:
            # Code that is compiled ahead of time loses mpi4jax's token after its first call.
            return program.jitted()
        parts = objective, arguments[2].algorithm
        return executables.compiled(program, arguments, place, lambda: is_built_in(parts))

    def sent(self, place: Any, tree: Any) -> Any:
        """`tree`, to be passed in many calls. On a CPU, small arrays are quicker to pass as they are."""
        if self.mesh is not None and self.comm is not None:  # `device_put` would compare the hosts' copies.
            return jax.tree.map(functools.partial(_on_all, place, self.devices), tree)
        if self.splits or place.platform != "cpu":
            return jax.device_put(tree, place)

        def leaf(array: Any) -> Any:
            return (
                jax.device_put(array, place)
                if isinstance(array, jax.Array) or np.size(array) > _SMALL
                else array
            )

        return jax.tree.map(leaf, tree)

    def _files(self, path: Any) -> list[Any]:
        """Those that this process writes. There is one for each that has runs of its own, or one in all."""
        if path is None:
            return []
        paths = [path, *(f"{os.fspath(path)}.{rank}" for rank in range(1, self.sharers))]
        if isinstance(self.comm, hosts.Hosts):  # They may share no disk.
            return [] if self.rank else paths
        return paths[self.rank : self.rank + 1]

    def stored_defaults(self, path: Any) -> Defaults | None:
        if not self.rank or self._files(path):
            checkpoint.check_path(path)
        own = next(map(checkpoint.stored_defaults, self._files(path)), None)
        return next(filter(None, [own] if self.comm is None else self.comm.allgather(own)), None)

    @contextlib.contextmanager
    def checkpoint(
        self, path: Any, setup: dict[str, Any], defaults: Defaults, about: dict[str, Any], deadline: float
    ) -> Iterator[Any]:
        setup = setup | {"the number of ranks that divide the runs": self.sharers}
        with contextlib.ExitStack() as stack:
            opened = (checkpoint.opened(own, setup, defaults, about, deadline) for own in self._files(path))
            files: list[Any] = list(map(stack.enter_context, opened))
            held = files[0] if files else None
            if path is not None and self.splits and self.comm is not None:
                held = mpi.Broadcast(self.comm, path, held)
            elif path is not None and isinstance(self.comm, hosts.Hosts):
                held = hosts.Forwarded(self.comm, path, files)
            yield held

    def working(self, checkpoint: Any) -> Any:
        """A context for making this process's runs."""
        if self.divides and isinstance(self.comm, hosts.Hosts):
            return hosts.in_touch(self.comm, checkpoint)
        return contextlib.nullcontext()

    def by_default(self) -> Any:
        """A context. Stray work on the first GPU would claim most of it, and another rank has that."""
        if self.comm is None or self.devices[0].platform != "gpu":
            return contextlib.nullcontext()
        return jax.default_device(self.devices[0])


def _on_all(place: Any, devices: Sequence[Any], leaf: Any) -> jax.Array:
    copies = [jax.device_put(leaf, device) for device in devices]
    return jax.make_array_from_single_device_arrays(copies[0].shape, place, copies)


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
            raise TypeError(f"devices must be a count, 'all' or a list from jax.devices(), not {devices!r}.")
        if len(set(devices)) < len(devices) or len({device.platform for device in devices}) > 1:
            raise ValueError(f"devices must be distinct and of one kind, not {devices!r}.")
        return tuple(devices)
    count = checks.whole("devices", devices)
    if count > len(local):
        more = f", or set JAX_NUM_CPU_DEVICES={count} before starting" * (local[0].platform == "cpu")
        raise ValueError(f"devices = {count}, but JAX has {len(local)}; lower it{more}.")
    return tuple(local[:count])


def read_comm(comm: Any, devices: Any) -> Any:
    """The processes that share a sweep, as MPI ranks or as the hosts of `devices`; None for one."""
    comm, others = mpi.read_comm(comm), hosts.of_devices(devices)
    if comm is not None and others is not None:
        raise ValueError("devices of other processes cannot go with comm; leave out one of the two.")
    return others or comm


def _own_gpu(comm: Any) -> Any:
    """Ranks that see the same GPUs take one each, unless the user has chosen JAX's default device."""
    place, local = mpi.place_among_neighbors(comm), jax.local_devices()
    chosen = isinstance(jax.config.values["jax_default_device"], jax.Device)
    return None if chosen or backend.default_device().platform != "gpu" else local[place % len(local)]


def read(devices: Any, comm: Any, split: Any) -> Placement:
    across_ranks = comm is not None and not isinstance(comm, hosts.Hosts)
    own_gpu = _own_gpu(comm) if across_ranks else None  # All ranks take part, whatever their `devices`.
    chosen, partition, mesh = _read_devices(own_gpu if devices is None else devices), Partition(), None
    if checks.flag("split", split) and across_ranks:
        if len(chosen) > 1:
            raise ValueError(
                "a run is split across devices or across ranks, not both; give each rank one device."
            )
        if chosen[0].platform == "tpu":
            raise ValueError(
                "mpi4jax cannot split a run across TPUs; give devices=jax.devices(), and no comm."
            )
        partition = mpi.AcrossRanks.of(comm)
    elif split and len(chosen) > 1:
        partition, mesh = (
            AlongAxis(parts=len(chosen), name=_AXIS),
            jax.sharding.Mesh(np.array(chosen), (_AXIS,)),
        )
    if isinstance(comm, hosts.Hosts):
        mpi.require_same(comm, {"devices": [device.id for device in chosen]})
        chosen = tuple(device for device in chosen if device.process_index == jax.process_index())
    cores = resources.cores()
    cores = cores if comm is None else min(cores, mpi.cores_per_rank(comm))
    return Placement(chosen, cores, comm, partition, mesh=mesh)
