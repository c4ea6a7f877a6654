import numpy as np
import pytest
import scipy.stats
from scipy import stats

from jaxes.analysis import bootstrap_interval, rank_tests
from jaxes.analysis.statistics import wilson_interval


def test_the_interval_matches_scipys():
    generator = np.random.default_rng(0)
    samples = generator.lognormal(0, 0.5, 200), generator.lognormal(1, 0.5, 100)

    def ratio(a, b):
        return a.mean() / b.mean()

    expected = stats.bootstrap(samples, ratio, method="percentile", rng=generator).confidence_interval
    assert bootstrap_interval(*samples, statistic=ratio) == pytest.approx(
        (ratio(*samples), *expected), rel=0.01
    )


def test_a_missed_target_counts_as_infinitely_slow():
    assert bootstrap_interval([1, 2, 3, np.nan, np.nan]) == (3, 1, np.inf)


def test_rank_tests_worked_by_hand():
    """Fully separated samples of 4 have the exact p-value 2 / C(8, 4)."""
    ab, ac, bc = rank_tests({"a": [1, 2, 3, 4], "b": [5, 6, 7, np.nan], "c": [0.5, 2.5, 3.5, 4.5]})
    assert ab == pytest.approx(("a", "b", 1, 3 * 2 / 70))
    assert bc == pytest.approx(("b", "c", 0, 3 * 2 / 70))
    assert (ac.superiority, ac.p_value) == pytest.approx((9 / 16, 62 / 70))
    assert rank_tests({"a": [1, 1], "b": [1, 1]})[0][2:] == (0.5, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bootstrap_interval([1]), "at least two runs"),
        (lambda: bootstrap_interval(np.ones((3, 3))), r"shape \(3, 3\)"),
        (lambda: bootstrap_interval([1, 2], [3, 4]), "with a statistic"),
        (lambda: bootstrap_interval([1, 2], confidence=95), "confidence"),
        (lambda: rank_tests([[1, 2], [3, 4]]), "must be a dict"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(("successes", "trials"), [(0, 1), (0, 50), (1, 7), (31, 100), (50, 50)])
def test_wilsons_interval_is_scipys(successes, trials):
    expected = scipy.stats.binomtest(successes, trials).proportion_ci(0.9, "wilson")
    assert wilson_interval(successes, trials, 0.9)[1:] == pytest.approx(tuple(expected), rel=1e-12, abs=0)
