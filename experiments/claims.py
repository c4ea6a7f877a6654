"""A paper's claims, each with a verdict computed from the data."""

import math
from collections.abc import Callable, Iterable, Sequence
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
    agrees: tuple[float, float]  # The values that would bear the claim out.

    @property
    def verdict(self) -> str:
        (_, low, high), (least, most) = self.ours, self.agrees
        if least <= low and high <= most:
            return "reproduced"
        return "not reproduced" if high < least or low > most else "inconclusive"


def share(flags: np.ndarray) -> Interval:
    interval = scipy.stats.binomtest(int(flags.sum()), flags.size).proportion_ci(method="wilson")
    return float(flags.mean()), interval.low, interval.high


def wins(first: np.ndarray, *others: np.ndarray) -> Interval:
    """The chance that a run of `first` ends below one of its strongest rival; ties count half."""

    def chance(first: np.ndarray, *others: np.ndarray) -> float:
        return min(np.sign(other[None] - first[:, None]).mean() / 2 + 0.5 for other in others)

    return bootstrap_interval(first, *others, statistic=chance)


def in_orders(statistic: Callable[..., float], *samples: np.ndarray) -> Interval:
    """A statistic of the samples' median log10 values."""
    logs = [np.log10(np.maximum(sample, 1e-300)) for sample in samples]
    return bootstrap_interval(*logs, statistic=lambda *drawn: statistic(*map(np.median, drawn)))


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def table(claims: Iterable[Claim]) -> str:
    def row(claim: Claim) -> list[str]:
        (estimate, low, high), (least, most) = claim.ours, claim.agrees
        region = f"{number(least)} to {number(most)}"
        if math.isinf(least) or math.isinf(most):
            region = f"≤ {number(most)}" if math.isinf(least) else f"≥ {number(least)}"
        ours = (
            "too few runs" if math.isnan(estimate) else f"{number(estimate)} [{number(low)}, {number(high)}]"
        )
        return [claim.text, claim.paper, region, ours, claim.verdict]

    return markdown(["Claim", "The paper", "Agrees if", "Ours [95% interval]", "Verdict"], map(row, claims))
