"""`stopping=`: the user's say in when a run ends. `stopping.py` has the usual criteria."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.core.reasons import Stop
from jaxes.numerics.arrays import xp
from jaxes.support import checks
from jaxes.support.stored_names import stored_as


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stopping:
    """When a run ends, beside its budget, its time and its target. What is left out stays as usual.

    Args:
        ftol: End once the best value gains no more than this, in the objective's units. 0 turns off all
            criteria on the values.
        xtol: End once the steps are shorter than this share of `sigma0`. 0 turns off all
            criteria on the steps.
        patience: End after this many evaluations without a gain of more than `ftol`. `math.inf` never gives
            up on a run that stagnates.
    """

    ftol: float | None = None
    xtol: float | None = None
    patience: float | None = None

    def __post_init__(self) -> None:
        for name in ("ftol", "xtol"):
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = checks.number(name, value, least=0)
        if self.patience is not None and not (isinstance(self.patience, float) and self.patience == math.inf):
            vars(self)["patience"] = checks.whole("patience", self.patience)


@stored_as("level nfev")
class Progress(NamedTuple):
    """The last gain that counted."""

    level: Array
    nfev: Array


class Tolerances(NamedTuple):
    """The same, as compiled code takes it. A number that was left out, or turns its criteria off, is None."""

    ftol: Any
    xtol: Any
    patience: Any
    ignored: Any  # The reasons that do not end a run.

    @classmethod
    def read(cls, given: Any) -> "Tolerances | None":
        if given is None or given is True or given is np.True_:
            return None
        if endless := given is False or given is np.False_:
            given = Stopping(ftol=0, xtol=0, patience=math.inf)
        if not isinstance(given, Stopping):
            raise TypeError(
                f"stopping must be False or a jaxes.Stopping(ftol=, xtol=, patience=), not {given!r}."
            )
        ignored = [
            *(Stop.FTOL, Stop.FLAT) * (given.ftol == 0),
            *(Stop.XTOL, Stop.NO_EFFECT, Stop.CONDITION) * (given.xtol == 0),
            *(Stop.UNSETTLED,) * (given.ftol == given.xtol == 0),
            *(Stop.STAGNATION,) * (given.patience is not None),
            *(Stop.ALL_FAILED,) * endless,
        ]
        ftol, xtol, patience = (own if own and own < math.inf else None for own in vars(given).values())
        return cls(ftol, xtol, patience, np.array(ignored, np.int32)) if given != Stopping() else None

    @property
    def ends_sooner(self) -> bool:
        return any(number is not None for number in self[:3])

    @property
    def outlasts_convergence(self) -> bool:
        return bool({Stop.FTOL, Stop.XTOL} & set(self.ignored.tolist()))

    @property
    def never_stagnates(self) -> bool:
        return self.patience is None and Stop.STAGNATION in self.ignored

    def in_dtype(self, dtype: np.dtype) -> "Tolerances":
        ftol, xtol, patience = (None if number is None else np.asarray(number, dtype) for number in self[:3])
        return Tolerances(ftol, xtol, patience, self.ignored)

    def heeded(self, reason: Array) -> Array:
        return xp.where(xp.any(reason == self.ignored), xp.int32(Stop.RUNNING), reason)

    def first_progress(self, best: Array, nfev: Array) -> Progress | None:
        return None if self.patience is None else Progress(best, nfev)

    def after(self, progress: Progress, best: Array, nfev: Array) -> tuple[Progress, Array]:
        """And the reason, if the patience has run out. It begins with the first feasible value."""
        gains = (best < progress.level - (0 if self.ftol is None else self.ftol)) | (best == xp.inf)
        new = Progress(xp.where(gains, best, progress.level), xp.where(gains, nfev, progress.nfev))
        reason = Stop.STAGNATION if self.ftol is None else Stop.FTOL
        return new, xp.where(nfev - new.nfev >= self.patience, xp.int32(reason), xp.int32(Stop.RUNNING))
