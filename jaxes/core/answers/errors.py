"""The error bars of a fit, as results have them."""

from typing import Any, NamedTuple

import numpy as np

from jaxes.numerics.arrays import mixed

_NEAR = 1e-5  # In errors: what lies this near a bound is on it.
_MOST_NAMES = 10


class FitErrors(NamedTuple):
    """Of flat points, with any leading axes."""

    x_error: Any
    covariance: Any
    on_bound: Any

    @classmethod
    def of(cls, covariance: Any, x: Any, limits: tuple[Any, Any], discrete: Any) -> "FitErrors":
        """A variable on its bound has no error, since the fit would have taken it further."""
        lower, upper, discrete = (mixed.broadcast_to(part, x.shape) for part in (*limits, discrete))
        error = mixed.sqrt(mixed.diagonal(covariance, axis1=-2, axis2=-1))
        room = _NEAR * mixed.where(error < np.inf, error, 0)
        on_bound = (mixed.minimum(x - lower, upper - x) <= room) & (lower < upper) & ~discrete
        void = on_bound | discrete
        covariance = mixed.where(void[..., :, None] | void[..., None, :], np.nan, covariance)
        return cls(mixed.where(void, np.nan, error), covariance, on_bound)


def remarks(names: list[str], x_error: np.ndarray, on_bound: np.ndarray) -> np.ndarray:
    """For each row, sentences on the variables that have no error."""

    def sentences(codes: np.ndarray) -> str:
        def listed(code: int) -> str:
            chosen = [names[place] for place in np.flatnonzero(codes == code)]
            return ", ".join(chosen[:_MOST_NAMES]) + ", …" * (len(chosen) > _MOST_NAMES)

        free, bound, unknown = map(listed, (1, 2, 3))
        return (
            f" The data does not determine {free}." * bool(free)
            + f" On a bound, and so without an error: {bound}." * bool(bound)
            + f" No error could be estimated for {unknown}." * bool(unknown)
        )

    codes = np.where(on_bound, 2, np.isinf(x_error) + 3 * np.isnan(x_error))
    distinct, which = np.unique(codes, axis=0, return_inverse=True)
    return np.array(list(map(sentences, distinct)), str)[which.ravel()]
