"""Strategies by name."""

import importlib
from typing import Any

import jax
import numpy as np

from jaxes.core.options import bases_of, options_of, with_options
from jaxes.core.strategy import Strategy, algorithm_of, partitioned
from jaxes.numerics.partition import AlongAxis
from jaxes.support import checks

# Imported on first use: a wrapper looks its base up here.
_STRATEGIES = {
    "auto": "auto.strategy.Auto",
    "cmaes": "cma.cmaes.CMAES",
    "ipop-cmaes": "cma.ipop.IPOP",
    "bipop-cmaes": "cma.ipop.BIPOP",
    "restarts": "wrappers.restarts.Restarts",
    "lq-cmaes": "cma.lq_cmaes.LQCMAES",
    "gp": "bayesian.search.GaussianProcess",
    "lra-cmaes": "cma.lra_cmaes.LRACMAES",
    "dd-cmaes": "cma.dd_cmaes.DDCMAES",
    "vkd-cmaes": "cma.vkd_cmaes.VkDCMAES",
    "sep-cmaes": "cma.cmaes.SepCMAES",
    "nsga2": "pareto.nsga2.NSGA2",
    "open-es": "gradients.OpenES",
    "pgpe": "gradients.PGPE",
    "snes": "gradients.SNES",
    "es": "classic.generational.CommaES",
    "plus-es": "classic.generational.PlusES",
    "one-plus-one": "classic.generational.OnePlusOne",
    "steady-state": "classic.steady_state.SteadyState",
    "local-tournament": "classic.steady_state.LocalTournament",
    "median": "classic.steady_state.Median",
    "model-assisted": "classic.assisted.ModelAssisted",
    "mass": "classic.assisted.MASS",
    "selection-event": "classic.selection_event.SelectionEvent",
    "ce-alpha": "classic.tournament_ea.CEAlpha",
    "ce-beta": "classic.tournament_ea.CEBeta",
    "leagues": "populations.leagues.Leagues",
    "nested": "populations.islands.Nested",
    "islands": "populations.islands.Islands",
    "lattice": "populations.lattices.StaticLattice",
    "halpern": "populations.lattices.Halpern",
    "adaptive-lattice": "populations.lattices.AdaptiveLattice",
    "halpern-automaton": "populations.automaton.HalpernAutomaton",
}


def names() -> list[str]:
    """The names that `get` and the drivers accept."""
    return list(_STRATEGIES)


def get(name: str, **options: Any) -> Strategy:
    """The strategy called `name`, with any of its options changed."""
    module, kind = _STRATEGIES[checks.choice("strategy", name, _STRATEGIES)].rsplit(".", 1)
    return with_options(getattr(importlib.import_module(f"jaxes.strategies.{module}"), kind)(), options)


def resolve(strategy: Any, argument: str = "strategy") -> Strategy:
    """An argument that takes a strategy or its name, as an object."""
    if isinstance(strategy, str):
        return get(checks.choice(argument, strategy, _STRATEGIES))
    if isinstance(strategy, type) and issubclass(strategy, Strategy):
        raise TypeError(f"{argument} is a class; pass {strategy.__name__}().")
    if not isinstance(strategy, Strategy):
        raise TypeError(f"{argument} must be a name or come from jaxes.strategies.get, not {strategy!r}.")
    if algorithm_of(strategy).partition.parts > 1:
        raise ValueError(f"{argument} has been split, which is for your own loop; sweep takes split=True.")
    return strategy


def split(strategy: str | Strategy, axis_name: Any, parts: int) -> Strategy:
    """`strategy` for one run that spans a named axis of `jax.shard_map` or `jax.pmap`, of size `parts`.

    Give every part the same keys. `ask` then returns that part's candidates, and `tell` takes their values.
    """
    return partitioned(
        algorithm_of(resolve(strategy)),
        AlongAxis(keeps_copies=True, parts=checks.whole("parts", parts), name=axis_name),
    )


def resolve_one(strategy: Any) -> Strategy:
    """A driver's `strategy` argument, in which each option has one value."""
    resolved = resolve(strategy)
    for base in bases_of(resolved):
        resolve_one(base)
    for option, value in options_of(resolved).items():
        if isinstance(value, np.ndarray | jax.Array) and value.ndim:
            raise ValueError(
                f"{option} holds several values; pass them to sweep as grid={{{option!r}: ...}}."
            )
    return resolved
