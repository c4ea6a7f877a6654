"""Which point a run answers with. This runs compiled, and in NumPy for values that no step has seen yet."""

from typing import Any, NamedTuple

import jax

from jaxes.core import capabilities
from jaxes.core.outcome import Outcome
from jaxes.core.strategy import Algorithm, feasible_values
from jaxes.numerics import lazy
from jaxes.numerics.arrays import xp
from jaxes.numerics.rows import take
from jaxes.run.job import Job
from jaxes.support.stored_names import stored_as


@stored_as("violation value")
class Shortfall(NamedTuple):
    violation: Any  # The largest among the constraints; 0 if all hold.
    value: Any  # Signed; +inf until an evaluation succeeds.


@stored_as("x best shortfall error aux evaluated others")
class Answer(NamedTuple):
    x: Any
    best: Any  # The one number by which history, target and stopping go: +inf until x is feasible.
    shortfall: Any = ()  # With constraints, the `Shortfall` of x.
    error: Any = ()  # With noise, the standard error of `best`.
    aux: Any = None  # With `has_aux`, that of x, if
    evaluated: Any = None  # this run has evaluated x.
    others: Any = None  # With several objectives: the sum of all but the first, which breaks its ties.

    @classmethod
    def each(cls, x: Any, outcome: Outcome) -> "Answer":
        """With a row for each candidate of a batch."""
        rows = cls(x, feasible_values(outcome))
        if outcome.constraints is not None:
            rows = rows._replace(
                shortfall=Shortfall(xp.maximum(outcome.constraints.max(axis=1), 0), outcome.value)
            )
        if outcome.objectives is not None:
            rows = rows._replace(others=outcome.objectives[:, 1:].sum(axis=1))
        return (
            rows if outcome.aux is None else rows._replace(aux=outcome.aux, evaluated=xp.ones(len(x), bool))
        )


def first(flags: Any) -> Any:
    """The index of the first that is set; else the last."""
    return xp.where(flags, xp.arange(len(flags)), len(flags) - 1).min()


def _if_any(among: Any, preferred: Any) -> Any:
    return among & (preferred | ~xp.any(among & preferred))


class Keeper:
    """As it stands, it keeps the best point evaluated. The earlier wins a tie."""

    trusts_values = True  # Whether one evaluation can reach the target.

    def start(self, job: Job, algorithm: Algorithm, search: Any) -> Answer:
        known = job.region.known
        best = xp.asarray(xp.inf if known is None else known.fitness[0], job.sign.dtype)
        shortfall = () if job.blank.constraints is None else Shortfall(xp.where(best < xp.inf, 0, best), best)
        if known is not None and known.shortfall is not None:
            shortfall = Shortfall(*(xp.asarray(number, best.dtype) for number in known.shortfall))
        x = xp.zeros(job.layout.size, job.region.dtype) if known is None else known.x[0]
        evaluated = None if job.blank.aux is None else xp.zeros((), bool)
        return Answer(x, best, shortfall, aux=job.blank.aux, evaluated=evaluated)

    def chosen(self, rows: Answer, among: Any) -> Answer:
        """Of some candidates, or of the choices of a split run's parts."""
        best = xp.where(among, rows.best, xp.inf).min()
        return take(rows._replace(best=()), self._winner(rows, among, best))._replace(best=best)

    def added(self, old: Answer, new: Answer, is_first: Any) -> Answer:
        """A run's first batch gives it a point, even if every evaluation has failed."""
        empty = (old.shortfall.violation if old.shortfall else old.best) == xp.inf
        return lazy.either(self._beats(new, old) | (is_first & empty), new, old)

    def revised(self, answer: Answer, algorithm: Algorithm, search: Any) -> Answer:
        """After the algorithm has learned from a batch."""
        return answer

    def _winner(self, rows: Answer, among: Any, best: Any) -> Any:
        return first(among & (rows.best == best))

    def _beats(self, new: Answer, old: Answer) -> Any:
        return new.best < old.best


class _LeastViolation(Keeper):
    """The least violation, and then the least value. A point without a value comes last."""

    def _winner(self, rows: Answer, among: Any, best: Any) -> Any:
        among = _if_any(among, rows.shortfall.value < xp.inf)
        for numbers in rows.shortfall:
            among = among & (numbers == xp.where(among, numbers, xp.inf).min())
        return first(among)

    def _beats(self, new: Answer, old: Answer) -> Any:
        both = Shortfall(*map(xp.stack, zip(old.shortfall, new.shortfall, strict=True)))
        return self._winner(old._replace(shortfall=both), xp.ones(2, bool), None) == 1


class _FirstObjective(_LeastViolation):
    """Of several objectives, the first decides. Of its ties, one wins that no other dominates."""

    def start(self, job: Job, algorithm: Algorithm, search: Any) -> Answer:
        answer = super().start(job, algorithm, search)
        return answer._replace(others=xp.full_like(answer.best, xp.inf))

    def _winner(self, rows: Answer, among: Any, best: Any) -> Any:
        violation, value = rows.shortfall or (xp.zeros_like(rows.best), rows.best)
        among = _if_any(among, value < xp.inf)
        for numbers in (violation, value, rows.others):
            among = among & (numbers == xp.where(among, numbers, xp.inf).min())
        return first(among)

    def _beats(self, new: Answer, old: Answer) -> Any:
        numbers = (each._replace(x=None, aux=None, evaluated=None) for each in (old, new))
        return self._winner(jax.tree.map(lambda *pair: xp.stack(pair), *numbers), xp.ones(2, bool), None) == 1


class _Recommended(Keeper):
    """Under noise, a single value says too little. So the algorithm names the point."""

    trusts_values = False

    def start(self, job: Job, algorithm: Algorithm, search: Any) -> Answer:
        answer = self.revised(super().start(job, algorithm, search), algorithm, search)
        return answer._replace(shortfall=answer.shortfall and Shortfall(answer.best, answer.best))

    def added(self, old: Answer, new: Answer, is_first: Any) -> Answer:
        """It gets the `aux` of a recent evaluation at its point."""
        if old.aux is None:
            return old
        fits = xp.all(new.x == old.x) & ((new.best < xp.inf) | ~old.evaluated)
        return lazy.either(fits, old._replace(aux=new.aux, evaluated=new.evaluated), old)

    def revised(self, answer: Answer, algorithm: Algorithm, search: Any) -> Answer:
        x, *numbers = capabilities.recommendation(algorithm, search)
        value, error, violation = (number.astype(answer.best.dtype) for number in numbers)
        evaluated = None if answer.aux is None else answer.evaluated & xp.all(x == answer.x)
        return Answer(
            x, value, answer.shortfall and Shortfall(violation, value), error, answer.aux, evaluated
        )

    def _winner(self, rows: Answer, among: Any, best: Any) -> Any:
        """Not the luckiest."""
        return first(_if_any(among, rows.best < xp.inf))


def keeper_for(job: Job, algorithm: Algorithm) -> Keeper:
    if capabilities.has(algorithm, capabilities.Recommends):
        return _Recommended()
    if job.signs is not None:
        return _FirstObjective()
    return Keeper() if job.blank.constraints is None else _LeastViolation()
