"""CMA-ES on Rosenbrock in each library, from x0 = 0 with sigma0 = 1 and the usual population size.

Each takes a `Work`, and gives a function from the number of a repeat to the best value of each run.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from measuring import cores

Sweep = Callable[[int], np.ndarray]


class Work(NamedTuple):
    dtype: str
    dim: int
    seeds: int
    generations: int

    @property
    def popsize(self) -> int:
        return 4 + int(3 * math.log(self.dim))

    def seeds_of(self, repeat: int) -> range:
        return range(1 + repeat * self.seeds, 1 + (repeat + 1) * self.seeds)


def rosenbrock(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(axis=0)


def with_jaxes(work: Work) -> Sweep:
    import jaxes

    def sweep(repeat: int) -> np.ndarray:
        runs = jaxes.sweep(
            rosenbrock,
            [0.0] * work.dim,
            sigma0=1.0,
            strategy=jaxes.strategies.get("cmaes", popsize=work.popsize),
            seeds=work.seeds_of(repeat),
            max_evals=work.popsize * work.generations,
            dtype=work.dtype,
            progress=False,
        )
        if runs.nfev.mean() < 0.99 * work.popsize * work.generations:
            raise RuntimeError(
                "many runs converged early, so the work is not the same; use fewer generations"
            )
        return runs.fun

    return sweep


def with_evosax(work: Work, sharded: bool = False) -> Sweep:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", work.dtype == "float64")
    if sharded:
        jax.config.update("jax_num_cpu_devices", cores())
    from evosax.algorithms import CMA_ES  # This starts the backend.

    strategy = CMA_ES(population_size=work.popsize, solution=jnp.zeros(work.dim))
    options = strategy.default_params.replace(std_init=1.0)

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        x, state = strategy.ask(ask_key, state, options)
        return strategy.tell(tell_key, x, jax.vmap(rosenbrock)(x), state, options)[0], None

    def run(seed: jax.Array) -> jax.Array:
        init_key, key = jax.random.split(jax.random.key(seed))
        state = strategy.init(init_key, jnp.zeros(work.dim), options)
        return jax.lax.scan(generation, state, jax.random.split(key, work.generations))[0].best_fitness

    runs = jax.vmap(run)
    if sharded:
        mesh = jax.sharding.Mesh(
            np.array(jax.local_devices()[: math.gcd(work.seeds, jax.local_device_count())]), "s"
        )
        runs = jax.shard_map(runs, mesh=mesh, in_specs=jax.P("s"), out_specs=jax.P("s"), check_vma=False)
    compiled = jax.jit(runs)
    return lambda repeat: np.asarray(compiled(np.array(work.seeds_of(repeat))))


def with_pycma(work: Work) -> Sweep:
    with warnings.catch_warnings(action="ignore"):
        import cma

    def run(seed: int) -> float:
        options = {"seed": seed, "verbose": -9, "popsize": work.popsize}
        strategy = cma.CMAEvolutionStrategy([0.0] * work.dim, 1.0, options)
        for _ in range(work.generations):
            x = strategy.ask()
            strategy.tell(x, rosenbrock(np.array(x).T).tolist())
        return float(strategy.best.f)

    return lambda repeat: np.array([run(seed) for seed in work.seeds_of(repeat)])


def with_modcma(work: Work) -> Sweep:
    """Its C++ calls the objective point by point. ioh's compiled Rosenbrock keeps NumPy out of its time."""
    import ioh
    from modcma import c_maes

    def run(seed: int) -> float:
        c_maes.utils.set_seed(seed)
        problem, modules = ioh.get_problem("Rosenbrock", 1, work.dim), c_maes.parameters.Modules()
        modules.active = True
        # That instance is shifted and scaled, and so is the start.
        unit = 1 / max(1, math.sqrt(work.dim) / 8)
        x0 = problem.optimum.x - unit
        settings = c_maes.parameters.Settings(work.dim, modules, sigma0=unit, lambda0=work.popsize, x0=x0)
        strategy = c_maes.ModularCMAES(c_maes.Parameters(settings))
        for _ in range(work.generations):
            strategy.step(problem)
        if problem.state.evaluations != work.popsize * work.generations:
            raise RuntimeError(f"modcma made {problem.state.evaluations} evaluations")
        return float(problem.state.current_best.y - problem.optimum.y)

    return lambda repeat: np.array([run(seed) for seed in work.seeds_of(repeat)])


CONTENDERS: dict[str, Callable[[Work], Sweep]] = {
    "jaxes": with_jaxes,
    "evosax": with_evosax,
    "evosax, sharded": functools.partial(with_evosax, sharded=True),
    "pycma": with_pycma,
    "modcma": with_modcma,
}
