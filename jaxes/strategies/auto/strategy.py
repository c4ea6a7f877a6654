"""The default of `minimize` and `Optimizer`. `planning/planner.py` may put another in its place."""

import math
from typing import ClassVar

from jaxes.core.strategy import Algorithm, Strategy, algorithm_of
from jaxes.strategies.auto.portfolio import Portfolio
from jaxes.support.pytree import tunable


class Auto(Strategy):
    """Quasi-Newton descents, then CMA-ES with a model and restarts; or what else suits the problem."""

    name: ClassVar[str] = "auto"

    max_restarts: float | None = tunable(None, least=0)


@algorithm_of.register
def _(auto: Auto) -> Algorithm:
    """Outside a driver, nothing is known of the budget or the workers."""
    return Portfolio(max_restarts=math.inf if auto.max_restarts is None else auto.max_restarts)
