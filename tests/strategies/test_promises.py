"""Every registered strategy is held to the nine promises of docs/promises.md.

Compilation is most of the cost, so one objective serves nearly all tests. A fixed variable, "kind",
picks its landscape, and another, "unit", its scale. A far lower bound stands for none, so that runs
with and without bounds share their code; `counted` runs with no bound at all.
"""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SIBLINGS

import jaxes
from jaxes.batched import blocks
from jaxes.core.options import options_of, with_options
from jaxes.core.strategy import algorithm_of
from jaxes.numerics import backend
from jaxes.planning import wrapping
from jaxes.run import history, memory

BOWL, HILL, HOLES, NOTHING, PLATEAU, SLOPE, RIGHT_HALF, TINY, HUGE = range(9)
CENTER = np.array([0.5, -0.25, 1.5])
REASONS = {"target", "max_evals", "xtol", "ftol", "no_effect", "condition", "flat", "stagnation", "diverged"}
SEEDS = 8


# These stand for the rest in the tests that need programs of their own, unless --full is given.
SAMPLE = ("cmaes", "median", "islands")
# By their papers these never adapt their steps, so they neither converge fully nor run away.
FIXED_STEPS = ("halpern-automaton", "nsga2")
# Its steps differ in size, and on a bowl its descent is done before any random draw matters.
DESCENDS = "auto"
# Generations of hundreds crawl in code that is compiled quickly. With --full, these keep their defaults.
SMALLER = {
    "gp": {"samples": 20},
    "nsga2": {"popsize": 20},
    "selection-event": {"parents": 4},
    "leagues": {"populations": 10, "league_size": 5, "neighbors": 4},
    "lattice": {"sites": 16},
    "halpern": {"sites": 16},
    "halpern-automaton": {"sites": 20},
}


@pytest.fixture(autouse=True)
def _defaults(pytestconfig):
    if pytestconfig.getoption("full"):
        SMALLER.clear()


def strategy_of(name):
    """Restarts would never end by themselves."""
    strategy = jaxes.strategies.get(name, **SMALLER.get(name, {}))
    return with_options(strategy, {"max_restarts": 1}) if hasattr(strategy, "max_restarts") else strategy


def generation(name):
    return algorithm_of(strategy_of(name)).generation_size(3)


def cases(sampled):
    def marks(name):
        yield pytest.mark.xdist_group(name)
        if name == "cmaes":
            yield pytest.mark.optimized
        if name in SIBLINGS or (sampled and name not in SAMPLE):
            yield pytest.mark.full

    return [pytest.param(name, marks=list(marks(name))) for name in jaxes.strategies.names()]


@pytest.fixture(params=cases(sampled=False))
def name(request):
    return request.param


@pytest.fixture(params=cases(sampled=True))
def sampled(request):
    return request.param


def budget(name, evaluations, generations):
    return max(evaluations, generations * generation(name))


def landscape(x, xp=jnp):
    v = x["v"] / x["unit"]
    bowl = xp.sum((v - CENTER.astype(v.dtype)) ** 2)
    holes = xp.where(v[0] > 1.2, xp.nan, xp.where(v[1] > 1.2, -xp.inf, xp.where(v[2] < 0.8, xp.inf, bowl)))
    right_half = xp.where(v[0] < 0, xp.nan, bowl)
    values = [bowl, 7 - bowl, holes, bowl * xp.nan, bowl * 0 + 3, xp.sum(v), right_half]
    return xp.stack([*values, bowl * 2.0**-100, bowl * 2.0**100])[x["kind"].astype(int)]


def plain(x):
    with np.errstate(all="ignore"):
        return landscape(x, np)


def arguments(kind, lower=-1e200, upper=np.inf, start=1.0, unit=1.0):
    def point(v):
        return None if v is None else {"v": np.full(3, v) * unit, "kind": kind, "unit": unit}

    return {"x0": point(start), "sigma0": 0.5 * unit, "lower": point(lower), "upper": point(upper)}


def recorded(name, kind, space=None, **options):
    """A run on the plain Python objective, with every point and value that it saw."""
    points, values = [], []

    def objective(x):
        points.append(x["v"])
        values.append(plain(x))
        return values[-1]

    result = jaxes.minimize(
        objective, **arguments(kind, **space or {}), strategy=strategy_of(name), **options
    )
    return result, np.array(points), np.array(values)


def swept(name, kind, space=None, seeds=SEEDS, **options):
    if name in FIXED_STEPS:  # It would use up the default budget.
        options.setdefault("max_evals", 5000)
    return jaxes.sweep(
        landscape, **arguments(kind, **space or {}), strategy=strategy_of(name), seeds=seeds, **options
    )


def values_at(runs):
    return np.array([plain(jax.tree.map(lambda leaf, i=i: leaf[i], runs.x)) for i in range(len(runs.fun))])


def assert_same(first, second):
    for field in ("x", "fun", "nfev", "stop", "failures", "evals_to_target"):
        np.testing.assert_equal(getattr(first, field), getattr(second, field))


@pytest.mark.parametrize("maximize", [False, True])
def test_1_fun_is_the_best_value_evaluated(name, maximize):
    kind, best = (HILL, np.max) if maximize else (BOWL, np.min)
    result, _, values = recorded(name, kind, max_evals=budget(name, 150, 3), maximize=maximize)
    assert result.fun == best(values) == plain(result.x) == result.history["fun"][-1]
    for count, value in zip(result.history["nfev"], result.history["fun"], strict=True):
        assert value in [best(values[:n]) for n in last_steps(name, count, result.nfev)]

    # Run to convergence, where a last bit of x would change the value many times over.
    runs = swept(name, kind, max_evals=budget(name, 20_000, 200), maximize=maximize)
    np.testing.assert_allclose(values_at(runs), runs.fun, rtol=1e-15)
    np.testing.assert_allclose(runs.fun, 7 if maximize else 0, atol=1e-3 if name in FIXED_STEPS else 1e-8)


def last_steps(name, count, nfev):
    """Where the last step within `count` evaluations may have ended."""
    if name in (DESCENDS, "nsga2") and count < nfev:  # Their steps count only the points that are new.
        return range(max(count - 4 * generation(name), 1), count + 1)
    batch = algorithm_of(strategy_of(name)).batch_size(3)
    return [count if count == nfev else count // batch * batch]


@pytest.mark.parametrize("limit", [1, 5, 103, None])
def test_2_nfev_is_the_true_count_and_within_budget(name, limit):
    limit = limit or 2 * generation(name) + 1
    result, _, values = recorded(name, BOWL, max_evals=limit)
    assert result.nfev == len(values) == limit
    assert result.stop == "max_evals"
    assert (swept(name, BOWL, max_evals=limit).nfev == limit).all()


_calls = []


@jax.jit
def counted(x):
    jax.debug.callback(_calls.append, x["v"])
    return landscape(x)


@pytest.mark.parametrize("options", [{"max_evals": 103}, {"target": 1e-2}])
def test_2_a_compiled_run_evaluates_nothing_that_it_does_not_count(sampled, options):
    _calls.clear()
    result = jaxes.minimize(counted, **arguments(BOWL, -np.inf), strategy=sampled, **options)
    jax.effects_barrier()
    assert result.nfev == len(_calls)


def test_2_evals_to_target_counts_to_the_first_hit(name):
    result, _, values = recorded(name, BOWL, target=1e-2)
    assert result.evals_to_target == np.argmax(values <= 1e-2) + 1
    assert (result.success, result.stop) == (True, "target")


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(0.7, 1.1), (0.7, np.inf), (-np.inf, 1.0), (-1e300, 1.0), ([-1, 0.1, 1], [3, 1, 1 + 1e-9])],
)
def test_3_points_stay_within_bounds_and_reach_an_optimum_on_them(name, lower, upper):
    space, optimum = {"lower": lower, "upper": upper}, np.clip(CENTER, lower, upper)
    _, points, _ = recorded(name, BOWL, space, max_evals=budget(name, 150, 3))
    runs = swept(name, BOWL, space, max_evals=budget(name, 30_000, 100))
    for x in (points, runs.x["v"]):
        assert (x >= lower).all()
        assert (x <= upper).all()
    assert (runs.x["kind"] == BOWL).all()
    np.testing.assert_allclose(
        np.median(runs.x["v"], axis=0), optimum, atol=3e-2 if name in FIXED_STEPS else 1e-3
    )


def test_4_failures_rank_last_and_are_counted(name):
    result, _, values = recorded(name, HOLES, max_evals=budget(name, 600, 5))
    assert result.failures == np.sum(~np.isfinite(values)) > 0
    assert result.fun == values[np.isfinite(values)].min() < (1 if name in FIXED_STEPS else 0.1)


def test_4_a_run_that_only_fails_says_so(name):
    result, _, values = recorded(name, NOTHING, max_evals=50)
    assert result.failures == result.nfev == len(values)
    assert "failed" in result.message
    for runs in (result, swept(name, NOTHING, max_evals=10**7, target=0)):
        assert np.all(runs.stop == "all_failed")
        assert not np.any(runs.success)
        assert np.isnan(runs.fun).all()
        assert np.isfinite(runs.x["v"]).all()
        assert np.all(runs.nfev < 10**6)


def test_4_one_runs_failures_never_reach_another(name):
    def run(seeds):
        space = arguments(RIGHT_HALF, lower=-9, upper=9, start=None) | {"sigma0": 1e-3}
        return jaxes.sweep(landscape, **space, strategy=strategy_of(name), seeds=seeds, max_evals=40)

    mixed = run(SEEDS)
    # Most runs fail wholly or not at all; a population that starts all over the box fails in part.
    healthy = np.flatnonzero(mixed.failures == mixed.failures.min())
    assert len(healthy) < SEEDS
    assert np.isfinite(mixed.fun[healthy]).all()
    np.testing.assert_array_equal(run(np.resize(healthy, SEEDS)).fun[: len(healthy)], mixed.fun[healthy])


@pytest.mark.parametrize("kind", [BOWL, PLATEAU, SLOPE])
@pytest.mark.parametrize("target", [None, -1e300])
def test_5_every_run_ends_by_itself_with_a_finite_result(name, kind, target):
    endless = name in FIXED_STEPS and kind == SLOPE
    runs = swept(name, kind, max_evals=10**4 if endless else 10**6, target=target)
    assert set(runs.stop) <= REASONS - ({"target"} if endless else {"max_evals", "target"})
    assert np.isfinite(runs.fun).all()
    assert np.isfinite(runs.x["v"]).all()
    assert np.isfinite(runs.history["fun"]).all()
    if name not in FIXED_STEPS:
        assert (runs.success == (kind == BOWL and target is None)).all()


def test_5_a_finished_run_stays_frozen(name):
    space = {"start": 1.5} if name == DESCENDS else None  # In a hole.
    runs = swept(name, HOLES, space, target=1e-6)
    first = runs.nfev.argmin()
    assert runs.nfev[first] < runs.nfev.max()
    alone = swept(name, HOLES, space, target=1e-6, seeds=[first] * SEEDS)
    assert (alone.fun[0], alone.nfev[0]) == (runs.fun[first], runs.nfev[first])
    assert (runs.history["fun"][first, runs.history["nfev"][first] >= runs.nfev[first]] == alone.fun[0]).all()


@pytest.mark.parametrize(("kind", "factor", "unit"), [(TINY, 2.0**-100, 2.0**70), (HUGE, 2.0**100, 2.0**-70)])
def test_5_no_threshold_assumes_a_scale(name, kind, factor, unit):
    # Powers of two scale without rounding, so the runs must agree bit for bit.
    usual, scaled = swept(name, BOWL), swept(name, kind, {"unit": unit})
    np.testing.assert_array_equal(scaled.nfev, usual.nfev)
    np.testing.assert_array_equal(scaled.fun, usual.fun * factor)


def test_6_the_same_call_gives_the_same_result(name):
    assert_same(*(swept(name, BOWL, target=1e-9) for _ in range(2)))
    assert_same(*(recorded(name, BOWL, max_evals=100, seed=5)[0] for _ in range(2)))


def test_6_a_run_depends_on_its_seed_alone(name, monkeypatch):
    kind, limit, space = (
        (BOWL, budget(name, 60, 3), None) if name != DESCENDS else (HOLES, 30, {"start": 1.3})
    )
    with monkeypatch.context() as patch:  # A sweep would fit its models less often.
        patch.setattr(wrapping, "_with_its_models", lambda strategy, *_: strategy)
        runs = swept(name, kind, space, max_evals=limit)
    assert len(set(runs.fun)) == SEEDS
    # The two drivers may differ in a draw's last float32 bit, and so by 1e-7 in the distance to the optimum.
    alone = recorded(name, kind, space, max_evals=limit, seed=5)[0]
    np.testing.assert_allclose(np.sqrt(alone.fun), np.sqrt(runs.fun[5]), 5e-6, 1e-7)

    usual, plan = swept(name, BOWL, target=1e-4), blocks.block_size
    monkeypatch.setattr(blocks, "block_size", lambda _, *rest: plan(SEEDS, *rest)._replace(threads=3))
    crowded = swept(name, BOWL, target=1e-4, seeds=range(39, -1, -1))
    np.testing.assert_array_equal(crowded.nfev[::-1][:SEEDS], usual.nfev)
    np.testing.assert_allclose(crowded.fun[::-1][:SEEDS], usual.fun, 1e-6, 1e-15)


def test_6_a_compiled_run_is_the_run_of_a_sweep(sampled):
    limit, strategy = budget(sampled, 60, 3), jaxes.strategies.get(sampled)
    if sampled == "mass":  # Left to itself, a sweep refits more rarely.
        strategy = with_options(strategy, {"refit": 1})
    common = arguments(BOWL, -np.inf) | {"strategy": strategy, "max_evals": limit}
    compiled, runs = jaxes.minimize(counted, **common, seed=5), jaxes.sweep(landscape, **common, seeds=SEEDS)
    # A quadratic model finds the bowl's optimum, and then only rounding is left.
    np.testing.assert_allclose(compiled.fun, runs.fun[5], 1e-4 if sampled == "gp" else 1e-6, 1e-15)


def test_7_importing_changes_no_setting_and_starts_no_backend():
    program = """
import importlib, pkgutil, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import jaxes
for module in pkgutil.walk_packages(jaxes.__path__, "jaxes."):
    if module.name != "jaxes.__main__":
        importlib.import_module(module.name)
for name in jaxes.strategies.names():
    jaxes.strategies.get(name)
assert {name: jax.config.values[name] for name in before} == before
assert not xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_7_float64_is_scoped(name):
    runs = swept(name, BOWL, target=1e-9)
    chex.assert_type([runs.fun, runs.x["v"]], np.float64)
    assert not jax.config.jax_enable_x64


def test_7_float32_works(sampled):
    # Neither bound is a float32 number, and the nearest ones lie outside the box.
    runs = swept(sampled, BOWL, {"lower": 0.7, "upper": 1.1}, dtype="float32", max_evals=10**6)
    chex.assert_type([runs.fun, runs.x["v"], runs.history["fun"]], np.float32)
    x = runs.x["v"].astype(float)
    assert 0.7 <= x.min() <= x.max() <= 1.1
    np.testing.assert_allclose(np.median(x, axis=0), [0.7, 0.7, 1.1], atol=1e-2)
    assert (runs.nfev < 10**6).all()


@pytest.mark.parametrize("tuning", ["gpu", "tpu"])
@pytest.mark.slow
def test_the_code_for_accelerators_keeps_the_promises(sampled, tuning, monkeypatch):
    kind, limit, space = (
        (BOWL, budget(sampled, 60, 3), None) if sampled != DESCENDS else (HOLES, 30, {"start": 1.3})
    )
    on_cpu = swept(sampled, kind, space, max_evals=limit)
    monkeypatch.setattr(backend, "tuning_for", lambda device: tuning)
    tuned = swept(sampled, kind, space, max_evals=limit)
    np.testing.assert_array_equal(tuned.nfev, on_cpu.nfev)
    # Differences and nearly singular kernels magnify rounding.
    rtol, atol, found = {DESCENDS: (1e-2, 1e-12, 1e-15), "gp": (1e-3, 1e-6, 1e-4)}.get(
        sampled, (1e-3, 1e-12, 1e-15)
    )
    np.testing.assert_allclose(tuned.history["fun"], on_cpu.history["fun"], rtol, atol)
    # Once a model has found the optimum, rounding sets the ranks.
    searching = ~(on_cpu.history["fun"] < found)
    so_far = ({name: own[searching] for name, own in runs.history.items()} for runs in (tuned, on_cpu))
    chex.assert_trees_all_close(*so_far, rtol=rtol, atol=1e-12)

    runs = swept(sampled, BOWL, max_evals=budget(sampled, 20_000, 200))
    np.testing.assert_allclose(values_at(runs), runs.fun, rtol=1e-15)
    assert (runs.fun < (1e-3 if sampled in FIXED_STEPS else 1e-8)).all()
    assert (swept(sampled, BOWL, max_evals=103).nfev == 103).all()
    assert (swept(sampled, NOTHING, max_evals=10**7).stop == "all_failed").all()
    test_4_one_runs_failures_never_reach_another(sampled)
    test_5_every_run_ends_by_itself_with_a_finite_result(sampled, PLATEAU, None)
    test_5_a_finished_run_stays_frozen(sampled)
    test_5_no_threshold_assumes_a_scale(sampled, TINY, 2.0**-100, 2.0**70)
    test_7_float32_works(sampled)


def test_8_bad_options_are_named_before_any_work(name):
    with pytest.raises(ValueError, match=f"did you mean '{name}'"):
        jaxes.minimize(pytest.fail, [1.0], strategy=name + name[-1])
    for option in options_of(jaxes.strategies.get(name)):
        with pytest.raises(TypeError, match=f"did you mean '{option}'"):
            jaxes.strategies.get(name, **{option + "e": 1})
        for value in (-3, "what", [1, -2], np.nan):
            with pytest.raises((TypeError, ValueError), match=option):
                jaxes.strategies.get(name, **{option: value})


def test_8_a_job_too_large_is_refused_with_the_estimate(name, monkeypatch):
    with pytest.raises(ValueError, match=r"would need about [\d,.]+ GB"):
        swept(name, BOWL, seeds=10**12)
    monkeypatch.setattr(memory, "device_available", lambda _: 10**6)
    with pytest.raises(ValueError, match=r"would need about [\d,.]+ GB"):
        jaxes.minimize(pytest.fail, np.zeros(10**5), strategy=name)


def test_9_the_history_is_thinned(name):
    for limit in (300, 10**4, 10**12):
        counts = swept(name, BOWL, max_evals=limit).history["nfev"]
        assert counts.shape[-1] <= history.LENGTH
        assert (np.diff(counts) > 0).all()


def test_9_new_seeds_and_numbers_do_not_compile_again(name, compilations, pytestconfig):
    def call(strategy, seed, **options):
        space = arguments(BOWL, lower=-3 - seed, start=1 + seed) | {"sigma0": 0.3 + seed}
        jaxes.sweep(landscape, **space, strategy=strategy, seeds=range(seed, seed + SEEDS), **options)
        jaxes.minimize(plain, **space, strategy=strategy, seed=seed, **options)
        if name in SAMPLE or pytestconfig.getoption("full"):
            unbounded = arguments(BOWL, -np.inf, start=1 + seed)
            jaxes.minimize(counted, **unbounded, strategy=strategy, seed=seed, **options)

    strategy = strategy_of(name)
    # A phase is compiled when a run first reaches it, so the first run is the longer one.
    call(strategy, 0, max_evals=generation(name) + 150)
    with compilations() as compiled:
        changed = jax.tree.map(lambda value: 1.1 * value, strategy)
        call(changed, 1, max_evals=generation(name) + 100, target=9, maximize=True)
        jax.jit(lambda: 1)()
    assert compiled == ["jit(<lambda>)"]


def own_loop(name):
    """Three runs, and their inputs. They are in float32 under 64-bit JAX, where any promotion would show."""
    space = jaxes.Space(np.ones(3), sigma0=0.5, lower=0.25, dtype=np.float32)
    steps = max(3000 // generation(name), 60)

    def run(strategy, key, poison):
        def step(state, key):
            candidates, state = strategy.ask(key, state)
            fitness = jnp.sum((candidates.x - 0.5) ** 2, axis=1) + poison
            # scan itself refuses a state whose shapes or dtypes change.
            return strategy.tell(jax.random.fold_in(key, 1), state, candidates, fitness), candidates.x

        return jax.lax.scan(step, strategy.init(key, space), jax.random.split(key, steps))[1]

    strategies = jax.tree.map(lambda value: jnp.array([value, 1.1 * value, value]), strategy_of(name))
    inputs = strategies, jax.random.split(jax.random.key(0), 3), np.array([0, 0, np.nan], np.float32)
    return jax.vmap(run), inputs


def test_a_users_own_loop_keeps_its_dtype_under_vmap_and_scan(name, x64):
    loop, inputs = own_loop(name)
    assert jax.eval_shape(loop, *inputs).dtype == np.float32


def test_a_users_own_loop_finds_the_optimum_beside_a_run_that_fails(sampled, x64):
    loop, inputs = own_loop(sampled)
    x = np.asarray(jax.jit(loop)(*inputs))
    assert x.min() >= 0.25
    assert np.abs(x[:2] - 0.5).max(axis=-1).min(axis=(1, 2)).max() < (0.1 if sampled in FIXED_STEPS else 1e-3)
