"""The default of `minimize` and `Optimizer`, and what it chooses before a run begins."""

import math
import sys
from typing import ClassVar, NamedTuple

from jaxes.core.options import store_options
from jaxes.core.strategy import Algorithm, Strategy, algorithm_of
from jaxes.operators.gaussian import usual_popsize
from jaxes.space.layout import Layout
from jaxes.space.region import Region
from jaxes.storage.defaults import AutoChoice
from jaxes.strategies import registry
from jaxes.strategies.auto.portfolio import Portfolio
from jaxes.support import checks

# Beyond this many variables, a full covariance takes longer than most objectives, and too long to learn.
_MOST_FOR_FULL = 300
# A compiled objective with a larger budget per variable is so cheap that the search's own time counts.
_AMPLE = 10_000
# A generation grows to fill the workers, as long as the budget allows this many.
_LEAST_GENERATIONS = 20


class Auto(Strategy):
    """Quasi-Newton descents, then CMA-ES with a model and restarts; or what else suits the problem."""

    name: ClassVar[str] = "auto"

    max_restarts: float | None = None

    def __post_init__(self) -> None:
        if self.max_restarts is not None:
            store_options(self, max_restarts=checks.tunable("max_restarts", self.max_restarts, 0))


@algorithm_of.register
def _(auto: Auto) -> Algorithm:
    """Outside a driver, nothing is known of the budget or the workers."""
    return Portfolio(max_restarts=math.inf if auto.max_restarts is None else auto.max_restarts)


class Situation(NamedTuple):
    """All that the choice depends on."""

    region: Region
    layout: Layout
    max_evals: int | None
    constraints: bool
    noise: bool
    workers: int
    generations: bool  # Whether the driver needs whole generations.
    compiled: bool  # Whether it is one run, of a compiled objective.


def plan_for(case: Situation) -> AutoChoice:
    dim, choices = case.region.dim, len(case.layout.categorical())
    ample = case.compiled and (case.max_evals or 0) > _AMPLE * dim
    if dim > _MOST_FOR_FULL:
        name = "sep-cmaes" if choices or case.region.has_integers else "vkd-cmaes"
    elif case.noise:
        name = "lra-cmaes"
    elif choices or case.constraints or case.generations or ample:
        name = "cmaes"
    else:
        name = Auto.name
    popsize = min(case.workers, (case.max_evals or sys.maxsize) // _LEAST_GENERATIONS)
    larger = name != Auto.name and popsize > usual_popsize(dim + choices)
    return AutoChoice(name, popsize if larger else None, restarts=case.max_evals is not None)


def stand_in(auto: Auto, plan: AutoChoice, noise: bool) -> Strategy:
    """The strategy that carries out the plan."""
    most = auto.max_restarts
    if plan.strategy == Auto.name:
        return Auto(max_restarts=0) if most is None and not plan.restarts else auto
    base = registry.get(plan.strategy, popsize=plan.popsize)
    if noise or (most is None and not plan.restarts):
        return base
    if plan.strategy == "cmaes":
        return registry.get("ipop-cmaes", popsize=plan.popsize, max_restarts=most)
    return registry.get("restarts", base=base, max_restarts=most)
