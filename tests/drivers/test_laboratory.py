"""An `Optimizer` that is told other points than it asked for, and corrected."""

import io

import numpy as np
import pytest

import jaxes

SALTS = {"NaCl": 0, "KCl": 12, "LiCl": 5}
SPACE = {"celsius": jaxes.Real(20, 120, step=0.5), "ph": jaxes.Real(2, 9), "salt": jaxes.Choice(list(SALTS))}
BOX = {"lower": [-5.0] * 3, "upper": 5.0}
OPTIMUM = np.array([1.0, -2.0, 3.0])


def crop(x):
    return 80 - ((x["celsius"] - 85) / 9) ** 2 - 2 * (x["ph"] - 6) ** 2 + SALTS[x["salt"]]


def bowl(x):
    return float(np.sum((x - OPTIMUM) ** 2))


def reloaded(optimizer, **more):
    optimizer.save(file := io.BytesIO())
    file.seek(0)
    return jaxes.Optimizer.load(file, **more)


@pytest.mark.parametrize("noise", [False, True])
def test_a_batch_has_as_many_different_experiments_as_were_asked_for(noise):
    space = {"celsius": jaxes.Real(20, 120, step=5), "ph": jaxes.Real(2, 9, step=0.5), "salt": SPACE["salt"]}
    lab = jaxes.Optimizer(space, max_evals=58, maximize=True, noise=noise)
    for size in (20, 8, 8, 8, 8, 6):
        trials = lab.ask(max(size, 8))
        assert len({tuple(trial.x.values()) for trial in trials}) == len(trials) == size
        for trial in trials:
            lab.tell(trial, crop(trial.x))
    assert lab.ask(8) == []
    assert lab.done
    assert crop(lab.result.x) > 91


def test_an_earlier_row_is_free_and_leads_the_search():
    def first_batch(rows):
        lab = jaxes.Optimizer(SPACE, max_evals=48, maximize=True, record=True)
        for x in rows:
            lab.add(x, crop(x))
        lab = reloaded(lab)
        assert (lab.result.nfev, len(lab.result.trials)) == (0, 0)
        return lab, [crop(trial.x) for trial in lab.ask(4)]

    generator = np.random.default_rng(0)
    rows = [
        {"celsius": generator.uniform(20, 120), "ph": generator.uniform(2, 9), "salt": salt}
        for salt in list(SALTS) * 8
    ]
    lab, informed = first_batch(rows)
    assert (lab.result.x, lab.result.fun) == (max(rows, key=crop), max(map(crop, rows)))
    assert max(informed) > max(lab.result.fun, *first_batch([])[1])


CALLS = {
    "opening": {"max_evals": 60},
    "auto": {"max_evals": 600},
    "gp": {"max_evals": 50, "strategy": "gp"},
    "cmaes": {"max_evals": 500, "strategy": "cmaes"},
    "constrained": {"max_evals": 700, "constraints": lambda x: x[0] - 4},
    "constrained cmaes": {"max_evals": 500, "strategy": "cmaes", "constraints": lambda x: x[0] - 4},
    "noise": {"max_evals": 900, "noise": True},
    "float32": {"max_evals": 500, "dtype": "float32", "x0": [0.0] * 3},
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_the_result_is_of_what_was_really_run(name):
    """Now and then the instrument is off by one."""
    optimizer, told = jaxes.Optimizer(**BOX, **CALLS[name], record=True), []
    while trials := optimizer.ask(7):
        for trial in trials:
            really = np.clip(trial.x + np.array([1, 0, 0]) * (len(told) % 4 == 0), -5, 5)
            optimizer.tell(trial, bowl(really), x=really)
            told.append(really)
            if len(told) == 17:
                optimizer = reloaded(optimizer, constraints=CALLS[name].get("constraints"))
    result = optimizer.result
    np.testing.assert_allclose(result.trials.x[result.trials.status == "ok"], told, rtol=1e-6)
    assert result.nfev == len(told) <= CALLS[name]["max_evals"]
    assert bowl(result.x) < (0.3 if name == "noise" else 0.05)
    assert name == "noise" or result.fun == pytest.approx(bowl(result.x), abs=1e-6)


@pytest.mark.parametrize("more", [{}, {"constraints": lambda x: x["ph"] - 8.9}, {"noise": True}])
@pytest.mark.parametrize(("strategy", "count"), [(None, 30), ("gp", 30), ("cmaes", 300)])
@pytest.mark.slow
def test_the_search_learns_from_it_with_choices_too(strategy, count, more):
    """What is run has nothing to do with what was asked for, and yet the questions get better."""
    space, generator = {"a": SPACE["salt"]} | SPACE, np.random.default_rng(0)
    lab = jaxes.Optimizer(space, strategy=strategy, maximize=True, max_evals=count * 3, **more)
    for _ in range(count):
        salts = dict(zip(("a", "salt"), generator.choice(list(SALTS), 2).tolist(), strict=True))
        really = {"celsius": generator.uniform(65, 105), "ph": generator.uniform(4, 8), **salts}
        lab.tell(lab.ask(), crop(really), x=really)
    asked = [lab.result.mean] if strategy == "cmaes" else [trial.x for trial in lab.ask(5)]
    assert np.median(list(map(crop, asked))) > 84


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_a_mistyped_value_leaves_no_trace_once_it_is_corrected(name):
    optimizer, values, told = jaxes.Optimizer(**BOX, **CALLS[name]), [], []
    wrong = optimizer.add([-4.0, 4.0, -4.0], -50.0)
    for _ in range(16):
        trial = optimizer.ask()
        values.append(bowl(trial.x))
        optimizer.tell(trial, values[-1] if len(values) != 5 else -100.0)
        told.append(trial)
    mistyped, pending = told[4], optimizer.ask(3)
    optimizer = reloaded(optimizer, constraints=CALLS[name].get("constraints"))
    optimizer.correct(mistyped, values[4])
    optimizer.correct(wrong, None)
    optimizer = reloaded(optimizer, constraints=CALLS[name].get("constraints"))
    assert optimizer.result.nfev == 16
    assert name == "noise" or optimizer.result.fun == pytest.approx(min(values))
    np.testing.assert_equal(optimizer.pending, pending)
    seen = {mistyped.id}
    while trials := optimizer.pending or optimizer.ask(5):
        for trial in trials:
            assert trial.id not in seen
            seen.add(trial.id)
            optimizer.tell(trial, bowl(trial.x))
    assert optimizer.done
    assert optimizer.result.nfev == 15 + len(seen) <= CALLS[name]["max_evals"]
    assert bowl(optimizer.result.x) < 0.05


@pytest.mark.parametrize("strategy", [None, "cmaes", "es", "median", "gp"])
def test_a_good_point_that_is_added_draws_any_search(strategy):
    def late_values(added):
        optimizer, values = jaxes.Optimizer(**BOX, strategy=strategy, max_evals=1000, seed=3), []
        for offset in np.eye(3) * 0.1 if added else ():
            optimizer.add(OPTIMUM + offset, bowl(OPTIMUM + offset))
        for _ in range(8 if strategy in (None, "gp") else 100):
            optimizer.tell(trial := optimizer.ask(), bowl(trial.x))
            values.append(bowl(trial.x))
        assert optimizer.result.nfev == len(values)
        return np.median(values)

    assert late_values(True) < late_values(False)


def test_points_between_the_steps_do_not_exhaust_a_finite_space():
    lab = jaxes.Optimizer({"a": jaxes.Real(0, 0.3, step=0.1)}, max_evals=20)
    lab.add({"a": 0.05}, 1.0)
    lab.add({"a": 0.2}, 1.0)
    lab.tell(lab.ask(), 2.0, x={"a": 0.25})
    assert sorted(trial.x["a"] for trial in reloaded(lab).ask(9)) == [0, 0.1, 0.3]


def test_an_added_point_has_its_aux_and_may_reach_the_target():
    optimizer = jaxes.Optimizer(**BOX, has_aux=True, constraints=1, target=1.0)
    optimizer.add([0, 0, 0], ((0.5, [1.0]), "infeasible"))
    assert (optimizer.result.violation, optimizer.result.aux, optimizer.done) == (1, "infeasible", False)
    optimizer.add([1, 0, 0], ((0.7, [-1.0]), "feasible"))
    result = reloaded(optimizer).result
    assert (result.aux, result.stop, result.success, result.nfev) == ("feasible", "target", True, 0)
    with pytest.raises(ValueError, match="has_aux only if record=True"):
        optimizer.correct(-1, None)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"celsius": 850}, r"x\['celsius'\] = 850.0 is outside its bounds"),
        ({"ph": np.nan}, "outside its bounds"),
        ({"salt": "CsCl"}, "not among the options"),
        ({"kelvin": 300}, "kelvin"),
        (3.0, "not a point of 3 variables"),
    ],
)
def test_a_point_that_cannot_be_is_refused_and_the_trial_stays(x, message):
    lab = jaxes.Optimizer(SPACE)
    with pytest.raises(ValueError, match=message):
        lab.tell(trial := lab.ask(), 1.0, x=x)
    assert lab.pending == [trial]
    with pytest.raises(ValueError, match="no value to correct"):
        lab.correct(trial, 1.0)
