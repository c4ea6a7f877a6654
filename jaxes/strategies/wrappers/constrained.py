"""Constraints for any strategy, as a fitness of its own to rank by."""

from typing import Any, NamedTuple

from jax import Array

from jaxes.core import capabilities
from jaxes.core.outcome import Outcome
from jaxes.core.strategy import AroundBase, Feedback, Replacements
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import nonzero
from jaxes.space.region import Region
from jaxes.strategies.wrappers.choices import WithChoices
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as

# The search aims this many deviations inside each constraint, so that many candidates are feasible.
_INSIDE = 0.5
_MULTIPLIER_RATE = 0.2
# Of a penalty's logarithm. One that falls as fast as it grows lets the multipliers swing for ever.
_GROWTH, _DECAY = 0.5, 0.15


@stored_as("multipliers penalties sizes")
class Lagrangian(NamedTuple):
    """For each constraint. A penalty of 0 has not been set yet."""

    multipliers: Array
    penalties: Array
    sizes: Array  # Typical ones in the first generation. Values far beyond them are compressed.


@stored_as("inner lagrangian")
class ConstrainedState(NamedTuple):
    inner: Any
    lagrangian: Any


def _is_measured(constraints: Array) -> Array:
    """Whether each row is infeasible by a known amount. That leads the search even without a value."""
    worst = constraints.max(axis=1)
    return (worst > 0) & (worst < xp.inf)


def _with_undefined(ranked: Array, constraints: Array) -> Array:
    """Infeasible rows without a value rank by their violation, behind those that have one."""
    valued, lacking = ranked < xp.inf, _is_measured(constraints) & (ranked == xp.inf)
    violation = xp.where(lacking, xp.maximum(constraints, 0).sum(axis=1), 0)
    worst = xp.where(valued.any(), xp.where(valued, ranked, -xp.inf).max(), 0)
    unit = nonzero(xp.maximum(xp.where(valued, worst - ranked, 0).max(), 1e-3 * xp.abs(worst)))
    return xp.where(lacking, worst + unit * (1 + violation / nonzero(violation.max())), ranked)


class FeasibleFirst(AroundBase):
    """Feasible points rank by value, and the others behind them by violation (Deb, 2000).

    That never changes, so it suits strategies that keep their parents.
    """

    count: int = static()  # Of constraints.

    def start(self, key: Array, region: Region) -> ConstrainedState:
        return ConstrainedState(self.base.start(key, region), ())

    def replaced(self, state: ConstrainedState, region: Region, memo: Any, new: Replacements) -> Any:
        return self.base.replaced(state.inner, region, memo, new)

    def learn(
        self, key: Array, state: ConstrainedState, region: Region, memo: Any, feedback: Feedback
    ) -> Any:
        (fitness, outcome, target), largest = feedback, xp.finfo(region.dtype).max
        violation = xp.maximum(outcome.constraints, 0).sum(axis=1)
        behind = largest**0.8 * xp.clip(violation, largest**-0.2, largest**0.2) ** 0.5
        ranked = xp.where(_is_measured(outcome.constraints), behind, fitness)
        unconstrained = Feedback(ranked, Outcome(ranked), target)
        return state._replace(inner=self.base.learn(key, state.inner, region, memo, unconstrained))

    def metrics(self, state: ConstrainedState) -> dict[str, Array]:
        return {name: value for name, value in self.base.metrics(state.inner).items() if name != "mean_fun"}


class AugmentedLagrangian(FeasibleFirst):
    """Ranks by f + Σ λg + ωg²/2, for the constraints with g > -λ/ω (as in Dufossé and Atamna, 2021).

    The penalties ω follow the spread of the values, so no scale is assumed for f or for any g.
    """

    def start(self, key: Array, region: Region) -> ConstrainedState:
        zeros = xp.zeros(self.count, region.dtype)
        return ConstrainedState(self.base.start(key, region), Lagrangian(zeros, zeros, zeros))

    def learn(
        self, key: Array, state: ConstrainedState, region: Region, memo: Any, feedback: Feedback
    ) -> Any:
        outcome, usable, (multipliers, penalties, sizes) = feedback.outcome, feedback.usable, state.lagrangian
        shares = usable / nonzero(xp.sum(usable, dtype=region.dtype))

        def moments(values: Array) -> tuple[Array, Array]:
            """Each column's mean and mean deviation; medians where discrete variables make outliers."""
            if region.has_integers or isinstance(self.base, WithChoices):
                values = xp.where(usable[:, None], values, xp.nan)
                median = xp.nanmedian(values, axis=0)
                return xp.nan_to_num(median), xp.nan_to_num(
                    xp.nanmedian(xp.abs(values - median[None]), axis=0)
                )
            values = xp.where(usable[:, None], values, 0)
            mean = xp.sum(shares[:, None] * values, axis=0)
            return mean, xp.sum(shares[:, None] * xp.abs(values - mean[None]), axis=0)

        typical = xp.exp(moments(xp.log(nonzero(xp.abs(outcome.constraints))))[0])
        sizes = xp.where(penalties > 0, sizes, typical)
        constraints = xp.sign(outcome.constraints) * xp.log1p(xp.abs(outcome.constraints) / sizes[None])
        level, width = moments(constraints)
        level, shifted = level + _INSIDE * width, constraints + _INSIDE * width[None]
        # A constraint that all candidates violate alike has only its level to go by.
        unit = nonzero(xp.where(width > 0, width, xp.abs(level)))
        first = nonzero(moments(outcome.value[:, None])[1]) / (unit * xp.maximum(unit, xp.abs(level)))
        penalties = xp.where(penalties > 0, penalties, first * usable.any())

        reach = xp.maximum(shifted, -(multipliers / nonzero(penalties))[None])
        ranked = outcome.value + xp.sum(reach * (multipliers[None] + penalties[None] / 2 * reach), axis=1)
        ranked = xp.where(usable & xp.isfinite(ranked), ranked, xp.inf)
        inner = self.base.learn(
            key, state.inner, region, memo, feedback._replace(fitness=_with_undefined(ranked, constraints))
        )

        # A penalty grows while it hardly shows in the ranking, or the search rests off its constraint.
        contrast, active = moments(ranked[:, None])[1], multipliers + penalties * level > 0
        weak = (penalties * xp.maximum(unit, xp.abs(level)) ** 2 < 1.3 * contrast / region.dim) | (
            xp.abs(level) > 2 * unit
        )
        change = xp.where(active, xp.where(weak, _GROWTH, -_DECAY), 0) / region.dim**0.5
        learned = Lagrangian(
            xp.maximum(multipliers + _MULTIPLIER_RATE * penalties * level, 0),
            xp.minimum(penalties * xp.exp(change.astype(region.dtype)), xp.finfo(region.dtype).max ** 0.5),
            sizes,
        )
        restarted = capabilities.restarts(self.base, inner) != capabilities.restarts(self.base, state.inner)
        return ConstrainedState(
            inner, lazy.either(restarted, Lagrangian(0 * multipliers, 0 * multipliers, sizes), learned)
        )
