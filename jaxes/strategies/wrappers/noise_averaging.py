"""`noise=True`: the answer is the centre of the search, and its value the mean of fresh evaluations there.

That measurement takes the last part of the budget. It comes sooner if the steps have become negligible, or if
recent values suggest that the target has been reached. No single value ends a run.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxes.core import capabilities, stopping
from jaxes.core.capabilities import Decodes, Insists, ManagesRuns, Positional, Recommendation, Recommends
from jaxes.core.reasons import Stop
from jaxes.core.strategy import AroundBase, Feedback, Replacements
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import nonzero
from jaxes.space.region import Region
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as

# A measurement has one evaluation in so many, within these limits, and at most half of it.
_ONE_IN, ONE_IN_FORMAT_2, _FEWEST, _MOST = 100, 20, 30, 1000
# A target counts as reached if the mean beats it by this many standard errors.
_CERTAINTY = 2.0


@stored_as("count mean squares constraints")
class Measurement(NamedTuple):
    size: Array
    mean: Array
    squares: Array  # Of the deviations from the mean.
    constraints: Array  # Their means.

    def after(self, values: Array, constraints: Array, usable: Array) -> "Measurement":
        count = self.size + xp.sum(usable, dtype=values.dtype)
        deviations = xp.where(usable, values - self.mean, 0)
        mean = self.mean + deviations.sum() / nonzero(count)
        # As a sum of squares it cannot cancel, however far the values lie from zero.
        moved = xp.where(self.size > 0, self.size * (mean - self.mean) ** 2, 0)
        squares = self.squares + moved + xp.sum(xp.where(usable, values - mean, 0) ** 2)
        change = xp.sum(xp.where(usable[:, None], constraints - self.constraints[None], 0), axis=0)
        return Measurement(count, mean, squares, self.constraints + change / nonzero(count))

    @property
    def error(self) -> Array:
        """The standard error, widened as Student's distribution asks where the values are few."""
        return xp.sqrt(self.squares / (self.size * (self.size - 1))) * (1 + 1.5 / (self.size - 1))


@stored_as("inner x measurement left spent recent next_try ended feasible placing verdict")
class AveragedState(NamedTuple):
    inner: Any
    x: Array  # The recommendation, in the user's units.
    measurement: Measurement
    left: Array  # Batches of the measurement under way; 0 while searching.
    spent: Array  # Batches.
    recent: Array  # A running mean of the search's values.
    next_try: Array  # The batch before which the target is not tested again.
    ended: Array  # Why the search has ended, if it has.
    feasible: Array  # The latest feasible candidate.
    placing: Array  # Whether the batch looks for a feasible point between the centre and that one.
    verdict: Array


@stored_as("inner x")
class AveragedMemo(NamedTuple):
    inner: Any
    x: Any


class NoiseAveraging(AroundBase, Decodes, Insists, ManagesRuns, Positional, Recommends):
    budget: Any  # In evaluations.
    constraints: Any  # Zeros, one for each.
    one_in: int = static(default=_ONE_IN)

    def _center(self, inner: Any, region: Region) -> Array:
        return capabilities.decode_center(self.base, inner, region, self.base.spread(inner).center)

    def _unmeasured(self, region: Region) -> Measurement:
        zero = xp.zeros((), region.dtype)
        return Measurement(zero, zero, zero, self.constraints)

    def start(self, key: Array, region: Region) -> AveragedState:
        inner, zero, count = self.base.start(key, region), xp.int32(0), xp.zeros_like(self.budget)
        x, unknown = self._center(inner, region), xp.full((), xp.nan, region.dtype)
        unmeasured, no = self._unmeasured(region), xp.zeros((), bool)
        spent = (
            count if region.found is None else count - (-region.found.spent // self.batch_size(region.dim))
        )
        return AveragedState(inner, x, unmeasured, count, spent, unknown, count, zero, x, no, zero)

    def propose(self, key: Array, state: AveragedState, region: Region) -> tuple[Array, Any, AveragedState]:
        points, memo, state = super().propose(key, state, region)
        x = self.decode(state, region, points) if self.constraints.size else ()
        return points, AveragedMemo(memo, x), state

    def replaced(self, state: AveragedState, region: Region, memo: Any, new: Replacements) -> AveragedMemo:
        x = xp.where(new.rows[:, None], new.x, memo.x) if self.constraints.size else ()
        return AveragedMemo(self.base.replaced(state.inner, region, memo.inner, new), x)

    def insists(self, state: AveragedState) -> Array:
        return state.left > 0

    def decode(self, state: AveragedState, region: Region, points: Array) -> Array:
        measured = state.x[None]
        if self.constraints.size:
            rows = len(points)
            shares = xp.where(xp.arange(rows) == 0, 0, 0.01 ** xp.linspace(1, 0, rows, dtype=region.dtype))[
                :, None
            ]
            between = xp.clip(
                measured + shares * (state.feasible - state.x)[None], *(side[None] for side in region.limits)
            )
            whole = (state.x == xp.round(state.x)) & (
                state.feasible == xp.round(state.feasible)
            )  # It may be discrete.
            whole = whole if region.ticks is None else whole | region.per_variable(region.integer)
            between = xp.where(
                whole[None] | (shares == 1), xp.where(shares < 1, measured, state.feasible[None]), between
            )
            measured = xp.where(state.placing, between, measured)
        return xp.where(state.left > 0, measured, capabilities.decode(self.base, state.inner, region, points))

    def learn(self, key: Array, state: AveragedState, region: Region, memo: Any, feedback: Feedback) -> Any:
        state = state._replace(spent=state.spent + 1)
        searched = self._searched(key, state, region, memo, feedback)
        return lazy.either(state.left > 0, self._measured(state, region, memo, feedback), searched)

    def _searched(
        self, key: Array, state: AveragedState, region: Region, memo: Any, feedback: Feedback
    ) -> Any:
        fitness, target = feedback.fitness, feedback.target
        size, usable = len(fitness), fitness < xp.inf
        inner = self.base.learn(key, state.inner, region, memo.inner, feedback)
        level = xp.sum(xp.where(usable, fitness, 0)) / xp.sum(usable, dtype=fitness.dtype)
        recent = xp.where(
            xp.isnan(state.recent), level, state.recent + 0.2 * xp.nan_to_num(level - state.recent)
        )
        ended = stopping.judge_spread(self.base.spread(inner), region, target)

        constrained, batches = bool(self.constraints.size), self.budget // size
        usual = -(-xp.clip(self.budget // self.one_in, _FEWEST, _MOST) // size)
        last = batches - state.spent <= xp.maximum(xp.minimum(usual, batches // 2), 1) + constrained
        # The centre is better than the candidates around it, so the target is also tested now and then.
        test = (
            xp.isfinite(target)
            & (state.spent >= state.next_try)
            & ((recent <= target) | (state.spent >= 2 * state.next_try + 10 * usual))
        )
        short = -(-xp.clip(state.spent * size // self.one_in, _FEWEST, _MOST) // size) + constrained
        left = xp.where(
            last, xp.maximum(batches - state.spent, 1), xp.where(test | (ended != Stop.RUNNING), short, 0)
        )
        feasible = state.feasible
        if constrained:
            feasible = xp.where(usable.any(), memo.x[fitness.argmin()], feasible)
        return state._replace(
            inner=inner,
            x=self._center(inner, region),
            measurement=self._unmeasured(region),
            left=left,
            recent=recent,
            next_try=xp.where(test, state.spent + 4 * short, state.next_try),
            ended=ended,
            feasible=feasible,
            placing=(left > 1) & constrained,
        )

    def _measured(self, state: AveragedState, region: Region, memo: Any, feedback: Feedback) -> AveragedState:
        (fitness, outcome, target), left, x = feedback, state.left - 1, state.x
        if outcome.constraints is None:
            measurement = state.measurement.after(fitness, fitness[:, None][:, :0], fitness < xp.inf)
        else:
            measurement = state.measurement.after(
                outcome.value, outcome.constraints, feedback.usable & ~state.placing
            )
            x = xp.where(state.placing, memo.x[xp.argmax(fitness < xp.inf)], x)
        reached = (measurement.mean + _CERTAINTY * measurement.error <= target) & xp.all(
            measurement.constraints <= 0
        )
        verdict = xp.where(left == 0, xp.where(reached, xp.int32(Stop.TARGET), state.ended), Stop.RUNNING)
        # With no whole batch left to search with, what remains of the budget goes on measuring.
        left = xp.where((left == 0) & (state.spent + 2 >= self.budget // len(fitness)), 1, left)
        return state._replace(
            x=x,
            measurement=measurement,
            left=left,
            placing=xp.zeros((), bool),
            verdict=verdict.astype(xp.int32),
        )

    def recommendation(self, state: AveragedState) -> Recommendation:
        """Until it has been measured, the value is that of the latest candidates, and has no error."""
        measurement = state.measurement
        value = xp.where(measurement.size > 0, measurement.mean, state.recent)
        violation = xp.where(
            measurement.size > 0,
            xp.max(measurement.constraints, initial=0),
            xp.nan if self.constraints.size else 0,
        )
        return Recommendation(state.x, xp.where(xp.isnan(value), xp.inf, value), measurement.error, violation)

    def persists(self, state: AveragedState) -> bool:
        return True

    def verdict(self, state: AveragedState) -> Array:
        return state.verdict
