"""What an evaluation gives. Importing this does not load JAX, since workers need it."""

from typing import Any, NamedTuple

import numpy as np

from jaxes.support.stored_names import stored_as


@stored_as("values constraints aux")
class Outcome(NamedTuple):
    """Of one point, or with a leading axis of several. A field that the objective lacks is None."""

    value: Any
    constraints: Any = None  # Feasible where no entry is above 0.
    aux: Any = None  # The user's own pytree, which no algorithm sees.

    def as_row(self) -> Any:
        """On the host: its numbers side by side, as files hold them. A lone value stays as it is."""
        if self.constraints is None:
            return self.value
        return np.concatenate([np.asarray(self.value)[..., None], self.constraints], axis=-1)

    def of_rows(self, rows: Any, aux: Any = None) -> "Outcome":
        """The inverse of `as_row`, for outcomes like this one."""
        if self.constraints is None:
            return Outcome(rows, aux=aux)
        return Outcome(rows[..., 0], rows[..., 1:], aux)
