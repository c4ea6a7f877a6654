"""Many runs in blocks of one fixed size, a block per thread, so one compiled program serves any number."""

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
from jaxes.runners.interrupts import Interrupts
from jaxes.runners.journal import Journal, Recorder, blocks_of
from jaxes.runners.lanes import Lanes, Rows
from jaxes.runners.objective import Traced
from jaxes.runners.progress import Pacer
from jaxes.runners.run import Job, Run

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


class Watchers(NamedTuple):
    store: Callable[[Rows], None]  # Gets the tallies of runs as they end.
    advanced: Callable[[int], None]  # Gets the evaluations spent or skipped.
    journal: Callable[[Run], Journal] | None  # Of the shapes of a run.
    interrupts: Interrupts


def _arguments(queue: Queue, block: Lanes, rounds: np.int32) -> tuple[Any, ...]:
    setting, seed = np.divmod(block.held, len(queue.seeds))
    strategies = jax.tree.map(lambda leaf: leaf[setting], queue.strategies)
    return (
        strategies,
        block.runs,
        queue.seeds[seed],
        block.fresh.copy(),
        ~block.busy,
        rounds,
        np.int32(block.keep),
    )


def run_all(job: Job, objective: Traced, queue: Queue, size: memory.Footprint, watchers: Watchers) -> None:
    x64, device, budget = bool(job.sign.dtype == np.float64), jax.device_put(0).device, int(job.max_evals)
    shapes = one.begin.eval_shape(job, jax.tree.map(lambda leaf: leaf[0], queue.strategies), queue.seeds[0])
    layout, journal = plan(queue.size, size), watchers.journal(shapes) if watchers.journal else None
    if journal is None:
        blocks = blocks_of(np.arange(queue.size), layout, shapes, Rows.none(shapes))
    else:
        ended, blocks = journal.open(objective, queue.size, (layout.lanes, layout.threads))
        watchers.store(ended)
        watchers.advanced((queue.size - sum(len(block.queue) for block in blocks)) * budget)
    job, objective = jax.device_put((job, objective))
    cancelled, lock = threading.Event(), threading.Lock()

    def work(index: int, block: Lanes) -> None:
        pacer, reported, recorder = Pacer(), 0, journal and Recorder(journal, index, block)
        with jax.enable_x64(x64), jax.default_device(device):
            while not (cancelled.is_set() or watchers.interrupts.requested) and block.refill():
                if recorder:
                    recorder.before_chunk()
                with pacer.chunk() as rounds:
                    block.runs = jax.block_until_ready(
                        advance(job, objective, *_arguments(queue, block, rounds))
                    )
                ended = block.collect()
                if ended.any():
                    watchers.store(block.tallies(ended))
                if recorder:
                    recorder.after_chunk(ended)
                with lock:
                    watchers.advanced((done := block.evaluations(budget)) - reported)
                reported = done
        if recorder:
            recorder.save()

    if not watchers.interrupts.requested and any(block.has_work for block in blocks):
        # Compiled here, under the caller's JAX settings, which are local to its thread.
        advance = compiling.jitted(loop.advance_block, objective.function, donate=3, checked=size.hazards)
        advance = advance.lower(job, objective, *_arguments(queue, blocks[0], np.int32(1))).compile()
        with concurrent.futures.ThreadPoolExecutor(layout.threads, "jaxes") as pool:
            try:
                tasks = [pool.submit(work, *numbered) for numbered in enumerate(blocks)]
                for future in concurrent.futures.as_completed(tasks):
                    future.result()
            finally:
                cancelled.set()
    for block in blocks:
        runs, tallies = block.unfinished()
        watchers.store(Rows(runs, tallies._replace(stop=np.full_like(tallies.stop, Stop.INTERRUPTED))))
