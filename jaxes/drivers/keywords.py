"""The edge of a driver: keywords that it does not take, and the errors that leave it."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core

from jaxes.core.options import options_of
from jaxes.core.result import Result
from jaxes.numerics.linalg import exact_products
from jaxes.numerics.traces import callbacks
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
    "key": "seed seeds random_state rng random_seed rng_key",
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
    "vectorized": "only minimize and solve take it; sweep vectorises a function of one point by itself.",
    "record": "only minimize and Optimizer keep every evaluation; a sweep has a history.",
    "monitor": "only minimize and sweep take it; call it yourself, on the mean of the result.",
    "options": "pass each as a keyword of its own, such as max_evals.",
    "jac": "an Optimizer is told no derivatives; use minimize.",
    "grad": "did you mean 'jac'?",
    "hess": "leave it out, since no second derivatives are used.",
    **dict.fromkeys(
        ("tol", "ftol", "xtol", "atol", "rtol", "gtol", "fatol", "xatol", "tolfun", "tolx"),
        "pass stopping=jaxes.Stopping(ftol=..., xtol=...), or give target or max_evals.",
    ),
}
_NEED_THE_HOST = (
    "callback",
    "checkpoint",
    "executor",
    "max_time",
    "progress",
    "record",
    "timeout",
    "workers",
)
_TRACED = (
    "cannot run under jax.vmap, jit or grad, since it drives its own loop from Python. For many runs at "
    "once use jaxes.sweep, and inside your own transformations jaxes.solve."
)


def mend(keyword: str, known: list[str]) -> str:
    """The end of an error about `keyword`."""
    if "key" in known and keyword in _NEED_THE_HOST:
        return "it needs the host, which solve never calls; use minimize or sweep."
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


def warn_of_wrong_jac(result: Result) -> None:
    if "wrong_jac" in result.history and (wrong := result.history["wrong_jac"][..., -1] > 0).any():
        runs = f" in {wrong.sum():,} of {wrong.size:,} runs" * bool(wrong.ndim)
        checks.warn(
            f"jac does not fit the objective's values{runs}, so the search went on without it, which is "
            "slower; compare that gradient or Jacobian with differences.",
            RuntimeWarning,
        )


def _is_transformed() -> bool:
    inside = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(inside != jax.extend.core.get_opaque_trace_state())


def _name(driver: Callable[..., Any]) -> str:
    return driver.__qualname__.removesuffix(".__init__")


def explained_pure(driver: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """It names the mend for a keyword that the driver lacks, and raises the user's errors as they were.

    Matrix products within the call have all their digits.
    """
    known = [name for name in inspect.signature(driver).parameters if name != "self"]

    @functools.wraps(driver)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        for keyword in keywords:
            if keyword not in known:
                raise TypeError(f"{_name(driver)} takes no argument {keyword!r}; {mend(keyword, known)}")
        try:
            with exact_products():
                return driver(*arguments, **keywords)
        except UsersError as carrier:
            error = carrier.error
        raise error

    return checked


def explained(driver: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """The same for a driver that runs its loop from Python."""
    checked = explained_pure(driver)

    @functools.wraps(driver)
    def untransformed(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        try:
            return callbacks.relaying(lambda: checked(*arguments, **keywords))
        except Exception as error:
            if _is_transformed() and "trace" in f"{type(error).__name__} {error}".lower():
                raise TypeError(f"{_name(driver)} {_TRACED}") from error
            raise

    return untransformed
