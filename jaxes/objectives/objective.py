"""The user's function, and how it is called. Importing this does not load JAX, since workers need it."""

import copy
import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxes.core.outcome import Outcome
from jaxes.objectives.constraints import Constraint, as_vector, read_constraints
from jaxes.support.values import as_number, as_objectives, as_residuals, check_batch, flag

_MOST_OBJECTIVES = 50


def _is_failure(value: Any) -> bool:
    """Such a one needs nothing beside it."""
    return isinstance(value, float) and not math.isfinite(value)


@dataclasses.dataclass(frozen=True)
class Objective:
    """Every driver, worker and trace calls the user's function through this."""

    function: Callable[..., Any]
    takes_key: bool = False
    args: tuple[Any, ...] = ()
    vectorized: bool = False  # Whether it takes points as rows.
    constraints: tuple[Constraint, ...] = ()
    count: int = 0  # Of the numbers that those give or, without them, that the function returns as such.
    has_aux: bool = False
    residuals: bool = False
    jac: Any = None  # A function, True or "auto".
    objectives: int = 1
    around: Any = None  # In a trace: it gets the function of a flat point, and that point.
    role: str = "objective"  # What errors call it.

    @classmethod
    def of(
        cls,
        given: Any,
        args: Any = (),
        constraints: Any = None,
        jac: Any = None,
        objectives: Any = 1,
        **flags: Any,
    ) -> "Objective":
        """From a driver's arguments."""
        if not callable(given):
            mend = f"; for a built-in one, use jaxes.problems.get({given!r})" * isinstance(given, str)
            mend += "; pass it to sweep, or take one of its problems" * (type(given).__name__ == "Suite")
            raise TypeError(f"objective must be a function of one point, not {given!r}{mend}.")
        if not isinstance(args, tuple):
            raise TypeError(
                f"args must be a tuple, not {type(args).__name__}; for one argument, write args=(value,)."
            )
        if not (
            callable(jac) or jac is None or isinstance(jac, bool) or (isinstance(jac, str) and jac == "auto")
        ):
            raise TypeError(
                f"jac must be a function, True or 'auto', not {jac!r}; for differences, leave it out."
            )
        if (
            isinstance(objectives, bool)
            or not isinstance(objectives, numbers.Integral)
            or not 1 <= int(objectives) <= _MOST_OBJECTIVES
        ):
            raise ValueError(f"objectives must be a count from 1 to {_MOST_OBJECTIVES}, not {objectives!r}.")
        flags = {name: flag(name, value) for name, value in flags.items()}
        flags |= {"jac": jac or None, "objectives": int(objectives)}
        own, (rules, count) = (
            given if isinstance(given, Objective) else cls(given),
            read_constraints(constraints),
        )
        return dataclasses.replace(own, args=tuple(args), constraints=rules, count=count, **flags)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """What `noisy` returns can be called as the function itself."""
        return self.function(*arguments, **keywords)

    def parts(self) -> list[Any]:
        """The user's own code and numbers, without `args`."""
        return [
            self.function,
            *[self.jac] * callable(self.jac),
            *(part for each in self.constraints for part in each.parts()),
        ]

    def constraints_at(self, xp: Any, x: Any, data_set: Any, leading: tuple[int, ...]) -> Any:
        rest = (*[data_set] * (data_set is not None), *self.args)
        return xp.concatenate([each.excess(xp, x, rest, leading) for each in self.constraints], axis=-1)

    def at(
        self,
        x: Any,
        key: Any,
        data_set: Any = None,
        xp: Any = np,
        leading: tuple[int, ...] = (),
        found: Any = None,
    ) -> Outcome:
        """With the value as the function gave it. `leading` counts the rows of x.

        `found` is called with the constraints that are functions, before the objective can raise.
        """
        constraints = self.constraints_at(xp, x, data_set, leading) if self.constraints else None
        if found and self.constraints:
            found(constraints)
        rest = *[key] * self.takes_key, *[data_set] * (data_set is not None), *self.args
        own = copy.deepcopy(x) if xp is np and callable(self.jac) else x  # The function may change its point.
        value = self.function(x, *rest)
        aux = None
        if self.has_aux and not _is_failure(value):
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError(
                    f"with has_aux=True, objective must return a pair (value, aux), not {value!r}."
                )
            value, aux = value
        if self.count and not self.constraints:
            if _is_failure(value):
                return Outcome(value, np.full(self.count, np.nan), aux)
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError(
                    f"with constraints={self.count}, objective must return a pair (value, constraints), "
                    f"not {value!r}."
                )
            value, constraints = value[0], as_vector(xp, value[1], leading)
        if constraints is not None and constraints.shape[-1] != self.count:
            raise ValueError(
                f"there should be {self.count} constraints, but this point has {constraints.shape[-1]}; "
                "give the same number for each."
            )
        outcome = Outcome(value, constraints if self.count else None, aux)
        if self.objectives > 1 and not (_is_failure(value) and not leading):
            values = as_objectives(xp, value, self.objectives, leading, counted=xp is not np)
            first = xp.where(xp.isfinite(values).all(axis=-1), values[..., 0], np.nan)
            return outcome._replace(value=first, objectives=values)
        return self._fitted(xp, outcome, leading, own, rest) if self.residuals or self.jac else outcome

    def _fitted(self, xp: Any, outcome: Outcome, leading: tuple[int, ...], x: Any, rest: Any) -> Outcome:
        if _is_failure(value := outcome.value):
            return outcome
        slopes = residuals = None
        if self.jac is True:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError(
                    f"with jac=True, objective must return a pair (value, derivative), not {value!r}."
                )
            value, slopes = value
        if self.residuals:
            with np.errstate(all="ignore"):
                value = xp.sum((residuals := as_residuals(xp, value, leading)) ** 2, axis=-1)
        if callable(self.jac) and (xp is not np or math.isfinite(as_number(value))):
            slopes = self.jac(x, *rest)
        return outcome._replace(value=value, residuals=residuals, slopes=slopes)

    def on_host(self, x: Any, key_data: Any, rows: int | None = None, found: Any = None) -> Outcome:
        """Of one point, or of so many `rows`. The key comes as NumPy data, or as None if none is taken."""
        key = None
        if self.takes_key:
            from jaxes.numerics.random import from_words

            key = from_words(key_data)
        outcome = self.at(x, key, leading=() if rows is None else (rows,), found=found)
        if rows is None:
            return outcome._replace(value=as_number(outcome.value))
        check_batch(values := np.asarray(outcome.value), rows)
        return outcome._replace(value=values)


def noisy(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark `function(x, key)` as an objective that wants a fresh JAX key for each evaluation."""
    return dataclasses.replace(Objective.of(function), takes_key=True)


class Described:
    """An objective that a checkpoint can recognise by a text, as it cannot a function."""

    description: str
    limits: Mapping[str, tuple[float, float]] = MappingProxyType({})  # On entries of its `aux`, by name.
    titles: Sequence[str] = ()  # Of several objectives.

    def contents(self) -> list[Any]:
        """What else it is known to depend on."""
        return []


class UsersError(Exception):
    """Carries an exception of the user's code past ours.

    Generators and context managers would turn some kinds into others, such as `StopIteration`.
    """

    def __init__(self, error: BaseException) -> None:
        self.error = error


def call_users(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        raise UsersError(error) from None
