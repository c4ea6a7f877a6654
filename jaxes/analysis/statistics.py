"""Intervals and tests for comparing samples of runs."""

import itertools
import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxes.support import checks

RESAMPLES = 1999


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


class RankTest(NamedTuple):
    first: Any
    second: Any
    superiority: float  # The chance that a value of `first` is below one of `second`; ties count half.
    p_value: float  # Two-sided, and corrected for the number of pairs.


def check_confidence(confidence: Any) -> None:
    if not 0 < checks.number("confidence", confidence) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}.")


def wilson_interval(successes: int, trials: int, confidence: float) -> Interval:
    """Written out, since importing scipy.stats takes as long as a small sweep."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    reach = z * math.sqrt(successes * (trials - successes) / trials + z * z / 4)
    low, high = ((successes + z * z / 2 + way) / (trials + z * z) for way in (-reach, reach))
    return Interval(successes / trials, low if successes else 0.0, high if successes < trials else 1.0)


def _sample(name: str, values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    if values.ndim != 1 or values.size < 2:
        raise ValueError(f"{name} has shape {values.shape}; give one value per run, for at least two runs.")
    return np.where(np.isnan(values), np.inf, values)


def bootstrap_interval(
    *samples: Any, statistic: Callable[..., Any] = np.median, confidence: float = 0.95
) -> Interval:
    """A statistic of independent samples, with its percentile bootstrap interval.

    `statistic` takes one 1-D array per sample, as in `lambda a, b: np.median(a) / np.median(b)`.
    NaN, which marks a run that missed its target, counts as infinite. A resample whose statistic
    is undefined widens the interval at both ends. The same samples give the same interval.
    """
    check_confidence(confidence)
    if not samples or (statistic is np.median and len(samples) > 1):
        raise TypeError("give one sample, or several with a statistic that takes one array for each.")
    arrays = [_sample("each sample", sample) for sample in samples]
    generator = np.random.default_rng(0)
    # SciPy's bootstrap interpolates between resamples, which turns infinite ones into NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = float(statistic(*arrays))
        drawn = np.array(
            [statistic(*(generator.choice(a, a.size) for a in arrays)) for _ in range(RESAMPLES)]
        )
    tail = (1 - confidence) / 2
    low = np.quantile(np.where(np.isnan(drawn), -np.inf, drawn), tail, method="lower")
    high = np.quantile(np.where(np.isnan(drawn), np.inf, drawn), 1 - tail, method="higher")
    return Interval(estimate, float(low), float(high))


def rank_tests(samples: Mapping[Any, Any]) -> list[RankTest]:
    """Mann-Whitney tests of every pair of named samples, with Holm's correction. NaN counts as infinite."""
    import scipy.stats  # It takes a second to import.

    if not isinstance(samples, Mapping) or len(samples) < 2:
        raise TypeError("samples must be a dict of at least two samples, by name.")
    arrays = {name: _sample(f"samples[{name!r}]", values) for name, values in samples.items()}
    tests = []
    for (first, a), (second, b) in itertools.combinations(arrays.items(), 2):
        found = scipy.stats.mannwhitneyu(a, b)
        p_value = 1.0 if np.isnan(found.pvalue) else float(found.pvalue)  # NaN if all values are equal.
        tests.append(RankTest(first, second, 1 - float(found.statistic) / a.size / b.size, p_value))
    floor = 0.0
    for rank, index in enumerate(np.argsort([test.p_value for test in tests])):
        floor = max(floor, min(1.0, (len(tests) - rank) * tests[index].p_value))
        tests[index] = tests[index]._replace(p_value=floor)
    return tests
