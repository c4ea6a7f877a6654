import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import ROOT

import jaxes

with_scipy = pytest.mark.xdist_group("minimize")


@pytest.fixture(autouse=True)
def _as_evosax_expects():
    jax.config.update("jax_numpy_rank_promotion", "allow")
    yield
    jax.config.update("jax_numpy_rank_promotion", "raise")


def shifted(x, center=2.0):
    return (x - center) @ (x - center)


def by_scipy(x0=(1.0, 2.0), fun=shifted, **arguments):
    return scipy.optimize.minimize(fun, x0, method=jaxes.scipy_method, **arguments)


@with_scipy
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (None, [3, 3]),
        ([(0, 1), (2, 5)], [1, 3]),  # Pairs by variable, although they could be read as two sides.
        ([(None, 0.5), (4, None)], [0.5, 4]),  # The start is outside.
        (scipy.optimize.Bounds(-1, [2.5, np.inf]), [2.5, 3]),
    ],
)
def test_scipy_runs_it_with_args_and_every_form_of_bounds(bounds, expected):
    result = by_scipy(args=(3.0,), bounds=bounds)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status, result.fun) == (True, 0, shifted(result.x, 3))
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


@with_scipy
def test_scipy_options_and_both_kinds_of_callback():
    points = []
    result = by_scipy(callback=points.append, options={"maxiter": 4, "seed": 3, "sigma0": 0.1})
    assert (result.nit, result.nfev, result.status, len(points)) == (4, 24, 1, 4)
    np.testing.assert_array_equal(points[-1], result.x)
    assert result.fun == jaxes.minimize(shifted, [1.0, 2.0], seed=3, sigma0=0.1, max_evals=24).fun

    def until_close(intermediate_result):
        if intermediate_result.fun < 1e-3:
            raise StopIteration

    result = by_scipy(callback=until_close, options={"maxfev": 5000})
    assert (result.status, result.success) == (99, False)
    assert result.fun < 1e-3
    assert result.nfev < 100


@with_scipy
def test_what_scipy_offers_and_jaxes_cannot_use_is_not_ignored():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="did you mean 'sigma0'"):
        assert by_scipy(options={"sigma": 1}).success
    with pytest.raises(ValueError, match="for each of the 2 variables"):
        by_scipy(bounds=(0, 1))
    assert by_scipy(fun=lambda x: (x @ x, 2 * x), jac=True).njev < 10
    with pytest.warns(RuntimeWarning, match="does not use jac"):
        assert by_scipy(fun=lambda x: (x @ x, 2 * x), jac=True, options={"strategy": "cmaes"}).fun < 1e-12


@with_scipy
def test_it_takes_what_scipys_own_methods_take():
    options = {"maxfun": 30, "maxiter": None, "disp": 0, "return_all": True}
    result = by_scipy(callback=lambda x: True, bounds=[(0, np.array([3]))], options=options)
    assert (result.nfev, len(result.allvecs)) == (30, 6)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ignores the option 'xatol'"):
        assert by_scipy(x0=1, options={"xatol": 1e-4, "maxiter": np.inf}).x == pytest.approx([2])


def holed(x):
    return jnp.where(x[0] < -0.05, jnp.nan, jnp.sum((x - 2) ** 2))


SETTINGS = {
    "RandomSearch": {"sampling_fn": lambda key: jax.random.normal(key, (3,))},
    "SV_CMA_ES": {"num_populations": 2},
    "SV_Open_ES": {"num_populations": 2},
    "Open_ES": {"optimizer": optax.adam(0.05)},
}
ALGORITHMS = """
ARS ASEBO CMAAnchoredLES CMA_ES CR_FM_NES DES DifferentialEvolution DiffusionEvolution ESMC EvoTF_ES
GESMR_GA GradientlessDescent GuidedES HillClimbing LES LGA MA_ES MR15_GA NoiseReuseES Open_ES PGPE PSO
PersistentES RandomSearch Rm_ES SAMR_GA SNES SV_CMA_ES SV_Open_ES Sep_CMA_ES SimpleES SimpleGA
SimulatedAnnealing iAMaLGaM_Full iAMaLGaM_Univariate xNES
"""


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name,
            marks=[pytest.mark.xdist_group("evosax"), *[pytest.mark.full] * (name not in ("Open_ES", "PSO"))],
        )
        for name in ALGORITHMS.split()
    ],
)
def test_evosax_algorithms_run_within_bounds_and_past_failures(name):
    strategy = jaxes.from_evosax(name, **SETTINGS.get(name, {}))
    runs = jaxes.sweep(holed, np.zeros(3), lower=-1, upper=1, strategy=strategy, seeds=4, max_evals=500)
    assert np.abs(runs.x).max() <= 1
    assert runs.failures.sum() > 0
    assert np.median(runs.fun) < np.median(runs.history["fun"][:, 0])
    np.testing.assert_allclose(runs.fun, ((runs.x - 2) ** 2).sum(axis=1))


@pytest.mark.xdist_group("evosax")
def test_an_adapted_algorithm_is_evosaxs_own(x64):
    from evosax.algorithms import Sep_CMA_ES

    theirs, ours = (
        Sep_CMA_ES(8, jnp.zeros(3)),
        jaxes.from_evosax(Sep_CMA_ES, popsize=8, params={"std_init": 0.3}),
    )
    params, key = theirs.default_params.replace(std_init=0.3), jax.random.key(0)
    own, state = theirs.init(key, jnp.ones(3), params), ours.init(key, jaxes.Space(np.ones(3), sigma0=1))
    for key in jax.random.split(jax.random.key(1), 5):
        (x, own), (candidates, state) = theirs.ask(key, own, params), ours.ask(key, state)
        np.testing.assert_allclose(candidates.x, x)
        fitness = (x**2).sum(axis=1)
        own, state = theirs.tell(key, x, fitness, own, params)[0], ours.tell(key, state, candidates, fitness)


@pytest.mark.xdist_group("evosax")
def test_an_adapted_algorithm_sweeps_its_params_and_resumes(tmp_path):
    def run(max_evals, name="SNES", **options):
        grid = {"params": [{"std_init": 1.0}, {"std_init": 1e-3}]}
        strategy = jaxes.from_evosax(name)
        return jaxes.sweep(
            holed, np.zeros(3), strategy=strategy, grid=grid, seeds=2, max_evals=max_evals, **options
        )

    run(140, checkpoint=tmp_path / "run")
    resumed = run(280, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.fun, run(280).fun)
    assert resumed.fun[0].max() < resumed.fun[1].min()
    with pytest.raises(ValueError, match="strategy"):
        run(280, "xNES", checkpoint=tmp_path / "run")


@pytest.mark.xdist_group("evosax")
def test_mistakes_with_evosax_are_named(monkeypatch):
    for arguments, options, message in [
        ("CMA-ES", {}, "did you mean 'CMA_ES'"),
        ("Open_ES", {"optimiser": 1}, "did you mean 'optimizer'"),
        ("Open_ES", {"popsize": 3}, "refuses popsize = 3"),
        ("SNES", {"params": {"std": 1.0}}, "did you mean 'std_init'"),
        ("RandomSearch", {}, "sampling_fn"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jaxes.minimize(pytest.fail, [1.0], strategy=jaxes.from_evosax(arguments, **options))
    monkeypatch.setitem(sys.modules, "evosax.algorithms", None)
    with pytest.raises(ImportError, match=r"pip install 'jaxes\[evosax\]'"):
        jaxes.from_evosax("PSO")


# On import, cocopp fetches the lists of its public archives.
READ = """
import sys, urllib.request
def offline(*arguments):
    raise OSError("offline")
urllib.request.urlretrieve = offline
import cocopp
for data in cocopp.load(sys.argv[1]):
    print("read", data.algId, data.funcId, data.nbRuns(), max(data.maxevals), data.detSuccesses([1e-8])[0])
"""


@pytest.mark.full
def test_cocopp_reads_what_the_bbob_script_writes(tmp_path):
    def output(*arguments):
        environment = os.environ | {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, check=True, text=True, stdout=subprocess.PIPE
        ).stdout

    script = ROOT / "scripts/benchmarks/bbob.py"
    options = "--dims 2 --functions 1,24 --instances 1-2 --budget 250 --output logs"
    table = output(script, "cmaes:popsize=8", *options.split())
    assert re.search(r"\| cmaes:popsize=8 \| 2 \| 0\.[56]\d+ .*\| 1\.00 \|", table)
    lines = [
        line.split()[1:]
        for line in output("-c", READ, "logs/cmaes_popsize_8").splitlines()
        if line.startswith("read")
    ]
    assert [line[:3] + line[4:] for line in lines] == [
        ["cmaes_popsize_8", f, "2", n] for f, n in [("1", "2"), ("24", "0")]
    ]
    assert float(lines[1][3]) == 500
