"""Keywords that a driver does not take, and what to write instead."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from jaxes.core import checks
from jaxes.core.strategy import options_of
from jaxes.strategies import registry

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


def _mend(keyword: str, known: list[str]) -> str:
    if keyword == "bounds":
        return "give lower and upper, each a scalar or like x0."
    if any(keyword in options_of(registry.get(name)) for name in registry.names()):
        return f"it is a strategy's, so pass strategy=jaxes.strategies.get(name, {keyword}=...)."
    return checks.suggest(keyword, known)


def explained(driver: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    known = [name for name in inspect.signature(driver).parameters if name != "self"]

    @functools.wraps(driver)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        for keyword in keywords:
            if keyword not in known:
                name = driver.__qualname__.removesuffix(".__init__")
                raise TypeError(f"{name} takes no argument {keyword!r}; {_mend(keyword, known)}")
        return driver(*arguments, **keywords)

    return checked
