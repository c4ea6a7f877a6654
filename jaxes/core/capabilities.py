"""What only some algorithms can do. Each class is a mixin, and the functions below it ask for it.

A wrapper has the capabilities of the algorithm within it, but for `Splittable`, `Ragged` and `RunsInNumPy`.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from jax import Array

from jaxes.space.region import Region


class Wraps(abc.ABC):
    """It runs another algorithm, and keeps that one's state in the field `inner` of its own."""

    @abc.abstractmethod
    def inner(self) -> Any: ...


def _provider(algorithm: Any, capability: Any, state: Any = None) -> tuple[Any, Any]:
    """The outermost algorithm that has the capability, or None; and its part of the state."""
    while not isinstance(algorithm, capability):
        if not isinstance(algorithm, Wraps):
            return None, None
        algorithm, state = algorithm.inner(), None if state is None else state.inner
    return algorithm, state


def _asking(capability: Any, method: str, otherwise: Any = None) -> Callable[[Any, Any], Any]:
    """A function of an algorithm and its state, which asks whatever within it has the capability."""

    def asked(algorithm: Any, state: Any) -> Any:
        provider, own = _provider(algorithm, capability, state)
        return otherwise if provider is None else getattr(provider, method)(own)

    return asked


def has(algorithm: Any, capability: Any) -> bool:
    return _provider(algorithm, capability)[0] is not None


class Asynchronous:
    """Any number of candidates may be outstanding, and be told in any order."""


def is_asynchronous(algorithm: Any) -> bool:
    return has(algorithm, Asynchronous)


class Ragged(abc.ABC):
    """Only the first rows of a batch are candidates. The others are told as failures.

    With none, it waits for a batch that is out.
    """

    @abc.abstractmethod
    def candidate_count(self, memo: Any) -> Array: ...


class RunsInNumPy:
    """It is written with `xp`, so a run from Python needs nothing compiled."""


class Relays(Wraps):
    """It begins in NumPy, and a long run of the algorithm within it goes on in compiled code."""

    @abc.abstractmethod
    def successor(self, state: Any) -> Any:
        """The algorithm to compile, which has the same state; None while there is none."""


class Modelled:
    """It fits a model to the values, so no wrapper can add constraints, choices or noise to it."""


class Sparing(abc.ABC):
    """It can spend less on its model, where evaluations are cheap."""

    @abc.abstractmethod
    def sparing(self, dim: int) -> Self: ...


class Positional:
    """`learn` needs each candidate in the row in which it was proposed."""


def is_positional(algorithm: Any) -> bool:
    return has(algorithm, Positional)


class Splittable(Positional, abc.ABC):
    """It consists of sites or populations, and in a split run handles only those of its partition.

    With any other algorithm, all parts of a split run do its work, and share only the evaluations.
    """

    @abc.abstractmethod
    def unit_count(self) -> int: ...

    def own_state(self, state: Any) -> Any:
        """What this part keeps of the state of the whole run."""
        return state

    def whole_state(self, state: Any) -> Any:
        return state


def own_state(algorithm: Any, state: Any) -> Any:
    return algorithm.own_state(state) if isinstance(algorithm, Splittable) else state


def whole_state(algorithm: Any, state: Any) -> Any:
    return algorithm.whole_state(state) if isinstance(algorithm, Splittable) else state


class HasResidents(abc.ABC):
    """It keeps a population, whose members can migrate."""

    @abc.abstractmethod
    def residents(self, state: Any) -> Any:
        """The parents, as `Individuals`."""

    @abc.abstractmethod
    def with_residents(self, state: Any, residents: Any) -> Any: ...


residents = _asking(HasResidents, "residents")


def with_residents(algorithm: Any, state: Any, residents: Any) -> Any:
    if isinstance(algorithm, HasResidents):
        return algorithm.with_residents(state, residents)
    return state._replace(inner=with_residents(algorithm.inner(), state.inner, residents))


class HasCenter(abc.ABC):
    """All candidates are drawn around one point."""

    @abc.abstractmethod
    def center(self, state: Any) -> Array | None:
        """None if its options leave it without one."""


center = _asking(HasCenter, "center")


class Movable(abc.ABC):
    """Its search can go on elsewhere with what it has learned."""

    @abc.abstractmethod
    def moved(self, state: Any, center: Array, stretch: Array) -> Any:
        """With steps that are longer by the factor `stretch`."""


def moved(algorithm: Any, state: Any, center: Array, stretch: Array) -> Any:
    if isinstance(algorithm, Movable):
        return algorithm.moved(state, center, stretch)
    return state._replace(inner=moved(algorithm.inner(), state.inner, center, stretch))


class Correlated(abc.ABC):
    """Its steps have a covariance, which may become singular."""

    @abc.abstractmethod
    def conditional_deviation(self, state: Any) -> Array:
        """Each coordinate's deviation, given those before it. It may be costly."""


conditional_deviation = _asking(Correlated, "conditional_deviation")


class ManagesRuns(abc.ABC):
    """It judges its own convergence, and may start again."""

    @abc.abstractmethod
    def persists(self, state: Any) -> Any:
        """Whether it would go on by itself, so that a driver must not end it for converging."""

    def leads(self, state: Any) -> Any:
        """False after a restart, until the new run beats those before it. Till then their mean stands."""
        return True

    def restarts(self, state: Any) -> Any:
        return 0

    def verdict(self, state: Any) -> Array | None:
        """The `Stop` by which it ends the run; None if it leaves that to the driver."""
        return None


persists = _asking(ManagesRuns, "persists", False)
leads = _asking(ManagesRuns, "leads", True)
restarts = _asking(ManagesRuns, "restarts", 0)
verdict = _asking(ManagesRuns, "verdict")


class EndsSoon:
    """Its runs take only dozens of steps, so a block must look for those that have ended more often."""


class Insists(abc.ABC):
    @abc.abstractmethod
    def insists(self, state: Any) -> Any:
        """Whether it now needs its very points, as for differences or a measurement."""


class TakesGuests(abc.ABC):
    @abc.abstractmethod
    def memo_for_guest(self, state: Any) -> Any:
        """One that it can be told without an ask, with the first row replaced; None if it cannot now."""


insists = _asking(Insists, "insists", False)
memo_for_guest = _asking(TakesGuests, "memo_for_guest")


class Decodes(abc.ABC):
    """It has a say in how its candidates become points in the user's units."""

    @abc.abstractmethod
    def decode(self, state: Any, region: Region, points: Array) -> Array: ...

    def decode_center(self: Any, state: Any, region: Region, center: Array) -> Array:
        """As it stands, for a wrapper."""
        return decode_center(self.inner(), state.inner, region, center)


def decode(algorithm: Any, state: Any, region: Region, points: Array) -> Array:
    provider, own = _provider(algorithm, Decodes, state)
    return region.decode(points) if provider is None else provider.decode(own, region, points)


def decode_center(algorithm: Any, state: Any, region: Region, center: Array) -> Array:
    provider, own = _provider(algorithm, Decodes, state)
    return region.decode(center[None])[0] if provider is None else provider.decode_center(own, region, center)


class Recommendation(NamedTuple):
    x: Array  # In the user's units.
    value: Array
    error: Array
    violation: Array


class Recommends(abc.ABC):
    """Its answer is not the best point evaluated."""

    @abc.abstractmethod
    def recommendation(self, state: Any) -> Recommendation: ...


recommendation = _asking(Recommends, "recommendation")
