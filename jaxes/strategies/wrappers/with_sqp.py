"""The default for constraints on real variables: descents by SQP, taking turns with CMA-ES.

Where all is smooth, a descent needs a small part of CMA-ES's evaluations. Where it is not, descents soon end.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxes.core import stopping
from jaxes.core.capabilities import Decodes, Insists, ManagesRuns, Positional
from jaxes.core.reasons import Stop
from jaxes.core.strategy import AroundBase, Feedback, Replacements
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import with_row
from jaxes.phases import sqp
from jaxes.space.region import Region
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as

_START = 11  # A key stream that no strategy uses.
# A descent has at most this many rounds, and a few more for each variable.
_ROUNDS, _ROUNDS_PER_VARIABLE = 40, 6
_LEAST_TURN = 15
_CLEARLY = 1e-9  # A lesser relative gain is none.
_BESIDE = 1.0  # In first steps.
_DOUBLINGS = 3  # Of the usual reach of a restart.


@stored_as("inner descent values told turn descents best value gained settled")
class WithSQPState(NamedTuple):
    inner: Any
    descent: sqp.SQP
    values: Array  # Of this round's points so far.
    told: Array  # Batches of this descent.
    turn: Array  # The generations that CMA-ES has left before the next descent; 0 during one.
    # Where none follows, it counts them from -1 down.
    descents: Array
    best: Array  # The best feasible point within the box, and
    value: Array  # its value.
    gained: Array  # Whether this descent has found it.
    settled: Array  # Whether a descent has come to rest there.


@stored_as("inner points")
class WithSQPMemo(NamedTuple):
    inner: Any
    points: Array


def _is_at(point: Array, best: Array) -> Array:
    return xp.abs(point - best).max() < 1e-4 * (1 + xp.abs(best).max())


class WithSQP(AroundBase, Decodes, Insists, ManagesRuns, Positional):
    count: int = static()  # Of constraints.
    repeats: bool = static()  # Without it there is one descent, and CMA-ES goes on from its end.

    def _batches(self, dim: int) -> int:
        """In one round."""
        return -(-(dim + 2) // self.batch_size(dim))

    def start(self, key: Array, region: Region) -> WithSQPState:
        inner, zero = self.base.start(key, region), xp.int32(0)
        point = region.fold(self.base.spread(inner).center[None])[0]
        values = xp.zeros(
            (self._batches(region.dim), self.batch_size(region.dim), self.count + 1), region.dtype
        )
        unknown, no = xp.full((), xp.inf, region.dtype), xp.zeros((), bool)
        state = WithSQPState(
            inner, sqp.SQP.at(point, self.count), values, zero, zero, zero, point, unknown, no, no
        )
        if region.found is None or not region.found.settled:
            return state
        turn = xp.int32(_LEAST_TURN if self.repeats else -1)
        return state._replace(turn=turn, value=region.found.value, settled=~no)

    def propose(self, key: Array, state: WithSQPState, region: Region) -> tuple[Array, Any, WithSQPState]:
        points, memo, inner = self.base.propose(key, state.inner, region)
        batches = len(state.values)
        own = sqp.points(state.descent, region, batches * len(points)).reshape(batches, *points.shape)
        points = xp.where(state.turn == 0, own[state.told % batches], sqp.tidied(region.fold(points), region))
        return points, WithSQPMemo(memo, points), state._replace(inner=inner)

    def replaced(self, state: WithSQPState, region: Region, memo: Any, new: Replacements) -> WithSQPMemo:
        points = xp.where(new.rows[:, None], region.fold(new.points), memo.points)
        return WithSQPMemo(self.base.replaced(state.inner, region, memo.inner, new), points)

    def insists(self, state: WithSQPState) -> Array:
        return state.turn == 0

    def decode(self, state: WithSQPState, region: Region, points: Array) -> Array:
        return region._replace(box=None).decode(points)

    def learn(
        self, key: Array, state: WithSQPState, region: Region, memo: Any, feedback: Feedback
    ) -> WithSQPState:
        fitness = feedback.fitness
        clearly = fitness.min() < state.value - _CLEARLY * xp.abs(fitness.min())
        # Near a value of zero, any gain is large by comparison.
        elsewhere = ~_is_at(memo.points[fitness.argmin()], state.best)
        state = state._replace(
            best=xp.where(fitness.min() < state.value, memo.points[fitness.argmin()], state.best),
            value=xp.minimum(fitness.min(), state.value),
            gained=state.gained | clearly,
            settled=state.settled & ~(clearly & elsewhere),
        )
        return lazy.cond(
            state.turn == 0,
            lambda: self._descended(key, state, region, feedback),
            lambda: self._searched(key, state, region, memo, feedback),
        )

    def _descended(self, key: Array, state: WithSQPState, region: Region, feedback: Feedback) -> WithSQPState:
        outcome, batches, told = feedback.outcome, len(state.values), state.told + 1
        rows = xp.concatenate([outcome.value[:, None], outcome.constraints], axis=1)
        values = with_row(
            state.values, state.told % batches, xp.where(feedback.usable[:, None], rows, xp.nan)
        )
        descent = lazy.when(
            told % batches == 0,
            lambda old: sqp.after(old, region, values.reshape(-1, self.count + 1)),
            state.descent,
        )
        # The last digits of an optimum that is no better are not worth their rounds.
        outdone = (
            state.settled
            & descent.stationary
            & ~state.gained
            & (descent.values[0] > state.value - _CLEARLY * xp.abs(state.value))
        )
        ended = descent.ended | outdone | (told >= batches * (_ROUNDS + _ROUNDS_PER_VARIABLE * region.dim))
        state = state._replace(descent=descent, values=values, told=told)
        at_best = _is_at(descent.point, state.best)
        state = state._replace(
            settled=state.settled | (ended & descent.stationary & at_best & (state.value < xp.inf))
        )
        if self.repeats:  # A descent that has neither gained nor come to rest earns CMA-ES a longer turn.
            turn = xp.maximum(xp.where(state.gained | outdone, 0, told), _LEAST_TURN)
            return state._replace(turn=xp.where(ended, turn, 0))
        there = xp.where(state.value < xp.inf, state.best, descent.point)
        inner = lazy.when(
            ended, lambda _: self.base.start(key, region._replace(low=there, high=there)), state.inner
        )
        return state._replace(inner=inner, turn=xp.where(ended, xp.int32(-1), 0))

    def _searched(
        self, key: Array, state: WithSQPState, region: Region, memo: Any, feedback: Feedback
    ) -> WithSQPState:
        state = state._replace(inner=self.base.learn(key, state.inner, region, memo.inner, feedback))
        if not self.repeats:
            return state._replace(turn=xp.maximum(state.turn - 1, -_LEAST_TURN))

        def begun(state: WithSQPState) -> WithSQPState:
            fresh = sqp.SQP.at(self._next_start(key, state, region), self.count)
            return state._replace(
                descent=fresh, told=xp.int32(0), descents=state.descents + 1, gained=xp.zeros((), bool)
            )

        return lazy.when(state.turn == 1, begun, state)._replace(turn=state.turn - 1)

    def _next_start(self, key: Array, state: WithSQPState, region: Region) -> Array:
        """In turn the best point, CMA-ES's mean and somewhere new.

        A descent from beside a settled point would only come back to it. New starts then reach further too.
        """
        center, number = self.base.spread(state.inner).center, state.descents
        # Not in a variable that has kept the sign of x0: at zero and beyond, the objective may raise.
        further = state.settled & (region.low * state.best <= 0)
        multiple = xp.where(further, 2 ** (1 + number % _DOUBLINGS), 1).astype(region.dtype)
        elsewhere = region.widened(center, multiple).sample(random.fold(key, _START))
        center, elsewhere = region.fold(xp.stack([center, elsewhere]))
        beside = state.settled & (xp.abs(center - state.best).max() < _BESIDE)
        other = xp.where(beside | (number // 2 % 2 == 1), elsewhere, center)
        return xp.where(state.gained & (number % 2 == 0), state.best, other)

    def metrics(self, state: WithSQPState) -> dict[str, Array]:
        metrics = self.base.metrics(state.inner)
        return metrics | (
            {"converged": state.settled | (metrics["converged"] & ~state.gained)} if self.repeats else {}
        )

    def decode_center(self, state: WithSQPState, region: Region, center: Array) -> Array:
        return self.decode(
            state, region, xp.where(state.settled, state.best[None], region.fold(center[None]))
        )[0]

    def persists(self, state: WithSQPState) -> Any:
        return self.repeats | (state.turn == 0)

    def verdict(self, state: WithSQPState) -> Array:
        """A descent has come to rest, and some generations of CMA-ES have found nothing better."""
        return stopping.first_of((state.settled & (state.turn == -_LEAST_TURN), Stop.XTOL))
