"""Bayesian optimisation: each point is the one that promises most under Gaussian processes.

There is one process for the value, one for each constraint, and one for whether an evaluation fails. Pending
points count as known, so they repel new ones.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxes.core.capabilities import (
    Asynchronous,
    Decodes,
    HasCenter,
    ManagesRuns,
    Recommendation,
    Recommends,
    RunsInNumPy,
)
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Algorithm, Feedback, Spread, Strategy, algorithm_of
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.numerics.ranking import ranks
from jaxes.operators.population import one_by_one
from jaxes.space.region import Region
from jaxes.strategies.bayesian.notebook import DONE, EMPTY, PENDING, Notebook
from jaxes.strategies.bayesian.window import Frame
from jaxes.strategies.wrappers.choices import with_choices
from jaxes.strategies.wrappers.x0_first import with_x0_first
from jaxes.support.pytree import static, whole
from jaxes.support.stored_names import stored_as
from jaxes.surrogates import acquisition, process
from jaxes.surrogates.acquisition import Warping
from jaxes.surrogates.process import Posterior, Prior, T

_MOST_MODELS = 12  # Of more constraints than this, only the largest is modelled.
_FEWEST_FOR_ERROR = 20  # Fewer values cannot tell noise from shape.


class GaussianProcess(Strategy):
    """Bayesian optimisation, for a few dozen evaluations of any kind of variable, constraints and noise."""

    name: ClassVar[str] = "gp"

    samples: int = whole(100, least=10)


@stored_as("row value error violation reached")
class Leader(NamedTuple):
    row: Array
    value: Array  # Under noise, as predicted; +inf while there is none.
    error: Array
    violation: Array
    reached: Array  # Under noise, whether it beats the target beyond doubt.


@stored_as("notebook parameters form leader radius misses shift asked drawn center widths x")
class ProcessState(NamedTuple):
    notebook: Notebook
    parameters: Array  # A row for the value, one for each constraint, and one for failures.
    form: Array  # The warping of the value.
    leader: Leader
    radius: Array
    misses: Array  # Results in a row that were no better.
    shift: Array  # Of the first points.
    asked: Array
    drawn: Array  # The row of the last ask.
    center: Array  # The leader, in search coordinates;
    widths: Array  # the frame around it; and
    x: Array  # the leader in the user's units.


def _strides(count: int) -> np.ndarray:
    """Their multiples, modulo 1, cover a cube evenly (Roberts, 2018)."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (count + 1))
    return root ** -np.arange(1.0, count + 1)


class ProcessSearch(Algorithm, Asynchronous, Decodes, HasCenter, RunsInNumPy):
    name: ClassVar[str] = "gp"
    noisy: ClassVar[bool] = False

    samples: int = static()
    count: int = static(default=0)  # Of constraints.
    places: tuple[int, ...] = static(default=())  # Of the choices, among all variables;
    counts: tuple[int, ...] = static(default=())  # their options; and
    starts: Any = None  # the number of each first guess, or NaN.
    x0: Any = None  # In the user's units, if that is to be the first point.
    rejected: Any = None  # The rows of a warm start that failed or are infeasible, before scaling.

    def batch_size(self, dim: int) -> int:
        return 1

    def patience(self, dim: int) -> int:
        return 100 + 50 * dim

    def points_held(self, dim: int) -> tuple[int, str]:
        return self.samples**2, "samples"

    @property
    def _models(self) -> int:
        """Of constraints."""
        return self.count if self.count <= _MOST_MODELS else 1

    def _priors(self, region: Region) -> tuple[Prior, Prior]:
        """For the outputs, and for failures."""
        size = region.dim + len(self.counts)
        return Prior.usual(size, self.noisy, region.dtype), Prior.of_failures(size, region.dtype)

    def _known(self, region: Region) -> tuple[Array, Array]:
        rows, values = xp.zeros((0, region.dim + len(self.counts)), region.dtype), xp.zeros(0, region.dtype)
        if (known := region.known) is not None:
            room = self.samples // 2
            rows = xp.concatenate([known.folded, known.x[:, np.array(self.places, int)]], axis=1)[:room]
            values = known.fitness[:room].astype(region.dtype)
        if self.rejected is not None:
            rejected = (
                self.rejected[: self.samples // 4] / xp.append(region.scale, np.ones(len(self.counts)))[None]
            )
            rows = xp.concatenate([rows, rejected.astype(region.dtype)])
            values = xp.concatenate([values, xp.full(len(rejected), xp.inf, region.dtype)])
        limits = xp.full((len(rows), self._models), -xp.inf, region.dtype)
        return rows, xp.concatenate([values[:, None], limits], axis=1)

    def start(self, key: Array, region: Region) -> ProcessState:
        size, one, zero = region.dim + len(self.counts), xp.ones((), region.dtype), xp.int32(0)
        shift, point = random.uniform(key, (size,), region.dtype), region.sample(key)
        options = xp.floor(shift[region.dim :] * np.array(self.counts, region.dtype))
        if self.counts:
            options = xp.where(xp.isnan(self.starts), options, self.starts)
        row = xp.concatenate([region.fold(point[None])[0], options])
        usual, of_failures = self._priors(region)
        state = ProcessState(
            Notebook.holding(self.samples, *self._known(region)),
            xp.stack([usual.mean] * (1 + self._models) + [of_failures.mean]),
            *(
                zero,
                Leader(row, one * xp.inf, one * xp.nan, one * xp.inf, zero > 0),
                one,
                zero,
                shift,
                zero,
                row,
            ),
            *(point, point, self.in_units(row, region)),
        )
        state = self._placed(state, region)
        if region.known is not None:
            state = lazy.repeated(3, lambda old: self._fitted(old, region), state)
        return state

    def in_units(self, row: Array, region: Region) -> Array:
        x = region.decode(region.unfold(row[None, : region.dim]))
        return with_choices(x, self.places, row[None, region.dim :])[0]

    def decode(self, state: ProcessState, region: Region, points: Array) -> Array:
        x = with_choices(region.decode(points), self.places, state.drawn[None, region.dim :])
        return with_x0_first(x, self.x0, state.asked == 1, region)

    def decode_center(self, state: ProcessState, region: Region, center: Array) -> Array:
        return state.x

    def _frame(self, state: ProcessState, region: Region) -> Frame:
        return Frame.around(state.leader.row, state.radius, region, self.counts)

    def _placed(self, state: ProcessState, region: Region) -> ProcessState:
        row = state.leader.row
        center, widths = region.unfold(row[None, : region.dim])[0], self._frame(state, region).widths
        return state._replace(center=center, widths=widths, x=self.in_units(row, region))

    def _samples(self, state: ProcessState, frame: Frame) -> tuple[Notebook, Array, Array]:
        """The rows in use; the same scaled; and which are near enough to count."""
        book = state.notebook.used()
        distances = xp.where(book.status == EMPTY, xp.inf, frame.distances(book.rows))
        near = (distances <= 1.5) | (ranks(distances) < T["near"] * (1 + len(frame.center)))
        return book, frame.scaled(book.rows), near & (book.status != EMPTY)

    def _targets(self, book: Notebook, near: Array) -> tuple[Warping, Array, list[tuple[Array, Array]]]:
        """The warping of the value, and its rows; and what is modelled beside it, each with its rows."""
        done = near & (book.status == DONE)
        valued, values = done & book.valued, xp.where(book.valued, book.outputs[:, 0], 0)
        limits = [(own, done & xp.isfinite(own)) for own in book.outputs.T[1:]]
        others = [(acquisition.compressed(own, valid), valid) for own, valid in limits]
        return (
            Warping.of(values, valued),
            valued,
            [*others, ((~book.valued).astype(values.dtype) - 0.5, done)],
        )

    def _posteriors(self, state: ProcessState, frame: Frame, believes: bool) -> tuple[Any, ...]:
        book, rows, near = self._samples(state, frame)
        warping, valued, others = self._targets(book, near)
        values = warping.forms(book.outputs[:, 0], valued)[0][:, state.form]

        def posterior(parameters: Array, own: Array, valid: Array) -> Posterior:
            return Posterior.given(parameters, rows, len(self.counts), valid, own, near & ~valid & believes)

        models = lazy.mapped(
            posterior, state.parameters, *map(xp.stack, zip((values, valued), *others, strict=True))
        )
        return book, rows, near, warping, models

    def _promising(self, key: Array, state: ProcessState, region: Region) -> Array:
        frame, unordered = self._frame(state, region), len(self.counts)
        book, rows, near, _, (objective, *limits, failing) = self._posteriors(state, frame, True)
        fails = xp.any(near & (book.status == DONE) & ~book.valued)
        fitted, pending = objective.at(rows, unordered)[0], near & (book.status == PENDING)
        for limit in limits:
            pending &= limit.at(rows, unordered)[0] <= 0
        feasible = pending | (near & book.valued & (book.violations == 0))
        best = xp.where(feasible, fitted, xp.inf).min()

        def log_success(scaled: Array) -> Array:
            mean, deviation = failing.at(scaled, unordered)
            return acquisition.log_chance(-mean / xp.sqrt(deviation**2 + failing.noise * failing.variance))

        def score(candidates: Array) -> Array:
            scaled = frame.scaled(candidates)
            mean, deviation = objective.at(scaled, unordered)
            total = xp.where(
                best < xp.inf, acquisition.log_improvement(mean, deviation * T["explore"], best), 0
            )
            for limit in limits:
                mean, deviation = limit.at(scaled, unordered)
                total += acquisition.log_chance(-mean / deviation)
            total += lazy.branch(fails, lambda: T["sharp"] * log_success(scaled), lambda: 0 * total)
            if self.noisy:
                return total
            tried = (
                process.squares_between(scaled, rows, 1 + 0 * rows[0], unordered)
                < xp.finfo(rows.dtype).eps ** 0.55
            )
            return xp.where(xp.any(tried & near[None], axis=1), -xp.inf, total)

        return frame.best_by(key, score, objective.lengths, region)

    def _is_informed(self, state: ProcessState) -> Array:
        book = state.notebook
        enough = xp.sum(book.status != EMPTY) >= T["design"] + T["dper"] * len(state.shift)
        return enough & (xp.sum((book.status == DONE) & xp.isfinite(book.outputs).any(axis=1)) >= 3)

    def _next_row(self, key: Array, state: ProcessState, region: Region) -> Array:
        frame, strides = self._frame(state, region), _strides(len(state.shift)).astype(region.dtype)
        shares = (state.shift + state.asked.astype(region.dtype) * strides) % 1
        first = (state.asked == 0) & (region.known is None or self.x0 is not None)
        row = xp.where(first, state.drawn, frame.at(shares[None], region)[0])
        return lazy.when(
            self._is_informed(state) & ~first, lambda _: self._promising(key, state, region), row
        )

    def propose(self, key: Array, state: ProcessState, region: Region) -> tuple[Array, Array, ProcessState]:
        row = self._next_row(key, state, region)
        state = self._noted(state, region, row, None)._replace(asked=state.asked + 1, drawn=row)
        return region.unfold(row[None, : region.dim]), row[None], state

    def _noted(self, state: ProcessState, region: Region, row: Array, outputs: Array | None) -> ProcessState:
        """With a point that is pending, or has these `outputs`. The models are not fitted."""
        book, status = state.notebook, PENDING if outputs is None else DONE
        outputs = xp.zeros_like(book.outputs[0]) if outputs is None else outputs
        if self._models < len(outputs) - 1:
            outputs = xp.stack([outputs[0], outputs[1:].max()])
        distances = self._frame(state, region).distances(book.rows)
        return state._replace(notebook=book.written(row, outputs, status, distances))

    def told(
        self, state: ProcessState, region: Region, row: Array, outputs: Array, target: Any
    ) -> ProcessState:
        """`outputs` are the value and the constraints at any row."""
        return self._resized(state, self._fitted(self._noted(state, region, row, outputs), region), region)

    def widened(self, state: ProcessState, region: Region) -> ProcessState:
        return self._placed(
            state._replace(radius=xp.ones_like(state.radius), misses=0 * state.misses), region
        )

    def learn(self, key: Array, state: Any, region: Region, memo: Array, feedback: Feedback) -> ProcessState:
        def learned(key: Array, state: Any, region: Region, rows: Any, values: Array) -> ProcessState:
            outputs = values if rows[1] is None else xp.append(values, rows[1][0])
            return self.told(state, region, rows[0][0], outputs, feedback.target)

        outcome = feedback.outcome
        values = outcome.value if self.count else feedback.fitness
        return one_by_one(
            learned, key, state, region, (memo, outcome.constraints if self.count else None), values
        )

    def _resized(self, old: ProcessState, new: ProcessState, region: Region) -> ProcessState:
        before, after = old.leader, new.leader
        gains = xp.any(before.row != after.row) & (after.value < xp.inf)
        misses = xp.where(gains | ~self._is_informed(old), 0, old.misses + 1)
        shrinks = misses >= T["tol"]
        far = self._frame(old, region).distances(after.row[None])[0] > 0.3
        radius = old.radius * xp.where(
            shrinks, 0.5, xp.where(gains & far & self._is_informed(old), 2.0, 1.0)
        ).astype(region.dtype)
        lower, upper = region.sides
        radius = xp.minimum(radius, xp.where(xp.all(upper - lower < 40), 1, xp.inf))
        return self._placed(new._replace(radius=radius, misses=(misses * ~shrinks).astype(xp.int32)), region)

    def _fitted(self, state: ProcessState, region: Region) -> ProcessState:
        frame, unordered = self._frame(state, region), len(self.counts)
        (book, rows, near), (usual, of_failures) = self._samples(state, frame), self._priors(region)
        warping, valued, (*limits, failures) = self._targets(book, near)

        def improved(parameters: Array, own: Array, valid: Array, prior: Prior = usual) -> Array:
            return process.improved(parameters, prior, rows, unordered, valid, own[:, None], 0 * own[:1])[0]

        def fitted(_: Any) -> tuple[Array, Array]:
            forms = warping.forms(book.outputs[:, 0], valued)
            first, form = process.improved(state.parameters[0], usual, rows, unordered, valued, *forms)
            middle = (
                lazy.mapped(improved, state.parameters[1:-1], *map(xp.stack, zip(*limits, strict=True)))
                if limits
                else []
            )
            last = lazy.when(
                xp.any(failures[1] & ~valued),
                lambda old: improved(old, *failures, of_failures),
                state.parameters[-1],
            )
            return xp.stack([first, *middle, last]), form

        parameters, form = lazy.when(xp.sum(failures[1]) >= 3, fitted, (state.parameters, state.form))
        state = state._replace(parameters=parameters, form=form)
        leader = lazy.when(xp.any(book.valued), lambda _: self._leader(state, frame), state.leader)
        return self._placed(state._replace(leader=leader), region)

    def _leader(self, state: ProcessState, frame: Frame) -> Leader:
        book = state.notebook
        place = book.leader(book.outputs[:, 0])
        return state.leader._replace(
            row=book.rows[place], value=book.outputs[place, 0], violation=book.violations[place]
        )

    def center(self, state: ProcessState) -> Array:
        return state.center

    def spread(self, state: ProcessState) -> Spread:
        return Spread(state.center, state.widths / 4)

    def metrics(self, state: ProcessState) -> dict[str, Array]:
        return {"sigma": state.radius}


class NoisyProcessSearch(ProcessSearch, ManagesRuns, Recommends):
    """Its answer is the evaluated point with the best prediction."""

    noisy: ClassVar[bool] = True

    budget: Any = None  # If given, the last evaluation is at the answer, which so gets an `aux`.

    def _is_closing(self, asked: Array) -> Any:
        return self.budget is not None and asked >= self.budget

    def _next_row(self, key: Array, state: ProcessState, region: Region) -> Array:
        return xp.where(
            self._is_closing(state.asked + 1), state.leader.row, super()._next_row(key, state, region)
        )

    def _leader(self, state: ProcessState, frame: Frame) -> Leader:
        book, rows, near, warping, (objective, *limits, _) = self._posteriors(state, frame, False)
        mean, deviation = objective.at(rows, len(self.counts))
        # A point that the models think infeasible comes behind those that they do not.
        doubts = [(limit.at(rows, len(self.counts))[0] > 0) * xp.finfo(mean.dtype).tiny for limit in limits]
        outputs = xp.maximum(book.outputs, xp.stack([book.outputs[:, 0], *doubts], axis=1))
        outputs = xp.where(near[:, None], outputs, xp.inf)
        place = book._replace(outputs=outputs).leader(mean + T["pess"] * deviation)
        stays = (
            self._is_closing(state.asked) & xp.all(book.rows == state.leader.row[None], axis=1) & book.valued
        )
        place = xp.where(xp.any(stays), xp.argmax(stays), place)
        value, slope = warping.undone(mean[place], state.form)
        error = xp.where(xp.sum(book.valued) >= _FEWEST_FOR_ERROR, slope * deviation[place], xp.nan)
        violation = xp.max(book.outputs[place, 1:], initial=0)
        return Leader(book.rows[place], value, error, violation, state.leader.reached)

    def told(
        self, state: ProcessState, region: Region, row: Array, outputs: Array, target: Any
    ) -> ProcessState:
        state = super().told(state, region, row, outputs, target)
        leader = state.leader
        reached = (leader.value + 2 * leader.error <= target) & (leader.violation == 0)
        return state._replace(leader=leader._replace(reached=reached))

    def recommendation(self, state: ProcessState) -> Recommendation:
        return Recommendation(state.x, state.leader.value, state.leader.error, state.leader.violation)

    def persists(self, state: ProcessState) -> bool:
        return False

    def verdict(self, state: ProcessState) -> Array:
        return xp.where(state.leader.reached, xp.int32(Stop.TARGET), xp.int32(Stop.RUNNING))


@algorithm_of.register
def _(strategy: GaussianProcess) -> Algorithm:
    return ProcessSearch(samples=strategy.samples)
