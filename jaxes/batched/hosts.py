"""The processes of `jax.distributed`, behind the few methods of mpi4py's communicator that a sweep uses."""

import contextlib
import pickle
import queue
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxes.batched import mpi
from jaxes.storage.checkpoint import Checkpoint

# Messages have a few sizes, since each is compiled. A short one travels with its length.
_HEAD_BYTES, _PIECE_BYTES = 2**8, (2**16, 2**20, 2**24)
_DELIVERY_SECONDS = 2.0


def _total(rows: jax.Array) -> jax.Array:
    return rows.sum(axis=0, dtype=rows.dtype)


class Hosts:
    """They talk through one device of each. All must make the same calls, in the same order."""

    def __init__(self, devices: Sequence[Any]) -> None:
        firsts = {device.process_index: device for device in sorted(devices, key=lambda each: -each.id)}
        hosts = sorted(firsts)
        self._rank, self._size = hosts.index(jax.process_index()), len(hosts)
        mesh = jax.sharding.Mesh(np.array([firsts[host] for host in hosts]), ("hosts",))
        self._device, self._rows = firsts[jax.process_index()], jax.NamedSharding(mesh, jax.P("hosts"))
        self._total = jax.jit(_total, out_shardings=jax.NamedSharding(mesh, jax.P()))

    def Get_rank(self) -> int:
        return self._rank

    def Get_size(self) -> int:
        return self._size

    def Abort(self, status: int) -> None:
        """JAX ends the others, once this one has gone."""

    def _joined(self, own: bytes, start: int, size: int) -> bytes:
        """A message of `size` bytes, to which each host gives a part. This one's begins at `start`."""
        message = np.zeros(size, np.uint8)
        message[start : start + len(own)] = np.frombuffer(own, np.uint8)
        row = jax.device_put(message.view(np.uint32)[None], self._device)
        rows = jax.make_array_from_single_device_arrays((self._size, row.size), self._rows, [row])
        return np.asarray(self._total(rows)).tobytes()

    def allgather(self, value: Any) -> list[Any]:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        marked, size = len(data).to_bytes(8) + data[: _HEAD_BYTES - 8], _HEAD_BYTES * self._size
        joined = self._joined(marked, self._rank * _HEAD_BYTES, size)
        heads = [joined[start : start + _HEAD_BYTES] for start in range(0, size, _HEAD_BYTES)]
        ends = np.cumsum([0, *(max(int.from_bytes(head[:8]) + 8 - _HEAD_BYTES, 0) for head in heads)])
        piece = next((size for size in _PIECE_BYTES if size >= ends[-1]), _PIECE_BYTES[-1])
        rest, tails = data[_HEAD_BYTES - 8 :], bytearray()
        for start in range(0, ends[-1], piece):
            ahead = int(ends[self._rank]) - start
            tails += self._joined(rest[max(-ahead, 0) : max(piece - ahead, 0)], max(ahead, 0), piece)
        return [
            pickle.loads(head[8:] + tails[ends[rank] : ends[rank + 1]]) for rank, head in enumerate(heads)
        ]

    def bcast(self, value: Any, root: int = 0) -> Any:
        return self.allgather(value if root == self._rank else None)[root]


def of_devices(devices: Any) -> Hosts | None:
    """None unless `devices`, as the user gave it, has some of other processes."""
    listed = devices if isinstance(devices, Sequence) else [devices]
    if not all(isinstance(device, jax.Device) for device in listed):
        return None
    own = [device.process_index == jax.process_index() for device in listed]
    if all(own):
        return None
    if not any(own):
        raise ValueError(
            f"devices has none of process {jax.process_index()}; give jax.devices() on all processes, or "
            "jax.local_devices() for a sweep of each one's own."
        )
    return Hosts(listed)


class Forwarded:
    """The checkpoint of a host that has runs of its own. Host 0 holds all their `files`, and writes them."""

    def __init__(self, hosts: Hosts, path: Any, files: list[Checkpoint]) -> None:
        self._hosts, self.path, self._files = hosts, path, files
        self._calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._deferred: dict[str, Any] = {}
        for rank in range(hosts.Get_size()):
            stored = files and {name: pickle.dumps(files[rank].read(name)) for name in files[rank].names("")}
            stored = mpi.broadcast(hosts, stored)
            if rank == hosts.Get_rank():
                self._parts: dict[str, bytes] = stored

    def names(self, prefix: str) -> list[str]:
        return sorted(name for name in self._parts if name.startswith(prefix))

    def read(self, name: str) -> Any:
        return pickle.loads(self._parts[name]) if name in self._parts else None

    def write(self, parts: dict[str, Any], replacing: str | None = None) -> None:
        """A journal reads its parts before it writes them, so they are not kept here."""
        self._calls.put(pickle.dumps(("write", parts, replacing)))

    def write_once_accepted(self, parts: dict[str, Any]) -> None:
        self._deferred |= {name: pickle.dumps(part) for name, part in parts.items()}
        self._calls.put(pickle.dumps(("write_once_accepted", parts)))

    def accept(self) -> None:
        self._parts |= self._deferred
        self._calls.put(pickle.dumps(("accept",)))

    def posted(self) -> list[bytes]:
        return [self._calls.get() for _ in range(self._calls.qsize())]

    def deliver(self, letters: Sequence[list[bytes]]) -> None:
        """What each host has `posted`."""
        for file, calls in zip(self._files, letters, strict=False):
            for method, *arguments in map(pickle.loads, calls):
                getattr(file, method)(*arguments)


@contextlib.contextmanager
def in_touch(hosts: Hosts, checkpoint: Forwarded | None) -> Iterator[None]:
    """While each works on its own runs, and says nothing else to the others. It ends when all have left.

    They speak every few seconds, since an exchange fails if one host has to wait long for another.
    """
    done = threading.Event()

    def carry() -> None:
        with mpi.together(hosts):
            everywhere = False
            while not everywhere:
                own = done.wait(_DELIVERY_SECONDS), checkpoint.posted() if checkpoint else []
                finished, letters = zip(*hosts.allgather(own), strict=True)
                everywhere = all(finished)
                if checkpoint:
                    checkpoint.deliver(letters)

    courier = threading.Thread(target=carry, name="jaxes", daemon=True)
    courier.start()
    yield
    done.set()
    courier.join()
