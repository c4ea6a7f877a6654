"""Where compiled code would silently compute something else than the same function does in Python."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxes.numerics.traces.jaxprs import nested
from jaxes.space.labels import may_be_places
from jaxes.space.layout import Layout
from jaxes.support import checks

_ROWS_AT_ONCE = 2**22
_MOVES = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy")


def require_whole_numbers_fit(name: str, array: Any) -> None:
    """JAX would wrap them around, without a word. `array` needs only `shape`, `dtype` and slicing."""
    if array.dtype.kind not in "iu" or array.dtype.itemsize < 8 or jax.enable_x64.value or 0 in array.shape:
        return
    limits, rows = np.iinfo(f"{array.dtype.kind}4"), array if array.shape else array[None]
    step = max(_ROWS_AT_ONCE // int(np.prod(rows.shape[1:])), 1)
    for first in range(0, rows.shape[0], step):
        part = np.asarray(rows[first : first + step])
        if beyond := [int(end) for end in (part.min(), part.max()) if not limits.min <= end <= limits.max]:
            raise ValueError(
                f"{name} holds {beyond[0]:,}, and a float32 run has whole numbers of 32 bits; use float64, "
                "or give it as floats in a larger unit."
            )


def _within(jaxpr: Any, marked: set[Any]) -> Iterator[tuple[Any, set[Any]]]:
    """Each equation, also within functions and loops, with the variables that are `marked` there."""
    for equation in jaxpr.eqns:
        flags, params = (
            [not isinstance(atom, Literal) and atom in marked for atom in equation.invars],
            equation.params,
        )
        inner = [
            (name, each)
            for name, value in params.items()
            for each in (value if isinstance(value, tuple | list) else (value,))
            if hasattr(each, "eqns")
        ]
        if not (inner and any(flags)):
            yield equation, marked
            continue
        for name, own in inner:
            given = flags
            if name == "cond_jaxpr":  # The test of a loop gets all but the constants of its body.
                given = (
                    flags[: params["cond_nconsts"]] + flags[params["cond_nconsts"] + params["body_nconsts"] :]
                )
            within = {variable for variable, flag in zip(own.invars[::-1], given[::-1], strict=False) if flag}
            yield from _within(own, within)
            results = zip(equation.outvars, own.outvars, strict=False) if name != "cond_jaxpr" else ()
            marked.update(
                outer for outer, atom in results if not isinstance(atom, Literal) and atom in within
            )


def computes_with(jaxpr: Any, numbers: Sequence[Any]) -> bool:
    """Whether it does to some traced Python `numbers` what Python would do otherwise, or with more digits.

    That is so for `10 ** -n`, and in float32 for the difference of two time stamps.
    """
    for equation, marked in _within(jaxpr, set(numbers)) if numbers else ():
        given, name = (
            [atom for atom in equation.invars if not isinstance(atom, Literal)],
            equation.primitive.name,
        )
        if given and all(atom in marked and not atom.aval.shape for atom in given):
            dtypes = [atom.aval.dtype for atom in given]
            whole = any(dtype.kind in "iu" for dtype in dtypes) and name not in _MOVES
            if whole or (name in ("add", "sub", "rem") and np.float32 in dtypes):
                return True
            marked.update(equation.outvars)
    return False


def indexes(jaxpr: Any, array: Any) -> bool:
    """Whether it takes single entries of the variable `array`."""
    return any(
        equation.primitive.name in ("slice", "dynamic_slice", "gather")
        and (equation.primitive.name == "gather" or equation.outvars[0].aval.size == 1)
        and not isinstance(equation.invars[0], Literal)
        and equation.invars[0] in marked
        for equation, marked in _within(jaxpr, {array})
    )


def check_powers(jaxpr: Any) -> None:
    """NumPy refuses a negative power of a whole number. JAX gives a number that means nothing."""
    for inner in nested(jaxpr):
        negated = {each.outvars[0] for each in inner.eqns if each.primitive.name == "neg"}
        # It takes such a power by squaring, and so halves the exponent.
        halved = [each.invars[0] for each in inner.eqns if each.primitive.name == "shift_right_logical"]
        if any(
            not isinstance(each, Literal) and each in negated and each.aval.dtype.kind == "i"
            for each in halved
        ):
            raise ValueError(
                "objective takes a negative power of a whole number, as in 10 ** -n; write 10.0 ** -n."
            )


def check_series(layout: Layout, series: dict[Any, Any], jaxpr: Any, names: set[str]) -> None:
    """Compiled, a Series is a plain array. `series` are those of `args`, by their variables in the jaxpr."""
    own = [labels.axes[0] for labels in layout.labels if labels and len(labels.axes) == 1]
    instead = "but in compiled code a Series is an array; pass arrays or dicts instead."
    every = [*own, *(tuple(each.index) for each in series.values())] if len(own) + len(series) > 1 else []
    if len(set(every)) > len(set(map(frozenset, every))):
        raise ValueError(f"two Series have the same labels in different orders, {instead}")
    if any(indexes(jaxpr, variable) and may_be_places(each.index) for variable, each in series.items()):
        raise ValueError(f"a Series in args has numbers as labels, {instead}")
    if any(map(may_be_places, own)):
        checks.warn(f"x0 has numbers as labels, {instead}")
    if (own or series) and (used := names & {"std", "var"}):
        checks.warn(f"pandas divides {min(used)}() by n - 1 and not by n, {instead}")
