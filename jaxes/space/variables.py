"""Variables that a leaf of x0 declares: `Real`, `Integer` and `Choice`."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxes.numerics.arrays import is_traced, mixed
from jaxes.numerics.ticks import SLACK, Ticks
from jaxes.support import checks, resources

_MOST_OPTIONS = 10**6


def _numbers(owner: str, name: str, value: Any) -> np.ndarray:
    array = mixed.asarray(value)
    resources.require_variables(array.size, f"the size of {name}")
    if array.dtype.kind not in "iuf" or (not is_traced(array) and np.isnan(array).any()):
        raise TypeError(f"{owner}: {name} must be a number or an array of numbers, not {value!r}.")
    return array.astype(float)


@dataclasses.dataclass(frozen=True, eq=False)
class Range:
    lower: Any
    upper: Any
    _: dataclasses.KW_ONLY
    start: Any = None
    sigma0: Any = None
    log: bool = False
    step: Any = None

    def __post_init__(self) -> None:
        owner, (lower, upper, start, sigma0) = type(self).__name__, numbers_of(self)
        checks.flag("log", self.log)
        step = step_of(self)
        if is_traced((lower, upper, start, sigma0)):  # The space checks them as it is read.
            return
        given, whole = np.nan_to_num([lower, upper, start]), isinstance(self, Integer)
        for wrong, message in (
            (lower > upper, "lower is above upper; swap them"),
            (self.log and lower <= 0, "a log scale cannot reach zero; make lower positive"),
            (
                (start < lower) | (start > upper) | np.isinf(start),
                "start is outside the range; move it inside",
            ),
            (
                np.isnan(start) & np.isinf(upper - lower),
                "there is nowhere to start; give finite ends, or a start",
            ),
            ((sigma0 <= 0) | np.isinf(sigma0), "sigma0 must be positive and finite"),
            (whole and given != np.round(given), "the ends and the start must be whole numbers"),
            (
                whole and (np.abs(given) > 2**53) & (np.abs(given) < 1e308),
                "whole numbers beyond 2**53 are not exact",
            ),
        ):
            if np.any(wrong):
                raise ValueError(f"{owner}({self.lower}, {self.upper}, start={self.start}): {message}.")
        if self.step is not None:
            _check_steps(f"{owner}({self.lower}, {self.upper}, step={self.step})", step, lower, upper, start)


def step_of(variable: Range) -> np.ndarray:
    """In the shape of its ends; 1 for none."""
    owner, shape = type(variable).__name__, numbers_of(variable)[0].shape
    step = _numbers(owner, "step", 1 if variable.step is None else variable.step)
    if is_traced(step) or step.shape not in ((), shape):
        raise TypeError(f"{owner}: step must be a number, or an array like the ends, and cannot be traced.")
    if not np.all((step > 0) & (step < np.inf)):
        raise ValueError(f"{owner}: step must be positive and finite, not {variable.step}.")
    if isinstance(variable, Integer) and np.any(step % 1):
        raise ValueError(f"Integer: step must be a whole number, not {variable.step}; use Real.")
    return np.broadcast_to(step, shape)


def _check_steps(name: str, step: np.ndarray, lower: Any, upper: Any, start: Any) -> None:
    if np.isinf(lower).any():
        raise ValueError(f"{name}: the steps count from lower; make it finite.")
    if np.any((lower < upper) & (step * (1 - SLACK) > upper - lower)):
        raise ValueError(f"{name}: the step is longer than the range; shorten it.")
    ticks = Ticks.of(lower, step)
    if not np.all(np.isnan(start) | ticks.holds(start)):
        raise ValueError(f"{name}: start = {start} lies between two steps; give {ticks.nearest(start)}.")


class Real(Range):
    """A real variable from `lower` to `upper`, both included. Array ends make an array of variables.

    Args:
        start: The first guess. Without it, each run starts at random.
        sigma0: The first step, in the variable's own units; by default, a quarter of the range.
        log: Search its logarithm, for a positive range that spans orders of magnitude.
        step: Keep to the values `lower + k * step`, as an instrument's dial does.
    """


class Integer(Range):
    """A whole number from `lower` to `upper`, both included. The arguments are those of `Real`."""


def numbers_of(variable: Range) -> tuple[np.ndarray, ...]:
    """Its lower end, upper end, start and sigma0, in one shape. NaN stands for None."""
    owner = type(variable).__name__
    parts = [
        np.array(np.nan)
        if (value := getattr(variable, name)) is None and name in ("start", "sigma0")
        else _numbers(owner, name, value)
        for name in ("lower", "upper", "start", "sigma0")
    ]
    try:
        shape = np.broadcast_shapes(*(part.shape for part in parts))
        return tuple(mixed.broadcast_to(part, shape) for part in parts)
    except ValueError:
        shapes = ", ".join(str(part.shape) for part in parts)
        raise ValueError(
            f"{owner}: lower, upper, start and sigma0 have the shapes {shapes}; make them agree."
        ) from None


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """One of `options`, which have no order. Without `start`, each run starts at random.

    A compiled objective needs options that are numbers, or arrays of one shape.
    """

    options: Any
    _: dataclasses.KW_ONLY
    start: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.options, str | bytes | set | frozenset | Mapping) or not isinstance(
            self.options, Iterable
        ):
            raise TypeError(f"Choice takes a list of options, such as ['rbf', 'poly'], not {self.options!r}.")
        vars(self).update(options=(options := tuple(itertools.islice(self.options, _MOST_OPTIONS + 1))))
        if len(options) > _MOST_OPTIONS:
            raise ValueError(
                f"Choice takes at most {_MOST_OPTIONS:,} options; for a range, use jaxes.Integer."
            )
        if not self.options:
            raise ValueError("Choice has no options; give at least one.")
        if self.start is not None:
            Options(tuple(self.options)).index("the start of a Choice", self.start)


def _same(first: Any, second: Any) -> bool:
    if hasattr(first, "shape") or hasattr(second, "shape"):
        return bool(np.array_equal(first, second))
    return bool(first == second)


class Options:
    """Those of a `Choice`, as part of a layout. The flat vector holds the number of the chosen one."""

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values, self.objects = values, np.empty(len(values), object)
        for place, value in enumerate(values):
            self.objects[place] = value
        self._content = tuple(
            (value.shape, np.asarray(value).tobytes())
            if hasattr(value, "__array__")
            else repr(value)
            if is_plain(value)
            else id(value)
            for value in values
        )

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Options) and other._content == self._content

    def index(self, name: str, value: Any) -> Any:
        """True is not 1 here, unless nothing else fits. For a traced value that is none of them, -1."""
        if is_traced(value):
            same = (value[None] == self.table()).reshape(len(self.values), -1).all(axis=1)
            return mixed.where(same.any(), same.argmax(), -1)
        found = [place for place, option in enumerate(self.values) if option is value or _same(option, value)]
        if not found:
            raise ValueError(f"{name} is {value!r}, which is not among the options {list(self.values)}.")
        return next((place for place in found if type(self.values[place]) is type(value)), found[0])

    def column(self) -> np.ndarray:
        """For results: numbers if the options are all numbers or arrays of one kind, and else objects."""
        alike = {(type(value), getattr(value, "shape", ())) for value in self.values}
        numeric = len(alike) == 1 and (
            isinstance(self.values[0], int | float) or hasattr(self.values[0], "__array__")
        )
        return np.array(self.values) if numeric else self.objects

    def table(self) -> np.ndarray:
        """For compiled code."""
        try:
            table = np.array(self.values)
        except ValueError:
            table = self.objects
        if table.dtype.kind not in "biufc":
            raise TypeError(
                f"a compiled objective needs options that are numbers, or arrays of one shape, not "
                f"{list(self.values)}; choose among their numbers, or call minimize with jit=False."
            )
        return table


def is_plain(option: Any) -> bool:
    """Whether it can be stored."""
    if type(option) is dict:
        return all(isinstance(key, str | int) and is_plain(item) for key, item in option.items())
    if type(option) in (list, tuple):
        return all(map(is_plain, option))
    return (
        option is None
        or type(option) in (bool, int, float, str)
        or isinstance(option, np.ndarray | np.generic)
    )


def encoded(leaf: Any) -> dict[str, Any] | None:
    """A declaration as plain data; None for any other leaf. Options that hold code are left out."""
    if isinstance(leaf, Choice):
        start = None if leaf.start is None else Options(leaf.options).index("start", leaf.start)
        return {"kind": "choice", "options": leaf.options if is_plain(leaf.options) else None, "start": start}
    if not isinstance(leaf, Range):
        return None
    fields = {name: getattr(leaf, name) for name in ("lower", "upper", "start", "sigma0", "step")}
    arrays = {name: None if value is None else np.asarray(value) for name, value in fields.items()}
    return {"kind": "integer" if isinstance(leaf, Integer) else "real", "log": bool(leaf.log)} | arrays


def decoded(stored: dict[str, Any], like: Any) -> Range | Choice:
    fields = {name: value for name, value in stored.items() if name != "kind"}
    if stored["kind"] != "choice":
        return (Integer if stored["kind"] == "integer" else Real)(**fields)
    if stored["options"] is None and not isinstance(like, Choice):
        raise ValueError("a Choice had options that cannot be stored; pass like=x0.")
    options = stored["options"] or like.options
    return Choice(options, start=None if stored["start"] is None else options[stored["start"]])
