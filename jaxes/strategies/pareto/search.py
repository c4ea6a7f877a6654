"""What `auto` runs on several objectives: an elitist search whose population is selected by hypervolume.

As in the steady-state MO-CMA-ES (Voß et al., 2010), each member has a step size that follows its successes.
But all share one covariance, which so learns from every step; the population grows with the evaluations; and
some children are mixed from neighbours on the front, or differ from their parent in few variables.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxes.core.capabilities import Asynchronous, ManagesRuns, RunsInNumPy
from jaxes.core.strategy import Feedback, Replacements, Spread
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.linalg import matmul, nonzero, outer_sum, row_squares
from jaxes.numerics.rows import scattered, take
from jaxes.operators.pareto import ParetoArchive
from jaxes.space.region import Region
from jaxes.strategies.pareto.genes import OverRows
from jaxes.strategies.pareto.screening import Screen
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as

_MOST_MEMBERS, _MOST_FOR_FULL = 31, 100  # The first for two objectives, and twice that for more.
_EVALUATIONS_PER_MEMBER = 30  # For each variable.
_SUCCESS, _FIRST_SIGMA, _LEARNING = 0.2, 0.5, 4.0
# The kinds of child, and the least share of each. The rest goes by what they have lately gained.
_GAUSSIAN, _MIXED, _FEW = range(3)
_LEAST_SHARES, _MEMORY = (0.35, 0.2, 0.1), 20
_SHORTEST, _LONGEST = 3e-3, 3.0  # Steps of a single variable.
_CHILDREN = 48  # From which a model picks one.
_DESIGN = 2  # Random points at first, for each variable.


@stored_as("archive rows sigmas stamps factor gains changes violation told drawn asked screen")
class FrontState(NamedTuple):
    archive: ParetoArchive
    rows: Array  # For each slot. Until a point is feasible, the first has the least violating one.
    sigmas: Array
    stamps: Array  # When each came.
    factor: Array  # Of the covariance, or only its diagonal.
    gains: Array  # For each kind, by how much its children have lately dominated their parents, in units of
    changes: Array  # the usual change of each objective.
    violation: Array  # The least so far.
    told: Array
    drawn: Array
    asked: Array
    screen: Screen | None


@stored_as("row z kind parent stamp sigma before")
class Lineage(NamedTuple):
    row: Array
    z: Array
    kind: Array  # -1 if it has no parent.
    parent: Array
    stamp: Array  # The parent's.
    sigma: Array
    before: Array  # Its values.

    @property
    def gaussian(self) -> Array:
        return self.kind == _GAUSSIAN


class FrontSearch(OverRows, Asynchronous, ManagesRuns, RunsInNumPy):
    name: ClassVar[str] = "auto"

    size: int = static(default=1)  # Of a batch.
    discrete: bool = static(default=False)  # Whether all variables are.
    modelled: int = static(default=0)  # The objectives and constraints, if a model picks each single child.

    def batch_size(self, dim: int) -> int:
        return self.size

    def generation_size(self, dim: int) -> int:
        return max(self.size, 16)

    @property
    def _capacity(self) -> int:
        return _MOST_MEMBERS if self.count == 2 else max(2 * _MOST_MEMBERS + 1, 2 * self.count + 3)

    def _members(self, told: Array, region: Region) -> Array:
        """Few converge sooner, and many cover the front."""
        first, each = (3, _EVALUATIONS_PER_MEMBER) if self.count == 2 else (2 * self.count + 3, 20)
        return xp.minimum(first + told // (each * (region.dim + len(self.counts))), self._capacity)

    def start(self, key: Array, region: Region) -> FrontState:
        dtype, zero, most = region.dtype, xp.int32(0), self._capacity
        factor = (
            xp.eye(region.dim, dtype=dtype) if region.dim <= _MOST_FOR_FULL else xp.ones(region.dim, dtype)
        )
        rows = xp.broadcast_to(self.random_rows(key, 1, region), (most + 1, region.dim + len(self.counts)))
        sigmas, stamps = xp.full(most + 1, _FIRST_SIGMA, dtype), xp.zeros(most + 1, xp.int32)
        state = FrontState(
            *(
                ParetoArchive.empty(self.count, most, dtype),
                rows,
                sigmas,
                stamps,
                factor,
                xp.zeros(3, dtype),
                xp.zeros(self.count, dtype),
                xp.full((), xp.inf, dtype),
            ),
            *(zero, xp.zeros((self.size, rows.shape[1]), dtype), zero),
            Screen.empty(rows.shape[1], self.modelled, dtype) if self.modelled else None,
        )
        if self.known is None:
            return state
        rows, values = self.known_rows(region), self.known[1].astype(dtype)
        none = xp.zeros(len(rows), xp.int32)
        memo = Lineage(
            rows,
            rows[:, : region.dim],
            none - 1,
            none,
            none,
            xp.full(len(rows), _FIRST_SIGMA / 5, dtype),
            values,
        )
        # Each point that is known stands for the evaluations that a member takes.
        told = zero + min(len(rows), most) * _EVALUATIONS_PER_MEMBER * region.dim // 2
        return self._told(state._replace(told=told), region, memo, values, xp.zeros_like(values[:, 0]))[0]

    def _parents(self, state: FrontState, shares: Array, region: Region) -> Array:
        """Members fill the first slots, with few gaps."""
        live = state.archive.live
        slots = xp.arange(len(live), dtype=xp.int32)
        start = (shares * (xp.where(live, slots, 0).max() + 1)).astype(xp.int32)
        return xp.where(live[None] & (slots[None] >= start[:, None]), slots[None], len(slots)).min(
            axis=1
        ) % len(slots)

    def _neighbors(self, archive: ParetoArchive, parents: Array, shares: Array) -> Array:
        """For each, the nearest member that is better in a random objective; or else the nearest."""
        values = archive.values
        gaps = values[:, None] - take(values.T, parents).T[:, :, None]
        ranges = nonzero(xp.where(archive.live[None], values, -xp.inf).max(axis=1) - values.min(axis=1))
        distances = sum(abs(own) / size for own, size in zip(gaps, ranges, strict=True))
        chosen = (shares * self.count).astype(xp.int32)[:, None]
        better = sum((chosen == place) & (own < 0) for place, own in enumerate(gaps)) > 0
        distances = xp.where(distances > 0, distances + 2 * self.count * ~better, xp.inf)
        least, slots = distances.min(axis=1), xp.arange(values.shape[1], dtype=xp.int32)
        return xp.where(
            least < xp.inf,
            xp.where(distances == least[:, None], slots[None], len(slots)).min(axis=1),
            parents,
        )

    def _mixed(self, state: FrontState, parents: Array, draws: Array) -> Array:
        """The way towards neighbours, or a little beyond."""
        rows, total = take(state.rows, parents), 0
        for side, share in zip(draws[0::2], draws[1::2], strict=True):
            way = take(state.rows, self._neighbors(state.archive, parents, side)) - rows
            total += way * (share[:, None] - 0.25) * (1 if self.count == 2 else 0.8)
        return total  # type: ignore[return-value]

    def _in_few_variables(
        self, state: FrontState, rows: Array, draws: Array, shares: Array, region: Region
    ) -> Array:
        """One variable moves; or some take the values of another member."""
        dim, (which, length, kind, other) = region.dim, draws
        steps = _SHORTEST * xp.exp(np.log(_LONGEST / _SHORTEST).item() * abs(2 * length - 1))[:, None]
        if region.has_integers:
            steps = xp.maximum(steps, region.unit_lengths(state.rows[0, :dim])[None])
        moved = rows[:, :dim] + xp.where(length < 0.5, -1, 1)[:, None] * steps
        moved = xp.concatenate([moved, self.options_at(shares[:, dim:])], axis=1)
        chosen = xp.arange(rows.shape[1])[None] == (which * rows.shape[1]).astype(xp.int32)[:, None]
        copies = (kind[:, None] < 0.4) & (shares < 0.3)
        donors = take(state.rows, self._parents(state, other, region))
        crossed = xp.where(copies, donors, rows)
        return xp.where(chosen & (crossed == rows).all(axis=1, keepdims=True), moved, crossed)

    def _kinds(self, state: FrontState, draws: Array) -> Array:
        least = np.array(_LEAST_SHARES, draws.dtype)
        earned = xp.where(
            state.gains.sum() > 0, state.gains / nonzero(state.gains.sum()), least / least.sum()
        )
        shares = least + (1 - least.sum()) * earned
        return xp.where(
            draws < shares[0] * (not self.discrete),
            _GAUSSIAN,
            xp.where(draws < shares[0] + shares[1], _MIXED, _FEW),
        )

    def _credited(self, state: FrontState, memo: Lineage, values: Array, successes: Array) -> FrontState:
        known = ((values < xp.inf) & (memo.before < xp.inf)).all(axis=1) & (memo.kind >= 0)
        gaps, count = xp.where(known[:, None], memo.before - values, 0), len(values)
        changes = state.changes + min(count / _MEMORY, 1) * (abs(gaps).mean(axis=0) - state.changes)
        gains = (successes & (gaps >= 0).all(axis=1)) * xp.sum(gaps / nonzero(changes)[None], axis=1)
        own = memo.kind[None] == np.arange(3)[:, None]
        moves = xp.sum(own * (gains[None] - state.gains[:, None]), axis=1) / max(_MEMORY, count)
        return state._replace(gains=state.gains + moves, changes=changes)

    def propose(self, key: Array, state: FrontState, region: Region) -> tuple[Array, Lineage, FrontState]:
        dim, width, size, mates = region.dim, state.rows.shape[1], self.size, min(self.count - 1, 2)
        size = _CHILDREN if self.modelled else size
        numbers = random.uniform(key, (size, 6 + 2 * mates + width), np.float32).astype(region.dtype)
        draws, shares = numbers[:, :-width].T, numbers[:, -width:]
        z = random.normal(random.fold(key, 0), (size, dim), region.dtype)
        parents, kind = self._parents(state, draws[0], region), self._kinds(state, draws[1])
        rows, sigmas, stamps = take((state.rows, state.sigmas, state.stamps), parents)
        steps = sigmas[:, None] * (
            matmul(z, state.factor) if state.factor.ndim == 2 else z * state.factor[None]
        )
        mixed = self._mixed(state, parents, draws[6:])[:, :dim]
        kind = xp.where((kind == _MIXED) & (mixed == 0).all(axis=1), _GAUSSIAN, kind)
        gaussian = kind == _GAUSSIAN
        moved = xp.concatenate(
            [rows[:, :dim] + xp.where(gaussian[:, None], steps, mixed), rows[:, dim:]], axis=1
        )
        few = self._in_few_variables(state, rows, draws[2:6], shares, region)
        rows = xp.where((kind == _FEW)[:, None], few, moved)
        design = (state.asked * self.size < _DESIGN * width) & (self.known is None)
        unguided = design | (state.violation == xp.inf)
        if state.screen is not None:
            children = self.settled(self.mirrored(rows, region), region)
            place, screen = state.screen.pick(children, state.archive.values, len(self.counts), ~unguided)
            drawn = rows, z, kind, parents, stamps, sigmas
            rows, z, kind, parents, stamps, sigmas = take(drawn, place[None])
            state, size = state._replace(screen=screen), 1

        rows = lazy.when(unguided, lambda _: self.random_rows(random.fold(key, 1), size, region), rows)
        rows = self.as_drawn(rows, state, region)
        state = state._replace(drawn=rows, asked=xp.minimum(state.asked + 1, _DESIGN * width + 2))
        kind, before = xp.where(unguided, -1, kind).astype(xp.int32), take(state.archive.values.T, parents)
        return rows[:, :dim], Lineage(rows, z, kind, parents, stamps, sigmas, before), state

    def replaced(self, state: FrontState, region: Region, memo: Lineage, new: Replacements) -> Lineage:
        return memo._replace(row=self.replaced_rows(memo.row, new), kind=xp.where(new.rows, -1, memo.kind))

    def _told(
        self, state: FrontState, region: Region, memo: Lineage, values: Array, violations: Array
    ) -> Any:
        """The next state but for its factor, and which children were taken."""
        damping, last = (1 - _SUCCESS) * (1 + region.dim) ** 0.5, len(state.rows)
        values, most = xp.where((violations == 0)[:, None], values, xp.inf), self._members(state.told, region)
        frame = state.archive.frame(values)

        def tell(carry: tuple[Any, FrontState, Array]) -> tuple[Any, FrontState, Array]:
            row, old, successes = carry
            child, violation = take((memo, violations), row)
            archive, slot = old.archive.offered(values[row], most, frame)
            slot = xp.where((violation > 0) & (violation < old.violation), 0, slot)
            taken, slots = slot < last, xp.arange(last)
            change = xp.exp(child.gaussian * (taken - _SUCCESS) / damping).astype(old.sigmas.dtype)
            parent = (slots == child.parent) & (old.stamps == child.stamp)
            sigmas = xp.where(
                slots == slot, child.sigma * change, xp.where(parent, old.sigmas * change, old.sigmas)
            )
            new = old._replace(
                archive=archive,
                rows=scattered(old.rows, slot[None], child.row[None]),
                sigmas=sigmas,
                stamps=xp.where(slots == slot, old.told + 1, old.stamps),
                violation=xp.minimum(old.violation, violation),
                told=old.told + 1,
            )
            return row + 1, new, successes | (taken & (xp.arange(len(values)) == row))

        return lazy.repeated(len(values), tell, (xp.int32(0), state, xp.zeros(len(values), bool)))[1:]

    def learn(self, key: Array, state: FrontState, region: Region, memo: Lineage, feedback: Feedback) -> Any:
        values, violations = self.judged(feedback)
        state, successes = self._told(state, region, memo, values, violations)
        state = self._credited(state, memo, values, successes)
        if state.screen is not None:
            constraints = feedback.outcome.constraints
            outputs = values[0] if constraints is None else xp.concatenate([values[0], constraints[0]])
            row = self.settled(memo.row, region)[0]
            state = state._replace(screen=state.screen.told(row, outputs.astype(region.dtype)))
        dim, factor, z = region.dim, state.factor, memo.z
        rate = _LEARNING / (dim**2 + 6 if factor.ndim == 2 else 4 * dim + 6)
        weights = (rate * memo.gaussian * (successes - _SUCCESS)).astype(factor.dtype)
        # Each draw stretches or shrinks its own direction, and the volume stays.
        squares = nonzero(row_squares(z))
        logs = weights * xp.minimum(squares, 2 * dim) / 2
        if factor.ndim == 2:
            factor = factor + outer_sum((xp.expm1(logs) / squares)[:, None] * z, matmul(z, factor))
        else:
            factor = factor * xp.exp(xp.sum((logs / squares)[:, None] * z**2, axis=0))
        size = xp.sqrt(xp.sum(factor**2) / dim)
        sigmas = xp.clip(
            state.sigmas * size * xp.exp(-logs.sum() / dim), 1e-12, 2 if region.box is not None else 1e30
        )
        return state._replace(factor=factor / size, sigmas=sigmas)

    def persists(self, state: FrontState) -> bool:
        return True

    def _sigma(self, state: FrontState) -> Array:
        live = state.archive.live | (xp.arange(len(state.sigmas)) == 0) & (state.violation > 0)
        return xp.sum(state.sigmas * live) / xp.maximum(xp.sum(live, dtype=state.sigmas.dtype), 1)

    def spread(self, state: FrontState) -> Spread:
        center = state.rows[0, : len(state.factor)]
        return Spread(center, xp.full_like(center, self._sigma(state)))

    def metrics(self, state: FrontState) -> dict[str, Array]:
        return {"sigma": self._sigma(state)}
