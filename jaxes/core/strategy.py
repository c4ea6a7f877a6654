"""The strategy protocol: `Strategy` is what users see, and `Algorithm` is what drivers run."""

import abc
import copy
import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxes.core import capabilities
from jaxes.core.capabilities import Splittable, Wraps
from jaxes.core.outcome import Outcome
from jaxes.numerics import lazy
from jaxes.numerics.arrays import is_traced, xp
from jaxes.numerics.partition import Partition
from jaxes.numerics.ranking import demote_failures
from jaxes.space.region import Region
from jaxes.space.space import Space, check_precision, has_choices, region_of
from jaxes.support.pytree import Pytree
from jaxes.support.stored_names import stored_as

# The options of built-in strategies that count points, or groups of them.
_COUNTS = (
    *("popsize", "parents", "mates", "buffer", "samples", "centers", "preselect", "additions"),
    *("sites", "islands", "populations"),
)


@stored_as("x memo")
class Candidates(NamedTuple):
    """Points to evaluate. Every leaf has one row per candidate."""

    x: Array  # Shape (n, dim), in the user's units and within the bounds.
    memo: Any  # What `tell` needs to know about each candidate.


class State(NamedTuple):
    space: Space
    search: Any  # The algorithm's own state.


@stored_as("center deviation")
class Spread(NamedTuple):
    """Where a search stands and how far it steps, per search coordinate."""

    center: Array
    deviation: Array


class Feedback(NamedTuple):
    """What an algorithm learns a batch from. Lower is better, and a failure is +inf."""

    fitness: Array  # What to rank by. A wrapper may put another in its place.
    outcome: Outcome
    target: Any  # -inf for none.

    @property
    def usable(self) -> Array:
        """With constraints: whether each row counts, and all its numbers are finite."""
        return (self.outcome.value < xp.inf) & (self.outcome.constraints.max(axis=1) < xp.inf)


class Replacements(NamedTuple):
    """Points that were evaluated in place of some of a batch. Every leaf has a row per candidate."""

    rows: Array  # Whether it was replaced.
    points: Array  # In search coordinates, next to the box.
    fitness: Array
    x: Any = None  # From a driver: the points in the user's units, which have the choices too.

    def over(self, points: Array, region: Region) -> Array:
        """In the place of those that were proposed."""
        return xp.where(self.rows[:, None], region.beside(self.points, points), points)


def feasible_values(outcome: Outcome) -> Array:
    """+inf where a constraint does not hold."""
    if outcome.constraints is None:
        return outcome.value
    return xp.where(outcome.constraints.max(axis=1) <= 0, outcome.value, xp.inf)


class Strategy(Pytree):
    """An evolution strategy: a frozen pytree of options with pure `init`, `ask` and `tell`.

    To write your own, subclass `jaxes.strategies.Custom`.
    """

    name: ClassVar[str] = "strategy"

    def init(self, key: Array, space: Space) -> State:
        """The state of a new run. Nothing is evaluated: the first asks deliver the first population."""
        if not isinstance(space, Space):
            raise TypeError(f"space must be a jaxes.Space, not {type(space).__name__}; try jaxes.Space(x0).")
        check_precision(region_of(space))
        if has_choices(space):
            raise ValueError(
                "a Choice of more than two options needs a driver; use minimize, sweep or Optimizer."
            )
        space = jax.tree.map(xp.asarray, space)
        return State(space, started(algorithm_of(self), key, region_of(space)))

    def ask(self, key: Array, state: State) -> tuple[Candidates, State]:
        """The next points to evaluate."""
        candidates, search = asked(algorithm_of(self), key, state.search, region_of(state.space))
        return Candidates(candidates.x, candidates), State(state.space, search)

    def tell(self, key: Array, state: State, candidates: Candidates, fitness: Any) -> State:
        """Learn from one value per candidate. Lower is better; NaN and infinities rank last.

        Rows of `candidates.x` may have been replaced by other points, which it then learns from.
        """
        region = region_of(state.space)
        if np.shape(candidates.x) != candidates.memo.x.shape:
            raise ValueError(
                f"candidates.x has shape {np.shape(candidates.x)}, but ask gave {candidates.memo.x.shape}; "
                "replace rows, and keep their number."
            )
        if (fitness := xp.asarray(fitness, region.dtype)).shape != candidates.x.shape[:1]:
            raise ValueError(
                f"fitness has shape {fitness.shape}; give one number for each of the "
                f"{len(candidates.x)} candidates."
            )
        algorithm, (proposed, memo) = algorithm_of(self), candidates.memo
        if candidates.x is not proposed:
            memo, fitness = _as_evaluated(algorithm, state.search, region, candidates, fitness)
        search = told(algorithm, key, state.search, region, memo, Outcome(fitness))
        return State(state.space, search)

    def mean(self, state: State) -> Array:
        """The centre of the search distribution, as a row like those of `candidates.x`."""
        mean = decoded_center(algorithm_of(self), state.search, region_of(state.space))
        if mean is None:
            raise TypeError(f"{self.name} does not search around one mean; keep the best candidate instead.")
        return mean


class Algorithm(Strategy, abc.ABC):
    """A strategy from the inside. Its members beyond those of `Strategy` are not public.

    It minimises in the unbounded coordinates of a `Region`, and sees a failed evaluation as +inf. Bounds,
    the best point so far, budgets and stopping are not its concern. `capabilities.py` has what it may add.
    """

    partition: Partition = dataclasses.field(
        default=Partition(), init=False, repr=False, metadata={"static": True}
    )

    @abc.abstractmethod
    def batch_size(self, dim: int) -> int:
        """The number of candidates that `propose` gives."""

    @abc.abstractmethod
    def start(self, key: Array, region: Region) -> Any:
        """The first state."""

    @abc.abstractmethod
    def propose(self, key: Array, state: Any, region: Region) -> tuple[Array, Any, Any]:
        """New points, their memo and the next state."""

    @abc.abstractmethod
    def learn(self, key: Array, state: Any, region: Region, memo: Any, feedback: Feedback) -> Any:
        """The state after a batch."""

    def replaced(self, state: Any, region: Region, memo: Any, new: Replacements) -> Any:
        """The memo for a batch in which other points were evaluated. Whatever has a name must define it."""
        raise TypeError(f"{self.name} cannot learn from replaced candidates.")

    @abc.abstractmethod
    def spread(self, state: Any) -> Spread:
        """Read every few steps by the stop criteria."""

    @abc.abstractmethod
    def metrics(self, state: Any) -> dict[str, Array]:
        """Scalars for the history, read at every step. "sigma" is the step size."""

    def generation_size(self, dim: int) -> int:
        """The evaluations between two selections, where those span several batches."""
        return self.batch_size(dim)

    def patience(self, dim: int) -> int | None:
        """Evaluations without progress after which a run stagnates; None to never give up."""
        return None

    def points_held(self, dim: int) -> tuple[int, str]:
        """How many points a run keeps at the least, and the option that asks for most. Nothing is built."""
        options = vars(self)
        counts = [(value, name) for name, value in options.items() if name in _COUNTS and type(value) is int]
        within = [algorithm_of(value) for value in options.values() if isinstance(value, Strategy)]
        count, option = max([*counts, *(each.points_held(dim) for each in within)], default=(0, "popsize"))
        return max(count, self.batch_size(dim)), option


class ByFitness(Algorithm):
    """It needs no more of a batch than a number to rank each candidate by."""

    takes_any_number: ClassVar[bool] = False  # Of candidates in one tell, as an asynchronous one does too.

    @abc.abstractmethod
    def update(self, key: Array, state: Any, region: Region, memo: Any, fitness: Array) -> Any: ...

    def learn(self, key: Array, state: Any, region: Region, memo: Any, feedback: Feedback) -> Any:
        if not (self.takes_any_number or capabilities.is_asynchronous(self)):
            require_whole_batch(self, feedback.fitness, region)
        return self.update(key, state, region, memo, feedback.fitness)


class Wrapper(Algorithm, Wraps):
    """An algorithm around another, which stands for it wherever this one says nothing."""

    @abc.abstractmethod
    def inner(self) -> Algorithm: ...

    def batch_size(self, dim: int) -> int:
        return self.inner().batch_size(dim)

    def generation_size(self, dim: int) -> int:
        return self.inner().generation_size(dim)

    def patience(self, dim: int) -> int | None:
        return self.inner().patience(dim)

    def spread(self, state: Any) -> Spread:
        return self.inner().spread(state.inner)

    def propose(self, key: Array, state: Any, region: Region) -> tuple[Array, Any, Any]:
        points, memo, inner = self.inner().propose(key, state.inner, region)
        return points, memo, state._replace(inner=inner)

    def replaced(self, state: Any, region: Region, memo: Any, new: Replacements) -> Any:
        return memo._replace(inner=self.inner().replaced(state.inner, region, memo.inner, new))

    def metrics(self, state: Any) -> dict[str, Array]:
        return self.inner().metrics(state.inner)


class AroundBase(Wrapper):
    """One that a driver puts around the user's strategy."""

    base: Algorithm

    def inner(self) -> Algorithm:
        return self.base


@functools.singledispatch
def algorithm_of(strategy: Strategy) -> Algorithm:
    """A built-in strategy is its own algorithm. `Custom` registers an adapter."""
    if not isinstance(strategy, Algorithm):
        raise TypeError(f"{type(strategy).__name__} cannot be run; subclass jaxes.strategies.Custom.")
    return strategy


def _in_dtype(algorithm: Algorithm, region: Region) -> Algorithm:
    """Numeric options in the run's dtype, so that they promote nothing."""

    def cast(leaf: Any) -> Any:
        floating = xp.issubdtype(xp.result_type(leaf), xp.floating)
        return xp.asarray(leaf, region.dtype) if floating else leaf

    return algorithm if xp.is_numpy else jax.tree.map(cast, algorithm)


def started(algorithm: Algorithm, key: Array, region: Region) -> Any:
    return capabilities.own_state(algorithm, _in_dtype(algorithm, region).start(key, region))


def asked(algorithm: Algorithm, key: Array, state: Any, region: Region) -> tuple[Candidates, Any]:
    algorithm = _in_dtype(algorithm, region)
    points, memo, state = algorithm.propose(key, state, region)
    x = capabilities.decode(algorithm, state, region, points)
    return Candidates(
        x if isinstance(algorithm, Splittable) else algorithm.partition.own(x, len(x)), memo
    ), state


def told(
    algorithm: Algorithm,
    key: Array,
    state: Any,
    region: Region,
    memo: Any,
    outcome: Outcome,
    target: Any = -math.inf,
) -> Any:
    if not xp.is_numpy:  # There all is in float64.
        outcome, target = jax.tree.map(lambda part: xp.asarray(part, region.dtype), (outcome, target))
    if not isinstance(algorithm, Splittable):
        outcome = algorithm.partition.whole(outcome, algorithm.batch_size(region.dim))
    feedback = Feedback(demote_failures(feasible_values(outcome)), outcome, target)
    return _in_dtype(algorithm, region).learn(key, state, region, memo, feedback)


def _as_evaluated(
    algorithm: Algorithm, state: Any, region: Region, candidates: Candidates, fitness: Array
) -> tuple[Any, Array]:
    """The memo and the fitness for `candidates.x`. A row with NaN is no point, and counts as failed."""
    x, (proposed, memo) = xp.asarray(candidates.x, region.dtype), candidates.memo
    fitness = xp.where(void := xp.isnan(x).any(axis=1), xp.inf, fitness)
    # Compiled, a row may be computed twice and rounded differently.
    differs = xp.abs(x - proposed) > 4 * xp.finfo(x.dtype).eps * xp.abs(proposed)
    given = differs.any(axis=1) & ~void, x, demote_failures(fitness)
    if not isinstance(algorithm, Splittable):
        given = algorithm.partition.whole(given, algorithm.batch_size(region.dim))
    rows, x, values = given

    def replaced(memo: Any) -> Any:
        return mended(algorithm, state, region, memo, Replacements(rows, region.encode(x), values))

    if is_traced(rows):
        return lazy.when(rows.any(), replaced, memo), fitness
    return replaced(memo) if rows.any() else memo, fitness


def mended(algorithm: Algorithm, state: Any, region: Region, memo: Any, new: Replacements) -> Any:
    return _in_dtype(algorithm, region).replaced(state, region, memo, new)


def decoded_center(algorithm: Algorithm, state: Any, region: Region) -> Array | None:
    center = capabilities.center(algorithm, state)
    return None if center is None else capabilities.decode_center(algorithm, state, region, center)


def require_whole_batch(algorithm: Algorithm, fitness: Array, region: Region) -> None:
    count = algorithm.batch_size(region.dim)
    if isinstance(algorithm, Splittable):
        count = count // algorithm.unit_count() * algorithm.partition.size(algorithm.unit_count())
    if fitness.size != count:
        raise ValueError(f"{algorithm.name} needs all {count} candidates of an ask in one tell.")


def partitioned(algorithm: Algorithm, partition: Partition) -> Algorithm:
    """The algorithm for one part of a split run."""
    if partition.parts > 1 and capabilities.is_asynchronous(algorithm):
        raise ValueError(
            f"{algorithm.name} evaluates one point at a time, so it cannot be split; put it on islands."
        )
    part = copy.copy(algorithm)
    vars(part).update(partition=partition)
    return part


def own_rows(algorithm: Algorithm, dim: int) -> tuple[Array, Array]:
    """The places of this part's candidates in the whole batch, and whether they are taken from it."""
    size = algorithm.batch_size(dim)
    units = algorithm.unit_count() if isinstance(algorithm, Splittable) else size
    return algorithm.partition.rows(units, size // units)
