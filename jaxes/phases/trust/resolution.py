"""How finely an objective tells points apart: the digits that it prints, and its noise."""

from typing import NamedTuple

import numpy as np

from jaxes.support.stored_names import stored_as

_MOST_DIGITS, _WITNESSES = 10, 4
# The errors are judged once the steps have shrunk by this factor. Those of a smooth function have then fallen
# by its square or more, and those at a kink by itself.
_SHRUNK, _LEAST_STEPS = 20.0, 4


def has_few_digits(value: float) -> bool:
    return bool(float(f"{value:.{_MOST_DIGITS - 1}g}") == value)


def spacing(values: np.ndarray, center: float) -> float:
    """That of the decimal or float32 grid on which the values next to `center` lie; 0 for none."""
    distinct = np.unique(values)
    nearest = distinct[np.argsort(abs(distinct - center))[:_WITNESSES]]
    if len(nearest) < 2:
        return 0.0
    grids = 10.0 ** (np.floor(np.log10(abs(nearest).max())) - np.arange(_MOST_DIGITS))
    multiples = nearest[None] / grids[:, None]
    whole = np.sort(np.round(multiples), axis=1)
    fits = (abs(multiples - np.round(multiples)) < 1e-4).all(axis=1) & (np.diff(whole) > 0).all(axis=1)
    if fits.any():
        # A few values, such as those on bounds, may be round by chance.
        return float(grids[fits].max()) * (grids[fits].max() < 0.02 * np.ptp(distinct) or len(distinct) > 8)
    return float(np.spacing(np.float32(abs(center)))) * bool((nearest.astype(np.float32) == nearest).all())


@stored_as("steps length first least")
class Errors(NamedTuple):
    """Those of a model since it last predicted well. If they do not shrink with the steps, they are noise."""

    steps: int = 0
    length: float = 0.0  # That of the first of these steps, and
    first: float = 0.0  # its error.
    least: float = np.inf

    def after(self, error: float, length: float) -> "Errors":
        if not self.steps:
            return Errors(1, length, error, error)
        return self._replace(steps=self.steps + 1, least=min(self.least, error))

    def are_noise(self, length: float) -> bool:
        shrunk = self.length / length
        return bool(self.steps >= _LEAST_STEPS and shrunk > _SHRUNK and self.least > self.first / shrunk / 2)
