"""MPI ranks: mpi4py between chunks, and mpi4jax inside the compiled loop."""

import contextlib
import dataclasses
import importlib
import math
import os
import pickle
import platform
import stat
import sys
import time
import traceback
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxes.numerics.partition import Partition
from jaxes.objectives.objective import UsersError

# Before MPI 4, a message holds less than 2 GiB.
_PIECE_BYTES = 2**28
_DRAIN_SECONDS, _GRACE_SECONDS = 10.0, 0.5
_LAUNCHED = ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE")  # How launchers count their tasks.
_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


def require(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except (ImportError, RuntimeError) as error:  # The second means that mpi4py found no library.
        raise ImportError(
            f"{package} cannot be loaded ({str(error).splitlines()[0]}); with an MPI library and its "
            "mpicc in place, run: pip install 'jaxes[mpi]'"
        ) from error


def read_comm(comm: Any) -> Any:
    """None for a single rank."""
    if comm is not None and not hasattr(comm, "Split_type"):
        raise TypeError(f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {comm!r}.")
    if comm is None or comm.Get_size() > 1:
        return comm
    for name in (name for name in _LAUNCHED if os.environ.get(name, "1") not in ("", "1")):
        if comm == require("mpi4py.MPI").COMM_WORLD:
            raise ValueError(
                f"{os.environ[name]} tasks were started ({name}), but MPI sees one rank, so each would make "
                "all the runs; start them with srun --mpi=pmix or --mpi=pmi2, whichever suits mpi4py's "
                "library, or with that library's own mpiexec."
            )
    return None


@contextlib.contextmanager
def together(comm: Any) -> Iterator[None]:
    """An exception ends the whole job, since the other ranks would wait for this one for ever."""
    try:
        yield
    except BaseException as error:
        if comm is None:
            raise
        shown = traceback.format_exception(error.error if isinstance(error, UsersError) else error)
        print(f"Rank {comm.Get_rank()} failed:\n{''.join(shown)}", file=sys.stderr)
        abort(comm, 1)


def _unread(descriptor: int) -> int:
    """The bytes that wait in a pipe."""
    if sys.platform == "win32":
        return 0
    import fcntl
    import termios

    try:
        if not stat.S_ISFIFO(os.fstat(descriptor).st_mode):
            return 0
        return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)
    except OSError:
        return 0


def abort(comm: Any, status: int) -> None:
    """The launcher drops whatever output it has not passed on by then, so that goes first."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    deadline = time.monotonic() + _DRAIN_SECONDS
    while (_unread(1) or _unread(2)) and time.monotonic() < deadline:
        time.sleep(0.01)
    time.sleep(_GRACE_SECONDS)  # What has been read may still be on its way from this machine.
    comm.Abort(status)
    os._exit(status)  # MPICH returns, and leaves the killing to mpiexec.


def broadcast(comm: Any, value: Any, root: int = 0) -> Any:
    """`comm.bcast` for a value of any size."""
    sends = comm.Get_rank() == root
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if sends else b""
    starts = range(0, comm.bcast(len(data), root=root), _PIECE_BYTES)
    pieces = (comm.bcast(data[start : start + _PIECE_BYTES], root=root) for start in starts)
    received = b"".join(b"" if sends else piece for piece in pieces)
    return value if sends else pickle.loads(received)


def cores_per_rank(comm: Any) -> int:
    """Ranks on one machine share its cores."""
    machine = platform.node()
    return max((os.cpu_count() or 1) // int(comm.allgather(machine).count(machine)), 1)


def place_among_neighbors(comm: Any) -> int:
    """Among the ranks that see the same GPUs."""
    view = platform.node(), *map(os.environ.get, _VISIBLE)
    return int(comm.allgather(view)[: comm.Get_rank()].count(view))


def require_same(comm: Any, setup: dict[str, Any]) -> None:
    for name, value in broadcast(comm, setup).items():
        # Code may read the rank, so its checksum says nothing here.
        if name != "code" and not np.array_equal(value, setup[name]):
            raise ValueError(
                f"{name} differs between rank 0 and rank {comm.Get_rank()}; make the same call on all."
            )


@dataclasses.dataclass(frozen=True, kw_only=True)
class AcrossRanks(Partition):
    handle: int  # Of the communicator, which itself cannot be hashed.
    rank: int

    @classmethod
    def of(cls, comm: Any) -> "AcrossRanks":
        require("mpi4jax")
        return cls(parts=comm.Get_size(), handle=comm.py2f(), rank=comm.Get_rank())

    def index(self) -> int:
        return self.rank

    def stacked(self, tree: Any) -> Any:
        """All leaves travel in one message."""
        leaves, structure = jax.tree.flatten(tree)
        kinds = [np.dtype(np.uint8 if leaf.dtype == bool else leaf.dtype) for leaf in leaves]
        parts = [
            lax.bitcast_convert_type(leaf.astype(kind), np.uint8).ravel()
            for leaf, kind in zip(leaves, kinds, strict=True)
        ]
        comm = require("mpi4py.MPI").Intracomm.f2py(self.handle)
        gathered = require("mpi4jax").allgather(jnp.concatenate(parts), comm=comm)
        pieces = jnp.split(gathered, np.cumsum([part.size for part in parts[:-1]], dtype=int), axis=1)

        def restored(piece: jax.Array, leaf: jax.Array, kind: np.dtype) -> jax.Array:
            wide = (kind.itemsize,) * (kind.itemsize > 1)
            values = lax.bitcast_convert_type(piece.reshape(self.parts, math.prod(leaf.shape), *wide), kind)
            return values.reshape(self.parts, *leaf.shape).astype(leaf.dtype)

        return jax.tree.unflatten(structure, map(restored, pieces, leaves, kinds))


class Broadcast:
    """A checkpoint that rank 0 holds. Every rank makes the same calls, and gets rank 0's answers."""

    def __init__(self, comm: Any, path: Any, held: Any) -> None:
        self._comm, self.path, self._held = comm, path, held

    def names(self, prefix: str) -> Any:
        return self._comm.bcast(self._held and self._held.names(prefix))

    def read(self, name: str) -> Any:
        return broadcast(self._comm, self._held and self._held.read(name))

    def write(self, *arguments: Any) -> None:
        if self._held:
            self._held.write(*arguments)

    def write_once_accepted(self, parts: Any) -> None:
        if self._held:
            self._held.write_once_accepted(parts)

    def accept(self) -> None:
        if self._held:
            self._held.accept()
