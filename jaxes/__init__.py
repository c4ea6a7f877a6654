"""Evolution strategies as pure-functional JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxes import analysis, problems, strategies
    from jaxes.batched.cluster import SimulatedCluster
    from jaxes.core.result import Result, load
    from jaxes.core.strategy import Strategy
    from jaxes.core.tolerances import Stopping
    from jaxes.drivers.minimize import minimize
    from jaxes.drivers.optimizer import Optimizer
    from jaxes.drivers.solve import solve
    from jaxes.drivers.sweep import sweep
    from jaxes.interop.evosax import from_evosax
    from jaxes.interop.scipy import scipy_method
    from jaxes.objectives.objective import noisy
    from jaxes.space.space import Space
    from jaxes.space.variables import Choice, Integer, Real

__version__ = "0.1.0"
__all__ = [
    "Choice",
    "Integer",
    "Optimizer",
    "Real",
    "Result",
    "SimulatedCluster",
    "Space",
    "Stopping",
    "Strategy",
    "analysis",
    "from_evosax",
    "load",
    "minimize",
    "noisy",
    "problems",
    "scipy_method",
    "solve",
    "strategies",
    "sweep",
]

# Names are imported on first use, so that `jaxes --help` does not wait for JAX.
_HOMES = {
    "Choice": "space.variables",
    "Integer": "space.variables",
    "Real": "space.variables",
    "Optimizer": "drivers.optimizer",
    "Result": "core.result",
    "SimulatedCluster": "batched.cluster",
    "Space": "space.space",
    "Stopping": "core.tolerances",
    "Strategy": "core.strategy",
    "from_evosax": "interop.evosax",
    "load": "core.result",
    "minimize": "drivers.minimize",
    "noisy": "objectives.objective",
    "scipy_method": "interop.scipy",
    "solve": "drivers.solve",
    "sweep": "drivers.sweep",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'jaxes' has no attribute {name!r}")
        module = importlib.import_module(f"jaxes.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
