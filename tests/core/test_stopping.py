import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.core.reasons import Stop
from jaxes.core.stopping import judge_axes
from jaxes.core.strategy import Spread

pytestmark = pytest.mark.xdist_group("stopping")


def run(objective, strategy="cmaes", **options):
    return jaxes.minimize(objective, [1.0, 2.0, 3.0], sigma0=1, max_evals=10**6, strategy=strategy, **options)


@pytest.mark.parametrize(
    ("objective", "options", "stop", "success"),
    [
        (lambda x: x @ x, {}, "xtol", True),
        (lambda x: x @ x + 1, {}, "ftol", True),
        (lambda x: x @ x, {"target": 1e-100}, "target", True),
        (lambda x: x @ x, {"target": -1}, "ftol", False),
        (lambda x: x @ x + 1e9, {"target": 1e9 + 1e-6}, "target", True),
        (lambda x: np.floor(x @ x), {}, "ftol", True),
        (lambda x: 1, {}, "flat", False),
        (lambda x: x[0], {}, "diverged", False),
        (lambda x: np.inf, {}, "all_failed", False),
    ],
)
def test_reasons(objective, options, stop, success):
    result = run(objective, **options)
    assert (result.stop, result.success) == (stop, success)
    assert result.nfev < 20_000


def test_pure_noise_stagnates():
    generator = np.random.default_rng(0)
    result = run(lambda x: generator.normal())
    assert result.stop == "stagnation"
    assert result.nfev < 50_000


def test_a_valley_too_thin_for_floats_ends_the_run():
    result = run(lambda x: (x[0] - np.pi * x[1] - 0.1) ** 2 + 1e-60 * x @ x + 1e-200)
    assert result.stop in ("no_effect", "condition")


def test_a_step_size_far_too_small_is_recovered_from():
    assert jaxes.minimize(lambda x: x @ x, [1.0, 2.0, 3.0], sigma0=1e-14, target=1e-8).success


def test_a_small_step_that_can_still_grow_is_not_convergence():
    result = jaxes.minimize(lambda x: x @ x + 1e6, [1.0, 2.0, 3.0], sigma0=1e-7)
    assert result.fun < 1e6 + 1e-8


@pytest.mark.parametrize(
    ("center", "conditional", "stop"),
    [(1.0, 1e-3, Stop.RUNNING), (1e9, 1e-3, Stop.NO_EFFECT), (0.0, 1e-7, Stop.CONDITION)],
)
def test_the_criteria_on_axes(center, conditional, stop):
    spread = Spread(jnp.full(2, center), jnp.ones(2))
    assert jax.jit(judge_axes)(spread, jnp.array([1, conditional])) == stop
