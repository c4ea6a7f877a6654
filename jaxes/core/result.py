"""What a driver returns, and its stored form."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxes.core import auxiliary, reasons
from jaxes.core import trials as recorded
from jaxes.core.answers import front as fronts
from jaxes.core.answers.errors import remarks
from jaxes.core.axes import Axes
from jaxes.core.options import as_label, is_named
from jaxes.core.tables import columns, display
from jaxes.storage import archive
from jaxes.support.files import File
from jaxes.support.trees import rows_of

_KIND = "result"
# Those with one number or name for each run.
OUTCOME = ("fun", "nfev", "success", "stop", "failures", "evals_to_target", "time", "utilization")
# The same, but files from before constraints and noise lack them.
MEASURED = {"violation": 0.0, "fun_error": math.nan}
# A result gives these entries of its history a meaning of their own.
RESERVED_ENTRIES = ("nfev", "fun", "luckiest", "descents", "process_evals")
_OF_FITS = ("x_error", "covariance", "_on_bound")
_STORED = ("x", "mean", *OUTCOME, "history", "strategy", "seeds", "grid", "target", "maximize")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The outcome of one run, or of a sweep, whose arrays have leading axes (grid…, data, seeds).

    Indexing it selects runs, as indexing `fun` would.
    """

    x: Any  # The best feasible point evaluated, structured like x0; with noise, the one recommended.
    fun: Any  # Its value, in the user's sign; NaN if every evaluation failed.
    mean: Any  # The last centre of the search, like x but never evaluated; NaN if the strategy has none.
    nfev: Any
    success: Any  # Whether the run reached the target or, without a target, converged at x.
    stop: Any  # The name of the reason why it ended.
    failures: Any  # How many evaluations were NaN or infinite.
    evals_to_target: Any  # NaN if unreached.
    time: Any  # On a simulated cluster, the time at which the run ended; else NaN.
    utilization: Any  # The share of that time which its workers spent evaluating.
    history: dict[str, np.ndarray]  # "nfev", with the best "fun" and the step size "sigma" by then.
    violation: Any = 0.0  # By how much x misses its worst constraint; 0 if it is feasible.
    fun_error: Any = math.nan  # With `noise=True`, the standard error of `fun`.
    trials: recorded.Trials | None = None  # With `record=True`, every evaluation.
    aux: Any = None  # With `has_aux=True`, what the objective returned beside its value at x.
    njev: Any = 0  # The derivatives that the search has computed.
    x_error: Any = None  # With `residuals=True`, the standard errors of x, in its structure; and
    covariance: Any = None  # their covariance, over the flat variables.
    front: Any = None  # With several objectives, their trade-offs. `x` and `fun` go by the first alone.

    strategy: str
    seeds: Any
    grid: dict[str, list[Any]]
    target: float | None
    maximize: bool

    _axes: Axes | None = None  # None if they follow from `grid` and `seeds`.
    _constrained: bool = False
    _on_bound: Any = None  # Of a fit, for each flat variable.
    _monitored: tuple[str, ...] = ()  # The entries of the history that `monitor` gave.
    _limits: dict[str, tuple[float, float]] | None = (
        None  # Those of a simulator's outputs, which are in `aux`.
    )

    def __post_init__(self) -> None:
        if self.front is not None:
            labels = axes_of(self).labels if np.ndim(self.fun) else None
            vars(self)["front"] = fronts.labelled(self.front, labels)

    @property
    def message(self) -> Any:
        """`stop` and `success` in words, and what `auto` did."""
        success = self.success if self.front is None else self.stop == "exhausted"
        usual = reasons.messages(self.stop, success, self.violation)
        if self.x_error is not None:
            usual = np.strings.add(usual, _remarks(self))
        return np.strings.add(usual, reasons.account(self.history)) if "phase" in self.history else usual

    def __getitem__(self, index: Any) -> "Result":
        if not np.ndim(self.fun):
            raise TypeError("the result of a single run cannot be indexed; its best point is result.x.")
        if isinstance(index, str):
            raise TypeError(f"a result is indexed by numbers; for a field, write result.{index}.")
        axes, runs, along = axes_of(self).selected(index, np.shape(self.fun))
        grid, name = {}, self.strategy
        for option, values in self.grid.items():
            if option in axes.names:
                grid[option] = [values[place] for place in np.arange(len(values))[along[option]]]
            elif option in along:
                name += f", {option}={as_label(values[along[option]])}"
        seeds = self.seeds[along["seed"]] if "seed" in along and "seed" in axes.names else axes.labels["seed"]
        return self._of_runs(runs, strategy=name, grid=grid, seeds=seeds, _axes=axes)

    def best(self) -> "Result":
        """The best run over the seeds, for each grid cell and data set. Its `seeds` say which won."""
        axes, shape = axes_of(self), np.shape(self.fun)
        if self.front is not None:
            raise ValueError("of several fronts, none need be best; rank them by jaxes.analysis.hypervolume.")
        if axes.names[-1:] not in (("seed",), ("run",)):
            return self
        fitness = np.nan_to_num(-self.fun if self.maximize else self.fun, nan=np.inf, posinf=np.inf)
        runs = (
            np.arange(math.prod(shape[:-1])).reshape(shape[:-1]) * shape[-1]
            + np.lexsort((fitness, np.broadcast_to(self.violation, shape)))[..., 0]
        )
        labels = {name: np.broadcast_to(values, shape).ravel()[runs] for name, values in axes.labels.items()}
        return self._of_runs(
            runs, seeds=labels["seed"], _axes=axes._replace(names=axes.names[:-1], labels=labels)
        )

    def _of_runs(self, runs: np.ndarray, **description: Any) -> "Result":
        fields = {
            name: getattr(self, name)
            for name in ("x", "mean", "aux", "history", *OUTCOME, *MEASURED, *_OF_FITS)
        }
        fields["njev"] = np.broadcast_to(self.njev, np.shape(self.fun))
        fields = rows_of(fields, np.unravel_index(runs, np.shape(self.fun)))
        front = self.front and fronts.of_runs(self.front, np.unravel_index(runs, np.shape(self.fun)))
        return dataclasses.replace(self, **fields, front=front, **description)

    def to_dataframe(self, *, history: bool = False) -> Any:
        """A pandas table with a row for each run, and a column for each variable.

        With `history`, it has a row for each run and moment, and a column for each entry of that.
        """
        return columns.as_dataframe(_curves(self) if history else _table(self))

    def __repr__(self) -> str:
        if np.ndim(self.fun):
            facts = display.sweep_facts(self, axes_of(self).names)
            lines = (f"  {name:<7}{text}" for name, text in facts.items())
            return "\n".join([f"Result({self.strategy}, shape={self.fun.shape})", *lines])
        more = "".join(f"{name}={getattr(self, name):.3g}, " for name in measured_fields(self))
        errors = "" if self.x_error is None else f", x_error={self.x_error!r}"
        more += "" if self.front is None else f"front={self.front}, "
        return (
            f"Result(fun={self.fun:.6g}, {more}nfev={self.nfev}, success={self.success}, "
            f"stop='{self.stop}', x={self.x!r}{errors})"
        )

    def _repr_html_(self) -> str:
        if np.ndim(self.fun):
            facts = display.sweep_facts(self, axes_of(self).names)
            return display.as_html(f"Runs of {self.strategy}", facts, _table(self, ("fun", "nfev", "stop")))
        variables = variables_of(self)
        table = {
            "variable": [columns.heading(name, ()) for name in variables],
            "best value": [values[0] for values in variables.values()],
        } | (
            {"error": [values[0] for values in errors_of(self).values()]} if self.x_error is not None else {}
        )
        return display.as_html(f"A run of {self.strategy}", display.run_facts(self), table)

    def save(self, path: File) -> None:
        """Write a NumPy .npz archive without pickle, to exactly `path` or to an open binary file."""
        content = {name: getattr(self, name) for name in (*_STORED, *MEASURED)}
        content["grid"] = {
            name: [as_label(value) if is_named(value) else value for value in values]
            for name, values in self.grid.items()
        }
        if self._monitored:
            content["monitored"] = self._monitored
        if self.front is not None:
            content["front"] = fronts.stored(self.front)
        if np.any(self.njev):
            content["njev"] = self.njev
        if self.x_error is not None:
            content["errors"] = [getattr(self, name) for name in _OF_FITS]
        if self._limits:
            content["limits"] = self._limits
        if self.trials is not None:
            content["trials"] = recorded.encoded(self.trials)
        if self.aux is not None:
            content["aux"] = auxiliary.storable(self.aux)
        if self._constrained:
            content["constrained"] = True
        if self._axes is not None:
            content["axes"] = self._axes.names, self._axes.labels, self._axes.variables
        archive.write(path, _KIND, content)


def axes_of(result: Result) -> Axes:
    return result._axes or Axes.of_sweep(result.grid, None, result.seeds, None)


def with_axes(result: Result, data_sets: Any, variables: list[str] | None) -> Result:
    if data_sets is None and variables is None:
        return result
    return dataclasses.replace(result, _axes=Axes.of_sweep(result.grid, data_sets, result.seeds, variables))


def with_limits(result: Result, limits: dict[str, tuple[float, float]]) -> Result:
    return dataclasses.replace(result, _limits=limits) if limits else result


def with_errors(result: Result, x_error: Any, covariance: Any, on_bound: Any) -> Result:
    return dataclasses.replace(result, x_error=x_error, covariance=covariance, _on_bound=on_bound)


def errors_of(result: Result) -> dict[str, np.ndarray]:
    """A column for each variable of a fit."""
    if result.x_error is None:
        return {}
    return columns.variable_columns(result.x_error, np.ndim(result.fun), axes_of(result).variables)


def error_columns(result: Result) -> dict[str, np.ndarray]:
    return {f"x_error.{name}".rstrip("."): own for name, own in errors_of(result).items()}


def _remarks(result: Result) -> Any:
    names = [
        columns.heading(name, ())
        for name in axes_of(result).variables or columns.flat_names(result.x_error, np.ndim(result.fun))
    ]
    errors, on_bound = np.sqrt(np.diagonal(result.covariance, axis1=-2, axis2=-1)), result._on_bound
    errors = np.where(np.isfinite(result.fun)[..., None], errors, 0)
    return remarks(names, *(part.reshape(-1, len(names)) for part in (errors, on_bound))).reshape(
        np.shape(result.fun)
    )


def limits_of(result: Result) -> dict[str, tuple[float, float]]:
    return result._limits or {}


def variables_of(result: Result) -> dict[str, np.ndarray]:
    return columns.variable_columns(result.x, np.ndim(result.fun), axes_of(result).variables)


def measured_fields(result: Result) -> list[str]:
    """Those of `MEASURED` that say anything."""
    return ["violation"] * bool(result._constrained or np.any(result.violation)) + ["fun_error"] * (
        not np.isnan(result.fun_error).all()
    )


def monitored(result: Result) -> dict[str, np.ndarray]:
    """The monitor's numbers for the last answer of each run."""
    return {name: result.history[name][..., -1] for name in result._monitored}


def _curves(result: Result) -> dict[str, Any]:
    shape, labels = result.history["nfev"].shape, axes_of(result).labels
    table = {
        name: np.broadcast_to(np.expand_dims(values, -1), shape).ravel() for name, values in labels.items()
    }
    return table | {
        f"history.{name}" if name in labels else name: values.ravel()
        for name, values in result.history.items()
    }


def _table(result: Result, fields: tuple[str, ...] | None = None) -> dict[str, Any]:
    """By default with every field that this kind of run has."""
    unused = {"evals_to_target": result.target is None} | dict.fromkeys(
        ("time", "utilization"), np.isnan(result.time).all()
    )
    fields = (*(fields or OUTCOME), *measured_fields(result))
    table = axes_of(result).labels | {name: getattr(result, name) for name in fields if not unused.get(name)}
    table = {name: np.broadcast_to(values, np.shape(result.fun)).ravel() for name, values in table.items()}
    table |= {
        f"monitor.{name}" if name in table else name: np.ravel(last)
        for name, last in monitored(result).items()
    }
    table |= auxiliary.as_columns(result.aux, np.ndim(result.fun))
    return columns.with_variables(table, variables_of(result)) | error_columns(result)


def load(path: File, *, like: Any = None) -> Result:
    """Read a result that `Result.save` wrote, from a path or an open binary file.

    Dicts, lists and tuples in `x` come back as they were. Other containers, such as named tuples,
    come back as dicts of their fields, unless `like` is a point of the original structure.
    """
    fields = archive.read(path, _KIND)
    trials, axes, aux, limits = (fields.pop(name, None) for name in ("trials", "axes", "aux", "limits"))
    measured = {name: fields.pop(name, None) for name in MEASURED}
    constrained, names = fields.pop("constrained", False), fields.pop("monitored", ())
    njev, fit = fields.pop("njev", None), dict(zip(_OF_FITS, fields.pop("errors", ()), strict=False))
    front = fields.pop("front", None)
    if fields.keys() != set(_STORED):
        raise ValueError(f"{path} is damaged: its fields differ in {sorted(fields.keys() ^ set(_STORED))}.")
    for name, value in measured.items():
        fields[name] = np.full_like(fields["fun"], MEASURED[name])[()] if value is None else value
    if like is not None:
        fields |= {name: archive.restructure(fields[name], like) for name in ("x", "mean")}
        fit |= {"x_error": archive.restructure(fit["x_error"], like)} if fit else {}
        front = front and front | {"x": archive.restructure(front["x"], like)}
        trials = trials and trials | {"x": archive.restructure(trials["x"], like)}
    return Result(
        **fields,
        **fit,
        front=front and fronts.made(**front),
        njev=0 * fields["nfev"] if njev is None else njev,
        aux=aux,
        trials=trials and recorded.decoded(trials),
        _axes=axes and Axes(*axes),
        _constrained=constrained,
        _monitored=names,
        _limits=limits,
    )
