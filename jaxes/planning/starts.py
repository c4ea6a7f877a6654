"""A sweep's search spaces: one for each `sigma0` of its grid, and for each start if x0 is a function."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxes.batched.inputs import Starts
from jaxes.numerics import random
from jaxes.objectives.objective import UsersError
from jaxes.planning.requests import SweepRequest
from jaxes.planning.task import Task, read_task
from jaxes.space import reading
from jaxes.space.layout import Layout
from jaxes.space.region import Region
from jaxes.storage.defaults import Defaults
from jaxes.support import checks, resources


def read_tasks(
    request: SweepRequest, stored: Defaults | None
) -> tuple[Task, list[tuple[Region, Starts | None]]]:
    """The first task, and all spaces. Among the grid's values of sigma0, None stands for the call's."""
    data, guesses = request.data, None
    if data and request.warm_start is not None:
        raise ValueError(
            "warm_start cannot go with data, since its values are not those of each data set; give x0."
        )
    if _is_function(request.x0):
        if request.warm_start is not None:
            raise ValueError("warm_start cannot go with a function x0; give x0 as a point, or leave it out.")
        layout, guesses = _first_guesses(request)
        request = dataclasses.replace(
            request, x0=layout.as_given(guesses[np.isfinite(guesses).all(axis=1).argmax()])
        )
    swept = request.grid.get("sigma0", [None])
    calls = [request if sigma0 is None else dataclasses.replace(request, sigma0=sigma0) for sigma0 in swept]
    tasks = [read_task(call, stored, data and data.one(0)) for call in calls]
    return tasks[0], [
        (task.region, None if guesses is None else _read_starts(task, guesses, call))
        for task, call in zip(tasks, calls, strict=True)
    ]


def _is_function(x0: Any) -> bool:
    """A model may be callable too, but it is a pytree."""
    return callable(x0) and (jax.tree_util.all_leaves([x0]) or isinstance(x0, jax.tree_util.Partial))


def _is_by_seed(request: SweepRequest) -> bool:
    return request.data is None or request.data.families is not None


def _names(request: SweepRequest) -> list[str]:
    """Of what x0 is called for."""
    if request.data is None or _is_by_seed(request):
        return [f"seed {seed}" for seed in request.seeds]
    return [f"data set {index}" for index in range(request.data.count)]


def _require_alike(first: Layout, x0: Any, name: str) -> None:
    own = Layout.of(f"x0({name})", x0)
    if own.shapes != first.shapes:
        raise ValueError(
            f"x0 gave the shapes {own.shapes} for {name}, after {first.shapes}; keep to the same."
        )
    if any(a != b for a, b in zip(own.constants, first.constants, strict=False) if hasattr(a.value, "shape")):
        raise ValueError(
            f"x0 gave another integer array or key for {name}, but all seeds share what is not searched; "
            "return the weights alone."
        )


def _first_guesses(request: SweepRequest) -> tuple[Layout, np.ndarray]:
    """A row for each seed or data set. One that lies outside the bounds is moved inside."""
    layout, rows, by_seed, names = None, list[np.ndarray](), _is_by_seed(request), _names(request)
    if not checks.takes(request.x0, 1):
        raise TypeError(f"a function x0 must take one argument, {'a key' if by_seed else 'a data set'}.")
    for index, name in enumerate(names):
        try:
            key = by_seed and random.from_words(random.seed_words(request.seeds[index]))
            x0 = request.x0(key if by_seed or not request.data else request.data.one(index))
        except Exception as error:
            error.add_note(f"It came from x0, {'on the key of' if by_seed else 'on'} {name}.")
            raise UsersError(error) from None
        if x0 is None:
            raise TypeError(f"x0 returned None for {name}; it must return a start.")
        layout = layout or Layout.of("x0", x0)
        if layout.kinds:
            raise TypeError("a function x0 must give plain numbers; to declare variables, give x0 itself.")
        if not rows:
            what = f"the starts of {len(names):,} {'seeds' if by_seed else 'data sets'}"
            resources.require_memory(160 * layout.size * len(names), what, "sweep fewer at once")
        elif by_seed:
            _require_alike(layout, x0, name)
        rows.append(layout.flatten(f"x0({name})", x0))
        if by_seed and not np.isfinite(rows[-1]).all():
            raise ValueError(f"x0 gave NaN or infinity for {name}; it must give a finite start.")
    assert layout is not None
    guesses = np.array(rows)
    inside = np.clip(guesses, *reading.read_bounds(reading.Checks(layout, []), request.lower, request.upper))
    guesses = np.where(np.isfinite(guesses), inside, np.nan)
    if np.isnan(guesses).any(axis=1).all():
        raise ValueError("x0 gave NaN or infinity for every data set; it must give a finite start.")
    return layout, guesses


def _read_starts(task: Task, guesses: np.ndarray, request: SweepRequest) -> Starts:
    """`task` is that of the first usable guess, and stands in for those that are not."""
    usable, layout = ~np.isnan(guesses).any(axis=1), task.layout
    lower, upper = reading.read_bounds(check := reading.Checks(layout, []), request.lower, request.upper)
    sigma0 = None if request.sigma0 is None else layout.flatten("sigma0", request.sigma0)
    tree: Any
    leaves, tree = jax.tree.flatten(task.region)
    tables = [np.repeat(leaf[None], len(guesses), axis=0) for leaf in leaves]
    for index in np.flatnonzero(usable):
        try:
            region = reading.region_around(check, guesses[index], sigma0, lower, upper, task.region.dtype)
        except ValueError as error:
            raise ValueError(f"for {_names(request)[index]}, {error}") from None
        for table, leaf in zip(
            tables, tree.flatten_up_to(region._replace(noisy=task.region.noisy)), strict=True
        ):
            table[index] = leaf
    return Starts(tree.unflatten(tables), usable, _is_by_seed(request))
