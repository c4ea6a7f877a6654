"""The values that a run knows, so that no point is evaluated twice."""

import hashlib
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxes.core.capabilities import Ragged
from jaxes.numerics.ticks import Ticks
from jaxes.planning.evaluated import Evaluated
from jaxes.planning.planner import Plan
from jaxes.run.job import Job

# The search ends after this many generations in a row without a new point. With real variables, it ends once
# such batches have outnumbered the others by the second, for the usual criteria to come first.
_PATIENCE, _PATIENCE_WITH_REALS = 500, 2000
_PATIENCE_PER_INTEGER = 200  # Points. A scan of `auto` comes upon the same whole numbers again and again.
_PATIENCE_WITHOUT_END = 20  # A run that may not end so evaluates such a batch after all.
# With real variables, the older half is forgotten at this many, so that memory does not grow with the budget.
_MOST = 2**15
_DIGEST_BYTES = 32
_FEW = 32  # So many points that are left are worth trying, to be sure.


def _ticks(job: Job) -> Ticks | None:
    """Of each variable; None unless every free one is discrete."""
    region, layout, (lower, upper) = job.region, job.layout, job.region.limits
    rounded = region.per_variable(region.integer) if region.has_integers else np.zeros(layout.size, bool)
    choice = np.isin(np.arange(layout.size), list(layout.options()))
    if (~rounded & ~choice & (lower < upper)).any():
        return None
    whole = Ticks(lower, np.ones_like(lower), np.ones_like(lower))
    if region.ticks is None:
        return whole
    pairs = zip(whole, region.ticks, strict=True)
    return Ticks(*(np.where(choice | (lower == upper), one, region.per_variable(own)) for one, own in pairs))


def count_of_points(job: Job) -> float:
    """Those of the search space; infinite unless every free variable is discrete."""
    if (ticks := _ticks(job)) is None:
        return math.inf
    ends = zip(*(side.tolist() for side in job.region.limits), ticks.step.tolist(), strict=True)
    return math.prod(round(min((high - low) / step, 1e18)) + 1 for low, high, step in ends)


def _patience(plan: Plan, finite: bool) -> int:
    """In batches. That of a ragged search is mostly a single point."""
    (algorithm,), region = plan.algorithms, plan.job.region
    generations = _PATIENCE if finite else _PATIENCE_WITH_REALS
    if not (isinstance(algorithm, Ragged) and region.has_integers):
        return generations
    scans = _PATIENCE_PER_INTEGER * int(np.sum(region.integer))
    return max(generations, _PATIENCE * algorithm.generation_size(region.dim)) + scans


class KnownValues:
    """Points go by their keys, and values as `Outcome.as_row` gives them."""

    def __init__(self, plan: Plan, warm_start: Evaluated | None) -> None:
        job = plan.job
        self._points, self._dtype, self._limits = count_of_points(job), job.region.dtype, job.region.limits
        self._ticks = _ticks(job)
        self._hashes = job.layout.size * self._dtype.itemsize > 8 * _DIGEST_BYTES
        self._own: dict[bytes, Any] = {}
        self._given: dict[bytes, Any] = {}
        self.pending: set[bytes] = set()  # Those that have a trial, and no value yet.
        self._goes_on = job.tolerances is not None and job.tolerances.never_stagnates
        self._idle, self._is_finite = 0, self._points < math.inf
        self._patience = _patience(plan, self._is_finite)
        if warm_start is not None:
            count = 0 if job.blank.constraints is None else len(job.blank.constraints)
            rows = warm_start.outcome(count).as_row()
            worst_first = [*range(len(rows)), *warm_start.ranking[::-1]]
            self._given = dict(zip(self.keys(warm_start.x[worst_first]), rows[worst_first], strict=True))
        self._judge()

    def _judge(self) -> None:
        """These are read several times for each evaluation."""
        self.exhausted = self._is_finite and self.left <= 0 and not self.pending
        self.stuck = self._idle >= self._patience

    def keys(self, x: np.ndarray) -> list[bytes]:
        rows = np.asarray(x, self._dtype) + 0  # Adding zero turns -0 into 0.
        if self._hashes:
            return [hashlib.sha256(row.data).digest() for row in np.ascontiguousarray(rows)]
        data, size = rows.tobytes(), rows.shape[1] * rows.itemsize
        return [data[start : start + size] for start in range(0, len(data), size)]

    def claimed(self, keys: list[bytes]) -> list[int]:
        """The places of those that need no evaluation. The others are pending from now on."""
        repeats = []
        if self._goes_on and self._idle >= _PATIENCE_WITHOUT_END:
            self._idle -= any(key not in self._own for key in keys)
            return []
        for place, key in enumerate(keys):
            if key in self._own or key in self.pending or key in self._given:
                repeats.append(place)
            else:
                self.pending.add(key)
        if len(repeats) == len(keys) or self.stuck:
            self._idle += 1
        else:
            self._idle = 0 if self._is_finite else max(self._idle - 1, 0)
        self._judge()
        return repeats

    def learn(self, key: bytes, row: Any) -> None:
        """None for a trial that was abandoned."""
        self.pending.discard(key)
        if row is not None:
            self._own[key] = row
        if self._is_finite:
            self._judge()
        elif len(self._own) >= _MOST:
            self._own = dict(itertools.islice(self._own.items(), _MOST // 2, None))

    def count_no_stray(self, x: np.ndarray) -> None:
        """Neither a point between the steps nor one of the warm start may pass for a new one."""
        if self._ticks is not None:
            (key,), nearest = self.keys(x[None]), np.clip(self._ticks.nearest(x), *self._limits)
            if key in self._given or not np.array_equal(nearest, x):
                self._own.pop(key, None)
                self._judge()

    def get(self, key: bytes) -> Any:
        return self._own.get(key, self._given.get(key, np.nan))

    def awaits(self, keys: Iterable[bytes]) -> bool:
        return not self.pending.isdisjoint(keys)

    @property
    def left(self) -> float:
        """The points that are neither known nor pending."""
        return self._points - len(self._own) - len(self._given) - len(self.pending)

    @property
    def has_few_left(self) -> bool:
        return self.left <= _FEW and not self.exhausted

    def unseen(self, most: int) -> np.ndarray:
        """Some of those."""
        assert self._ticks is not None
        first, last = np.round(self._ticks.place(np.array(self._limits)))
        axes = [low + np.arange(high - low + 1) for low, high in zip(first, last, strict=True)]
        every = np.clip(self._ticks.at(np.array(list(itertools.product(*axes)), self._dtype)), *self._limits)
        taken = self._own.keys() | self._given.keys() | self.pending
        return every[[key not in taken for key in self.keys(every)]][:most]

    def stored(self) -> dict[str, Any]:
        keys = np.frombuffer(b"".join(self._own), np.uint8)
        return {"keys": keys, "values": np.array(list(self._own.values())), "idle": self._idle}

    def restore(self, stored: dict[str, Any], pending: Iterable[bytes]) -> None:
        """Format 2 has the points themselves."""
        values = stored["values"]
        if "x" in stored or not len(values):
            keys = self.keys(stored["x"]) if len(values) else []
        else:
            keys = list(map(bytes, stored["keys"].reshape(len(values), -1)))
        self._own, self._idle, self.pending = (
            dict(zip(keys, values, strict=True)),
            stored["idle"],
            set(pending),
        )
        self._judge()


def known_values(plan: Plan) -> KnownValues | None:
    """None for a run that evaluates every candidate."""
    job, task = plan.job, plan.task
    if task.noise or task.objective.takes_key or plan.descends:
        return None
    if plan.defaults.format_2:
        return KnownValues(plan, None) if job.layout.is_discrete else None
    # Among real variables, a vectorized objective may count on whole generations.
    return (
        None
        if task.objective.vectorized and count_of_points(job) == math.inf
        else KnownValues(plan, task.warm_start)
    )
