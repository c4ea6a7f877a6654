"""Fitting a strategy to the kind of problem: what it is wrapped in for choices, constraints and noise."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxes.core import capabilities
from jaxes.core.capabilities import HasCenter, ManagesRuns, Wraps
from jaxes.core.options import describe, options_of, with_arrays, with_options
from jaxes.core.strategy import Algorithm, Strategy, algorithm_of
from jaxes.operators.gaussian import usual_popsize
from jaxes.space.layout import Layout
from jaxes.space.region import Region
from jaxes.storage.defaults import AutoChoice
from jaxes.strategies.auto.portfolio import Portfolio
from jaxes.strategies.auto.strategy import Auto, stand_in
from jaxes.strategies.classic.assisted import MASS, ModelAssisted
from jaxes.strategies.cma.cmaes import CMAFamily
from jaxes.strategies.cma.lq_cmaes import LQCMAES
from jaxes.strategies.wrappers.choices import WithChoices
from jaxes.strategies.wrappers.constrained import AugmentedLagrangian, FeasibleFirst
from jaxes.strategies.wrappers.from_x0 import FromX0
from jaxes.strategies.wrappers.noise_averaging import NoiseAveraging
from jaxes.strategies.wrappers.with_sqp import WithSQP
from jaxes.strategies.wrappers.x0_first import X0First

# Beyond this many variables, the quadratic programs take longer than most objectives.
_MOST_FOR_SQP = 100
_USUAL = ("cmaes", "ipop-cmaes")


class Needs(NamedTuple):
    """What a problem asks of its strategy."""

    region: Region
    layout: Layout
    x0: np.ndarray | None  # Flat, with NaN where a variable starts at random.
    constraints: int
    noise: bool
    from_x0: bool  # Whether x0 is to be evaluated first, and made the most of.
    descents: bool  # Whether SQP may help.
    x0_varies: bool
    plan: AutoChoice | None
    singly: bool  # Whether an asynchronous algorithm must give its points one by one.


def _within(algorithm: Any) -> list[Any]:
    """It, and all that it runs."""
    inner = algorithm.inner() if isinstance(algorithm, Wraps) or hasattr(algorithm, "base") else None
    return [algorithm, *([] if inner is None else _within(inner))]


def described(strategy: Strategy, needs: Needs) -> str:
    """As a result names it: `auto` with the strategy that it has turned to, if any."""
    if not isinstance(strategy, Auto) or needs.plan is None or needs.plan.strategy == Auto.name:
        return describe(strategy)
    return f"{describe(strategy)}: {describe(stand_in(strategy, needs.plan, needs.noise))}"


def fitted(strategy: Strategy, needs: Needs) -> Algorithm:
    if chosen := isinstance(strategy, Auto):
        assert needs.plan is not None
        strategy = stand_in(strategy, needs.plan, needs.noise)
    region, algorithm, name = needs.region, algorithm_of(strategy), strategy.name
    choices, parts = needs.layout.categorical(), _within(algorithm)
    modelled = any(isinstance(part, LQCMAES | MASS | ModelAssisted | Portfolio) for part in parts)
    centered = capabilities.has(algorithm, HasCenter) and not modelled
    popsize = needs.plan.popsize if chosen and needs.plan else None
    usual = (
        describe(with_options(strategy, {"popsize": None}) if popsize and name in _USUAL else strategy)
        in _USUAL
    )
    guessed = needs.from_x0 and needs.x0 is not None and not np.isnan(needs.x0).any() and not needs.noise
    x0 = needs.x0 if guessed and not needs.x0_varies else None
    if isinstance(algorithm, Portfolio):
        return dataclasses.replace(algorithm, batches=not needs.singly, x0=x0)
    if guessed and usual and not (choices or needs.constraints):
        return FromX0(named=name, x0=x0, popsize=popsize)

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
        starts = np.full(len(choices), np.nan) if needs.x0 is None else needs.x0[list(choices)]
        algorithm = WithChoices(
            base=algorithm, places=tuple(choices), counts=tuple(choices.values()), starts=starts
        )
    if needs.constraints:
        if modelled:
            raise ValueError(
                f"{name} cannot take constraints, since its model knows nothing of them; leave strategy out."
            )
        algorithm = (AugmentedLagrangian if centered else FeasibleFirst)(
            base=algorithm, count=needs.constraints
        )
        smooth = not (choices or needs.noise or region.has_integers) and region.dtype == np.float64
        if needs.descents and usual and smooth and region.dim <= _MOST_FOR_SQP:
            algorithm = WithSQP(base=algorithm, count=needs.constraints, repeats=name == "ipop-cmaes")
    if needs.noise:
        if not centered or capabilities.has(algorithm, ManagesRuns):
            raise ValueError(
                f"{name} cannot take noise=True, since it trusts single values; leave strategy out, or name "
                "'lra-cmaes', 'cmaes', 'sep-cmaes', 'snes', 'pgpe' or 'open-es'."
            )
        return NoiseAveraging(base=algorithm, budget=0, constraints=np.zeros(needs.constraints))
    return X0First(base=algorithm, x0=x0) if x0 is not None and (usual or chosen) else algorithm


def budgeted(algorithm: Algorithm, max_evals: np.ndarray, dim: int) -> Algorithm:
    """With its options as arrays, and with the budget if it must plan for that."""
    if isinstance(algorithm, NoiseAveraging):
        if max_evals < (least := (2 + bool(algorithm.constraints.size)) * algorithm.batch_size(dim)):
            raise ValueError(
                f"noise=True needs evaluations to search and to measure; raise max_evals to {least} or more."
            )
        algorithm = dataclasses.replace(algorithm, budget=max_evals)
    return with_arrays(algorithm)
