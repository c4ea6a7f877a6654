"""Arguments, data and labelled arrays mean the same compiled and in Python, or are refused."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxes

pytestmark = pytest.mark.xdist_group("minimize")


def compiled_value(objective, x0=(0.0,), **options):
    """At x0."""
    return jaxes.minimize(objective, x0, jit=True, record=True, max_evals=1, **options).fun


def in_a_loop(x, n):
    return jax.lax.fori_loop(0, 2, lambda _, total: total + 10**-n, x[0])


@pytest.mark.parametrize(
    ("objective", "args"),
    [
        (lambda x, n: x[0] + 10**-n, (2,)),
        (lambda x, n: x[0] + 1.0 * n**30, (7,)),
        (lambda x, n: x[0] + float(1 << n), (70,)),
        (lambda x, n: x[0] + 1e-25 * n, (10**25 + 0.0,)),
        (lambda x, n: x[0] + n / 10**25, (10**25,)),
        (lambda x, w: x[0] + (w if isinstance(w, float) else 0.0), (0.25,)),
        (in_a_loop, (1,)),
    ],
)
def test_pythons_numbers_compute_as_in_python(objective, args):
    with jax.enable_x64():
        assert compiled_value(objective, args=args) == pytest.approx(float(objective(np.zeros(1), *args)))


def test_so_they_do_in_float32():
    options = {"dtype": "float32", "strategy": "cmaes", "sigma0": 1e-9}
    assert compiled_value(lambda x, a, b: x[0] + (b - a), args=(1.7e9, 1.7e9 + 3), **options) == 3


@pytest.mark.parametrize("given", [{"data": np.array([1, 3 * 10**9])}, {"args": (np.array([-(2**40)]),)}])
def test_whole_numbers_that_would_wrap_around_are_refused(given):
    with pytest.raises(ValueError, match=r"(data|args\[0\]) holds .* 32 bits"):
        jaxes.sweep(lambda x, d: x[0] + jnp.sum(d), [0.0], dtype="float32", **given)


def test_a_negative_power_of_an_integer_is_refused_in_both():
    space = {"n": jaxes.Integer(1, 5)}
    with pytest.raises(ValueError, match=r"write 10\.0 \*\* -n"):
        jaxes.sweep(lambda x: 10 ** -x["n"], space)
    with pytest.raises(ValueError, match="negative integer powers") as caught:
        jaxes.minimize(lambda x: 10 ** -x["n"], space)
    assert "int(n)" in caught.value.__notes__[0]


@pytest.mark.parametrize("method", ["expand_dims", "sequential"])
def test_a_callback_gets_and_gives_all_digits(method):
    def on_host(x, count):
        assert (x.dtype, count.dtype) == (np.float64, np.int64)
        value = np.sum((np.asarray(x) - 1 / 3) ** 2, axis=-1) * (np.asarray(count) - 2**40)
        return value, (value * 1j).astype(complex)

    def objective(x):
        shapes = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct((), complex)
        value, twin = jax.pure_callback(on_host, shapes, x, jnp.asarray(2**40 + 1), vmap_method=method)
        return (value + twin.imag) / 2

    runs = jaxes.sweep(objective, [1.0, 1.0], seeds=2, max_evals=60)
    np.testing.assert_allclose(runs.fun, np.sum((runs.x - 1 / 3) ** 2, axis=-1), rtol=1e-14)


def in_place(x):
    x[1:] -= x[:-1] * 1
    x[0] = 7
    return x


ARRAY_CODE = [
    lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(),
    lambda x: np.sum(np.abs(np.sin(x)[1:] * np.cos(x[:-1]))),
    lambda x: np.maximum(x[::2], x[1::2]).prod(),
    lambda x: x @ x[::-1] + x[:2].dot(x[2:]) + np.dot(x[:2], x[2:]),
    lambda x: (x + x[::-1])[1] + x[1:][1] + x[-1],
    lambda x: (x[x > 1] * x[:2]).sum() + (x[1:] > x[:-1]).sum(),
    lambda x: (x[[0, 1]] - x[[3, 2]]).sum() + (x - np.flip(x)).max(),
    lambda x: np.nan_to_num([np.sqrt(x - 1).sum(), np.mean(np.log(x - 1)), np.log(x - 1).max()], nan=5).sum(),
    lambda x: np.std(x) + x.var(ddof=0) + (x[:, None] * x.reshape(1, 4)).sum(),
    lambda x: np.sum(in_place(x) ** 2),
    lambda x: (pickle.loads(pickle.dumps(x[1:])) - x.copy()[:-1]).sum(),
]


@pytest.mark.parametrize("labels", [None, list("abcd"), range(2020, 2024)])
@pytest.mark.parametrize("code", ARRAY_CODE)
@np.errstate(all="ignore")
def test_code_for_an_array_gets_an_arrays_answer_from_a_series(code, labels):
    values = np.array([0.5, 2.0, -1.0, 3.0])
    point = jaxes.Optimizer(pandas.Series(values, labels)).ask().x
    assert code(point) == pytest.approx(code(values))


@pytest.mark.parametrize(
    "code",
    [
        lambda x: ((x - pandas.Series({"c": 1.0, "b": 2.0, "a": 4.0})) ** 2).sum(),
        lambda x: (x * pandas.Series({"b": 3.0})).sum() + x.diff().abs().sum() + (x - x.shift()).mean(),
        lambda x: (
            x["a":"b"].sum() + x[["c", "a"]].iloc[0] + x[1:]["b"] + x.b + (x - x[["c", "b", "a"]]).abs().sum()
        ),
    ],
)
def test_code_for_pandas_gets_that_of_pandas(code):
    series = pandas.Series({"a": 0.5, "b": 2.0, "c": -1.0})
    assert code(jaxes.Optimizer(series).ask().x) == code(series)


def test_what_has_two_meanings_is_refused_or_said():
    counted, named = pandas.Series([0.0, 1.0, 5.0], [1, 2, 3]), pandas.Series({"a": 1.0, "b": 2.0})
    point = jaxes.Optimizer(counted).ask().x
    assert point[3] == 5
    with pytest.raises(KeyError):
        point[0]
    with pytest.warns(UserWarning, match="give ddof"):
        point.std()
    with pytest.warns(UserWarning, match="x0 has numbers as labels"):
        compiled_value(lambda x: x[1], counted)
    with pytest.warns(UserWarning, match=r"divides std\(\) by n - 1"):
        compiled_value(lambda x, y: x[0] + y.std(), args=(named,))
    with pytest.raises(ValueError, match="a Series in args has numbers as labels"):
        compiled_value(lambda x, y: x[0] + y[1], args=(counted,))
    with pytest.raises(ValueError, match="different orders"):
        compiled_value(lambda x, y: ((x - y) ** 2).sum(), named, args=(named[::-1],))
    assert compiled_value(lambda x, y: ((x[0] - y) ** 2).sum(), args=(counted,)) == 26
