"""`minimize` as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from jaxes.core import checks
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy
from jaxes.runners import setup
from jaxes.runners.minimize import minimize

_OWN = ("objective", "x0", "lower", "upper", "callback", "maximize")
_OPTIONS = [name for name in inspect.signature(minimize).parameters if name not in _OWN]
_ALIASES = {"maxfev": "max_evals", "disp": "progress"}


def _sides(bounds: Any, dim: int) -> tuple[Any, ...]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        return tuple(side[0] if len(side) == 1 else side for side in map(np.ravel, (bounds.lb, bounds.ub)))
    if np.shape(np.array(bounds, object)) not in ((dim, 2), (1, 2)):
        raise ValueError(f"bounds must be a pair (min, max) for each of the {dim} variables, not {bounds!r}.")
    pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
    return tuple(np.broadcast_to(np.array(pairs, float), (dim, 2)).T)


def _as_scipy(result: Result, batch_size: int) -> OptimizeResult:
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        nfev=int(result.nfev),
        nit=-(-int(result.nfev) // batch_size),
        success=bool(result.success),
        status=0 if result.success else {"max_evals": 1, "callback": 99}.get(str(result.stop), 2),
        message=str(result.message),
        stop=str(result.stop),
        failures=int(result.failures),
    )


def _reporting(callback: Any, batch_size: int) -> Callable[[Result], Any] | None:
    """SciPy tells its two kinds of callback apart by the name of the parameter."""
    if not callable(callback):
        return callback
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False
    if wants_result:
        return lambda result: callback(intermediate_result=_as_scipy(result, batch_size))
    return lambda result: callback(result.x)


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

    The options are the arguments of `jaxes.minimize`, and SciPy's `maxfev`, `maxiter` and `disp`.
    """
    if constraints:
        raise ValueError(
            "jaxes takes no constraints but bounds; return NaN or add a penalty where they fail."
        )
    unused = [name for name in ("jac", "hess", "hessp", "tol") if options.pop(name, None) is not None]
    if unused:
        warnings.warn(f"jaxes does not use {' or '.join(unused)}.", RuntimeWarning, stacklevel=3)
    checks.options("jaxes.scipy_method", options, [*_OPTIONS, *_ALIASES, "maxiter"])
    for alias, name in _ALIASES.items():
        if options.get(alias) is not None and name in options:
            raise ValueError(f"options has both {alias} and {name}, which mean the same; keep one.")
        if (value := options.pop(alias, None)) is not None:
            options[name] = bool(value) if alias == "disp" else value

    lower, upper = _sides(bounds, np.size(x0))
    strategy: Strategy = setup.read_strategy(options.pop("strategy", None), options.get("max_evals"))
    free = np.size(x0) if bounds is None else np.sum(np.broadcast_to(lower != upper, np.size(x0)))
    batch_size = strategy._batch_size(max(int(free), 1))
    if (steps := options.pop("maxiter", None)) is not None:
        allowed, given = checks.whole("maxiter", steps) * batch_size, options.get("max_evals")
        options["max_evals"] = allowed if given is None else min(allowed, checks.whole("max_evals", given))
    if bounds is not None and np.all(lower <= upper):  # SciPy's own methods move a start into the box.
        x0 = np.clip(x0, lower, upper)
    result = minimize(
        (lambda x: fun(x, *args)) if args else fun,
        x0,
        lower=lower,
        upper=upper,
        strategy=strategy,
        callback=_reporting(callback, batch_size),
        **options,
    )
    return _as_scipy(result, batch_size)
