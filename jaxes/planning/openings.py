"""The searches by models with which `auto` opens a run, fitted to a task."""

from typing import Any

import numpy as np

from jaxes.core.strategy import Algorithm
from jaxes.numerics.arrays import on_host
from jaxes.planning.task import Task
from jaxes.storage.defaults import AutoChoice, Defaults
from jaxes.strategies.auto.finishing import FinishingPortfolio
from jaxes.strategies.auto.opened import Stage
from jaxes.strategies.auto.opening import NoisyOpening, Opening
from jaxes.strategies.auto.portfolio import Portfolio
from jaxes.strategies.bayesian.frame import is_whole
from jaxes.strategies.bayesian.noisy import NoisyProcessSearch
from jaxes.strategies.bayesian.search import ProcessSearch
from jaxes.strategies.wrappers.x0_first import X0First

# Up to this budget, evaluations are taken to cost more than a Gaussian process, which takes some 15 ms for
# each.
_FEW_EVALUATIONS, _FEW_PER_VARIABLE = 300, 40
_TOO_FEW_FOR_LOCAL = 60  # A local search would leave nothing for the rest of the space.
_MOST_VARIABLES, _MOST_CONSTRAINTS = 30, 100  # For the models.
_SAMPLES, _SAMPLES_WITH_NOISE = 100, 150


def _free(task: Task) -> np.ndarray:
    """Which variables have a search coordinate."""
    lower, upper = task.region.limits
    return (lower < upper) & ~np.isin(np.arange(task.layout.size), list(task.layout.categorical()))


def _reals(task: Task) -> tuple[int, ...]:
    """The coordinates that a trust region can take."""
    region = task.region
    reals = np.flatnonzero(~region.integer) if region.has_integers else np.arange(region.dim)
    fits = len(reals) <= _MOST_VARIABLES and task.objective.count <= _MOST_CONSTRAINTS
    return tuple(reals.tolist()) if fits and _free(task).any() and not task.noise else ()


def chosen(choice: AutoChoice, task: Task, by_hand: bool) -> AutoChoice:
    """With the opening that suits the task, if any does."""
    region, budget, choices = task.region, task.max_evals, len(task.layout.categorical())
    most = _FEW_EVALUATIONS
    if choice.strategy == Portfolio.name:  # That is frugal itself, given so many for each variable.
        most = min(max(_FEW_PER_VARIABLE * region.dim, _SAMPLES), most)
    few = by_hand if budget is None else budget <= most
    smooth, local = not (choices or region.has_integers or task.noise), bool(_reals(task))
    with on_host():
        ranged = is_whole(region).all() or not smooth
    if region.is_one_point:
        return choice
    if few and ranged and region.dim + choices <= _MOST_VARIABLES:
        affordable = task.objective.count or budget is None or budget > _TOO_FEW_FOR_LOCAL
        from_guess = smooth and local and task.guessed and affordable and task.warm_start is None
        return choice._replace(opening=(Stage.LOCAL if from_guess else Stage.GLOBAL).name, expensive=True)
    first = Stage.LOCAL if local and task.objective.count else Stage.LOOK
    return choice._replace(opening=first.name) if smooth else choice


def opened(algorithm: Algorithm, task: Task, defaults: Defaults) -> Algorithm:
    """The opening takes over the evaluation of x0."""
    if not (defaults.choice and defaults.choice.opening):
        return algorithm
    base = algorithm.base if isinstance(algorithm, X0First) else algorithm
    if isinstance(base, Portfolio):
        kind = Portfolio if base.max_restarts or task.target is not None else FinishingPortfolio
        base = kind(max_restarts=base.max_restarts, batches=base.batches)
    x0 = task.x0 if task.guessed and not task.start_is_known else None
    return (NoisyOpening if task.noise else Opening)(
        base=base,
        process=process_search(task, _SAMPLES_WITH_NOISE if task.noise else _SAMPLES, x0),
        expensive=defaults.choice.expensive,
        reals=_reals(task),
        first=Stage[defaults.choice.opening],
    )


def option_starts(task: Task) -> Any:
    """For each choice, the number of its first guess, or NaN."""
    places = np.array(list(task.layout.categorical()), int)
    return np.full(len(places), np.nan) if task.x0 is None else task.x0[places]


def _rejected(task: Task) -> np.ndarray | None:
    """As `ProcessSearch` takes them."""
    known, region, places = task.warm_start, task.region, list(task.layout.categorical())
    if known is None or not len(x := known.x[~np.isfinite(known.values) | (known.violations > 0)]):
        return None
    points = x[:, _free(task)] if _free(task).any() else np.zeros((len(x), 1))
    if region.log is not None:
        points[:, region.log] = np.log(points[:, region.log])
    return np.concatenate([points, x[:, places]], axis=1)


def process_search(task: Task, samples: int, x0: Any) -> ProcessSearch:
    choices = task.layout.categorical()
    return (NoisyProcessSearch if task.noise else ProcessSearch)(
        samples=samples,
        count=task.objective.count,
        places=tuple(choices),
        counts=tuple(choices.values()),
        starts=option_starts(task),
        x0=x0,
        rejected=_rejected(task),
    )
