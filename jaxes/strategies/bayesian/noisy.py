"""Bayesian optimisation with `noise=True`: the answer is the evaluated point with the best prediction."""

from typing import Any, ClassVar

from jax import Array

from jaxes.core.capabilities import ManagesRuns, Recommendation, Recommends
from jaxes.core.reasons import Stop
from jaxes.numerics.arrays import xp
from jaxes.space.region import Region
from jaxes.strategies.bayesian.beliefs import Evidence
from jaxes.strategies.bayesian.search import Leader, ProcessSearch, ProcessState

_CURIOSITY = 1.8
_FEWEST_FOR_ERROR = 20  # Fewer values cannot tell noise from shape.
# In errors: by how much the predictions are discounted when they are compared, and must beat a target.
_DISCOUNT, _CERTAINTY = 1.0, 2.0


class NoisyProcessSearch(ProcessSearch, ManagesRuns, Recommends):
    noisy: ClassVar[bool] = True
    tolerated: ClassVar[int] = 24

    budget: Any = None  # If given, the last evaluation is at the answer, which so gets an `aux`.

    def _is_closing(self, asked: Array) -> Any:
        return self.budget is not None and asked >= self.budget

    def _boldness(self, state: ProcessState) -> tuple[Array, Any]:
        return state.radius, _CURIOSITY

    def _next_row(self, key: Array, state: ProcessState, region: Region) -> Array:
        return xp.where(
            self._is_closing(state.asked + 1), state.leader.row, super()._next_row(key, state, region)
        )

    def _leader(self, state: ProcessState, region: Region, evidence: Evidence) -> Leader:
        book, given = evidence.book, (evidence.rows, len(self.counts))
        objective, *limits, _ = evidence.posteriors(state.settings, False)
        mean, deviation = objective.at(*given)
        # A point that the models think infeasible comes behind those that they do not.
        doubts = [(limit.at(*given)[0] > 0) * xp.finfo(mean.dtype).tiny for limit in limits]
        outputs = xp.maximum(book.outputs, xp.stack([book.outputs[:, 0], *doubts], axis=1))
        judged = book._replace(outputs=xp.where(evidence.near[:, None], outputs, xp.inf))
        stays = (
            self._is_closing(state.asked)
            & xp.all(book.rows == state.leader.row[None], axis=1)
            & judged.valued
        )
        place = xp.where(xp.any(stays), xp.argmax(stays), judged.leader(mean + _DISCOUNT * deviation))
        value, slope = evidence.warping.undone(mean[place], state.settings.form)
        error = xp.where(xp.sum(book.valued) >= _FEWEST_FOR_ERROR, slope * deviation[place], xp.nan)
        return self._leader_at(
            book.rows[place], region, value, error, xp.max(book.outputs[place, 1:], initial=0)
        )

    def told(
        self, state: ProcessState, region: Region, row: Array, outputs: Array, target: Any
    ) -> ProcessState:
        leader = (state := super().told(state, region, row, outputs, target)).leader
        return state._replace(
            reached=(leader.value + _CERTAINTY * leader.error <= target) & (leader.violation == 0)
        )

    def recommendation(self, state: ProcessState) -> Recommendation:
        return Recommendation(*state.leader[2:])

    def persists(self, state: ProcessState) -> bool:
        return False

    def verdict(self, state: ProcessState) -> Array:
        return xp.where(state.reached, xp.int32(Stop.TARGET), xp.int32(Stop.RUNNING))
