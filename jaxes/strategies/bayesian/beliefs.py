"""The Gaussian processes of a search: one for the value, one for each constraint, and one for failures."""

from typing import Any, NamedTuple

from jax import Array

from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.ranking import ranks
from jaxes.strategies.bayesian.frame import Frame
from jaxes.strategies.bayesian.notebook import DONE, EMPTY, PENDING, Notebook
from jaxes.support.stored_names import stored_as
from jaxes.surrogates import acquisition, process
from jaxes.surrogates.acquisition import Warping
from jaxes.surrogates.process import Posterior, Prior

# Rows count if they lie within so many widths of the frame, or are among the nearest so many per variable.
_NEAR, _NEAREST = 1.5, 4
# The logarithm of the noise's share of the variance, and its deviation.
_QUIET, _NOISY, _OF_FAILURES = (-10.0, 4.0), (-3.0, 2.0), (-1.0, 0.7)
_CAUTION = 3  # The power of the chance of success. A failure also teaches less than a value.


def _priors(size: int, noisy: bool, dtype: Any) -> tuple[Prior, Prior]:
    """That of failures is firm, since those at random would else be taken for narrow walls."""
    return Prior.of(size, _NOISY if noisy else _QUIET, 1.0, dtype), Prior.of(size, _OF_FAILURES, 0.5, dtype)


@stored_as("parameters form")
class Hyperparameters(NamedTuple):
    parameters: Array  # A row for each process.
    form: Array  # The warping of the value.

    @classmethod
    def first(cls, size: int, constraints: int, noisy: bool, dtype: Any) -> "Hyperparameters":
        usual, of_failures = _priors(size, noisy, dtype)
        return cls(xp.stack([usual.mean] * (1 + constraints) + [of_failures.mean]), xp.int32(0))


class Evidence(NamedTuple):
    """A notebook as seen from a frame."""

    book: Notebook
    frame: Frame
    rows: Array  # Scaled.
    near: Array
    warping: Warping
    targets: Array  # A row for each process but the value's; and
    valid: Array  # one for each process, with the rows that it knows.

    @classmethod
    def of(cls, notebook: Notebook, frame: Frame) -> "Evidence":
        book = notebook.used()
        distances = xp.where(book.status == EMPTY, xp.inf, frame.distances(book.rows))
        near = (distances <= _NEAR) | (ranks(distances) < _NEAREST * (1 + len(frame.center)))
        near, limits = near & (book.status != EMPTY), book.outputs.T[1:]
        done = near & (book.status == DONE)
        valid = xp.stack([done & book.valued, *(done & xp.isfinite(own) for own in limits), done])
        failed = (~book.valued).astype(limits.dtype) - 0.5
        targets = xp.stack([*map(acquisition.compressed, limits, valid[1:-1]), failed])
        warping = Warping.of(xp.where(book.valued, book.outputs[:, 0], 0), valid[0])
        return cls(book, frame, frame.scaled(book.rows), near, warping, targets, valid)

    @property
    def has_failures(self) -> Array:
        return xp.any(self.valid[-1] & ~self.valid[0])

    def _forms(self) -> tuple[Array, Array]:
        return self.warping.forms(self.book.outputs[:, 0], self.valid[0])

    def improved(self, old: Hyperparameters, noisy: bool) -> Hyperparameters:
        usual, of_failures = _priors(self.rows.shape[1], noisy, self.rows.dtype)
        given, (first, *middle, last) = (self.rows, len(self.frame.counts)), old.parameters

        def plain(parameters: Array, target: Array, valid: Array, prior: Prior = usual) -> Array:
            return process.improved(parameters, prior, *given, valid, target[:, None], 0 * target[:1])[0]

        first, form = process.improved(first, usual, *given, self.valid[0], *self._forms())
        middle = middle and lazy.mapped(plain, old.parameters[1:-1], self.targets[:-1], self.valid[1:-1])
        last = lazy.when(
            self.has_failures, lambda own: plain(own, self.targets[-1], self.valid[-1], of_failures), last
        )
        return Hyperparameters(xp.stack([first, *middle, last]), form)

    def posteriors(self, settings: Hyperparameters, believes: bool) -> list[Posterior]:
        """If it `believes` its predictions for the rows without a value, those repel new points."""

        def posterior(parameters: Array, target: Array, valid: Array) -> Posterior:
            believed = self.near & ~valid & believes
            return Posterior.given(parameters, self.rows, len(self.frame.counts), valid, target, believed)

        targets = xp.concatenate([self._forms()[0].T[settings.form][None], self.targets])
        return lazy.mapped(posterior, settings.parameters, targets, self.valid)

    def scorer(self, settings: Hyperparameters, noisy: bool, curiosity: Any) -> tuple[Any, Array]:
        """A function from rows to what they promise; and the lengths over which the value changes.

        The value's deviation counts `curiosity` times.
        """
        (objective, *limits, failing), unordered = self.posteriors(settings, True), len(self.frame.counts)
        hopeful = self.near & (self.book.status == PENDING)
        for limit in limits:
            hopeful &= limit.at(self.rows, unordered)[0] <= 0
        feasible = hopeful | (self.valid[0] & (self.book.violations == 0))
        best = xp.where(feasible, objective.at(self.rows, unordered)[0], xp.inf).min()

        def log_success(rows: Array) -> Array:
            mean, deviation = failing.at(rows, unordered)
            return _CAUTION * acquisition.log_chance(
                -mean / xp.sqrt(deviation**2 + failing.noise * failing.variance)
            )

        def score(candidates: Array) -> Array:
            mean, deviation = objective.at(rows := self.frame.scaled(candidates), unordered)
            gain = acquisition.log_improvement(mean, deviation * curiosity, best)
            total = xp.where(best < xp.inf, gain, 0)
            for limit in limits:
                mean, deviation = limit.at(rows, unordered)
                total += acquisition.log_chance(-mean / deviation)
            total += lazy.branch(self.has_failures, lambda: log_success(rows), lambda: xp.zeros_like(total))
            squares = process.squares_between(rows, self.rows, xp.ones_like(rows[0]), unordered)
            # Under noise a point may come again, but not while it is pending.
            barred = self.near & (self.book.status == PENDING) if noisy else self.near
            tried = xp.any((squares < xp.finfo(rows.dtype).eps ** 0.55) & barred[None], axis=1)
            return xp.where(tried, -xp.inf, total)

        return score, objective.lengths
