"""A simulated cluster: asynchronous evaluation by event order, inside the compiled loop.

The cluster is an algorithm around the user's. Its `ask` hands out the candidate that would finish
next, so the drivers need to know nothing of it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.core import capabilities
from jaxes.core.strategy import Algorithm, AroundBase, Feedback
from jaxes.numerics import random
from jaxes.numerics.rows import put, take
from jaxes.objectives.objective import Objective
from jaxes.objectives.tracing import Traced, trace
from jaxes.run.job import Job
from jaxes.space.region import Region
from jaxes.support import checks, resources
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as

_SPREADS = {"constant": None, "uniform": 0.5, "exponential": None, "log-normal": 1.0}
_DURATIONS, _FIRST_ROUND = 100, 101  # Key streams that no algorithm uses.


@dataclasses.dataclass(frozen=True)
class SimulatedCluster:
    """Workers for `sweep(simulate=…)`, on which each evaluation takes simulated time.

    Args:
        workers: How many evaluations run at once.
        durations: "constant", "uniform", "exponential" or "log-normal"; a number for a constant; or a
            traceable function of x, under `jaxes.noisy` if it wants a key.
        scale: Multiplies every duration. It is the mean, or for "log-normal" the median.
        spread: For "uniform", the half-width as a share of the mean (0.5). For "log-normal", σ (1).
        speeds: One factor per worker, by which its durations are divided.
    """

    workers: int = 8
    durations: str | float | Callable[..., Any] = "constant"
    _: dataclasses.KW_ONLY
    scale: float = 1.0
    spread: float | None = None
    speeds: Sequence[float] | None = None

    def __post_init__(self) -> None:
        checks.whole("workers", self.workers)
        checks.positive("scale", self.scale)
        if isinstance(self.durations, str):
            checks.choice("durations", self.durations, _SPREADS)
        elif not callable(self.durations):
            checks.positive("durations", self.durations)
        if self.spread is not None:
            if self.durations not in ("uniform", "log-normal"):
                raise ValueError("spread applies to 'uniform' and 'log-normal' durations only; leave it out.")
            checks.number("spread", self.spread, 0, 1 if self.durations == "uniform" else np.inf)
        if self.speeds is not None:
            if np.shape(self.speeds) != (self.workers,):
                raise ValueError(f"speeds must list one number for each of the {self.workers} workers.")
            for speed in self.speeds:
                checks.positive("each of speeds", speed)


@stored_as("now busy started sane")
class Clock(NamedTuple):
    now: Array
    busy: Array  # The time that workers have spent evaluating.
    started: Array
    sane: Array  # Whether every duration was a finite number, and not negative.


@stored_as("inner clock held finish free")
class ClusterState(NamedTuple):
    inner: Any
    clock: Clock
    held: Any  # Each worker's point and memo.
    finish: Array  # When each worker ends; inf if it is idle.
    free: Array  # The worker that ended last.


class _OnCluster(AroundBase):
    """Arrays are sized for the most workers of a sweep, so that all its sizes share compiled code."""

    workers: Any
    speeds: Any
    scale: Any
    variation: Any  # The cluster's `spread`.
    budget: Any
    kind: str = static()
    function: Traced | None

    def _durations(self, key: Array, points: Array, region: Region) -> tuple[Array, Array]:
        """The time that each point takes at speed 1, and whether all those times make sense."""
        key, shape, dtype = random.fold(key, _DURATIONS), (len(points),), region.dtype
        if self.function is not None:
            times = self.function.rows(region.decode(points), key).value
        elif self.kind == "uniform":
            times = 1 + self.variation * (2 * random.uniform(key, shape, dtype) - 1)
        elif self.kind == "exponential":
            times = -jnp.log(1 - random.uniform(key, shape, dtype))
        elif self.kind == "log-normal":
            times = jnp.exp(self.variation * random.normal(key, shape, dtype))
        else:
            times = jnp.ones(shape, dtype)
        times = self.scale * times
        sane = (times >= 0) & (times < jnp.inf)
        return jnp.where(sane, times, 0), sane.all()

    def learn(
        self, key: Array, state: ClusterState, region: Region, memo: Any, feedback: Feedback
    ) -> ClusterState:
        return state._replace(inner=self.base.learn(key, state.inner, region, memo, feedback))

    def metrics(self, state: ClusterState) -> dict[str, Array]:
        clock = state.clock
        now = jnp.where(clock.sane, clock.now, jnp.nan)
        return self.base.metrics(state.inner) | {
            "time": now,
            "utilization": clock.busy / now / self.workers,
        }

    def _empty(self, key: Array, region: Region) -> ClusterState:
        zero = jnp.zeros((), region.dtype)
        clock = Clock(zero, zero, jnp.zeros((), int), jnp.ones((), bool))
        return ClusterState(
            self.base.start(key, region), clock, (), jnp.full_like(self.speeds, jnp.inf), jnp.int32(0)
        )


class _WithBarrier(_OnCluster):
    """A generation's candidates go to workers as those fall free, and the next waits for them all."""

    def start(self, key: Array, region: Region) -> ClusterState:
        return self._empty(key, region)

    def propose(self, key: Array, state: ClusterState, region: Region) -> tuple[Array, Any, ClusterState]:
        points, memo, inner = self.base.propose(key, state.inner, region)
        clock, index = state.clock, jnp.arange(self.speeds.size)
        times, sane = self._durations(key, points, region)
        times = jnp.where(jnp.arange(len(points)) < self.budget - clock.started, times, 0)

        def assign(load: Array, time: Array) -> tuple[Array, None]:
            worker = jnp.argmin(jnp.where(index < self.workers, load, jnp.inf))
            return load + jnp.where(index == worker, time / self.speeds, 0), None

        load = lax.scan(assign, jnp.zeros_like(self.speeds), times)[0]
        clock = Clock(
            clock.now + load.max(), clock.busy + load.sum(), clock.started + len(points), clock.sane & sane
        )
        return points, memo, state._replace(inner=inner, clock=clock)


class _Asynchronous(_OnCluster):
    """Each ask refills the worker that ended last, and hands out the candidate that ends next."""

    def start(self, key: Array, region: Region) -> ClusterState:
        state = self._empty(key, region)
        row = jax.eval_shape(self.base.propose, key, state.inner, region)[:2]
        held = jax.tree.map(lambda leaf: jnp.zeros((self.speeds.size, *leaf.shape[1:]), leaf.dtype), row)

        def fill(worker: Array, state: ClusterState) -> ClusterState:
            """All workers but one, which the first ask fills. One worker is then the sequential run."""
            filled = self._refill(random.fold(random.fold(key, _FIRST_ROUND), worker), state, region)
            wanted = worker < self.workers - 1
            return jax.tree.map(
                lambda a, b: jnp.where(wanted, a, b), filled._replace(free=state.free + 1), state
            )

        return lax.fori_loop(0, self.speeds.size - 1, fill, state._replace(held=held))

    def _refill(self, key: Array, state: ClusterState, region: Region) -> ClusterState:
        points, memo, inner = self.base.propose(key, state.inner, region)
        clock, (times, sane) = state.clock, self._durations(key, points, region)
        wanted = clock.started < self.budget
        ends = jnp.where(wanted, clock.now + times[0] / self.speeds, jnp.inf)
        finish = jnp.where(jnp.arange(self.speeds.size) == state.free, ends, state.finish)
        clock = clock._replace(started=clock.started + wanted, sane=clock.sane & sane)
        return ClusterState(inner, clock, put(state.held, state.free, (points, memo)), finish, state.free)

    def propose(self, key: Array, state: ClusterState, region: Region) -> tuple[Array, Any, ClusterState]:
        state = self._refill(key, state, region)
        clock, now = state.clock, state.finish.min()
        index = jnp.arange(self.speeds.size, dtype=jnp.int32)
        worker = jnp.where(state.finish == now, index, self.speeds.size - 1).min()
        working = jnp.sum(state.finish < jnp.inf, dtype=region.dtype)
        clock = clock._replace(now=now, busy=clock.busy + working * (now - clock.now))
        points, memo = take(state.held, worker[None])
        return points, memo, state._replace(clock=clock, free=worker)


def deployment(cluster: Any, counts: list[Any] | None, job: Job) -> Callable[[Algorithm, Any], Algorithm]:
    """A function that puts an algorithm on `cluster`, with one of `counts` workers or else its own number."""
    if cluster is None:
        return lambda algorithm, _: algorithm
    if not isinstance(cluster, SimulatedCluster):
        raise TypeError(f"simulate must be a jaxes.SimulatedCluster, not {cluster!r}.")
    counts = [checks.whole("workers", count) for count in counts or [cluster.workers]]
    what, each = f"a cluster of {max(counts):,} workers", 64 * (job.layout.size + 2)
    resources.require_memory(each * max(counts), what, "lower workers")
    # A power of two, so that a few more workers do not compile again.
    speeds = np.ones(1 << (max(counts) - 1).bit_length())
    if cluster.speeds is not None:
        if max(counts) > cluster.workers:
            raise ValueError(
                f"grid asks for {max(counts)} workers, but speeds lists {cluster.workers}; add more."
            )
        speeds[: max(counts)] = cluster.speeds[: max(counts)]

    kind, scale, function = "constant", float(cluster.scale), None
    if isinstance(cluster.durations, str):
        kind = cluster.durations
    elif callable(cluster.durations):
        try:
            function = trace(
                Objective.of(cluster.durations), job.layout, job.region.dtype, "write it with jax.numpy."
            )
        except TypeError as error:
            raise TypeError(str(error).replace("objective", "durations", 1)) from error
    else:
        scale *= float(cluster.durations)
    spread = float((_SPREADS[kind] or 0) if cluster.spread is None else cluster.spread)

    def deploy(algorithm: Algorithm, workers: Any) -> Algorithm:
        return (_Asynchronous if capabilities.is_asynchronous(algorithm) else _WithBarrier)(
            base=algorithm,
            workers=np.int32(workers or counts[0]),
            speeds=speeds,
            scale=scale,
            variation=spread,
            budget=job.max_evals,
            kind=kind,
            function=function,
        )

    return deploy
