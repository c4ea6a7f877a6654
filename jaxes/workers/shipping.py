"""An objective on its way to a worker, with what it needs to behave there as it does here.

Importing this does not load JAX.
"""

import contextlib
import io
import os
import pickle
import socket
import sys
import threading
import types
import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxes.objectives import closures
from jaxes.objectives.closures import Place
from jaxes.objectives.objective import Objective
from jaxes.workers import generators, module_data
from jaxes.workers.generators import Finder

_LARGE_BYTES = 2**16


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


class PickledObjective(NamedTuple):
    name: str
    origin: tuple[str, int]
    data: bytes
    digests: dict[Place, Any]  # Of the data in the user's modules, but for those that hold nothing.
    places: list[Place]
    entropy: tuple[int, ...]  # For each group of generators.


class PortableObjective:
    """It travels by cloudpickle, so that any executor can send a lambda. Threads share it as it is."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._pickled: PickledObjective | None = None
        self._groups: list[list[Any]] = []

    def pickled(self) -> PickledObjective:
        if self._pickled is None:
            finder = Finder(buffer := io.BytesIO())
            try:
                finder.dump(self.objective)
            except Exception as error:
                raise TypeError(
                    f"objective cannot be sent to another process ({error}); create that object inside the "
                    "objective, or pass a ThreadPoolExecutor as executor."
                ) from error
            own = list(finder.generators)
            finder.dump((own, finder.keys[:], finder.definitions[:]))  # As references into the function.
            places, digests = closures.module_places(*self.objective.parts(), *self.objective.args), {}
            for place in places:
                summary = module_data.summary(value := module_data.value_at(place))
                own += summary.finder.generators
                digests[place] = None if module_data.is_empty(value) else summary.digest
            self._groups = [own, *([module] for module in closures.GLOBAL_GENERATORS)]
            entropy = tuple(map(closures.digest, self._groups))
            self._pickled = PickledObjective(
                uuid.uuid4().hex, _process(), buffer.getvalue(), digests, places, entropy
            )
        return self._pickled

    @property
    def is_large(self) -> bool:
        """As far as is known: it is pickled only once an executor asks for that."""
        return self._pickled is not None and len(self._pickled.data) > _LARGE_BYTES

    def __reduce__(self) -> tuple[Any, ...]:
        return PickledObjective, tuple(self.pickled())

    def advance(self, groups: set[int]) -> None:
        """Move on the generators whose copies were drawn from, so that the next run gets other numbers."""
        for group in groups:
            for generator in self._groups[group]:
                generator.random()


class Named:
    """A large objective that workers should have by now. Only its name travels."""

    def __init__(self, portable: PortableObjective) -> None:
        self.objective, self._portable = portable.objective, portable

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self._portable.pickled().name,)


class LoadedObjective:
    """On a worker."""

    def __init__(self, pickled: PickledObjective) -> None:
        reader = pickle.Unpickler(io.BytesIO(pickled.data))
        self.objective = reader.load()
        self._held, self._keys, definitions = reader.load()
        self.pickled, self._elsewhere = pickled, pickled.origin != _process()
        self._definitions = [
            each
            for each in definitions
            if each.__qualname__.isidentifier() and not closures.is_importable(each)
        ]
        self.notes: list[str] = []
        self.compare()

    def compare(self) -> None:
        """Find the module data that differs from the script's."""
        self._places = module_data.loaded(self.pickled.places) if self._elsewhere else []
        summaries = {place: module_data.summary(module_data.value_at(place)) for place in self._places}
        self.stale = [
            place
            for place, summary in summaries.items()
            if self.pickled.digests[place] not in (None, summary.digest)
        ]
        finders = [summary.finder for summary in summaries.values()]
        own = {id(each): each for each in self._held + [g for found in finders for g in found.generators]}
        self._groups = [
            list(own.values()),
            *([module] * self._elsewhere for module in closures.GLOBAL_GENERATORS),
        ]
        self._watched = self._keys + [key for found in finders for key in found.keys]

    @contextlib.contextmanager
    def evaluation(self, trial: int, drawn: set[int]) -> Iterator[None]:
        """Every generator gets a stream for this trial alone. `drawn` gets the groups that were used."""
        for entropy, group in zip(self.pickled.entropy, self._groups, strict=True):
            for number, generator in enumerate(group):
                generators.reseed(generator, entropy, number, trial)
        before = list(map(closures.digest, self._groups))
        with _findable(self._definitions if self._elsewhere else []):
            yield
        drawn.update(i for i, group in enumerate(self._groups) if closures.digest(group) != before[i])
        if self._watched:
            self._check_keys()

    def _check_keys(self) -> None:
        finder, watched, self._watched = Finder(blank=True), self._watched, []
        with contextlib.suppress(Exception):
            finder.dump([self.objective, *map(module_data.value_at, self._places)])
            if not set(map(id, watched)) <= set(map(id, finder.keys)):
                self.notes.append(
                    "objective keeps a JAX random key of its own, so every worker draws the same random "
                    "numbers; take a key instead: jaxes.noisy(lambda x, key: ...)."
                )


@contextlib.contextmanager
def _findable(definitions: list[Any]) -> Iterator[None]:
    """The script's functions under their own names, where a `multiprocessing.Pool` looks them up."""
    before = []
    if threading.current_thread() is threading.main_thread():
        for each in definitions:
            if each.__module__ in ("__main__", closures.LOADED_FILE):
                names = vars(sys.modules.setdefault(each.__module__, types.ModuleType(each.__module__)))
                before.append((names, each.__qualname__, names.get(each.__qualname__, each)))
                names[each.__qualname__] = each
    try:
        yield
    finally:
        for names, name, value in before:
            names[name] = value
