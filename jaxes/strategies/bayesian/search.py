"""Bayesian optimisation: each point is the one that promises most under Gaussian processes."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxes.core.capabilities import Asynchronous, Decodes, HasCenter, Modelled, RunsInNumPy
from jaxes.core.strategy import Algorithm, Feedback, Replacements, Spread, Strategy, algorithm_of
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.operators.population import one_by_one
from jaxes.space.region import Region
from jaxes.strategies.bayesian.beliefs import Evidence, Hyperparameters
from jaxes.strategies.bayesian.frame import Frame, is_whole
from jaxes.strategies.bayesian.notebook import DONE, EMPTY, PENDING, Notebook
from jaxes.strategies.wrappers.choices import with_choices
from jaxes.strategies.wrappers.x0_first import with_x0_first
from jaxes.support.pytree import static, whole
from jaxes.support.stored_names import stored_as

_MOST_MODELS = 12  # Of more constraints than this, only the largest is modelled.
_DESIGN = 6  # The first so many points, and one for every other variable, are spread evenly.
_FEWEST_RESULTS = 3
_CURIOSITY = 3  # The plain expected improvement stays too long on a plateau, or with one option.
_FAR = 0.3  # A better point this many widths away doubles the frame.


class GaussianProcess(Strategy):
    """Bayesian optimisation, for a few dozen evaluations; with any variables, constraints and noise."""

    name: ClassVar[str] = "gp"

    samples: int = whole(100, least=10)


@stored_as("row point x value error violation")
class Leader(NamedTuple):
    """The best row; until one has a value, the start."""

    row: Array
    point: Array  # In search coordinates, and
    x: Array  # in the user's units.
    value: Array
    error: Array  # Under noise, that of the value.
    violation: Array


@stored_as("notebook * leader radius widths misses shift asked drawn reached")
class ProcessState(NamedTuple):
    notebook: Notebook
    settings: Hyperparameters
    leader: Leader
    radius: Array  # Of the frame, as are
    widths: Array  # its widths.
    misses: Array  # Results in a row that were no better.
    shift: Array  # Of the first points.
    asked: Array
    drawn: Array  # The row of the last ask.
    reached: Array  # Under noise, whether the leader beats the target beyond doubt.


def _strides(count: int) -> np.ndarray:
    """Their multiples, modulo 1, cover a cube evenly (Roberts, 2018)."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (count + 1))
    return root ** -np.arange(1.0, count + 1)


class ProcessSearch(Algorithm, Asynchronous, Decodes, HasCenter, Modelled, RunsInNumPy):
    """A driver gives it the constraints and the choices, but only where nothing is wrapped around it."""

    name: ClassVar[str] = "gp"
    noisy: ClassVar[bool] = False
    tolerated: ClassVar[int] = 8  # Misses, after which the frame is halved.

    samples: int = static()
    count: int = static(default=0)  # Of constraints.
    places: tuple[int, ...] = static(default=())  # Of the choices, among all variables;
    counts: tuple[int, ...] = static(default=())  # their options; and
    starts: Any = None  # the number of each first guess, or NaN.
    x0: Any = None  # In the user's units, if that is to be the first point.
    rejected: Any = None  # The rows of a warm start that failed or are infeasible, not yet over sigma0.

    def batch_size(self, dim: int) -> int:
        return 1

    def patience(self, dim: int) -> int:
        return 100 + 50 * dim

    @property
    def _models(self) -> int:
        """Of constraints."""
        return self.count if self.count <= _MOST_MODELS else 1

    def _notebook(self, region: Region) -> Notebook:
        """With a warm start: its best points, and a choice of the others."""
        rows, values = xp.zeros((0, region.dim + len(self.counts)), region.dtype), xp.zeros(0, region.dtype)
        if (known := region.known) is not None:
            kept, room = np.arange(len(known.x)), 2 * self.samples // 3
            if len(kept) > room:
                kept = np.append(
                    kept[: room // 2], np.linspace(room // 2, kept[-1], room - room // 2, dtype=int)
                )
            rows = xp.concatenate([known.folded[kept], known.x[kept][:, np.array(self.places, int)]], axis=1)
            values = known.fitness[kept].astype(region.dtype)
        if self.rejected is not None:
            scale = xp.append(region.scale, np.ones(len(self.counts), region.dtype))
            rows = xp.concatenate(
                [rows, (self.rejected[: self.samples // 4] / scale[None]).astype(region.dtype)]
            )
            values = xp.pad(values, (0, len(rows) - len(values)), constant_values=xp.inf)
        limits = xp.full((len(rows), self._models), -xp.inf, region.dtype)
        return Notebook.holding(self.samples, rows, xp.concatenate([values[:, None], limits], axis=1))

    def start(self, key: Array, region: Region) -> ProcessState:
        size, one, zero = region.dim + len(self.counts), xp.ones((), region.dtype), xp.int32(0)
        shift, point = random.uniform(random.fold(key, 0), (size,), region.dtype), region.sample(key)
        options = xp.floor(shift[region.dim :] * np.array(self.counts, region.dtype))
        if self.counts:
            options = xp.where(xp.isnan(self.starts), options, self.starts)
        row = xp.concatenate([region.fold(point[None])[0], options])
        leader = self._leader_at(row, region, one * xp.inf, one * xp.nan, one * xp.inf)
        settings = Hyperparameters.first(size, self._models, self.noisy, region.dtype)
        state = ProcessState(
            self._notebook(region), settings, leader, one, point, zero, shift, zero, row, zero > 0
        )
        if region.known is not None:
            state = lazy.repeated(2, lambda old: self._fitted(old, region), state)
        return self.with_radius(state, region, one)

    def in_units(self, row: Array, region: Region) -> Array:
        x = region.decode(region.unfold(row[None, : region.dim]))
        return with_choices(x, self.places, row[None, region.dim :])[0]

    def _leader_at(self, row: Array, region: Region, *numbers: Array) -> Leader:
        return Leader(row, region.unfold(row[None, : region.dim])[0], self.in_units(row, region), *numbers)

    def decode(self, state: ProcessState, region: Region, points: Array) -> Array:
        x = with_choices(region.decode(points), self.places, state.drawn[None, region.dim :])
        return with_x0_first(x, self.x0, state.asked == 1, region)

    def decode_center(self, state: ProcessState, region: Region, center: Array) -> Array:
        return state.leader.x

    def _frame(self, state: ProcessState, region: Region) -> Frame:
        return Frame.around(state.leader.row, state.radius, region, self.counts)

    def with_radius(self, state: ProcessState, region: Region, radius: Any) -> ProcessState:
        state = state._replace(radius=radius)
        return state._replace(widths=self._frame(state, region).widths)

    def _is_informed(self, state: ProcessState) -> Array:
        book = state.notebook
        results = xp.sum((book.status == DONE) & xp.isfinite(book.outputs).any(axis=1))
        enough = min(_DESIGN + (len(state.shift) + 1) // 2, self.samples)
        return (xp.sum(book.status != EMPTY) >= enough) & (results >= _FEWEST_RESULTS)

    def _boldness(self, state: ProcessState) -> tuple[Array, Any]:
        """The radius and the curiosity of the next ask. At first, every other one looks all over."""
        bold, one = (state.asked % 2 == 0) & (state.asked < self.samples), xp.ones_like(state.radius)
        return xp.where(bold, xp.maximum(state.radius, one), state.radius), xp.where(
            bold, _CURIOSITY * one, one
        )

    def _next_row(self, key: Array, state: ProcessState, region: Region) -> Array:
        frame, strides = self._frame(state, region), _strides(len(state.shift)).astype(region.dtype)
        shares = (state.shift + state.asked.astype(region.dtype) * strides) % 1
        first = (state.asked == 0) & (region.known is None or self.x0 is not None)
        first &= self.x0 is not None or ~self._is_informed(state)

        def promising(_: Array) -> Array:
            radius, curiosity = self._boldness(state)
            own = Frame.around(state.leader.row, radius, region, self.counts)
            scorer = Evidence.of(state.notebook, own).scorer(state.settings, self.noisy, curiosity)
            return own.best_by(key, *scorer, region)

        row = xp.where(first, state.drawn, frame.at(shares[None], region)[0])
        return lazy.when(self._is_informed(state) & ~first, promising, row)

    def propose(self, key: Array, state: ProcessState, region: Region) -> tuple[Array, Array, ProcessState]:
        row = self._next_row(key, state, region)
        state = self._noted(state, region, row, xp.zeros_like(state.notebook.outputs[0]), PENDING)
        return (
            region.unfold(row[None, : region.dim]),
            row[None],
            state._replace(asked=state.asked + 1, drawn=row),
        )

    def replaced(self, state: ProcessState, region: Region, memo: Array, new: Replacements) -> Array:
        return xp.where(new.rows[:, None], self.rows_of(new, region), memo)

    def rows_of(self, new: Replacements, region: Region) -> Array:
        points = region.fold(new.points)
        return xp.concatenate([points, new.x[:, np.array(self.places)]], axis=1) if self.places else points

    def _noted(
        self, state: ProcessState, region: Region, row: Array, outputs: Array, status: int
    ) -> ProcessState:
        book = state.notebook
        distances = self._frame(state, region).distances(book.rows)
        distances -= xp.all(book.rows == state.leader.row[None], axis=1)  # Other options may be as near.
        return state._replace(notebook=book.written(row, outputs, status, distances))

    def learn(self, key: Array, state: Any, region: Region, memo: Array, feedback: Feedback) -> ProcessState:
        def learned(key: Array, state: Any, region: Region, rows: Any, value: Array) -> ProcessState:
            outputs = xp.append(value, rows[1][0]) if self.count else value
            state = state._replace(notebook=state.notebook.awaiting(rows[0][0]))
            return self.told(state, region, rows[0][0], outputs, feedback.target)

        value, limits = feedback.outcome[:2] if self.count else (feedback.fitness, None)
        return one_by_one(learned, key, state, region, (memo, limits), value)

    def told(
        self, state: ProcessState, region: Region, row: Array, outputs: Array, target: Any
    ) -> ProcessState:
        """`outputs` are the value and the constraints at any row."""
        if self._models < self.count:
            outputs = xp.stack([outputs[0], outputs[1:].max()])
        new, informed = (
            self._fitted(self._noted(state, region, row, outputs, DONE), region),
            self._is_informed(state),
        )
        gains = xp.any(new.leader.row != state.leader.row)
        misses = (state.misses + 1) * (informed & ~gains & (new.leader.value < xp.inf))
        far = informed & (self._frame(state, region).distances(new.leader.row[None])[0] > _FAR)
        radius = xp.where(misses >= self.tolerated, state.radius / 2, state.radius * (1 + far))
        radius = xp.minimum(radius, xp.where(is_whole(region).all(), 1, xp.inf)).astype(region.dtype)
        return self.with_radius(new._replace(misses=misses % self.tolerated), region, radius)

    def _fitted(self, state: ProcessState, region: Region) -> ProcessState:
        evidence = Evidence.of(state.notebook, self._frame(state, region))
        enough = xp.sum(evidence.valid[-1]) >= _FEWEST_RESULTS
        state = state._replace(
            settings=lazy.when(enough, lambda old: evidence.improved(old, self.noisy), state.settings)
        )
        leader = lazy.when(
            xp.any(evidence.valid[0]), lambda _: self._leader(state, region, evidence), state.leader
        )
        return state._replace(leader=leader)

    def _leader(self, state: ProcessState, region: Region, evidence: Evidence) -> Leader:
        book = evidence.book
        place = book.leader(book.outputs[:, 0])
        numbers = book.outputs[place, 0], state.leader.error, book.violations[place]
        return self._leader_at(book.rows[place], region, *numbers)

    def center(self, state: ProcessState) -> Array:
        return state.leader.point

    def spread(self, state: ProcessState) -> Spread:
        return Spread(state.leader.point, state.widths / 4)

    def metrics(self, state: ProcessState) -> dict[str, Array]:
        return {"sigma": xp.mean(state.widths) / 4}


@algorithm_of.register
def _(strategy: GaussianProcess) -> Algorithm:
    return ProcessSearch(samples=strategy.samples)
