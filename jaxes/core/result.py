"""What a driver returns, and its stored form."""

import dataclasses
import os
from typing import Any

import numpy as np

from jaxes.core import reasons
from jaxes.storage import archive

_KIND = "result"


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The outcome of one run, or of a sweep, whose arrays have leading axes (grid…, seeds)."""

    x: Any  # The best point evaluated, structured like x0.
    fun: Any  # Its value, in the user's sign; NaN if every evaluation failed.
    mean: Any  # The last centre of the search, like x but never evaluated; NaN if the strategy has none.
    nfev: Any
    success: Any  # Whether the run reached the target or, without a target, converged at x.
    stop: Any  # The name of the reason why it ended.
    failures: Any  # How many evaluations were NaN or infinite.
    evals_to_target: Any  # NaN if unreached.
    time: Any  # On a simulated cluster, the time at which the run ended; else NaN.
    utilization: Any  # The share of that time which its workers spent evaluating.
    history: dict[str, np.ndarray]  # "nfev", with the best "fun" and the step size "sigma" by then.

    strategy: str
    seeds: Any
    grid: dict[str, list[Any]]
    target: float | None
    maximize: bool

    @property
    def message(self) -> Any:
        """`stop` and `success` in words."""
        names, which = np.unique(self.stop, return_inverse=True)
        sentences = np.array([[reasons.message(name, well) for well in (False, True)] for name in names])
        return sentences[which.reshape(np.shape(self.stop)), np.asarray(self.success, int)]

    def __repr__(self) -> str:
        if np.ndim(self.fun):
            names, counts = np.unique(self.stop, return_counts=True)
            stops = ", ".join(f"{name}: {count}" for name, count in zip(names, counts, strict=True))
            return f"Result({self.strategy}, shape={self.fun.shape}, stop={{{stops}}})"
        return (
            f"Result(fun={self.fun:.6g}, nfev={self.nfev}, success={self.success}, "
            f"stop='{self.stop}', x={self.x!r})"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to exactly `path`, as a NumPy .npz archive without pickle. `jaxes.load` reads it."""
        archive.write(path, _KIND, vars(self))


def load(path: str | os.PathLike[str], *, like: Any = None) -> Result:
    """Read a result that `Result.save` wrote.

    Dicts, lists and tuples in `x` come back as they were. Other containers, such as named tuples,
    come back as dicts of their fields, unless `like` is a point of the original structure.
    """
    fields = archive.read(path, _KIND)
    expected = {field.name for field in dataclasses.fields(Result)}
    if fields.keys() != expected:
        raise ValueError(f"{path} is damaged: its fields differ in {sorted(fields.keys() ^ expected)}.")
    if like is not None:
        fields |= {name: archive.restructure(fields[name], like) for name in ("x", "mean")}
    return Result(**fields)
