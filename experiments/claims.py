"""A paper's claims, each with a verdict computed from the data."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.stats

from jaxes.analysis import bootstrap_interval

Interval = tuple[float, float, float]  # The estimate, and the ends of its 95% interval.
UNKNOWN = (math.nan, -math.inf, math.inf)


class Claim(NamedTuple):
    text: str
    paper: str
    ours: Interval
    # The values that would bear it out, ends excluded. None if the paper gives no number and no direction.
    agrees: tuple[float, float] | None

    @property
    def verdict(self) -> str:
        if self.agrees is None:
            return "no verdict"
        (_, low, high), (least, most) = self.ours, self.agrees
        if least < low and high < most:
            return "reproduced"
        return "not reproduced" if high <= least or low >= most else "inconclusive"


def above(value: float) -> tuple[float, float]:
    return value, math.inf


def below(value: float) -> tuple[float, float]:
    return -math.inf, value


def about(value: float, last_digit: float) -> tuple[float, float]:
    """A round number stands for any within half a unit of its last digit."""
    return value - last_digit / 2, value + last_digit / 2


def rare(runs: int) -> float:
    """The largest chance of an event that is missed by so many `runs` one time in twenty."""
    return float(1 - 0.05 ** (1 / runs))


def share(flags: np.ndarray) -> Interval:
    interval = scipy.stats.binomtest(int(flags.sum()), flags.size).proportion_ci(method="wilson")
    return float(flags.mean()), interval.low, interval.high


def wins(first: np.ndarray, *others: np.ndarray) -> Interval:
    """The chance that a run of `first` ends below one of its strongest rival; ties count half."""

    def chance(first: np.ndarray, *others: np.ndarray) -> float:
        return min(np.sign(other[None] - first[:, None]).mean() / 2 + 0.5 for other in others)

    return bootstrap_interval(first, *others, statistic=chance)


def ratio_of_means(first: np.ndarray, *others: np.ndarray) -> Interval:
    """Over the lowest mean among the others."""
    if min(sample.size for sample in (first, *others)) < 2:
        return UNKNOWN
    with np.errstate(all="ignore"):
        return bootstrap_interval(
            first, *others, statistic=lambda own, *rest: own.mean() / min(map(np.mean, rest))
        )


def difference_of_means(first: np.ndarray, second: np.ndarray) -> Interval:
    return bootstrap_interval(first, second, statistic=lambda own, other: own.mean() - other.mean())


def in_orders(statistic: Callable[..., float], *samples: np.ndarray) -> Interval:
    """A statistic of the samples' median log10 values."""
    logs = [np.log10(np.maximum(sample, 1e-300)) for sample in samples]
    return bootstrap_interval(*logs, statistic=lambda *drawn: statistic(*map(np.median, drawn)))


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def roughly(value: float) -> str:
    return number(float(f"{value:.2g}"))


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _condition(agrees: tuple[float, float] | None) -> str:
    if agrees is None:
        return ""
    least, most = map(number, agrees)
    return (
        f"< {most}"
        if math.isinf(agrees[0])
        else f"> {least}"
        if math.isinf(agrees[1])
        else f"{least} to {most}"
    )


def _outcome(claim: Claim | None) -> str:
    if claim is None:
        return ""
    estimate, low, high = claim.ours
    figure = "too few runs" if math.isnan(estimate) else f"{number(estimate)} [{number(low)}, {number(high)}]"
    return f"{figure} **{claim.verdict}**" if claim.agrees else figure


def tally(readings: Mapping[str, Sequence[Claim]]) -> str:
    verdicts = ["reproduced", "inconclusive", "not reproduced", "no verdict"]
    rows = (
        [name, *(str(sum(claim.verdict == verdict for claim in claims)) for verdict in verdicts)]
        for name, claims in readings.items()
    )
    return markdown(["Reading", *map(str.capitalize, verdicts)], rows)


def table(readings: Mapping[str, Sequence[Claim]]) -> str:
    """The claims of the first reading of the paper, with a column for each reading."""
    columns = [{claim.text: claim for claim in claims} for claims in readings.values()]
    rows = (
        [text, claim.paper, _condition(claim.agrees), *(_outcome(column.get(text)) for column in columns)]
        for text, claim in columns[0].items()
    )
    return markdown(["Claim", "The paper", "Agrees if", *readings], rows)
