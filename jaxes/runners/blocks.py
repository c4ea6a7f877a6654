"""Many runs in blocks of one fixed size, a block per thread.

A lane whose run has ended takes the next run, so only the last block of a thread pays for finished
runs, and one compiled program serves any number of them. Which lane a run gets follows from the
runs alone, never from timing, so the same call gives the same bits.
"""

import concurrent.futures
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.core.reasons import Stop
from jaxes.core.strategy import Strategy
from jaxes.runners import compiling, loop, memory
from jaxes.runners import run as one
from jaxes.runners.objective import Traced
from jaxes.runners.progress import Pacer
from jaxes.runners.run import Job, Tally

# A step touches about a dozen arrays of its largest size. On CPU a block's should stay in a core's
# cache, yet be wide enough to spread the cost of each kernel call.
_CACHE_BYTES = 2**21
_MOST_LANES_ON_CPU = 128
_MOST_LANES = 2**14


class Plan(NamedTuple):
    lanes: int
    threads: int


class Queue(NamedTuple):
    """Runs that share compiled code and a space."""

    strategies: Strategy  # Each leaf has a row per setting.
    seeds: np.ndarray  # Run i has setting i // len(seeds) and seed i % len(seeds).
    size: int


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def plan(count: int, size: memory.Footprint) -> Plan:
    fitting = max(1, memory.device_available() // 2 // size.peak)
    threads, lanes = 1, _MOST_LANES
    if compiling.platform() == "cpu":
        threads = 1 if size.hazards.threads else min(_cores(), count, fitting)
        lanes = min(_MOST_LANES_ON_CPU, max(1, _CACHE_BYTES // (12 * size.scratch)))
    # Powers of two, so that few different sizes are ever compiled.
    enough = 1 << (-(-count // threads) - 1).bit_length()
    return Plan(min(enough, 1 << (min(lanes, fitting // threads).bit_length() - 1)), threads)


def run_all(
    job: Job,
    objective: Traced,
    queue: Queue,
    size: memory.Footprint,
    store: Callable[[np.ndarray, Tally], None],
    advanced: Callable[[int], None],
) -> None:
    """Run the queue. `store` gets runs as they end; `advanced` gets evaluations spent or skipped."""
    layout = plan(queue.size, size)
    x64, device = bool(job.sign.dtype == np.float64), jax.device_put(0).device
    job, objective = jax.device_put((job, objective))
    first = jax.tree.map(lambda leaf: leaf[0], queue.strategies)
    shapes = one.begin.eval_shape(job, first, queue.seeds[0])
    lanes = [_Lanes(queue, range(i, queue.size, layout.threads), layout.lanes) for i in range(layout.threads)]

    def empty() -> Any:
        return jax.tree.map(lambda leaf: np.zeros((layout.lanes, *leaf.shape), leaf.dtype), shapes)

    # Compiled here, under the caller's JAX settings, which are local to its thread.
    advance = compiling.jitted(loop.advance_block, objective.function, donate=3, checked=size.hazards)
    advance = advance.lower(job, objective, *lanes[0].arguments(empty(), np.int32(1))).compile()
    cancelled, lock = threading.Event(), threading.Lock()

    def work(block: _Lanes) -> None:
        with jax.enable_x64(x64), jax.default_device(device):
            runs, pacer, reported = empty(), Pacer(), 0
            while block.refill() and not cancelled.is_set():
                with pacer.chunk() as rounds:
                    runs = advance(job, objective, *block.arguments(runs, rounds))
                    jax.block_until_ready(runs)
                block.collect(runs.tally, store)
                done = block.evaluations(runs.tally, int(job.max_evals))
                with lock:
                    advanced(done - reported)
                reported = done

    with concurrent.futures.ThreadPoolExecutor(layout.threads, "jaxes") as pool:
        try:
            for future in concurrent.futures.as_completed([pool.submit(work, block) for block in lanes]):
                future.result()
        finally:
            cancelled.set()


class _Lanes:
    """Which run each lane of a block holds."""

    def __init__(self, queue: Queue, waiting: range, size: int) -> None:
        self._queue, self._waiting = queue, waiting
        self._held = np.full(size, waiting[0])
        self._busy = np.zeros(size, bool)
        self._fresh = np.ones(size, bool)  # Idle lanes start too, so that the objective sees sane points.
        self._ended = 0

    def _keep(self) -> int:
        """Refill when no more than this many lanes are busy."""
        size = len(self._busy)
        return size - max(1, size // 8) if self._waiting else 0

    def refill(self) -> bool:
        """Hand waiting runs to free lanes. Returns whether there is work."""
        if self._busy.sum() <= self._keep():
            free = np.flatnonzero(~self._busy)[: len(self._waiting)]
            self._held[free], self._waiting = self._waiting[: len(free)], self._waiting[len(free) :]
            self._busy[free] = self._fresh[free] = True
        return bool(self._busy.any())

    def arguments(self, runs: Any, rounds: np.int32) -> tuple[Any, ...]:
        setting, seed = np.divmod(self._held, len(self._queue.seeds))
        strategies = jax.tree.map(lambda leaf: leaf[setting], self._queue.strategies)
        seeds, keep = self._queue.seeds[seed], np.int32(self._keep())
        return strategies, runs, seeds, self._fresh.copy(), ~self._busy, rounds, keep

    def collect(self, tally: Tally, store: Callable[[np.ndarray, Tally], None]) -> None:
        self._fresh[:] = False
        ended = self._busy & (np.asarray(tally.stop) != Stop.RUNNING)
        if ended.any():
            store(self._held[ended], jax.tree.map(lambda leaf: np.asarray(leaf)[ended], tally))
            self._busy &= ~ended
            self._ended += int(ended.sum())

    def evaluations(self, tally: Tally, max_evals: int) -> int:
        return self._ended * max_evals + int(np.asarray(tally.nfev)[self._busy].sum(dtype=np.int64))
