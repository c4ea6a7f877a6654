"""Runs that go on to their budget or target, as those of the papers do.

A driver ends a run whose values have stopped changing. But step sizes that have collapsed still drift, and
may grow again a thousand generations later; ending such runs would count against some strategies only.
"""

import dataclasses
import functools
from typing import Any

import jaxes
from jaxes.core.capabilities import ManagesRuns


@functools.cache
def _persistent(kind: type) -> type:
    bases = (kind,) if issubclass(kind, ManagesRuns) else (kind, ManagesRuns)
    return type(kind.__name__, bases, {"persists": lambda self, state: True})


def never_converging(strategy: jaxes.Strategy | str) -> Any:
    """The same search. Only its budget, its target or divergence ends it."""
    given: Any = jaxes.strategies.get(strategy) if isinstance(strategy, str) else strategy
    fields = {field.name: getattr(given, field.name) for field in dataclasses.fields(given) if field.init}
    kind: type = type(given)
    return _persistent(kind)(**fields)
