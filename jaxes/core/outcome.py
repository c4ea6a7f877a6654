"""What an evaluation gives. Importing this does not load JAX, since workers need it."""

from typing import Any, NamedTuple

import numpy as np

from jaxes.support.stored_names import stored_as


@stored_as("gradient curvature pattern observations")
class Slopes(NamedTuple):
    """Over the flat variables. All but the first are for a sum of squares."""

    gradient: Any
    curvature: Any = None  # JᵀJ
    pattern: Any = None  # How alike neighbouring residuals are. For noise, χ² with four degrees of freedom.
    observations: Any = None  # The residuals, without those that a mask has set to zero.

    @classmethod
    def of(cls, xp: Any, residuals: Any, jacobian: Any) -> "Slopes":
        """Where a finite residual has no finite slope, as a root at zero, it counts as having none."""
        jacobian, length = xp.where(xp.isfinite(jacobian), jacobian, 0), xp.linalg.norm(residuals)
        exactly = {} if xp is np else {"precision": "highest"}
        count = xp.sum((residuals != 0) | (jacobian != 0).any(axis=1), dtype=jacobian.dtype)
        unit = residuals / xp.where(length > 0, length, 1)
        alike = sum(xp.sum(unit[lag:] * unit[:-lag]) ** 2 for lag in range(1, 5))
        products = (xp.matmul(left, jacobian, **exactly) for left in (2 * residuals, jacobian.T))
        return cls(*products, count * alike, count)  # type: ignore[call-arg]


@stored_as("values constraints aux residuals slopes objectives")
class Outcome(NamedTuple):
    """Of one point, or with a leading axis of several. A field that the objective lacks is None."""

    value: Any
    constraints: Any = None  # Feasible where no entry is above 0.
    aux: Any = None  # The user's own pytree, which no algorithm sees.
    residuals: Any = None  # Only on the host. The value is their sum of squares.
    slopes: Any = None  # `Slopes`; but as it leaves an `Objective`, whatever `jac` gave.
    objectives: Any = None  # Where there are several. The value is the first, or NaN if any is not finite.

    def as_row(self) -> Any:
        """On the host: its numbers side by side, as files hold them. A lone value stays as it is."""
        more = [part for part in (self.constraints, self.objectives) if part is not None]
        return np.concatenate([np.asarray(self.value)[..., None], *more], axis=-1) if more else self.value

    def of_rows(self, rows: Any, aux: Any = None) -> "Outcome":
        """The inverse of `as_row`, for outcomes like this one."""
        if self.constraints is None and self.objectives is None:
            return Outcome(rows, aux=aux)
        end = 1 if self.constraints is None else 1 + self.constraints.shape[-1]
        parts = (None if self.constraints is None else rows[..., 1:end]), aux
        return Outcome(rows[..., 0], *parts, objectives=None if self.objectives is None else rows[..., end:])

    def completed(self, blank: "Outcome") -> "Outcome":
        """With NaN for the numbers that a failed evaluation has left out."""
        missing = {
            name: np.full_like(own, np.nan)
            for name in ("constraints", "objectives")
            if (own := getattr(blank, name)) is not None and getattr(self, name) is None
        }
        return self._replace(**missing) if missing else self
