"""What the runs of one call share."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.core.outcome import Outcome
from jaxes.core.tolerances import Tolerances
from jaxes.space.layout import Layout
from jaxes.space.region import Region


class Job(NamedTuple):
    """Its numbers are traced, so new ones reuse the compiled code."""

    region: Region
    layout: Layout
    max_evals: Any
    sign: Any  # -1 to maximise. Its dtype is that of the fitness.
    target: Any  # Signed; -inf for none.
    marks: Any  # The evaluation counts of the history's rows.
    blank: Outcome  # Zeros in the shapes of one evaluation.
    tolerances: Tolerances | None = None

    def precision(self) -> Any:
        """A context in which JAX computes as this job needs."""
        return jax.enable_x64(self.sign.dtype == np.float64)
