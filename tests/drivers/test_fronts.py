"""Several objectives."""

import functools
import io
import shlex
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pandas
import pytest
from helpers import saved_at_every_ask

import jaxes
from jaxes.numerics.arrays import on_host
from jaxes.operators.pareto import ParetoArchive
from jaxes.strategies.pareto import nsga2

pytestmark = pytest.mark.xdist_group("fronts")
BOX = {"lower": [-3.0] * 3, "upper": 4.0, "objectives": 2}
# The front of `bowls` is √a + √b = √3, which leaves 1/6 of the square up to (3, 3) undominated.
REFERENCE, WHOLE = [3.0, 3.0], 7.5
SPACE = {"a": jaxes.Real(0, 1), "salt": jaxes.Choice([3, 0, 7]), "n": jaxes.Integer(0, 9)}


def bowls(x):
    return x @ x, (x - 1) @ (x - 1)


def mixed(x):
    extra = x["salt"] + abs(x["n"] - 6)
    return x["a"] + extra, 1 - x["a"] + extra


by_hand = functools.partial(saved_at_every_ask, 20)


def solved(function, **options):
    with jax.enable_x64():
        solution = jax.jit(lambda key: jaxes.solve(function, key=key, **options))(jax.random.key(0))
        return jax.tree.map(np.asarray, solution)


WAYS = {
    "python": jaxes.minimize,
    "threads": lambda *given, **more: jaxes.minimize(*given, executor=ThreadPoolExecutor(4), **more),
    "vectorized": lambda function, **more: jaxes.minimize(
        lambda x: np.array(list(map(function, x))), vectorized=True, **more
    ),
    "optimizer": by_hand,
    "jit": lambda *given, **more: jaxes.minimize(*given, jit=True, **more),
    "sweep": lambda *given, **more: jaxes.sweep(*given, seeds=3, devices=2, **more)[2],
    "cluster": lambda *given, **more: jaxes.sweep(
        *given, seeds=1, simulate=jaxes.SimulatedCluster(4), **more
    )[0],
    "float32": lambda *given, **more: jaxes.sweep(*given, seeds=1, dtype="float32", **more)[0],
    "solve": solved,
    "nsga2": lambda *given, **more: jaxes.minimize(
        *given, strategy=jaxes.strategies.get("nsga2", popsize=20), **more
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_driver_finds_the_front(way):
    result = WAYS[way](bowls, **BOX, max_evals=1203)
    live = np.isfinite(result.front.fun[:, 0])
    x, fun = result.front.x[live], result.front.fun[live]
    assert (result.nfev, result.success, result.message) == (1203, True, "Used up max_evals.")
    assert 50 < len(fun) <= 100
    np.testing.assert_allclose(fun, list(map(bowls, x)), rtol=1e-4, atol=1e-6)
    assert (np.diff(fun[:, 0]) > 0).all()
    assert (np.diff(fun[:, 1]) < 0).all()
    np.testing.assert_equal([result.fun, result.x], [fun[0, 0], x[0]])
    assert WHOLE > moocore.hypervolume(fun, ref=REFERENCE) > (0.96 if way == "nsga2" else 0.985) * WHOLE


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_full_archive_is_about_as_good_as_removing_the_least_contributor(count):
    generator, kept, reference = np.random.default_rng(0), np.zeros((0, count)), np.full(count, 1.1)
    points = abs(generator.normal(size=(600, count)))
    points *= (generator.uniform(1, 1.03, 600) / np.linalg.norm(points, axis=1))[:, None]
    with on_host():
        archive = ParetoArchive.empty(count, 30, float)
        for point in points:
            archive = archive.offered(point, 20, archive.frame(point[None]))[0]
            kept = moocore.filter_dominated(np.vstack([kept, point]))
            if len(kept) > 20:
                shares = moocore.hv_contributions(kept, ref=reference)
                shares[kept.argmin(axis=0)] = np.inf
                kept = np.delete(kept, shares.argmin(), axis=0)
        found = archive.values.T[archive.live]
    assert len(found) == 20
    assert moocore.is_nondominated(found).all()
    assert count > 2 or sorted(found.tolist()) == sorted(kept.tolist())
    assert moocore.hypervolume(found, ref=reference) > 0.97 * moocore.hypervolume(kept, ref=reference)


def test_nsga2_sorts_and_crowds_as_its_paper_says():
    values = np.random.default_rng(0).uniform(size=(40, 3))
    np.testing.assert_array_equal(
        nsga2.fronts(values, np.zeros(40), 40),
        moocore.pareto_rank(values) - moocore.pareto_rank(values).min(),
    )
    line = jnp.array([[0.0, 10], [1, 6], [3, 5], [4, 0]])
    np.testing.assert_allclose(
        nsga2.crowding(line, np.zeros(4)), [np.inf, 3 / 4 + 5 / 10, 3 / 4 + 6 / 10, np.inf]
    )


@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.slow
def test_neither_a_scale_nor_a_sign_changes_the_front(count):
    corners, factors = np.eye(5)[:count], np.array([2.0**20, -1, 2.0**-20, 1, -8])[:count]

    def run(scales):
        def objective(x):
            return scales * np.sum((x[None] - corners) ** 2, axis=1)

        return jaxes.minimize(
            objective, np.zeros(5), objectives=count, maximize=scales < 0, max_evals=500
        ).front

    plain, scaled = run(np.ones(count)), run(factors)
    np.testing.assert_allclose(scaled.fun / factors, plain.fun, rtol=1e-12)
    assert (plain.fun.min(axis=0) < 0.2).all()


@pytest.mark.parametrize("way", ["python", "sweep", "nsga2"])
@pytest.mark.slow
def test_constraints_failures_integers_and_choices(way):
    def objective(x):
        first, second = mixed(x)
        return first, (jnp if way == "sweep" else np).where(x["a"] > 0.9, np.nan, second)

    result = WAYS[way](objective, SPACE, objectives=2, constraints=lambda x: 0.3 - x["a"], max_evals=900)
    table = result.front.to_dataframe()
    assert list(table) == ["fun.0", "fun.1", "a", "salt", "n"]
    assert (set(table["salt"]), set(table["n"])) == ({0}, {6})
    assert 0.3 <= table["a"].min() < 0.32 < 0.88 < table["a"].max() <= 0.9
    assert result.failures > 0


def test_a_small_discrete_space_gives_its_whole_front_and_none_is_empty():
    result = jaxes.minimize(lambda x: (x[0], x[1] - x[0]), jaxes.Integer([0, 0], 5), objectives=2)
    assert result.front.fun.tolist() == [[a, -a] for a in range(6)]
    assert (result.nfev, result.stop, result.x.tolist()) == (36, "exhausted", [0, 0])
    none = jaxes.minimize(bowls, **BOX, constraints=lambda x: 1 + x @ x, max_evals=300)
    assert (none.front.fun.shape, none.success, none.violation < 1.1) == ((0, 2), False, True)


@pytest.mark.parametrize("form", ["front", "trials", "table", "pair"])
def test_a_warm_start_keeps_its_front_and_the_search_builds_on_it(form):
    first = jaxes.minimize(bowls, **BOX, max_evals=300, record=True)
    trials = first.trials
    known = {
        "front": first.front,
        "trials": trials,
        "table": trials.to_dataframe(),
        "pair": (trials.x, trials.fun),
    }[form]
    later = by_hand(bowls, **BOX, warm_start=known, max_evals=100)
    assert jaxes.analysis.hypervolume(later, REFERENCE) > jaxes.analysis.hypervolume(first, REFERENCE) > 7
    with pytest.raises(ValueError, match=r"warm_start has 2 values|needs the columns"):
        jaxes.minimize(bowls, **BOX | {"objectives": 3}, warm_start=known)


def test_points_by_hand_join_the_front():
    lab = jaxes.Optimizer(SPACE, objectives=2, maximize=[False, True])
    wrong = lab.add({"a": 0.5, "salt": 0, "n": 1}, (0.0, 9.0))
    lab.tell(lab.ask(), [1.0, 2.0], x={"a": 0.25})
    assert lab.result.front.fun.tolist() == [[0, 9]]
    lab.correct(wrong, (3.0, 9.0))
    assert (lab.result.front.fun.tolist(), lab.result.front.x["a"].tolist()) == (
        [[1, 2], [3, 9]],
        [0.25, 0.5],
    )


@pytest.mark.parametrize("way", ["python", "sweep"])
def test_a_larger_budget_goes_on_from_a_checkpoint(way, tmp_path):
    for budget in (101, 300):
        resumed = WAYS[way](bowls, **BOX, max_evals=budget, checkpoint=tmp_path / "saved")
    np.testing.assert_array_equal(resumed.front.fun, WAYS[way](bowls, **BOX, max_evals=300).front.fun)
    with pytest.raises(ValueError, match="another set-up"):
        WAYS[way](bowls, **BOX, max_evals=300, maximize=[False, True], checkpoint=tmp_path / "saved")


def test_a_sweeps_fronts_are_saved_measured_and_drawn(tmp_path):
    jaxes.sweep(bowls, **BOX, seeds=4, grid={"sigma0": [1, 2]}, max_evals=120).save(tmp_path / "saved")
    runs = jaxes.load(tmp_path / "saved")
    volumes, table = jaxes.analysis.hypervolume(runs, REFERENCE), runs.front.to_dataframe()
    assert (runs.front.fun.shape, runs.front.x.shape, volumes.shape) == (
        (2, 4, 100, 2),
        (2, 4, 100, 3),
        (2, 4),
    )
    own = table[(table["sigma0"] == 2) & (table["seed"] == 3)][["fun.0", "fun.1"]]
    np.testing.assert_array_equal(own, runs[1, 3].front.fun)
    assert volumes[1, 3] == pytest.approx(moocore.hypervolume(own.to_numpy(), ref=REFERENCE))
    curve = jaxes.analysis.plot_hypervolume(runs, io.BytesIO(), reference=REFERENCE).lines[1]
    assert (curve.get_xdata()[-1], curve.get_ydata()[-1]) == (120, pytest.approx(np.median(volumes[1])))
    across, up = jaxes.analysis.plot_front(runs[0], io.BytesIO()).lines[0].get_data()
    attained = [front[front[:, 0] <= across[-9], 1].min() for front in runs.front.fun[0]]
    assert up[-8] == pytest.approx(np.median(attained), abs=0.05)
    with pytest.raises(ValueError, match="none need be best"):
        runs.best()


@pytest.mark.parametrize("way", ["python", "threads"])
def test_another_number_of_values_is_named_and_the_work_is_kept(way, tmp_path):
    calls = iter(range(10**6))
    with pytest.raises(ValueError, match="returned 3 values, but objectives=2") as caught:
        WAYS[way](lambda x: (*bowls(x), 0)[: 2 + (next(calls) == 30)], **BOX, checkpoint=tmp_path / "saved")
    assert caught.value.result.nfev >= 27
    assert len(caught.value.result.front.fun)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"target": 0}, "cannot take target"),
        ({"noise": True}, "cannot take noise"),
        ({"strategy": "cmaes"}, "cmaes cannot take objectives=2"),
        ({"stopping": jaxes.Stopping(ftol=1)}, "cannot take tolerances"),
        ({"maximize": [True] * 3}, "maximize has 3 entries"),
        ({"objectives": 0}, "objectives must be a count"),
        ({"objectives": 3, "jit": True}, "returned 2 values, but objectives=3"),
        ({"objectives": 1}, "for two values objectives=2"),
    ],
)
def test_what_cannot_work_is_named(more, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(bowls, **BOX | more)


@pytest.mark.slow
def test_the_command_line_writes_and_shows_a_front(jaxes_says):
    program = """awk 'BEGIN {{ printf "mass = %.9f\\nstiffness = %.9f\\n", {w}^2 + {n}, {w} }}'"""
    line = (
        "--param w=1:2 --param n=0:3:int --value mass --value stiffness --maximized stiffness --max-evals 150"
    )
    said = jaxes_says(
        f"minimize --command {shlex.quote(program)} {line} --front front.csv --checkpoint going --save saved"
    )
    table = pandas.read_csv("front.csv")
    assert list(table) == ["mass", "stiffness", "w", "n"]
    assert (np.diff(table["stiffness"]) > 0).all()
    assert np.mean(table["n"] == 0) > 0.9
    going, saved = (jaxes_says(f"status {name}") for name in ("going", "saved"))
    assert going.partition("\nfront")[2] == saved.partition("\nfront")[2]
    assert all(f"{len(table)} points" in text for text in (said, going))
    jaxes_says("report going")
    assert "stiffness against mass" in Path("report.html").read_text(encoding="utf-8")

    Path("model.py").write_text("def f(x):\n    return x @ x, (x - 1) @ (x - 1)")
    call = "model.py:f --dim 2 --x0 3 --objectives 2 --max-evals 80"
    jaxes_says(f"minimize {call} --trials trials.csv --json one.json --plot one.png")
    jaxes_says(f"sweep {call} --seeds 3 --warm-start trials.csv --checkpoint many --front all.csv")
    assert set(pandas.read_csv("all.csv")["seed"]) == {0, 1, 2}
    assert "the median run has" in jaxes_says("status many")
    jaxes_says("report many")


def test_a_model_saves_evaluations_where_they_come_one_by_one():
    def missed(**options):
        result = jaxes.minimize(lambda x: ((x**2).sum(-1), ((x - 1) ** 2).sum(-1)), **BOX, **options)
        return WHOLE - moocore.hypervolume(result.front.fun, ref=REFERENCE)

    assert missed(max_evals=200) < 0.5 * missed(max_evals=200, jit=True)


def test_the_model_spreads_the_points_that_are_under_way():
    front = by_hand(bowls, **BOX, max_evals=200).front
    assert WHOLE - moocore.hypervolume(front.fun, ref=REFERENCE) < 0.17  # Blind to them, it misses 0.3.


def test_the_model_outlasts_failures_and_huge_values():
    def objective(x):
        return np.nan if x[0] < -2 else (1e12, 1e12) if x[1] > 3 else bowls(x)

    result = jaxes.minimize(objective, **BOX, max_evals=300)
    assert result.failures
    assert moocore.hypervolume(result.front.fun, ref=REFERENCE) > 0.97 * WHOLE


def test_a_variable_as_an_objective_is_not_taken_for_float32():
    result = jaxes.minimize(
        lambda x: (x[0], 1 - x[0] + x[1]), lower=[0, 0], upper=1, objectives=2, max_evals=20
    )
    assert len(result.front.fun) > 1  # And no warning, which would be an error here.
