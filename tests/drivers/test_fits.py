"""`residuals=True`: the search, and the errors of its answer."""

import functools
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from helpers import saved_at_every_ask
from scipy.optimize import curve_fit

import jaxes
from jaxes.storage.checkpoint import Checkpoint

pytestmark = pytest.mark.xdist_group("fits")
T, TRUTH, GUESS = np.linspace(0, 4e-6, 40), np.array([3e5, 1.1e6, 4e4]), np.array([1e5, 3e6, 1e5])


def decay(x, xp=np):
    return x[0] * xp.exp(-x[1] * T) + x[2]


def measured(count=None, seed=0):
    return decay(TRUTH) + np.random.default_rng(seed).normal(
        0, 3e3, len(T) if count is None else (count, len(T))
    )


Y = measured()
BEST, COVARIANCE = curve_fit(lambda _, *x: decay(x), T, Y, TRUTH, xtol=1e-14, ftol=1e-14)
ERROR = np.sqrt(np.diag(COVARIANCE))


def misfit(x):
    return decay(x) - Y


def traced(x, y=Y):
    return decay(x, jnp) - y


def jacobian(x, xp=np):
    return xp.stack([xp.exp(-x[1] * T), -T * x[0] * xp.exp(-x[1] * T), 1 + 0 * T], axis=1)


def solved(function=traced, **options):
    with jax.enable_x64(options.get("dtype") != "float32"):
        return jax.jit(lambda key: jaxes.solve(function, GUESS, key=key, **options))(jax.random.key(0))


def through_the_host(x):
    shape = jax.ShapeDtypeStruct(T.shape, x.dtype)
    return jax.pure_callback(lambda x: misfit(np.asarray(x)), shape, x, vmap_method="sequential")


@jax.custom_vjp
def only_backwards(x):
    return traced(x)


only_backwards.defvjp(lambda x: (traced(x), x), lambda x, change: (change @ jacobian(x, jnp),))
WAYS = {
    "python": lambda **more: jaxes.minimize(misfit, GUESS, **more),
    "jac": lambda **more: jaxes.minimize(misfit, GUESS, jac=jacobian, **more),
    "pair": lambda **more: jaxes.minimize(lambda x: (misfit(x), jacobian(x)), GUESS, jac=True, **more),
    "processes": lambda **more: jaxes.minimize(misfit, GUESS, workers=2, **more),
    "threads": lambda **more: jaxes.minimize(misfit, GUESS, executor=ThreadPoolExecutor(6), **more),
    "optimizer": functools.partial(saved_at_every_ask, 3, misfit, GUESS),
    "jax.jit": lambda **more: jaxes.minimize(jax.jit(traced), GUESS, **more),
    "jit": lambda **more: jaxes.minimize(traced, GUESS, jit=True, **more),
    "sweep": lambda **more: jaxes.sweep(
        traced, GUESS, seeds=2, devices=2, jac=lambda x: jacobian(x, jnp), **more
    )[1],
    "solve": solved,
    "float32": lambda **more: solved(dtype="float32", **more),
    "host": lambda **more: jaxes.minimize(through_the_host, GUESS, jit=True, record=True, **more),
    "backwards": lambda **more: jaxes.minimize(only_backwards, GUESS, jac="auto", **more),
    "log": lambda **more: jaxes.minimize(misfit, jaxes.Real([1e3] * 3, 1e8, log=True, start=GUESS), **more),
    "six digits": lambda **more: jaxes.minimize(
        lambda x: [float(f"{y:.6g}") for y in decay(x)] - Y, GUESS, **more
    ),
    "cmaes": lambda **more: jaxes.minimize(misfit, GUESS, strategy="cmaes", **more),
    "cmaes, compiled": lambda **more: jaxes.sweep(traced, GUESS, strategy="cmaes", seeds=1, **more)[0],
    "vectorized": lambda **more: jaxes.minimize(
        lambda x: np.array(list(map(misfit, x))), GUESS, vectorized=True, **more
    ),
    "constrained": lambda **more: jaxes.minimize(
        misfit, GUESS, constraints=lambda x: x[2] / x[0] - 1, **more
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_fit_in_odd_units_and_its_errors_are_those_of_curve_fit(way):
    fit = WAYS[way](residuals=True)
    assert fit.success
    assert (abs(np.asarray(fit.x) - BEST) < 0.02 * ERROR).all()
    assert fit.fun == pytest.approx(np.sum(misfit(BEST) ** 2), rel=1e-4)
    np.testing.assert_allclose(fit.x_error, ERROR, rtol=0.005)
    np.testing.assert_allclose(fit.covariance, COVARIANCE, rtol=0.03)
    derived = way in ("jac", "pair", "jax.jit", "jit", "sweep", "solve", "float32", "host", "backwards")
    assert int(fit.njev) == int(fit.nfev) * derived
    assert "cmaes" in way or way in ("vectorized", "constrained") or int(fit.nfev) < (20 if derived else 60)


@pytest.fixture(scope="module")
def many():
    data = measured(1500, 1)
    data[7, 3] = np.nan
    return jaxes.sweep(traced, lower=[0, 1e4, -1e6], upper=[1e6, 1e7, 1e6], data=data, residuals=True).best()


def test_two_errors_cover_the_truth_and_nan_spoils_only_its_own_data_set(many):
    others = many[np.arange(1500) != 7]
    assert (many.stop[7], np.isnan(many.x_error[7]).all(), others.success.all()) == ("all_failed", True, True)
    assert (abs(np.mean(abs(others.x - TRUTH[None]) < 2 * others.x_error, axis=0) - 0.95) < 0.02).all()
    assert np.median(others.nfev) < 30


def test_errors_are_in_tables_and_files(many, tmp_path):
    many.save(tmp_path / "saved")
    loaded, table = jaxes.load(tmp_path / "saved"), many.to_dataframe()
    for field in ("x_error", "covariance", "njev", "message"):
        np.testing.assert_array_equal(getattr(loaded, field), getattr(many, field))
    np.testing.assert_array_equal(table["x_error.1"], many.x_error[:, 1])
    jaxes.analysis.write_csv(many, tmp_path / "runs.csv")
    np.testing.assert_allclose(pandas.read_csv(tmp_path / "runs.csv")["x_error.2"], many.x_error[:, 2])


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.slow
def test_a_variable_that_is_free_or_on_its_bound_is_named(jit):
    def model(x):
        return decay([x["gain"] * x["height"], x["rate"], x["offset"] + x["fixed"]], jnp if jit else np) - Y

    x0 = {"rate": 3e6, "gain": 2.0, "unused": 1.0, "height": 1e5, "offset": 6e4, "fixed": jaxes.Real(0, 0)}
    lower = dict.fromkeys(x0, -np.inf) | {"offset": 5e4}
    fit = jaxes.minimize(model, x0, lower=lower, residuals=True, jit=jit)
    assert (
        "does not determine gain, height, unused. On a bound, and so without an error: offset." in fit.message
    )
    assert list(fit.x_error) == list(x0)
    np.testing.assert_equal(list(fit.x_error.values())[1:], [np.inf] * 3 + [np.nan, 0])
    assert fit.x["offset"] == 5e4
    assert ERROR[1] < fit.x_error["rate"] < 4 * ERROR[1]


def test_masked_and_complex_residuals_count_as_they_should():
    padded = jaxes.minimize(lambda x: (misfit(x), np.zeros(100)), GUESS, residuals=True)
    paired = jaxes.minimize(lambda x: misfit(x)[:20] + 1j * misfit(x)[20:], GUESS, residuals=True)
    np.testing.assert_allclose([padded.x_error, paired.x_error], [ERROR] * 2, rtol=1e-3)


@pytest.mark.parametrize("shuffled", [False, True])
def test_an_oscillation_is_found_from_anywhere_in_any_order(shuffled):
    generator = np.random.default_rng(2)
    time = generator.permutation(T * 1e6) if shuffled else T * 1e6
    pace = generator.uniform(2, 9, 200)
    data = 2 * np.cos(np.outer(pace, time) + 1) + generator.normal(0, 0.1, (200, 40))
    box = {"lower": [0, 1, -np.pi], "upper": [5, 10, np.pi]}
    fits = jaxes.sweep(
        lambda x, y: x[0] * jnp.cos(x[1] * time + x[2]) - y, **box, data=data, residuals=True
    ).best()
    assert np.sum(abs(fits.x[:, 1] - pace) > 0.1) <= 1


def test_the_place_of_a_jump_is_found_without_a_slope():
    time = np.linspace(0, 1, 200)
    y = 1.0 + 2 * (time > 0.637) + np.random.default_rng(0).normal(0, 0.1, 200)
    fit = jaxes.minimize(lambda x: x[0] + x[1] * (time > x[2]) - y, [0.5, 1.0, 0.2], residuals=True)
    assert abs(fit.x[2] - 0.637) < 0.006


def test_the_evolution_strategy_finds_the_basin_where_descents_do_not():
    def ripples(x):
        return np.concatenate([x - 1, 3 * np.sin(np.pi * (x - 1) * 4) / 8])

    fit = jaxes.minimize(ripples, [4.0, -3.0, 5.0, 2.5, -4.0], residuals=True)
    assert fit.fun < 1e-20
    assert fit.history["restarts"][-1] > 0


@pytest.mark.parametrize(
    ("x0", "root"), [([-1.2, 1.0], 1.0), ([0.0, 0.0], 1e9), ([0.0, 0.0], 1e-9), ([3.0, 2.0], 0.0)]
)
def test_residuals_that_vanish_end_the_run_at_once(x0, root):
    fit = jaxes.minimize(
        lambda x: [10 * (x[1] - x[0] ** (2 if root == 1 else 1)), root - x[0]], x0, residuals=True
    )
    np.testing.assert_allclose(fit.x, root, rtol=1e-10, atol=1e-30)
    assert fit.success
    assert fit.nfev < 120


@pytest.mark.parametrize("more", [{}, {"jac": jacobian}, {"strategy": "cmaes"}])
def test_a_fit_resumes_after_a_kill_and_with_a_larger_budget(more, tmp_path, monkeypatch):
    def run(budget, name=None):
        return jaxes.minimize(
            misfit, GUESS, residuals=True, max_evals=budget, checkpoint=name and tmp_path / name, **more
        )

    append, count = Checkpoint.append, iter(range(10**6))

    def copying(checkpoint, records):
        append(checkpoint, records)
        if next(count) == 6:
            shutil.copy(tmp_path / "short", tmp_path / "killed")

    monkeypatch.setattr(Checkpoint, "append", copying)
    run(10, "short")
    whole = run(900 if "strategy" in more else 90)
    for name in ("short", "killed", "killed"):
        resumed = run(900 if "strategy" in more else 90, name)
        np.testing.assert_equal(
            [resumed.x, resumed.x_error, resumed.nfev], [whole.x, whole.x_error, whole.nfev]
        )
    with pytest.raises(ValueError, match="residuals was True"):
        jaxes.minimize(
            sum, GUESS, max_evals=900, checkpoint=tmp_path / "short", strategy=more.get("strategy")
        )


def test_a_sweep_of_fits_resumes(tmp_path):
    def run(budget, **more):
        return jaxes.sweep(traced, GUESS, data=measured(5), residuals=True, max_evals=budget, **more)

    run(4, checkpoint=tmp_path / "saved")
    np.testing.assert_allclose(run(99, checkpoint=tmp_path / "saved").x_error, run(99).x_error, rtol=1e-6)


@pytest.mark.parametrize("more", [{}, {"executor": ThreadPoolExecutor(2)}])
def test_residuals_of_changing_length_are_refused_and_the_work_is_kept(more):
    with pytest.raises(ValueError, match="returned 39 residuals, and earlier 40") as caught:
        jaxes.minimize(lambda x: misfit(x)[int(x[1] < 2e6) :], GUESS, residuals=True, **more)
    assert caught.value.result.nfev > 3


@pytest.mark.parametrize(
    ("function", "more", "message"),
    [
        (misfit, {"jac": lambda x: jacobian(x).T}, r"shape \(3, 40\), but the Jacobian has shape \(40, 3\)"),
        (traced, {"jac": lambda x: x, "jit": True}, r"shape \(3,\), but the Jacobian has shape \(40, 3\)"),
        (misfit, {"jac": True}, "must return a pair"),
        (misfit, {"jac": "2-point"}, "for differences, leave it out"),
        (misfit, {"jac": jacobian, "strategy": "es"}, "jac cannot go with a strategy other than 'auto'"),
        (misfit, {"jac": jacobian, "constraints": sum}, "jac cannot go with constraints"),
        (misfit, {"jac": "auto", "workers": 2}, "cannot take workers"),
        (misfit, {"maximize": True}, "cannot take maximize"),
        (lambda x: None, {}, "must return an array of numbers, not None"),
    ],
)
def test_mistakes_are_named(function, more, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(function, GUESS, residuals=True, **more)
