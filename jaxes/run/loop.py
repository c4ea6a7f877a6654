"""The one compiled loop: of `solve`, of a compiled `minimize`, and of a sweep's blocks."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core import capabilities
from jaxes.core.capabilities import Ragged
from jaxes.core.outcome import Outcome
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Algorithm, Candidates, own_rows, partitioned
from jaxes.numerics import backend, lazy
from jaxes.numerics.partition import Partition
from jaxes.objectives.tracing import Traced
from jaxes.run import history, mapping, step
from jaxes.run.history import Entry, History
from jaxes.run.job import Job
from jaxes.run.mapping import Mapping
from jaxes.run.step import Run
from jaxes.space.region import Region


class LaneInputs(NamedTuple):
    """What each run of a block has for itself. Every leaf has a row per lane."""

    algorithm: Algorithm
    data_set: Any = None
    region: Region | None = None  # None for that of the job.


def _own(job: Job, inputs: LaneInputs) -> Job:
    return job if inputs.region is None else job._replace(region=inputs.region)


def _with_history(run: Run, past: Any) -> Run:
    return run._replace(summary=run.summary._replace(history=past))


def _running(run: Run) -> Array:
    """Under a user's `vmap` too, all runs share the number, so that no loop needs a select over its carry."""
    return lazy.greatest(jnp.sum(run.summary.stop == Stop.RUNNING, dtype=jnp.int32))


def _step(
    job: Job, objective: Traced, inputs: LaneInputs, runs: Mapping, exact: bool
) -> Callable[[Run], tuple[Run, Entry]]:
    """One step of all runs, which carry no history. An `exact` one evaluates nothing past the budget."""
    data_sets, first = inputs.data_set, own_rows(inputs.algorithm, job.region.dim)[0][0]
    inputs = inputs._replace(data_set=None)

    def ask(inputs: LaneInputs, run: Run) -> Any:
        key = step.evaluation_key(run.key_data, run.step)
        return *step.ask(_own(job, inputs), inputs.algorithm, run), key

    def evaluate(data_set: Any, x: Array, key: Array, count: Array) -> Outcome:
        return objective.on(data_set).rows(x, key, lazy.greatest(count) if exact else None, first)

    def tell(inputs: LaneInputs, run: Run, candidates: Candidates, count: Array, outcome: Outcome) -> Run:
        rows, taken = own_rows(inputs.algorithm, job.region.dim)
        return step.tell(
            _own(job, inputs), inputs.algorithm, run, candidates, taken & (rows < count), outcome
        )

    def advanced(run: Run) -> tuple[Run, Any]:
        candidates, count, run, key = runs.each(ask)(inputs, run)
        outcome = runs.evaluating(evaluate)(data_sets, candidates.x, key, count)
        run = runs.each(tell)(inputs, run, candidates, count, outcome)
        return runs.carried(_with_history(run, None)), run.summary.history

    return advanced


def _advance(
    job: Job,
    objective: Traced,
    inputs: LaneInputs,
    run: Run,
    rounds: Any,
    keep: Any = 0,
    runs: Mapping = mapping.ALONE,
    exact: bool = False,
) -> Run:
    """Go on for `rounds` review periods, or until at most `keep` runs of the block are left running.

    The loops stand outside `vmap`, so they need no select over their carries.
    """
    alone, period = runs is mapping.ALONE, step.review_period(job, inputs.algorithm)
    ragged = isinstance(inputs.algorithm, Ragged)
    settings = runs.inward(inputs._replace(data_set=None))
    advanced = _step(job, objective, settings._replace(data_set=inputs.data_set), runs, exact)

    def recorded(record: Callable[..., History], past: History, entries: Entry, axis: int) -> History:
        """The runs are on `axis` of the entries."""
        if alone:
            return record(past, job.marks, entries)
        return jax.vmap(record, (0, None, axis))(past, job.marks, entries)

    def while_any_runs(run: Run, past: History) -> tuple[Run, History]:
        def body(carry: Any) -> Any:
            run, entry = advanced(carry[1])
            record = functools.partial(history.record, ragged=ragged)
            return carry[0] + 1, run, recorded(record, carry[2], runs.outward(entry), 0)

        start = jnp.int32(0), run, past
        return lax.while_loop(lambda carry: (carry[0] < period) & (_running(carry[1]) > 0), body, start)[1:]

    def counted(run: Run, past: History) -> tuple[Run, History]:
        """A GPU would wait for the host to read the condition of any other loop."""
        once = jax.jit(lambda run, _: advanced(run))
        batch = inputs.algorithm.batch_size(job.region.dim) * job.region.dim
        together = backend.steps_together(once.trace(run, None).jaxpr, period, batch)
        run, entries = lax.scan(once, run, length=period, unroll=together)
        return run, recorded(history.record_all, past, jax.vmap(runs.outward)(entries), 1)

    def review(inputs: LaneInputs, run: Run) -> Run:
        return step.review(_own(job, inputs), inputs.algorithm, run)

    def reviewed(carry: Any) -> Any:
        run, past = (while_any_runs if exact or backend.target() == "cpu" else counted)(*carry[1:])
        return carry[0] + 1, runs.each(review)(settings, run), past

    _, run, past = lax.while_loop(
        lambda carry: (carry[0] < rounds) & (_running(carry[1]) > keep),
        reviewed,
        (jnp.int32(0), runs.inward(_with_history(run, None)), run.summary.history),
    )
    return _with_history(runs.outward(run), past)


def to_the_end(job: Job, objective: Traced, algorithm: Algorithm, run: Run) -> Run:
    """One run. The rows that the budget cuts from a generation cost less to evaluate than to skip."""
    rounds, exact = np.iinfo(np.int32).max, isinstance(algorithm, Ragged)
    return _advance(job, objective, LaneInputs(algorithm), run, rounds, exact=exact)


def advance_block(job: Job, objective: Traced, inputs: LaneInputs, runs: Run, *until: Array) -> Run:
    """`until` are the `rounds` and `keep` of `_advance`."""
    mapped = mapping.for_block(job, objective, inputs.data_set is not None)
    runs = backend.near_the_cores(runs, until[0] > 0)
    return _advance(job, objective, inputs, runs, until[0], until[1], mapped)


def advance_tiles(job: Job, objective: Traced, inputs: LaneInputs, runs: Run, *until: Array) -> Run:
    mapped = mapping.for_tiles(job, objective, inputs.data_set is not None)
    return _advance(job, objective, inputs, runs, until[0], until[1], mapped)


def _in_its_lane(run: Run) -> Run:
    return jax.tree.map(lambda leaf: leaf[None], run)


def advance_one(job: Job, objective: Traced, inputs: LaneInputs, run: Run, *until: Array) -> Run:
    """`advance_block` for one run, without `vmap`. If it is split, its state comes and goes whole."""
    inputs, run = jax.tree.map(lambda leaf: leaf[0], (inputs, run))
    algorithm = inputs.algorithm
    run = run._replace(search=capabilities.own_state(algorithm, run.search))
    run = _advance(job, objective, inputs, run, until[0], exact=algorithm.partition.parts == 1)
    return _in_its_lane(run._replace(search=capabilities.whole_state(algorithm, run.search)))


def refill(job: Job, inputs: LaneInputs, runs: Run, seeds: Array, fresh: Array, idle: Array) -> Run:
    """Start new runs in the `fresh` lanes, of which the `idle` ones count as ended."""

    def begun(inputs: LaneInputs, seed: Array, idle: Array) -> Run:
        new = step.begin(_own(job, inputs), partitioned(inputs.algorithm, Partition()), seed)
        stop = jnp.where(idle, Stop.MAX_EVALS, new.summary.stop)
        return new._replace(summary=new.summary._replace(stop=stop))

    if len(seeds) == 1:
        new = _in_its_lane(begun(*jax.tree.map(lambda leaf: leaf[0], (inputs, seeds, idle))))
    else:
        new = jax.vmap(lazy.either)(fresh, jax.vmap(begun)(inputs, seeds, idle), runs)
    return jax.tree.map(lambda leaf, old: leaf.astype(old.dtype), new, runs)
