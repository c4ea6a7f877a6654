"""How finely an objective tells points apart: the digits that it prints, and its noise."""

from typing import NamedTuple

import numpy as np

from jaxes.support.stored_names import stored_as

_MOST_DIGITS, _WITNESSES = 10, 4
# A verdict on the errors is due once the radius has shrunk by the first factor. Those of a smooth function have
# then fallen by 64 or more, and those at a kink by 8.
_SHRUNK, _SMOOTH = 8.0, 12.0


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


@stored_as("recent radius reference")
class Errors(NamedTuple):
    """Those of a model's predictions. If they do not shrink with the radius, they are noise (Moré and Wild)."""

    recent: np.ndarray
    radius: float  # At which the typical error was
    reference: float

    @classmethod
    def none(cls) -> "Errors":
        return cls(np.full(3, np.inf), 0.0, np.inf)

    @property
    def typical(self) -> float:
        return float(np.median(self.recent))

    def after(self, error: float, radius: float) -> tuple["Errors", bool]:
        """And whether they have proved to be noise."""
        new = self._replace(recent=np.append(self.recent[1:], error))
        due = radius < self.radius / _SHRUNK
        rough = due and new.recent.min() > self.reference / _SMOOTH
        if due or radius > self.radius or self.reference == np.inf:
            new = new._replace(radius=radius, reference=max(new.typical, error))
        return new, bool(rough)
