"""The edge of a driver: keywords that it does not take, and the errors that leave it."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.extend.core

from jaxes.core.options import options_of
from jaxes.numerics import jaxprs
from jaxes.objectives.objective import UsersError
from jaxes.strategies import registry
from jaxes.support import checks

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


# Other libraries' keywords, under ours that mean the same or come nearest.
_FOREIGN = {
    "max_evals": "maxiter max_iter maxiters maxfev maxfun maxfevals max_nfev maxeval budget n_trials n_calls "
    "n_iter niter n_evals iterations generations num_generations max_steps",
    "max_time": "maxtime time_limit max_seconds walltime timeout",
    "workers": "n_jobs njobs n_workers num_workers max_workers processes parallel n_procs",
    "devices": "n_jobs njobs n_workers num_workers workers",
    "seed": "random_state rng random_seed key rng_key seeds",
    "seeds": "random_state rng random_seed key rng_key seed n_runs runs repeats",
    "strategy": "method algorithm algo optimizer solver sampler",
    "sigma0": "sigma std stdev std_init init_std step_size stepsize CMA_stds x_scale",
    "x0": "p0 init initial initial_guess guess start mean params",
    "target": "ftarget f_target stopval loss_threshold",
    "progress": "verbose disp display verbosity show_progress_bar progress_bar",
    "maximize": "direction minimize",
    "objective": "fun func f fn fitness loss",
    "executor": "pool client",
    "callback": "callbacks",
    "lower": "lb xl low lower_bounds",
    "upper": "ub xu high upper_bounds",
}
_MENDS = {
    "bounds": "give lower and upper, each a scalar or like x0.",
    "args": "you call the objective yourself, so pass them there.",
    "data": "for many data sets use sweep, and for one pass args=(data,).",
    "vectorized": "only minimize needs it; sweep vectorises a function of one point by itself.",
    "record": "only minimize and Optimizer keep every evaluation; a sweep has a history.",
    "options": "pass each as a keyword of its own, such as max_evals.",
    **dict.fromkeys(("jac", "hess", "grad"), "leave it out, since no derivatives are used."),
    **dict.fromkeys(
        ("tol", "ftol", "xtol", "atol", "rtol", "gtol", "fatol", "xatol", "tolfun", "tolx"),
        "a run ends once it has converged; to end it sooner, give target or max_evals.",
    ),
}
_TRACED = (
    "cannot run under jax.vmap, jit or grad, since it drives its own loop from Python. For many runs at "
    "once use jaxes.sweep, and inside your own transformations a strategy's init, ask and tell."
)


def mend(keyword: str, known: list[str]) -> str:
    """The end of an error about `keyword`."""
    if keyword in _MENDS:
        return _MENDS[keyword]
    for ours, theirs in _FOREIGN.items():
        if ours in known and keyword in theirs.split():
            return f"did you mean {ours!r}?" + " It counts evaluations." * (ours == "max_evals")
    if keyword in ("population_size", "pop_size"):
        keyword = "popsize"
    if any(keyword in options_of(registry.get(name)) for name in registry.names()):
        return f"it is a strategy's, so pass strategy=jaxes.strategies.get(name, {keyword}=...)."
    return checks.suggest(keyword, known)


def _is_transformed() -> bool:
    inside = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(inside != jax.extend.core.get_opaque_trace_state())


def explained(driver: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    known = [name for name in inspect.signature(driver).parameters if name != "self"]
    name = driver.__qualname__.removesuffix(".__init__")

    @functools.wraps(driver)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        for keyword in keywords:
            if keyword not in known:
                raise TypeError(f"{name} takes no argument {keyword!r}; {mend(keyword, known)}")
        try:
            with jaxprs.relaying():
                return driver(*arguments, **keywords)
        except UsersError as carrier:
            error = carrier.error
        except Exception as ours:
            if "trace" in f"{type(ours).__name__} {ours}".lower() and _is_transformed():
                raise TypeError(f"{name} {_TRACED}") from ours
            raise
        if isinstance(error, jax.errors.JAXTypeError) and _is_transformed():
            raise TypeError(f"{name} {_TRACED}") from error
        raise error

    return checked
