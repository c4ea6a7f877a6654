import io

import jax
import numpy as np
import pandas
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
        (([[0, 9]], [1]), r"warm_start\[0\]\[0\]\[1\] = 9.0 is outside its bounds"),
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


@pytest.mark.parametrize(
    ("odd", "cause"),
    [({"n": 2.7, "r": 0.0}, "2.7 is no whole number"), ({"n": 3, "r": 9.0}, "outside its bounds")],
)
def test_a_row_that_is_no_point_of_the_space_is_left_out_and_named(odd, cause):
    space, known = (
        {"n": jaxes.Integer(0, 9), "r": jaxes.Real(0, 1)},
        ([odd, {"n": 4, "r": 0.5}], [-9.0, -1.0]),
    )
    with pytest.warns(UserWarning, match=f"without 1 of its 2 points.*{cause}"):
        result = jaxes.minimize(lambda x: 1.0, space, warm_start=known, max_evals=2)
    assert (result.x, result.fun) == ({"n": 4, "r": 0.5}, -1)


def test_a_space_that_is_all_known_costs_nothing():
    points = [{"a": a, "c": c} for a in range(4) for c in "xyz"]
    space = {"a": jaxes.Integer(0, 3), "c": jaxes.Choice(list("xyz"))}
    result = jaxes.minimize(pytest.fail, space, warm_start=(points, [*range(11, 0, -1), np.nan]))
    assert (result.x, result.nfev, result.stop, result.success) == (points[10], 0, "exhausted", True)


@pytest.mark.parametrize("x0", [None, POINTS[3]])
@pytest.mark.parametrize("how", [{}, {"vectorized": True}, {"jit": True}])
def test_a_known_start_is_not_evaluated_again(x0, how):
    result = jaxes.minimize(
        lambda x: bowl(x.T), x0, warm_start=(POINTS, VALUES), max_evals=9, record=True, **how
    )
    assert np.abs(result.trials.x[:, None] - POINTS[None]).max(axis=2).min() > 1e-6


@pytest.mark.parametrize("vectorized", [False, True])
def test_all_trials_are_held_to_a_new_constraint_before_the_best_are_chosen(vectorized):
    trials = jaxes.minimize(lambda x: x @ x, [1.0, 0.5], record=True, max_evals=3000).trials
    result = jaxes.minimize(
        lambda x: (x * x).sum(-1),
        warm_start=trials,
        constraints=lambda x: 1 - x[..., :1],
        max_evals=1,
        vectorized=vectorized,
    )
    assert (result.violation, result.fun <= trials.fun[trials.x[:, 0] >= 1].min()) == (0, True)


def test_without_a_feasible_point_the_least_violating_is_the_start_and_the_result_to_beat():
    known = [[0.0, 0.0], [0.9, 0.0], [0.5, 0.0]], [0.0, 0.81, 0.25]
    lab = jaxes.Optimizer(warm_start=known, constraints=lambda x: 1 - x[0])
    assert (lab.result.fun, lab.result.violation) == (0.81, pytest.approx(0.1))
    lab.tell(trial := lab.ask(), np.nan)
    np.testing.assert_allclose([trial.x, lab.result.x], [[0.9, 0]] * 2, atol=0.01)


def test_trials_go_by_their_labels():
    first = jaxes.minimize(
        lambda x: x["a"] - x["b"], pandas.Series({"a": 1.0, "b": 5.0}), max_evals=1, record=True
    )
    lab = jaxes.Optimizer(pandas.Series({"b": 0.0, "a": 0.0}), warm_start=first.trials)
    assert lab.result.x.to_dict() == {"b": 5, "a": 1}


def test_a_table_that_jaxes_wrote_comes_back_through_pandas():
    options = [(64, 64), "=1+1", "007", None]
    space = {"time": jaxes.Real(0, 1), "shape": jaxes.Choice(options)}
    for best in options:
        first = jaxes.minimize(lambda x, best=best: x["time"] + (x["shape"] != best), space, max_evals=30)
        jaxes.analysis.write_csv(first, text := io.StringIO())
        table = pandas.read_csv(io.StringIO(text.getvalue()))
        assert jaxes.Optimizer(space, warm_start=table).result.x == {
            "time": pytest.approx(first.x["time"]),
            "shape": best,
        }


def test_a_table_may_have_any_letter_case_and_empty_rows():
    table = pandas.DataFrame(
        {" Depth": [2, None, 4], "WIDTH": [1, None, "3"], "Fun": [7, None, 6], "note": ["a", None, "b"]}
    )
    result = jaxes.Optimizer({"width": 0.0, "depth": 0.0}, warm_start=table).result
    assert (result.x, result.fun) == ({"width": 3, "depth": 4}, 6)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": [1.0], "b": [2.0], "fun": [3.0]}, "'time', which may be a variable"),
        ({"a": ["1,5"], "fun": [3.0]}, "'1,5' in row 0 of its column 'a'"),
        ({"a;fun": ["1;2"]}, "call it 'fun'; its header is a;fun"),
        ({"a": [1.0], "fun": [np.nan], "status": ["failed"]}, "no point with a finite value"),
    ],
)
def test_a_table_that_may_be_misread_is_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        jaxes.minimize(pytest.fail, warm_start=pandas.DataFrame(columns))


def test_an_empty_column_of_values_is_named():
    with pytest.warns(UserWarning, match="its column 'fun' is empty"):
        jaxes.Optimizer({"a": 0.0}, warm_start=pandas.DataFrame({"a": [1.0], "fun": [np.nan]}))
