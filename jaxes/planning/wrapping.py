"""What a strategy is wrapped in, for a first guess, choices, constraints and noise."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxes.core import capabilities
from jaxes.core.capabilities import HasCenter, ManagesRuns, Modelled, Sparing, Wraps
from jaxes.core.options import changed_options, options_of, with_arrays, with_options
from jaxes.core.strategy import Algorithm, Strategy, algorithm_of
from jaxes.operators.gaussian import usual_popsize
from jaxes.planning.openings import option_starts, process_search
from jaxes.planning.task import Task
from jaxes.storage.defaults import Defaults
from jaxes.strategies import custom, registry
from jaxes.strategies.auto.opening import Opening
from jaxes.strategies.auto.portfolio import Portfolio
from jaxes.strategies.auto.strategy import Auto
from jaxes.strategies.bayesian.noisy import NoisyProcessSearch
from jaxes.strategies.bayesian.search import ProcessSearch
from jaxes.strategies.classic.assisted import MASS, ModelAssisted
from jaxes.strategies.cma.cmaes import CMAES, CMAFamily, PairedCMAES
from jaxes.strategies.cma.ipop import IPOP
from jaxes.strategies.custom import Custom
from jaxes.strategies.external import External
from jaxes.strategies.populations.archipelago import Archipelago
from jaxes.strategies.wrappers.choices import UNCHANGED_IN_FORMAT_2, WithChoices
from jaxes.strategies.wrappers.constrained import AugmentedLagrangian, FeasibleFirst
from jaxes.strategies.wrappers.from_x0 import FromX0
from jaxes.strategies.wrappers.noise_averaging import ONE_IN_FORMAT_2, NoiseAveraging
from jaxes.strategies.wrappers.with_sqp import WithSQP
from jaxes.strategies.wrappers.x0_first import X0First

# Beyond this many variables, the quadratic programs take longer than most objectives.
_MOST_FOR_SQP = 100


def _within(algorithm: Any) -> list[Any]:
    """It, and all that it runs."""
    wraps = isinstance(algorithm, Wraps) or hasattr(algorithm, "base")
    inner = algorithm.members if isinstance(algorithm, Archipelago) else [algorithm.inner()] if wraps else []
    return [algorithm, *(part for each in inner for part in _within(each))]


def stand_in(strategy: Strategy, defaults: Defaults, noise: bool) -> Strategy:
    """The strategy that carries out what `auto` has chosen. Any other stands for itself."""
    if not isinstance(strategy, Auto) or (choice := defaults.choice) is None:
        return strategy
    once, base = strategy.max_restarts is None and not choice.restarts, registry.get(choice.strategy)
    if isinstance(base, Auto):
        return Auto(max_restarts=0) if once else strategy
    base = with_options(base, {"popsize": choice.popsize})
    if noise or once:
        return base
    if type(base) is CMAES:
        return IPOP(popsize=choice.popsize, max_restarts=strategy.max_restarts)
    return registry.get("restarts", base=base, max_restarts=strategy.max_restarts)


def _throughout(strategy: Any, change: Callable[[Any], Any]) -> Any:
    """With `change` made to it, and to the strategies among its options."""
    if type(strategy) is tuple:
        changed = tuple(_throughout(each, change) for each in strategy)
        return strategy if all(map(operator.is_, changed, strategy)) else changed
    if not isinstance(strategy, Strategy):
        return strategy
    options = {} if isinstance(strategy, Custom | External) else options_of(strategy)
    inner = {name: _throughout(each, change) for name, each in options.items()}
    changed_ones = {name: each for name, each in inner.items() if each is not options[name]}
    return change(dataclasses.replace(strategy, **changed_ones) if changed_ones else strategy)


def _with_its_models(strategy: Any, defaults: Defaults, dim: int, cheap: bool) -> Any:
    def change(own: Any) -> Any:
        if defaults.format_2:
            return (
                own.as_in_format_2() if isinstance(own, MASS | ModelAssisted) else custom.as_in_format_2(own)
            )
        return own.sparing(dim) if cheap and isinstance(own, Sparing) else own

    return _throughout(strategy, change)


def wrapped(
    strategy: Strategy, task: Task, defaults: Defaults, x0_varies: bool, singly: bool, cheap: bool
) -> Algorithm:
    """With `singly`, an asynchronous algorithm must give its points one by one.

    Where evaluations are taken to be `cheap`, less is spent on models.
    """
    choice = defaults.choice if isinstance(strategy, Auto) else None
    strategy, popsize = stand_in(strategy, defaults, task.noise), choice.popsize if choice else None
    region, count, name = task.region, task.objective.count, strategy.name
    algorithm = _with_its_models(algorithm_of(strategy), defaults, region.dim, cheap)
    choices, parts = task.layout.categorical(), _within(algorithm)
    modelled = any(isinstance(part, Modelled) for part in parts)
    centered = capabilities.has(algorithm, HasCenter) and not modelled
    usual = type(strategy) in (CMAES, IPOP) and changed_options(strategy).keys() <= {popsize and "popsize"}
    guessed = defaults.from_x0 and task.guessed and not task.noise
    x0 = task.x0 if guessed and not (x0_varies or task.start_is_known) else None
    if isinstance(algorithm, Portfolio):
        return dataclasses.replace(algorithm, batches=not singly, x0=x0)
    if isinstance(algorithm, ProcessSearch):
        return process_search(task, algorithm.samples, None)
    if guessed and usual and not (choices or count):
        return FromX0(repeats=isinstance(strategy, IPOP), x0=x0, popsize=popsize)

    if choices:
        if not (centered and isinstance(parts[-1], CMAFamily)):
            raise ValueError(
                f"{name} cannot search a Choice of more than two options; leave strategy out, or name "
                "'cmaes' or one of its variants other than 'lq-cmaes'."
            )
        if options_of(strategy).get("popsize", 0) is None and not options_of(strategy).get("parents"):
            algorithm = algorithm_of(
                with_options(strategy, {"popsize": usual_popsize(region.dim + len(choices))})
            )
        starts = option_starts(task)
        algorithm = WithChoices(
            base=algorithm, places=tuple(choices), counts=tuple(choices.values()), starts=starts
        )
        if defaults.format_2:
            algorithm = dataclasses.replace(algorithm, unchanged=UNCHANGED_IN_FORMAT_2)
    if count:
        if modelled:
            raise ValueError(
                f"{name} cannot take constraints, since its model knows nothing of them; leave strategy out."
            )
        algorithm = (AugmentedLagrangian if centered else FeasibleFirst)(base=algorithm, count=count)
        smooth = not (choices or task.noise or region.has_integers) and region.dtype == np.float64
        if defaults.descents and usual and smooth and region.dim <= _MOST_FOR_SQP:
            algorithm = WithSQP(base=algorithm, count=count, repeats=isinstance(strategy, IPOP))
    if task.noise:
        if not centered or capabilities.has(algorithm, ManagesRuns):
            raise ValueError(
                f"{name} cannot take noise=True, since it trusts single values; leave strategy out, or name "
                "'lra-cmaes', 'cmaes', 'sep-cmaes', 'snes', 'pgpe' or 'open-es'."
            )
        averaging = NoiseAveraging(base=algorithm, budget=0, constraints=np.zeros(count))
        return dataclasses.replace(averaging, one_in=ONE_IN_FORMAT_2) if defaults.format_2 else averaging
    if type(algorithm) is CMAES and algorithm.mirrored and not (singly or region.has_integers):
        algorithm = PairedCMAES(**options_of(algorithm))
    return X0First(base=algorithm, x0=x0) if x0 is not None and (usual or choice) else algorithm


def _with_budget(algorithm: Algorithm, task: Task, max_evals: np.ndarray) -> Any:
    if isinstance(algorithm, Opening):
        parts = {
            name: _with_budget(getattr(algorithm, name), task, max_evals) for name in ("base", "process")
        }
        return dataclasses.replace(algorithm, budget=max_evals, **parts)
    if isinstance(algorithm, NoiseAveraging) or (
        isinstance(algorithm, NoisyProcessSearch) and task.objective.has_aux
    ):
        return dataclasses.replace(algorithm, budget=max_evals)
    return algorithm


def budgeted(algorithm: Algorithm, task: Task, max_evals: np.ndarray) -> Algorithm:
    """With its options as arrays, and with the budget if it must plan for that."""
    least = (2 + bool(task.objective.count)) * algorithm.batch_size(task.region.dim)
    if isinstance(algorithm, NoiseAveraging) and max_evals < least:
        raise ValueError(
            f"noise=True needs evaluations to search and to measure; raise max_evals to {least} or more."
        )
    return with_arrays(_with_budget(algorithm, task, max_evals))
