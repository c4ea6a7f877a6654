"""Many runs in blocks of one fixed size, a block per thread, so one compiled program serves any number."""

import concurrent.futures
import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.batched.inputs import Queue
from jaxes.batched.journal import BlockSaver, Journal, blocks_of
from jaxes.batched.lanes import Lanes, Rows
from jaxes.batched.placement import Placement
from jaxes.core.reasons import Stop
from jaxes.core.strategy import partitioned
from jaxes.objectives.tracing import Traced
from jaxes.run import memory, step
from jaxes.run.job import Job
from jaxes.run.loop import LaneInputs
from jaxes.run.step import Run
from jaxes.support.interrupts import Interrupts
from jaxes.support.progress import ChunkSizer

# A step touches about a dozen arrays of its largest size. On CPU a block's should stay in a core's cache, or
# together with the state in the shared one. Yet it should be wide, to spread the cost of each kernel call.
_NEAR_CACHE_BYTES, _FAR_CACHE_BYTES = 2**21, 2**23
_MOST_LANES_ON_CPU = 128
_MOST_LANES = 2**14
# A sweep that reads and writes fewer bytes takes milliseconds, and threads would cost more than they gain.
_BRIEF_BYTES = 2**29


class BlockSize(NamedTuple):
    lanes: int
    threads: int


def block_size(count: int, size: memory.Footprint, placement: Placement) -> BlockSize:
    if placement.splits or placement.alone:
        return BlockSize(1, 1)
    threads, lanes = min(len(placement.devices), count), _MOST_LANES
    fitting = memory.runs_that_fit(count, size, placement.devices[0])
    if placement.devices[0].platform == "cpu":  # Its devices are only more threads on the same memory.
        threads = 1 if size.hazards.threads else min(max(placement.cores, threads), count, fitting)
        touched = 12 * size.scratch
        cached = max(1, _NEAR_CACHE_BYTES // touched, _FAR_CACHE_BYTES // (touched + 2 * size.state))
        lanes, fitting = 1 if size.solitary else min(_MOST_LANES_ON_CPU, cached), fitting // threads
    # Powers of two, so that few different sizes are ever compiled.
    enough = 1 << (-(-count // threads) - 1).bit_length()
    return BlockSize(min(enough, 1 << (min(lanes, fitting).bit_length() - 1)), threads)


class Hooks(NamedTuple):
    store: Callable[[Rows], None]  # Gets the summaries of runs as they end.
    bar: Any  # Of the evaluations spent or skipped.
    journal: Callable[[Run], Journal] | None  # Of the shapes of a run.
    interrupts: Interrupts


class _Feeder:
    """Keeps a block's inputs on its device, and sends new ones only when its runs have changed."""

    def __init__(self, queue: Queue, block: Lanes, send: Callable[[Any], Any]) -> None:
        self._queue, self._block, self._send = queue, block, send
        self._held = block.held.copy()
        self._inputs: LaneInputs | None = None

    def inputs(self) -> LaneInputs:
        block = self._block
        if self._inputs is None or not np.array_equal(self._held, block.held):
            self._held, self._inputs = block.held.copy(), self._send(self._queue.inputs(block.held))
        return self._inputs

    def to_refill(self) -> tuple[Any, ...]:
        block, inputs = self._block, self.inputs()._replace(data_set=None)
        return inputs, block.runs, self._queue.seeds(block.held), block.fresh.copy(), ~block.busy

    def to_advance(self, rounds: np.int32) -> tuple[Any, ...]:
        return self.inputs(), self._block.runs, rounds, np.int32(self._block.keep)


class _Programs(NamedTuple):
    refill: Callable[..., Run]
    advance: Callable[..., Run]


def _programs(
    job: Job, objective: Traced, size: memory.Footprint, placement: Placement, place: Any, example: _Feeder
) -> _Programs:
    """They are traced here, under the caller's JAX settings, which threads do not inherit."""
    with concurrent.futures.ThreadPoolExecutor(1, "jaxes") as pool:
        refill = placement.refilling(size, place, (job, *example.to_refill()), pool)
        arguments = job, objective, *example.to_advance(np.int32(1))
        advance = placement.advancing(objective, size, place, arguments)
    job, objective = placement.sent(place, (job, objective))
    return _Programs(functools.partial(refill.result(), job), functools.partial(advance, job, objective))


def run_all(
    job: Job, objective: Traced, queue: Queue, size: memory.Footprint, placement: Placement, hooks: Hooks
) -> None:
    shapes = step.shapes(job, jax.tree.map(lambda leaf: leaf[0], queue.algorithms))
    layout = block_size(len(queue.runs), size, placement)
    journal = hooks.journal(shapes) if hooks.journal else None
    if journal is None:
        blocks = blocks_of(queue.runs, layout, shapes, Rows.none(shapes))
    else:
        ended, blocks = journal.open(
            objective,
            functools.partial(_objective_of, objective, queue),
            queue.runs,
            (layout.lanes, layout.threads),
        )
        hooks.store(ended)
        hooks.bar.update((len(queue.runs) - sum(len(block.queue) for block in blocks)) * int(job.max_evals))
    stop = placement.agreed(np.int32(1), hooks.interrupts.requested)[1]
    try:
        if not stop and any(block.has_work for block in blocks):
            queue = queue._replace(algorithms=partitioned(queue.algorithms, placement.partition))
            _work_off(job, objective, queue, size, placement, hooks, blocks, journal)
    finally:
        for block in [block for block in blocks if block.has_work]:
            with contextlib.suppress(RuntimeError):  # An error within a chunk has taken its states along.
                runs, summaries = block.unfinished()
                hooks.store(
                    Rows(runs, summaries._replace(stop=np.full_like(summaries.stop, Stop.INTERRUPTED)))
                )


def _objective_of(objective: Traced, queue: Queue, run: int) -> Traced:
    data = queue.columns.data
    return objective.on(data and data.one(queue.columns.data_sets(run)))


def _work_off(
    job: Job,
    objective: Traced,
    queue: Queue,
    size: memory.Footprint,
    placement: Placement,
    hooks: Hooks,
    blocks: list[Lanes],
    journal: Journal | None,
) -> None:
    x64, budget = bool(job.sign.dtype == np.float64), int(job.max_evals)
    cancelled, lock = threading.Event(), threading.Lock()
    places, example = placement.places()[: len(blocks)], _Feeder(queue, blocks[0], lambda inputs: inputs)
    programs = {place: _programs(job, objective, size, placement, place, example) for place in places}

    steps = budget / int(job.marks[0])  # The first mark is one batch.
    watched = journal is not None or hooks.interrupts.deadline < math.inf  # Both act between chunks.
    brief = not watched and len(queue.runs) * steps * size.traffic < _BRIEF_BYTES

    def work(index: int, block: Lanes) -> Iterator[None]:
        """It pauses while each chunk is being computed."""
        place, sizer, reported = places[index % len(places)], ChunkSizer(brief), 0
        feeder = _Feeder(queue, block, functools.partial(placement.sent, place))
        saver = journal and BlockSaver(journal, index, block)
        while block.has_work:
            with sizer.chunk() as rounds:
                rounds, stop = placement.agreed(rounds, cancelled.is_set() or hooks.interrupts.requested)
                if stop:
                    break
                block.refill()
                if saver:
                    saver.before_chunk()
                with jax.enable_x64(x64):
                    if isinstance(block.runs.step, np.ndarray) and placement.splits:
                        block.runs = placement.sent(place, block.runs)
                    if block.fresh.any():
                        block.runs = programs[place].refill(*feeder.to_refill())
                    block.runs = programs[place].advance(*feeder.to_advance(rounds))
                yield
                jax.block_until_ready(block.runs)
            hooks.interrupts.progressed = True
            ended = block.collect()
            if ended.any():
                hooks.store(block.summaries(ended))
            if saver:
                saver.after_chunk(ended)
            if placement.alone and not hooks.bar.disable:
                hooks.bar.set_postfix(
                    best=float(job.sign * block.runs.summary.answer.best[0].item()), refresh=False
                )
            with lock:
                hooks.bar.update((done := block.evaluations(budget)) - reported)
            reported = done
        if saver:
            saver.save()

    works = [work(*numbered) for numbered in enumerate(blocks)]
    if len(blocks) == 1 or brief:
        list(itertools.zip_longest(*works))
        return
    with concurrent.futures.ThreadPoolExecutor(len(blocks), "jaxes") as pool:
        try:
            tasks = [pool.submit(list, each) for each in works]
            for future in concurrent.futures.as_completed(tasks):
                future.result()
        finally:
            cancelled.set()
