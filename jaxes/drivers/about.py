"""What a file says of its runs, so that `jaxes status` can read it without the call that made it."""

import itertools
import math
from typing import Any

import numpy as np

from jaxes.batched.grid import Group
from jaxes.core.options import as_label
from jaxes.core.tables import columns
from jaxes.planning.planner import Plan
from jaxes.run.report import RunLabels

_MOST_NAMES = 1000


def about(plan: Plan) -> dict[str, Any]:
    job, layout, places = plan.job, plan.job.layout, {}
    if layout.size <= _MOST_NAMES:
        numbered = layout.as_numbers(np.arange(layout.size, dtype=float))
        places = columns.variable_columns(numbered, 0, columns.labelled_names(layout))
    kinds = layout.kinds or (None,) * len(layout.shapes)
    whole = np.repeat([kind == "integer" for kind in kinds], list(map(math.prod, layout.shapes)))
    return {
        "strategy": plan.description,
        "max_evals": int(job.max_evals),
        "maximize": plan.task.maximize,
        "target": plan.task.target,
        "constraints": plan.task.objective.count,
        "titles": plan.titles,
        "signs": plan.task.signs,
        "size": layout.size,
        "noise": plan.task.noise,
        "places": {columns.heading(name, ()): int(place[0]) for name, place in places.items()},
        "whole": np.flatnonzero(whole[:_MOST_NAMES]).tolist(),
        "options": {
            place: [str(getattr(option, "__name__", option)) for option in own.values]
            for place, own in layout.options().items()
            if len(own.values) <= _MOST_NAMES
        },
        "limits": plan.limits,
        "cells": [[plan.description]],
        "runs": 1,
        "files": 1,
    }


def about_sweep(plan: Plan, groups: list[Group], labels: RunLabels, files: int) -> dict[str, Any]:
    """Its "cells" name the points of the grid, for each group."""
    settings = [[f"{name}={as_label(value)}" for value in values] for name, values in labels.grid.items()]
    names = [", ".join([plan.description, *own]) for own in itertools.product(*settings)]
    cells = [[names[cell] for cell in group.cells] for group in groups]
    return about(plan) | {"cells": cells, "runs": math.prod(labels.shape), "files": files}
