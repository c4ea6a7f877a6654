"""Which defaults a call runs under. A stored run goes on under those that it began with."""

from typing import Any, NamedTuple

from jaxes.core.space import Space
from jaxes.core.strategy import Strategy, describe
from jaxes.strategies.from_x0 import FromX0


class Unnamed(str):
    """The name of a default strategy, from a caller within jaxes whose user named none."""


class Defaults(NamedTuple):
    format_1: bool  # Whether a missing sigma0 is that of format version 1.
    from_x0: bool  # Whether the strategy is `FromX0`.

    @classmethod
    def of_call(cls, strategy: Any, x0: Any) -> "Defaults":
        return cls(format_1=False, from_x0=isinstance(strategy, Unnamed | None) and x0 is not None)

    @classmethod
    def of_stored(cls, content: dict[str, Any]) -> "Defaults":
        return cls(**content.get("defaults", {"format_1": True, "from_x0": False}))

    def applied(self, strategy: Strategy, space: Space, x0: Any) -> Strategy:
        """The strategy that runs where the call, the result and stored files say `strategy`."""
        if not self.from_x0 or x0 is None or describe(strategy) not in ("cmaes", "ipop-cmaes"):
            return strategy
        return FromX0(named=strategy.name, x0=space._layout.flatten("x0", x0))
