"""`minimize` as a method of `scipy.optimize.minimize`."""

import dataclasses
import functools
import inspect
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jaxes.core.capabilities import Ragged
from jaxes.core.result import Result
from jaxes.core.strategy import algorithm_of
from jaxes.drivers import keywords
from jaxes.drivers.minimize import minimize
from jaxes.objectives.constraints import read_constraints
from jaxes.planning.planner import UNRESTARTED, read_strategy
from jaxes.space.variables import Integer
from jaxes.strategies.auto.strategy import Auto
from jaxes.support import checks

_OWN = ("objective", "x0", "lower", "upper", "callback", "maximize", "args", "constraints")
_OPTIONS = [name for name in inspect.signature(minimize).parameters if name not in _OWN]
_ALIASES = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress"}


def _sides(bounds: Any, dim: int) -> tuple[Any, ...]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        return tuple(side[0] if len(side) == 1 else side for side in map(np.ravel, (bounds.lb, bounds.ub)))
    pairs: Any = [[np.ravel(side)[0] for side in pair] if np.iterable(pair) else [] for pair in bounds]
    if len(pairs) not in (dim, 1) or any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"bounds must be a pair (min, max) for each of the {dim} variables, not {bounds!r}.")
    pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in pairs]
    return tuple(np.broadcast_to(np.array(pairs, float), (dim, 2)).T)


def _as_scipy(result: Result, batch_size: int) -> OptimizeResult:
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        nfev=int(result.nfev),
        njev=int(result.njev),
        nit=-(-int(result.nfev) // batch_size),
        success=bool(result.success),
        status=0 if result.success else {"max_evals": 1, "callback": 99}.get(str(result.stop), 2),
        message=str(result.message),
        stop=str(result.stop),
        failures=int(result.failures),
        maxcv=float(result.violation),
        **({} if result.x_error is None else {"x_error": result.x_error, "covariance": result.covariance}),
        **({} if result.aux is None else {"aux": result.aux}),
    )


def _reporting(callback: Any, batch_size: int, visited: list[Any] | None) -> Callable[[Result], None] | None:
    """SciPy tells its two kinds of callback apart by the parameter's name, and ignores what they return."""
    if not callable(callback) and (callback is not None or visited is None):
        return callback
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        wants_result = False

    def report(result: Result) -> None:
        if visited is not None:
            visited.append(result.x.copy())
        if wants_result:
            callback(intermediate_result=_as_scipy(result, batch_size))
        elif callback is not None:
            callback(result.x)

    return report


def _read_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that `minimize` takes, and "maxiter". SciPy's methods warn of others, and go on."""
    # None and inf are SciPy's ways to leave an option unset.
    given = {
        name: value
        for name, value in options.items()
        if value is not None and not (name.startswith("max") and value == math.inf)
    }
    if unused := [name for name in ("hess", "hessp", "tol") if given.pop(name, None) is not None]:
        checks.warn(f"jaxes does not use {' or '.join(unused)}.", RuntimeWarning)
    for alias, name in _ALIASES.items():
        if alias in given and name in given:
            raise ValueError(f"options has both {alias} and {name}, which mean the same; keep one.")
        if alias in given:
            given[name] = bool(given.pop(alias)) if alias == "disp" else given.pop(alias)
    if callable(given.get("workers")):
        checks.warn("jaxes does not use a map as workers; give a number, or an executor.", RuntimeWarning)
        del given["workers"]
    elif given.get("workers") == -1:
        given["workers"] = os.cpu_count()
    for name in [name for name in given if name not in (*_OPTIONS, "maxiter")]:
        checks.warn(f"jaxes ignores the option {name!r}; {keywords.mend(name, _OPTIONS)}", OptimizeWarning)
        del given[name]
    return given


def _with_integers(
    objective: Any,
    x0: Any,
    lower: Any,
    upper: Any,
    integrality: Any,
    rules: Any,
    report: Any,
    options: dict[str, Any],
) -> Result:
    """SciPy's functions get one array of floats, so it is put together from two leaves."""
    if np.size(integrality) not in (1, np.size(x0)):
        raise ValueError(
            f"integrality must have a flag for each of the {np.size(x0)} variables, not {integrality!r}."
        )
    whole = np.broadcast_to(np.asarray(integrality, bool), np.size(x0))
    sides = ((lower, -np.inf), (upper, np.inf))
    lower, upper = (np.broadcast_to(far if side is None else side, whole.shape) for side, far in sides)
    low, high = np.ceil(lower[whole]), np.floor(upper[whole])
    order = np.argsort(np.argsort(~whole, kind="stable"))

    def parts(values: Any) -> Any:
        return values if np.ndim(values) == 0 else [np.asarray(values)[whole], np.asarray(values)[~whole]]

    def joined(x: Any) -> Any:
        return x[0].__array_namespace__().concat([1.0 * x[0], x[1]], axis=-1)[..., order]

    def plain(result: Result) -> Result:
        return dataclasses.replace(result, x=joined(result.x))

    return plain(
        minimize(
            lambda x: objective(joined(x)),
            [Integer(low, high, start=np.clip(np.round(x0[whole]), low, high)), x0[~whole]],
            lower=parts(lower),
            upper=parts(upper),
            constraints=[
                dataclasses.replace(rule, function=lambda x, rule=rule: rule.function(joined(x)))
                for rule in rules
            ],
            callback=report and (lambda so_far: report(plain(so_far))),
            **options | {"sigma0": parts(options.get("sigma0"))},
        )
    )


def _value_alone(with_gradient: Callable[..., Any], *arguments: Any) -> Any:
    return with_gradient(*arguments)[0]


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    **options: Any,
) -> OptimizeResult:
    """For `scipy.optimize.minimize(fun, x0, method=jaxes.scipy_method, options={…})`.

    The options are the arguments of `jaxes.minimize`, and SciPy's `maxfev`, `maxfun`, `maxiter`, `disp`,
    `integrality` and `return_all`. Any other is ignored, with a warning.
    """
    visited = [np.array(x0)] if options.pop("return_all", False) else None
    integrality = options.pop("integrality", None)
    options = _read_options(options)
    lower, upper = _sides(bounds, np.size(x0))
    strategy = read_strategy(options.get("strategy"), options.get("max_evals"), options.get("noise", False))
    # Unlike maxfev, maxiter is no budget to spend.
    options.setdefault("strategy", None if "max_evals" in options else UNRESTARTED)
    free = max(np.size(x0) if bounds is None else np.sum(np.broadcast_to(lower != upper, np.size(x0))), 1)
    algorithm = algorithm_of(strategy)
    batch_size = (algorithm.generation_size if isinstance(algorithm, Ragged) else algorithm.batch_size)(
        int(free)
    )
    if (steps := options.pop("maxiter", None)) is not None:
        allowed, given = max(checks.whole("maxiter", steps, 0) * batch_size, 1), options.get("max_evals")
        options["max_evals"] = allowed if given is None else min(allowed, checks.whole("max_evals", given))
    if bounds is not None and np.all(lower <= upper):  # SciPy's own methods move a start into the box.
        x0 = np.clip(x0, lower, upper)
    rules, jac = read_constraints(constraints)[0], options.pop("jac", None)
    if type(fun).__name__ == "MemoizeJac":  # For jac=True. It would answer a repeated point from its cache.
        fun, jac = vars(fun)["fun"], True
    named = options["strategy"] not in (None, Auto.name) and options["strategy"] is not UNRESTARTED
    if jac and (rules or np.any(integrality) or named or options.get("noise") or options.get("vectorized")):
        checks.warn(
            "jaxes does not use jac with constraints, integrality, noise or a named strategy.", RuntimeWarning
        )
        fun, jac = functools.partial(_value_alone, fun) if jac is True else fun, None
    objective = (lambda x: fun(x, *args)) if args else fun
    options["jac"] = (lambda x: jac(x, *args)) if args and callable(jac) else jac
    report = _reporting(callback, batch_size, visited)
    if integrality is None or not np.any(integrality):
        result = minimize(
            objective, x0, lower=lower, upper=upper, constraints=rules, callback=report, **options
        )
    else:
        result = _with_integers(objective, x0, lower, upper, integrality, rules, report, options)
    return OptimizeResult(_as_scipy(result, batch_size) | ({} if visited is None else {"allvecs": visited}))
