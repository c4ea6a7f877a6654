import jax
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.xdist_group("minimize")
POINTS = np.random.default_rng(0).uniform(-3, 3, (60, 2)) * [1, 100]


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] / 100 - 0.5) ** 2 + x[0] * x[1] / 200


VALUES = np.array([bowl(x) for x in POINTS])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_known_point_is_the_start_and_the_result_to_beat(sign):
    calls, best = [], POINTS[VALUES.argmin()]

    def worse(x):
        calls.append(x)
        return sign * 1e3

    known = [*POINTS, [0, 0], [0, 0]], [*sign * VALUES, np.nan, -sign * np.inf]
    result = jaxes.minimize(worse, warm_start=known, max_evals=9, maximize=sign < 0, strategy="cmaes")
    assert (result.fun, result.nfev, result.failures, len(calls)) == (sign * VALUES.min(), 9, 0, 9)
    np.testing.assert_array_equal(result.x, best)
    steps = np.abs(np.array(calls) - best).mean(axis=0)
    assert 0.1 < steps[0] < 2
    assert 10 < steps[1] < 200


@pytest.mark.parametrize("run", [jaxes.minimize, lambda *a, **options: jaxes.sweep(*a, seeds=2, **options)])
def test_a_target_that_is_already_met_costs_nothing(run):
    result = run(bowl, warm_start=(POINTS, VALUES), target=VALUES.min(), strategy="cmaes")
    for value, expected in {"nfev": 0, "success": True, "stop": "target", "evals_to_target": 0}.items():
        assert np.all(getattr(result, value) == expected)
    assert np.all(result.fun == result.history["fun"][..., -1])
    assert np.all(result.x == POINTS[VALUES.argmin()])
    (row,) = jaxes.analysis.summarize(result).rows
    np.testing.assert_equal([row["ert"], row["ert_low"], row["ert_high"]], [0, np.nan, np.nan])


def test_a_model_learns_from_it_at_once_and_it_survives_a_file(tmp_path):
    def named(x):
        return {"fixed": 7.0, "point": x}

    arguments = {"lower": {"fixed": 7, "point": -np.inf}, "upper": {"fixed": 7, "point": np.inf}}
    optimizer = jaxes.Optimizer(
        warm_start=(list(map(named, POINTS)), VALUES), strategy="lq-cmaes", **arguments
    )
    optimizer.save(tmp_path / "file")
    optimizer = jaxes.Optimizer.load(tmp_path / "file")
    assert optimizer.result.fun == VALUES.min()
    for _ in range(2):
        trial = optimizer.ask()
        optimizer.tell(trial, bowl(trial.x["point"]))
    np.testing.assert_allclose(optimizer.result.x["point"], [14 / 15, 400 / 15], rtol=1e-6)


def test_preselection_starts_with_the_best_of_it():
    space = jaxes.Space(warm_start=(POINTS, VALUES))
    archive = jaxes.strategies.get("mass").start(jax.random.key(0), space._region).archive
    np.testing.assert_allclose(archive.fitness, np.sort(VALUES)[:15], rtol=1e-6)
    assert archive.valid.all()


def test_a_checkpoint_of_other_points_is_refused(tmp_path):
    options = {"sigma0": 1, "max_evals": 6, "checkpoint": tmp_path / "run", "strategy": "cmaes"}
    for _ in range(2):
        jaxes.minimize(bowl, [0.0, 0.0], warm_start=(POINTS, VALUES), **options)
    for other in (None, (POINTS, VALUES + 1), (POINTS[:9], VALUES[:9])):
        with pytest.raises(ValueError, match="warm_start"):
            jaxes.minimize(bowl, [0.0, 0.0], warm_start=other, **options)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (POINTS, "must be a pair"),
        (([1.0, 2.0], 3.0), "must be a pair"),
        (([1.0, 2.0], [3.0, 4.0]), r"warm_start\[0\]\[0\] is not a point of 2 variables"),
        ((POINTS, VALUES[1:]), "60 points and 59 values"),
        (([[0, 0]], [None]), "each value of warm_start must be one real number"),
        (([[0, 0], [0, 9]], [1, 2]), r"warm_start\[0\]\[1\]\[1\] = 9.0 is outside its bounds"),
        (([[0, np.nan]], [1]), "outside its bounds"),
    ],
)
def test_bad_ones_are_named(known, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(pytest.fail, [0.0, 0.0], lower=-5, upper=5, warm_start=known)


@pytest.mark.parametrize("known", [([], []), ([[1.0, 1.0]], [np.nan])])
def test_one_with_nothing_usable_changes_nothing(known):
    first, second = (jaxes.minimize(bowl, [0.0, 0.0], warm_start=w, max_evals=12) for w in (known, None))
    np.testing.assert_equal(vars(first), vars(second))
