"""The user's function, and how it is called. Importing this does not load JAX, since workers need it."""

import dataclasses
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True)
class Objective:
    """Every driver, worker and trace calls the user's function through this."""

    function: Callable[..., Any]
    takes_key: bool = False
    args: tuple[Any, ...] = ()
    vectorized: bool = False  # Whether it takes points as rows.

    @classmethod
    def of(cls, given: Any) -> "Objective":
        if not callable(given):
            mend = f"; for a built-in one, use jaxes.problems.get({given!r})" * isinstance(given, str)
            raise TypeError(f"objective must be a function of one point, not {given!r}{mend}.")
        return given if isinstance(given, Objective) else cls(given)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """What `noisy` returns can be called as the function itself."""
        return self.function(*arguments, **keywords)

    def at(self, x: Any, key: Any, data_set: Any = None) -> Any:
        parts = [key] * self.takes_key + [data_set] * (data_set is not None)
        return self.function(x, *parts, *self.args)

    def on_host(self, x: Any, key_data: Any) -> Any:
        """The key comes as NumPy data, or as None if the function takes none."""
        if not self.takes_key:
            return self.at(x, None)
        from jaxes.numerics.random import from_words

        return self.at(x, from_words(key_data))


def noisy(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark `function(x, key)` as an objective that wants a fresh JAX key for each evaluation."""
    return dataclasses.replace(Objective.of(function), takes_key=True)


class Described:
    """An objective that a checkpoint can recognise by a text, as it cannot a function."""

    description: str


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
