"""The account of a `Result`."""

import math

import numpy as np

from jaxes.analysis import cells
from jaxes.cli.watching.account import (
    Account,
    BestPoint,
    Curves,
    Fronts,
    TrialTable,
    best_of,
    first_objective,
    numbers_in,
    scalars_in,
)
from jaxes.core.answers.front import Front, front_columns, titles_of
from jaxes.core.result import Result, limits_of, measured_fields, variables_of
from jaxes.core.tables import columns
from jaxes.core.trials import Trials


def _headed(variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {columns.heading(name, ()): values for name, values in variables.items()}


def _table(trials: Trials) -> TrialTable:
    variables = _headed(columns.variable_columns(trials.x, 1, columns.variable_names(trials)))
    outputs = {name: own for name, own in numbers_in(trials.aux).items() if own.ndim == 1}
    return TrialTable(
        **first_objective(trials.fun),
        status=trials.status,
        error=trials.error,
        violation=trials.violation,
        variables=variables,
        outputs=outputs,
    )


def _fronts(front: Front) -> Fronts:
    titles, table = titles_of(front), front_columns(front) if front.fun.ndim == 2 else {}
    values = front.fun.reshape(math.prod(front.fun.shape[:-2]), *front.fun.shape[-2:])
    variables = {name: own for name, own in table.items() if name not in titles}
    return Fronts(titles, np.where(front.maximize, -1.0, 1.0), values, variables)


def of_result(result: Result, kind: str = "result") -> Account:
    shape, best = np.shape(result.fun), None
    fun, violation, error = (
        np.broadcast_to(own, shape).ravel().astype(float)
        for own in (result.fun, result.violation, result.fun_error)
    )
    for run in best_of(fun, violation, result.maximize)[:1]:
        x = {name: values[run] for name, values in _headed(variables_of(result)).items()}
        aux = result[np.unravel_index(run, shape)].aux if shape else result.aux
        best = BestPoint(fun[run], violation[run], x, scalars_in(aux), error[run])

    def curves() -> list[Curves]:
        return [
            Curves(cell.label, cell.runs(result.history["nfev"])[0], cell.runs(result.history["fun"]))
            for cell in cells.cells(result)
        ]

    return Account(
        kind=kind,
        strategy=result.strategy,
        maximize=result.maximize,
        target=result.target,
        nfev=np.ravel(result.nfev),
        failures=np.ravel(result.failures),
        stop=np.ravel(result.stop),
        limits=limits_of(result),
        constrained="violation" in measured_fields(result),
        noise="fun_error" in measured_fields(result),
        fun=fun,
        violation=violation,
        runs=fun.size,
        best=best,
        fronts=result.front and _fronts(result.front),
        curves=curves,
        trials=lambda: None if result.trials is None else _table(result.trials),
    )
