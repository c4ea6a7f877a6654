"""Results taken apart into cells: the runs that differ only in their seed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxes.core.result import Result

Results = Result | Sequence[Result] | Mapping[str, Result]


class Cell(NamedTuple):
    name: str
    options: dict[str, Any]
    result: Result
    position: tuple[int, ...]

    @property
    def label(self) -> str:
        return ", ".join([self.name, *(f"{option}={value}" for option, value in self.options.items())])

    def runs(self, values: Any) -> np.ndarray:
        """This cell's part of one of the result's arrays, with the seeds on the first axis."""
        values = np.asarray(values)
        return values[self.position] if np.ndim(self.result.fun) else values[None]


def cells(results: Results) -> Iterator[Cell]:
    if isinstance(results, Mapping):
        named = [(str(name), result) for name, result in results.items()]
    else:
        listed: Sequence[Any] = results if isinstance(results, list | tuple) else [results]
        named = [(getattr(result, "strategy", ""), result) for result in listed]
    if not named or not all(isinstance(result, Result) for _, result in named):
        raise TypeError("results must be a Result, a list of them, or a dict of them by label.")
    for name, result in named:
        for position in np.ndindex(np.shape(result.fun)[:-1]):
            options = {key: values[i] for (key, values), i in zip(result.grid.items(), position, strict=True)}
            yield Cell(name, options, result, position)


def labels(found: list[Cell]) -> list[str]:
    """Numbered, where they would be alike."""
    texts = [cell.label for cell in found]
    return [
        f"{text} #{texts[: i + 1].count(text)}" if texts.count(text) > 1 else text
        for i, text in enumerate(texts)
    ]


def quantiles(values: np.ndarray, levels: Sequence[float], maximize: bool = False) -> np.ndarray:
    """Quantiles over the first axis, in which NaN counts as the worst value and comes out as NaN."""
    ordered = np.sort(values, axis=0)
    if maximize:
        ordered = -np.sort(-values, axis=0)[::-1]
    found = []
    for level in levels:
        below, share = divmod(level * (len(ordered) - 1), 1)
        low = ordered[int(below)]
        found.append(low * (1 - share) + ordered[int(below) + 1] * share if share else low)
    return np.array(found)
