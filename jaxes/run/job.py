"""What the runs of one call share."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxes.core.outcome import Outcome
from jaxes.core.tolerances import Tolerances
from jaxes.space.layout import Layout
from jaxes.space.region import Region
from jaxes.support.pytree import Setting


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
    monitored: Setting | None = None  # Whether the history keeps the run's answers, for a monitor.
    code: Setting | None = None  # A digest of the user's code in the strategy, and of what that reads.
    signs: Any = None  # With several objectives: that of each; and
    front: Any = None  # what a warm start gives their front.

    def precision(self) -> Any:
        """A context in which JAX computes as this job needs."""
        return jax.enable_x64(self.sign.dtype == np.float64)
