"""The objective gets its point as the user wrote it, and its exceptions reach the caller."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxes

pytestmark = pytest.mark.xdist_group("minimize")
X0 = [1.0, 2.0]


@pytest.mark.parametrize("driver", [jaxes.minimize, jaxes.sweep])
def test_dicts_keep_their_order_at_every_depth(driver, tmp_path):
    orders = []

    def objective(x):
        orders.append([*x, *x["z"]])
        return x["z"]["width"] ** 2 + x["z"]["depth"] ** 2 + x["a"] ** 2

    result = driver(objective, {"z": {"width": 1.0, "depth": 2.0}, "a": 3.0}, strategy="es", max_evals=20)
    result.save(tmp_path / "saved")
    for x in (result.x, jaxes.load(tmp_path / "saved").x):
        assert [*x, *x["z"]] == orders[0] == orders[-1] == ["z", "a", "width", "depth"]


def test_a_series_keeps_its_labels_and_bounds_align_by_them(tmp_path):
    x0, upper = pandas.Series({"b": 1.0, "a": 1.0}), pandas.Series({"a": 2.0, "b": 10.0})
    result = jaxes.minimize(lambda x: (x["a"] - 5) ** 2 + (x[0] - 5) ** 2, x0, lower=0, upper=upper)
    result.save(tmp_path / "saved")
    for x in (result.x, jaxes.load(tmp_path / "saved").x):
        assert x.to_dict() == pytest.approx({"b": 5, "a": 2})
    jaxes.analysis.write_csv(result, tmp_path / "table")
    assert pandas.read_csv(tmp_path / "table")[["x.b", "x.a"]].iloc[0].tolist() == pytest.approx([5, 2])
    with pytest.raises(ValueError, match=r"upper has the labels \['a', 'c'\], but x0 has \['b', 'a'\]"):
        jaxes.minimize(pytest.fail, x0, upper=upper.rename({"b": "c"}))


def test_a_saved_optimizer_keeps_order_and_labels(tmp_path):
    for x0 in ({"b": 1.0, "a": 2.0}, pandas.Series({"b": 1.0, "a": 2.0})):
        jaxes.Optimizer(x0).save(tmp_path / "saved")
        assert list(jaxes.Optimizer.load(tmp_path / "saved").ask().x.items()) == [("b", 1), ("a", 2)]


def rollout(weights):
    def step(state, _):
        return state + 0.1 * weights * state, None

    return jax.lax.scan(step, jnp.ones(2, jnp.float32), length=5)[0].sum()


def test_a_float32_model_gets_an_error_that_names_dtype():
    with pytest.raises(TypeError, match='dtype="float32"'):
        jaxes.sweep(rollout, jnp.zeros(2), seeds=2, max_evals=20)


@pytest.mark.parametrize("objective", [lambda x: jnp.sum(jnp.sin(x)), lambda x: float(np.float32(x @ x))])
def test_a_silent_loss_of_precision_gets_one_warning(objective):
    with pytest.warns(UserWarning, match="computes in float32") as warned:
        jaxes.minimize(objective, X0, max_evals=30)
    assert [each.filename for each in warned] == [__file__]


@pytest.mark.parametrize("objective", [lambda x: round(100 * x @ x), lambda x: round(8 * x[0]) / 8])
def test_counts_and_round_numbers_get_none(objective):
    with warnings.catch_warnings(action="error"):
        assert jaxes.minimize(objective, X0, max_evals=60).nfev == 60


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    code: int = 3


@pytest.mark.parametrize("error", [StopIteration(4), GeneratorExit(), SystemExit(2), Frozen(), OSError(28)])
def test_an_exception_of_any_type_reaches_the_caller_unchanged(error, tmp_path):
    def objective(x):
        raise error

    for options in ({}, {"checkpoint": tmp_path / "saved"}, {"jit": True}):
        try:
            jaxes.minimize(objective, X0, **options)
        except BaseException as caught:
            assert caught is error  # noqa: PT017  pytest.raises cannot hold a frozen exception.
        else:
            pytest.fail("it was swallowed")


@pytest.mark.parametrize("arguments", [{"lower": 0}, {"lower": 0, "upper": 1e308}, {"target": 1e-320}])
def test_numpys_error_settings_apply_to_the_objective_alone(arguments, tmp_path):
    seen = []

    def objective(x):
        seen.append(np.geterr()["invalid"])
        return np.inf if x[0] > 1.1 else x @ x

    with np.errstate(all="raise"):
        result = jaxes.minimize(objective, X0, max_evals=20, checkpoint=tmp_path / "saved", **arguments)
        assert jaxes.analysis.summarize(result).rows[0]["fun_min"] == result.fun
        jaxes.analysis.plot_convergence(result, tmp_path / "plot.png")
    assert set(seen) == {"raise"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": {"w": [1.0], "dropout": jax.random.key(0)}}, r"x0\['dropout'\] must hold real.*leave out"),
        ({"x0": {"net": [np.ones(2), np.tanh]}}, r"x0\['net'\]\[1\] must hold real"),
        ({"x0": {"a": 1.0, "kind": "rbf"}}, r"x0\['kind'\] must hold real"),
        ({"x0": {"a": 1.0, "b": 2.0}, "lower": {"a": 0}}, r"lower\['b'\] is missing; give -inf"),
        ({"x0": {"a": 1.0}, "upper": {"a": 2, "c": 0}}, r"upper\['c'\] is not in x0"),
        ({"x0": X0, "maxiter": 1}, "did you mean 'max_evals'"),
        ({"x0": X0, "n_jobs": 1}, "did you mean 'workers'"),
        ({"x0": X0, "random_state": 1}, "did you mean 'seed'"),
        ({"x0": X0, "bounds": 1}, "give lower and upper"),
        ({"x0": X0, "popsize": 1}, r"strategies.get\(name, popsize="),
    ],
)
def test_errors_name_the_argument_the_leaf_and_the_mend(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(pytest.fail, **arguments)


@pytest.mark.parametrize("jit", [False, True])
def test_vmap_over_minimize_is_refused_in_our_words(jit):
    def fit(center):
        return jaxes.minimize(lambda x: ((x - center) ** 2).sum(), X0, jit=jit).x

    with pytest.raises(TypeError, match=r"minimize cannot run under jax\.vmap"):
        jax.vmap(fit)(np.ones((3, 2)))
