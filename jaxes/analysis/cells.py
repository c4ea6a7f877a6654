"""Results taken apart into cells: the runs that differ only in their seed and data set."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxes.core.options import as_label
from jaxes.core.result import Result, axes_of

Results = Result | Sequence[Result] | Mapping[str, Result]


class Cell(NamedTuple):
    name: str
    options: dict[str, Any]
    result: Result
    position: tuple[int, ...]

    @property
    def label(self) -> str:
        return ", ".join(
            [self.name, *(f"{option}={as_label(value)}" for option, value in self.options.items())]
        )

    def runs(self, values: Any) -> np.ndarray:
        """This cell's part of one of the result's arrays, with all its runs on the first axis."""
        index: Any = (*self.position, ...)  # An array stays one, even if it holds a lone tuple.
        own, shape = np.asarray(values)[index], np.shape(self.result.fun)[len(self.position) :]
        return np.reshape(own, (math.prod(shape), *np.shape(own)[len(shape) :]))

    def labels(self, name: str) -> np.ndarray | None:
        """Each run's "seed" or "data" set, or in a suite its "function" or "instance"."""
        labels = axes_of(self.result).labels.get(name)
        return None if labels is None else self.runs(np.broadcast_to(labels, np.shape(self.result.fun)))

    def by_function(self) -> Iterator[tuple[int, "Cell"]]:
        """In a suite, the runs of each."""
        if (functions := self.labels("function")) is not None:
            own = self.result[self.position] if self.position else self.result
            for function in dict.fromkeys(functions.tolist()):
                runs = own[(functions == function).reshape(np.shape(own.fun))] if np.ndim(own.fun) else own
                yield function, self._replace(result=runs, position=())

    @property
    def data_sets(self) -> int:
        """0 without a data axis."""
        return 0 if (data := self.labels("data")) is None else len(np.unique(data))


def cells(results: Results) -> Iterator[Cell]:
    if isinstance(results, Mapping):
        named = [(str(name), result) for name, result in results.items()]
    else:
        listed: Sequence[Any] = results if isinstance(results, list | tuple) else [results]
        named = [(getattr(result, "strategy", ""), result) for result in listed]
    if not named or not all(isinstance(result, Result) for _, result in named):
        raise TypeError("results must be a Result, a list of them, or a dict of them by label.")
    for name, result in named:
        for position in np.ndindex(np.shape(result.fun)[: len(result.grid)]):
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
