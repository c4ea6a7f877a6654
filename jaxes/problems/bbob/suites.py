"""Many problems of one dimension, which a sweep runs with one program."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, overload

import numpy as np
from jax import Array, lax

from jaxes.problems.bbob import instances as coco
from jaxes.problems.bbob.functions import FUNCTIONS, Instance
from jaxes.problems.problem import Problem
from jaxes.support import checks, resources

NAMES = ("bbob",)
# Beyond these, COCO has another suite, and its seeds overflow.
_MOST_VARIABLES, _LAST_INSTANCE = 40, 200_000
_REACH = 4.0  # Of the start range. It holds every optimum but the slope's.
_instance = functools.lru_cache(maxsize=2048)(coco.instance)


@functools.cache
def _of_parts(function: Callable[[Array, Instance], Array]) -> Callable[..., Array]:
    """The same object each time, so that the instances of a function share compiled code."""
    return lambda x, *parts: function(x, Instance(*parts))


@dataclasses.dataclass(frozen=True, repr=False)
class Suite(Sequence[Problem]):
    """From `jaxes.problems.suite`. A slice of it is a suite too."""

    name: str
    dim: int
    _members: tuple[tuple[int, int], ...]  # Each problem's function and instance.

    def __repr__(self) -> str:
        return f"Suite({self.name!r}, dim={self.dim}, {len(self):,} problems)"

    def __len__(self) -> int:
        return len(self._members)

    @overload
    def __getitem__(self, index: int) -> Problem: ...
    @overload
    def __getitem__(self, index: slice) -> "Suite": ...
    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return dataclasses.replace(self, _members=self._members[index])
        number, which = self._members[index]
        own = Instance(*map(np.array, _instance(number, which, self.dim)))
        return Problem(
            name=f"{self.name}-f{number}",
            dim=self.dim,
            start_range=_start_range(self.dim),
            x_opt=own.x_opt.copy(),
            f_opt=0.0,
            _function=_of_parts(FUNCTIONS[number]),
            _picture=None,
            _data=tuple(own),
            _origin=None,
            _rotation=None,
        )


def _start_range(dim: int) -> tuple[np.ndarray, np.ndarray]:
    return np.full(dim, -_REACH), np.full(dim, _REACH)


class WholeSuite:
    """A suite as one objective of a point, a data set for each problem, and the branch of its function."""

    def __init__(self, problems: Suite) -> None:
        if not problems:
            raise ValueError("the suite is empty; give it at least one problem.")
        numbers, indices = np.array(problems._members).T
        self.name, self.start_range = problems.name, _start_range(problems.dim)
        self.labels = {"function": numbers, "instance": indices}
        self._branches = list(dict.fromkeys(FUNCTIONS[number] for number in numbers))
        # Under `vmap`, a `switch` takes one branch only if all runs share its index.
        self.families = [
            (np.array(self._branches.index(FUNCTIONS[number]), np.int32), np.flatnonzero(numbers == number))
            for number in dict.fromkeys(numbers.tolist())
        ]
        own = [_instance(*member, problems.dim) for member in problems._members]
        most = max(len(each.peaks) for each in own)
        padded = (each._replace(peaks=np.resize(each.peaks, (most, each.peaks.shape[1]))) for each in own)
        self.data = Instance(*map(np.array, zip(*padded, strict=True)))

    def __call__(self, x: Array, own: Instance, branch: Array) -> Array:
        return lax.switch(branch, self._branches, x, own)  # type: ignore[no-any-return]


def _numbers(name: str, given: Any, most: int) -> list[int]:
    if isinstance(given, str) or getattr(given, "ndim", 1) == 0 or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list of numbers, such as [1, 2] or range(1, 6), not {given!r}.")
    numbers: dict[int, None] = {}
    for each in given:
        if (number := checks.whole(f"each of {name}", each)) > most:
            raise ValueError(f"bbob has no {name[:-1]} {number}; its {name} go from 1 to {most:,}.")
        if number in numbers:
            raise ValueError(f"{name} has {number} twice; for more runs, give the sweep more seeds.")
        numbers[number] = None
    if not numbers:
        raise ValueError(f"{name} is empty; give at least one.")
    return list(numbers)


def suite(
    name: str, dim: int, *, functions: Iterable[int] | None = None, instances: Iterable[int] | None = None
) -> Suite:
    """A sequence of problems, by function and then by instance, each with an optimal value of 0.

    `jaxes.sweep` takes it as its objective. The only suite is COCO's "bbob", in 2 to 40 variables.

    Args:
        functions: Their numbers; by default all 24.
        instances: Their numbers, which are COCO's own; by default 1 to 15.
    """
    checks.choice("suite", name, NAMES)
    if not 2 <= (dim := checks.whole("dim", dim)) <= _MOST_VARIABLES:
        raise ValueError(f"bbob has 2 to {_MOST_VARIABLES} variables, not dim = {dim}.")
    numbers = _numbers("functions", FUNCTIONS if functions is None else functions, len(FUNCTIONS))
    indices = _numbers("instances", range(1, 16) if instances is None else instances, _LAST_INSTANCE)
    count = len(numbers) * len(indices)
    resources.require_memory(
        count * 32 * dim * (dim + 101), f"a suite of {count:,} problems", "take fewer instances"
    )
    return Suite(name, dim, tuple((number, index) for number in numbers for index in indices))
