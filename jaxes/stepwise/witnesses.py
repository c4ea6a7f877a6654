"""Whether a checkpoint's run had this Python objective.

Its fingerprint settles that if it is as before, and covers all that the function can read. Otherwise a
stored point, a witness, is evaluated again. docs/checkpoints.md has the rules.
"""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxes.objectives.fingerprint import Fingerprint, fingerprint
from jaxes.planning.planner import Plan
from jaxes.run.same_objective import another_objective
from jaxes.run.summary import RunSummary
from jaxes.support import checks

_log = logging.getLogger("jaxes")
_SLOW, _COSTLY = 1.0, 60.0  # Seconds.
_TRIES, _SLOW_TRIES = 8, 2  # Of a point that gives another value, which may be noise.
_DOUBT = 1e-4  # The chance that noise alone is taken for another objective.
_MOST_DIGESTS = 8


class Witness(NamedTuple):
    x: np.ndarray
    key_data: Any
    row: np.ndarray  # Its value, and then any constraints. NaN for what is not known.
    duration: float


def _agree(now: np.ndarray, before: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Up to rounding, which near an optimum is that of terms of the `scale`."""
    single = (before.astype(np.float32) == before) & (now.astype(np.float32) == now)
    room = np.where(single, 1e-5 * abs(before) + 2e-6 * scale, 1e-9 * abs(before) + 4e-15 * scale)
    return (now == before) | (abs(now - before) <= room) | np.isnan(before)  # type: ignore[no-any-return]


def _difference(now: np.ndarray, before: np.ndarray, place: int) -> str:
    what = f"constraint {place - 1}" if place else "the value"
    return f"at a stored point {what} was {before[place]:.10g}, and is now {now[place]:.10g}"


class Witnesses:
    """The first evaluation that gave a value, which no luck has selected; and the best."""

    def __init__(self, plan: Plan) -> None:
        task, self._sign = plan.task, float(plan.job.sign)
        options = [own.values for own in task.layout.options().values()]
        self._roots = (
            task.objective.parts(),
            task.objective.args,
            options,
            [own.value for own in task.layout.constants],
        )
        self._count = task.objective.count
        takes_key, self._known = task.objective.takes_key, plan.job.region.known
        self._noisy = task.objective.vectorized if takes_key else task.noise
        self._start: Fingerprint = fingerprint(*self._roots)
        self._digests: list[str] = []  # As calls began, and as they ended: an objective may count its calls.
        self._first: Witness | None = None
        self._best: Witness | None = None
        self._best_rank = math.inf, math.inf

    def _rank(self, row: Sequence[float]) -> tuple[float, float]:
        return max(
            [0, *(math.inf if math.isnan(each) else each for each in row[1 : 1 + self._count])]
        ), self._sign * row[0]

    def wants(self, row: Sequence[float]) -> bool:
        return math.isfinite(row[0]) and (self._best is None or self._rank(row) < self._best_rank)

    def add(self, x: np.ndarray, key_data: Any, row: Sequence[float], duration: float) -> None:
        self._best, self._best_rank = Witness(x, key_data, np.array(row, float), duration), self._rank(row)
        self._first = self._first or self._best

    def offer_answer(self, summary: RunSummary, width: int) -> None:
        """For a file of format 2, which has no other."""
        answer = summary.answer
        given = self._known is not None and np.array_equal(answer.x, self._known.x[0])
        value = self._sign * float((answer.shortfall or (0, answer.best))[1])
        if isinstance(answer.error, tuple) and math.isfinite(value) and not given:
            self.add(answer.x, None, [value, *[math.nan] * (width - 1)], math.nan)

    def stored(self, at_end: bool = False) -> dict[str, Any]:
        new = [self._start.digest, *([fingerprint(*self._roots).digest] if at_end else [])]
        digests = list(dict.fromkeys([*new, *self._digests]))[:_MOST_DIGESTS]
        return {"digests": digests, "points": [each and tuple(each) for each in (self._first, self._best)]}

    def restore(self, stored: dict[str, Any]) -> None:
        self._digests = stored["digests"]
        self._first, self._best = (each and Witness(*each) for each in stored["points"])
        self._best_rank = self._rank(self._best.row.tolist()) if self._best else self._best_rank

    @np.errstate(all="ignore")
    def require_same(self, path: Any, evaluate: Callable[[Witness], np.ndarray]) -> bool:
        """Returns whether it has accepted a new fingerprint."""
        first, best, same = self._first, self._best, self._start.digest in self._digests
        if first is None or best is None:  # Nothing stands that another objective could contradict.
            self._digests = []
            return False
        if same and self._start.is_complete:
            return False
        if same and (self._noisy or best.duration > _COSTLY):
            why = (
                "noise would hide a change" if self._noisy else f"an evaluation takes {best.duration:,.0f} s"
            )
            _log.warning(
                "The objective's code and data are as in %s. What it reads from files or other programs is "
                "not checked, since %s.",
                path,
                why,
            )
            return False
        slow = not best.duration <= _SLOW
        asked = [first] if self._noisy else [best] if same or slow or first is best else [best, first]
        took = f" That took {best.duration:,.0f} s before." * (best.duration > _SLOW)
        _log.warning(
            "To see that the objective is that of %s, %s evaluated again.%s",
            *(path, "a stored point is" if len(asked) == 1 else "two stored points are", took),
        )
        for witness in asked:
            now = evaluate(witness)
            if not _agree(now, witness.row, abs(first.row)).all():
                self._require_noise(path, evaluate, witness, now, same, _SLOW_TRIES if slow else _TRIES)
                break
        self._digests = self._digests if same else []
        return not same

    def _require_noise(
        self,
        path: Any,
        evaluate: Callable[[Witness], np.ndarray],
        witness: Witness,
        now: np.ndarray,
        same: bool,
        tries: int,
    ) -> None:
        """`witness` gives something else `now`."""
        first = self._first
        assert first is not None
        _log.warning(
            "It gives another result. To tell a change from noise takes %d more evaluations.", tries + 1
        )
        scale, known = abs(first.row), ~np.isnan(first.row)
        rows = np.array([evaluate(first) for _ in range(tries)])
        differs = int(np.argmin(_agree(now, witness.row, scale)))
        varies = ~(_agree(rows, rows[:1], scale[None]) & (np.isnan(rows) == np.isnan(rows[:1]))).all(axis=0)
        again = evaluate(witness)
        varies |= ~_agree(again, now, scale)
        failed_once = np.isnan(now[0]) and _agree(again, witness.row, scale).all()
        if not (varies[differs] or self._noisy or failed_once):
            raise another_objective(path, _difference(now, witness.row, differs))
        rows = rows[np.isfinite(rows[:, 0])]
        if not same and len(rows) > 1:
            from scipy import special  # It takes long to import.

            mean, limit = rows.mean(axis=0), special.stdtrit(len(rows) - 1, 1 - _DOUBT / 2)
            far = abs(mean - first.row) > limit * rows.std(axis=0, ddof=1) * (1 + 1 / len(rows)) ** 0.5
            if (far := far & known & ~_agree(mean, first.row, scale)).any():
                raise another_objective(path, f"{_difference(mean, first.row, int(far.argmax()))} on average")
        if not (same or failed_once) and self._digests:
            checks.warn(
                f"the objective's code or data is not as in {path}, and its noise may hide what that has "
                "changed. If it computes something else now, name another checkpoint."
            )
