"""What strategies share whose individuals carry their own step sizes."""

from typing import Any, ClassVar

import jax

from jaxes.core.capabilities import HasResidents
from jaxes.core.options import store_options
from jaxes.core.strategy import ByFitness, Replacements, Spread
from jaxes.operators import population
from jaxes.operators.mutation import MUTATIONS
from jaxes.operators.population import Individuals
from jaxes.space.region import Region
from jaxes.support import checks
from jaxes.support.pytree import static, tunable

# Where nothing counts a parent's successes.
INHERITED = tuple(name for name, mutation in MUTATIONS.items() if not mutation.reacts)


class WithParents(ByFitness, HasResidents):
    """Its state has a field `parents`, of `Individuals`."""

    def residents(self, state: Any) -> Individuals:
        return state.parents

    def with_residents(self, state: Any, residents: Individuals) -> Any:
        return state._replace(parents=residents)

    def replaced(self, state: Any, region: Region, memo: Any, new: Replacements) -> Any:
        """A point gets the step sizes of the offspring that it stands for."""

        def moved(node: Any) -> Any:
            return (
                node._replace(point=new.over(node.point, region)) if isinstance(node, Individuals) else node
            )

        return jax.tree.map(moved, memo, is_leaf=lambda node: isinstance(node, Individuals))

    def spread(self, state: Any) -> Spread:
        return population.spread(state.parents)


class SelfAdaptive(WithParents):
    _mutations: ClassVar[tuple[str, ...]] = tuple(MUTATIONS)

    mutation: str = static(default="log-normal")
    adaptation: float = tunable(1.0, least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.mutation, str) and self.mutation in MUTATIONS.keys() - self._mutations:
            usable = ", ".join(self._mutations)
            raise ValueError(f"{self.name} cannot use mutation {self.mutation!r}; choose from {usable}.")
        store_options(self, mutation=checks.choice("mutation", self.mutation, self._mutations))
