"""Which column of a user's table is which. Every reader of evaluated points goes by these rules."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxes.core.result import MEASURED, OUTCOME
from jaxes.core.trials import FIELDS

VALUES = ("fun", "value")
# The columns that jaxes's own tables have beside the variables.
_OWN = {*FIELDS, *OUTCOME, *MEASURED, "strategy", "seed", "data"}
_INDEX = re.compile(r"|unnamed:_\d+")  # What pandas makes of a column without a heading.


class Places(NamedTuple):
    variables: list[int]
    value: int
    violation: int | None
    status: int | None
    numbered: bool  # Whether the variables are the entries of one array.


def key(heading: str) -> str:
    """Without the differences that people do not mean."""
    return re.sub(r"[\s_-]+", "_", heading.strip().strip("\ufeff").removeprefix("'").lower())


def matching_options(options: Sequence[str], cell: Any) -> list[int]:
    """The options that a cell may stand for, in the strictest reading that any fits."""
    text = str(cell)

    def as_number(word: str) -> Any:
        try:
            return float(word.replace(",", "."))
        except ValueError:
            return object()

    readings = (
        lambda option: option == text,
        lambda option: option == text.removeprefix("'"),
        lambda option: option.strip().lower() == text.strip().removeprefix("'").lower(),
        lambda option: as_number(option) == as_number(text),
        lambda option: text == "nan" and option in ("None", "NA", "N/A", "null", ""),  # As pandas reads them.
    )
    found = ([place for place, option in enumerate(options) if fits(option)] for fits in readings)
    return next(filter(None, found), [])


def objective_titles(table: Any, titles: list[str], count: int) -> list[str]:
    """Those of several objectives."""
    wanted = [f"fun.{place}" for place in range(count)]
    if sorted(title for title in titles if title.startswith("fun.")) != sorted(wanted):
        raise ValueError(
            f"{table} needs the columns {', '.join(wanted)} for its values, and has {', '.join(titles)}."
        )
    return wanted


def _written_by_us(keys: list[str]) -> set[str]:
    """If jaxes wrote the table: its own columns. A variable with such a name has "x." before it."""
    if {"fun", "status", "duration"} <= set(keys):
        return {*FIELDS, "violation"}
    if {"fun", "nfev", "stop"} <= set(keys):
        return _OWN - {*FIELDS[1:], *["time"] * ("utilization" not in keys)}
    return set()


def find(
    table: Any,
    titles: list[str],
    names: list[str] | None,
    has_numbers: Callable[[int], bool],
    *,
    constrained: bool,
    has_aux: bool = False,
    count: int | None = None,
    guess_values: bool = True,
) -> Places:
    """`names` are those of the variables, if they have any; else their `count` may be known."""
    keys, header = list(map(key, titles)), f"its header is {', '.join(titles)}"

    ours = _written_by_us(keys)

    def place_of(*wanted: str, taken: Sequence[int] = ()) -> int | None:
        for texts, reading in ((titles, str), (keys, key)):
            for name in wanted:
                found = [at for at, text in enumerate(texts) if text == reading(name) and at not in taken]
                if len(found) > 1:
                    raise ValueError(f"{table} has {len(found)} columns called {name!r}; keep one.")
                if found:
                    return found[0]
        return None

    def column_of(name: str) -> int:
        bare = [name] * (name not in ours)
        forms = [form for form in ("x{}", "x_{}", "x[{}]") if name.isdigit() and form.format(0) in keys]
        spelled = [form.format(name) for form in forms]
        if (place := place_of(f"x.{name}".rstrip("."), *spelled, *bare)) is None:
            shown = f"x.{name}" if name[:1].isdigit() else name
            raise ValueError(f"{table} has no column {shown!r}, and needs one for each variable; {header}.")
        return place

    if names is None:
        matches = [re.fullmatch(r"x[._\[]?(\d+)\]?", own) for own in keys]
        numbered = sorted((int(match[1]), place) for place, match in enumerate(matches) if match)
        numbers, variables = [number for number, _ in numbered], [place for _, place in numbered]
        if numbers and numbers != list(range(numbers[0], numbers[0] + len(numbers))):
            raise ValueError(f"{table} has two columns for one variable, or none; {header}.")
    else:
        variables = list(map(column_of, names))
    if len(set(variables)) < len(variables):
        raise ValueError(f"{table} has one column for two variables; {header}.")
    value = place_of("fun", taken=variables)
    value = place_of("value", taken=variables) if value is None else value
    violation = place_of("violation", taken=variables) if constrained else None
    status = place_of("status", taken=variables)
    status = None if status is None or has_numbers(status) else status
    rest = [
        place
        for place, own in enumerate(keys)
        if place not in (*variables, value, violation, status)
        and not (_INDEX.fullmatch(own) or own.startswith(("aux.", "x_error")) or (own == "aux" and has_aux))
        and not (own in ours or (own in _OWN and not has_numbers(place)))
    ]
    if value is None:
        if not (guess_values and rest) or (variables and len(rest) > 1):
            raise ValueError(f"{table} does not say which column holds the values; call it 'fun'; {header}.")
        value = rest.pop()
    if not variables:
        prefixed = [place for place in rest if keys[place].startswith("x.")]
        rest = prefixed if "strategy" in keys and prefixed else rest  # The others are a grid's options.
        certain = [place for place in rest if ours or keys[place] not in _OWN]
        rest = certain if len(certain) == count else rest
        if len(rest) != count and (doubtful := [titles[place] for place in rest if place not in certain]):
            raise ValueError(
                f"{table} has a column {doubtful[0]!r}, which may be a variable or a remark on the run; "
                f"call it 'x.{doubtful[0]}', or leave it out."
            )
        if not rest:
            raise ValueError(f"{table} has no column for a variable; {header}.")
    return Places(variables or rest, value, violation, status, bool(variables))
