import collections
import fractions

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes

pytestmark = pytest.mark.xdist_group("minimize")
X0 = [1.0, 2.0]


def sphere(x):
    return x @ x


def test_a_plain_function_gets_numpy_values_in_the_structure_of_x0():
    Layer = collections.namedtuple("Layer", "weights bias")
    x0, seen = {"layer": Layer(jnp.ones((2, 3)), [0, 0]), "rate": 1}, []

    def objective(x):
        seen.append(x)
        return np.sum(x["layer"].weights ** 2) + np.sum((x["layer"].bias - 1) ** 2) + (x["rate"] - 2) ** 2

    result = jaxes.minimize(objective, x0, sigma0={"layer": Layer(1, 0.5), "rate": 2}, target=1e-12)
    for x in (seen[0], result.x):
        assert type(x["layer"].weights) is np.ndarray
        assert x["layer"].weights.shape == (2, 3)
        assert type(x["rate"]) is np.float64
    assert result.x["rate"] == pytest.approx(2, abs=1e-5)


def test_an_objective_may_change_its_argument():
    def objective(x):
        x -= 3
        return x @ x

    np.testing.assert_allclose(jaxes.minimize(objective, X0).x, 3)


@pytest.mark.parametrize(("wrap", "jit", "traced"), [(False, None, 0), (False, True, 1), (True, None, 1)])
def test_only_what_asks_for_it_is_traced(wrap, jit, traced):
    calls = []

    def objective(x):
        calls.append(isinstance(x, jax.core.Tracer))
        return x @ x

    result = jaxes.minimize(jax.jit(objective) if wrap else objective, X0, max_evals=30, jit=jit)
    assert calls == ([True] if traced else [False] * 30)
    assert result.nfev == 30


def test_a_python_objective_runs_under_the_callers_settings():
    def objective(x):
        return jnp.sum((x - 1 / 3) ** 2)

    with pytest.warns(UserWarning, match="computes in float32"):
        result = jaxes.minimize(objective, X0, max_evals=100)
    assert objective(result.x) == result.fun


def test_a_float32_search_keeps_a_python_objectives_own_values():
    result = jaxes.minimize(lambda x: float(x @ x) + 0.1, X0, dtype="float32", max_evals=200)
    assert result.x.dtype == np.float32
    assert result.fun == float(result.x @ result.x) + 0.1


@pytest.mark.parametrize("jit", [False, True])
def test_a_noisy_objective_gets_a_new_key_each_time(jit):
    keys = []

    def objective(x, key):
        jax.debug.callback(lambda words: keys.append(tuple(words.tolist())), jax.random.key_data(key))
        return x @ x

    for seed in (0, 1, 0):
        jaxes.minimize(jaxes.noisy(objective), X0, max_evals=20, jit=jit, seed=seed)
    jax.effects_barrier()
    assert len(set(keys[:40])) == 40
    assert set(keys[:20]) == set(keys[40:])


@pytest.mark.parametrize("objective", [sphere, jaxes.problems.get("sphere", 2)])
def test_a_callback_sees_each_step_and_can_stop_the_run(objective):
    seen = []

    def callback(so_far):
        seen.append(so_far)
        return so_far.nfev >= 30

    result = jaxes.minimize(objective, X0, strategy="cmaes", callback=callback)
    assert [so_far.nfev for so_far in seen] == [6, 12, 18, 24, 30]
    assert [sphere(so_far.x) for so_far in seen] == pytest.approx([so_far.fun for so_far in seen])
    assert (result.stop, result.success, result.fun) == ("callback", False, seen[-1].fun)


def test_a_callback_stops_by_stop_iteration_but_not_by_a_number():
    assert jaxes.minimize(sphere, X0, callback=lambda _: next(iter([]))).nfev < 12
    assert jaxes.minimize(sphere, X0, callback=lambda _: 12, max_evals=60).nfev == 60


def test_maximize_reads_the_target_in_the_users_sign():
    result = jaxes.minimize(lambda x: 5 - x @ x, X0, maximize=True, target=4.99)
    assert 4.99 <= result.fun <= 5
    assert result.stop == "target"


def test_when_every_variable_is_fixed_that_point_is_the_result():
    result = jaxes.minimize(sphere, lower=X0, upper=X0)
    assert (result.x.tolist(), result.fun, result.nfev) == (X0, 5, 1)


@pytest.mark.parametrize(
    "value", [3, np.float32(3), np.array([3]), fractions.Fraction(3), jnp.array([[3.0]])]
)
def test_any_real_number_may_be_returned(value):
    assert jaxes.minimize(lambda x: value, X0, max_evals=1).fun == 3


def test_an_error_in_the_objective_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        jaxes.minimize(lambda x: 1 // 0, X0)


def test_progress_is_shown_only_on_a_terminal_or_on_request(capsys):
    jaxes.minimize(sphere, X0, max_evals=20)
    assert capsys.readouterr().err == ""
    jaxes.minimize(sphere, X0, max_evals=20, progress=True)
    assert "auto:" in capsys.readouterr().err


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("objective", [lambda x: x, lambda x: None, lambda x: x[0] * 1j, lambda x: (x[0], 1)])
def test_what_is_not_one_number_is_refused(objective, jit):
    with pytest.raises(TypeError, match="objective must return one real number"):
        jaxes.minimize(objective, X0, jit=jit)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": "sphere"}, r"jaxes.problems.get\('sphere'\)"),
        ({"objective": jaxes.problems.get("sphere", 3)}, r"x0 has shape \(2,\)"),
        ({"max_evals": 0}, "max_evals must be a whole number of at least 1"),
        ({"max_evals": 2.5}, "max_evals must be a whole number"),
        ({"max_evals": True}, "max_evals must be a whole number"),
        ({"max_evals": 2**31, "dtype": "float32", "jit": True}, "more than a float32 run can count"),
        ({"target": np.nan}, "target must be a finite number"),
        ({"seed": -1}, "seed must be a whole number of at least 0"),
        ({"maximize": "no"}, "maximize must be True or False"),
        ({"dtype": "float16"}, "dtype must be float32 or float64"),
        ({"strategy": "CMA-ES"}, "did you mean 'cmaes'"),
        ({"strategy": 3}, "strategy must be a name"),
        ({"strategy": jaxes.strategies.get("es", adaptation=np.ones(2))}, "grid="),
        ({"callback": 3}, "callback must be a function"),
        (
            {"x0": np.zeros(10**6), "strategy": "cmaes"},
            r"cmaes in 1,000,000 variables would need about [\d,.]+ GB",
        ),
    ],
)
def test_mistakes_are_named_before_any_evaluation(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(**{"objective": pytest.fail, "x0": X0} | arguments)


@pytest.mark.parametrize("driver", [jaxes.minimize, jaxes.sweep, jaxes.Optimizer])
@pytest.mark.parametrize(
    ("keyword", "mend"),
    [
        ("bounds", "give lower and upper"),
        ("popsize", r"get\(name, popsize="),
        ("sigma", "did you mean 'sigma0'"),
    ],
)
def test_a_keyword_from_elsewhere_gets_its_mend(driver, keyword, mend):
    with pytest.raises(TypeError, match=f"{driver.__name__} takes no argument '{keyword}'; .*{mend}"):
        driver([1.0], **{keyword: 1})
