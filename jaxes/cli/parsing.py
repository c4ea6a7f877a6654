"""The values of command-line options."""

import re
from collections.abc import Iterator
from typing import Any

_WORDS = {"true": True, "false": False, "none": None}


class _DefaultText(str):
    """It can be told from the same text, given."""

    def __str__(self) -> str:
        return self


USUAL_SEEDS = _DefaultText("100")


def value(text: str) -> Any:
    """A whole number, a number, true, false or none; anything else stays a name."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for kind in (int, float):
        try:
            return kind(text.replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            continue
    return text


def words(text: str) -> list[str]:
    return re.split(r"\s*,\s*|\s+", text.strip().strip("[]()").strip())


def _items(text: str) -> list[Any]:
    return list(map(value, words(text)))


def numbers(option: str, text: str | None) -> Any:
    """One number, or a list of them separated by commas."""
    if text is None:
        return None
    items = _items(text)
    if not all(type(item) in (int, float) for item in items):
        raise ValueError(f"{option} takes a number, or numbers separated by commas, not {text!r}.")
    return float(items[0]) if len(items) == 1 else [float(item) for item in items]


def _assignments(option: str, pairs: list[str], example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.partition("="))
        if not name or not text:
            raise ValueError(f"{option} takes name=value, as in {example}, not {pair!r}.")
        name = name.replace("-", "_")
        if name in found:
            raise ValueError(f"{option} sets {name} twice; keep one.")
        found[name] = text
    return found


def named(option: str, text: str, example: str) -> tuple[str, dict[str, Any]]:
    """`name` or `name:option=value,option=value`."""
    name, _, rest = text.partition(":")
    pairs = _assignments(option, rest.split(",") if rest else [], example)
    return name.strip(), {key: value(item) for key, item in pairs.items()}


def strategies(texts: list[str]) -> list[tuple[str, dict[str, Any]]]:
    """Each text may list several strategies; a comma starts a new one unless an option follows it."""
    parts = [part for text in texts for part in re.split(r",(?![^,:]*=)", text)]
    return [named("--strategy", part, "es:popsize=40,parents=10") for part in parts]


def grid(texts: list[str]) -> dict[str, list[Any]]:
    return {name: _items(text) for name, text in _assignments("--grid", texts, "popsize=10,20,40").items()}


def parameters(texts: list[str]) -> dict[str, dict[str, Any]]:
    """For each name, its "options"; or its "lower" and "upper" ends, its "step", "int" and "log"."""
    found: dict[str, dict[str, Any]] = {}
    for text in texts:
        name, _, rest = (part.strip() for part in text.partition("="))
        ends, marks = (
            [value(end) for end in rest.split(":")[:2]],
            {mark.strip().lower() for mark in rest.split(":")[2:]},
        )
        steps = {mark for mark in marks if re.fullmatch(r"step\s*=.*", mark)}
        step, marks = value(min(steps).partition("=")[2]) if steps else None, marks - steps
        marks |= {"step"} if steps and (len(steps) > 1 or type(step) not in (int, float)) else set()
        options = [option.strip() for option in rest.split(",")]
        is_range = [type(end) in (int, float) for end in ends] == [True] * 2 and marks <= {"int", "log"}
        if not re.fullmatch(r"[A-Za-z_][\w-]*", name) or not (
            is_range or (":" not in rest and len(options) > 1 and all(options))
        ):
            raise ValueError(
                "--param takes name=lower:upper, perhaps with :int, :log or :step=0.5 after it, or "
                f"name=option,option; as in width=0.5:2, rate=1e-5:1:log or mesh=coarse,fine, "
                f"not {text!r}."
            )
        if name in found:
            raise ValueError(f"--param sets {name} twice; keep one.")
        range_ = {"lower": ends[0], "upper": ends[-1], "int": "int" in marks, "log": "log" in marks}
        found[name] = range_ | {"step": step} if is_range else {"options": options}
    return found


def seeds(text: str) -> Any:
    """A count, a list such as 3,5,8, or a range such as 100:200."""
    first, colon, last = (value(part) for part in text.partition(":"))
    if colon:
        if type(first) is not int or type(last) is not int:
            raise ValueError(f"--seeds takes a count, a list or a range such as 100:200, not {text!r}.")
        return range(first, last)
    if re.fullmatch(r"\d{1,3}(,000)+", text.strip()):
        raise ValueError(f"--seeds {text} would be a list; write the count as {text.replace(',', '')}.")
    items = _items(text)
    return items if len(items) > 1 else items[0]


def selection(option: str, text: str | None) -> Iterator[int] | None:
    """Numbers and spans with both ends, such as 1-5,8."""
    if text is None:
        return None
    spans = [re.fullmatch(r"(\d+)(?:[-–](\d+))?", word) for word in words(text)]
    ends = [(int(span[1]), int(span[2] or span[1])) for span in spans if span]
    if len(ends) < len(spans) or any(first > last for first, last in ends):
        raise ValueError(f"{option} takes numbers and spans, as in 1-5,8, not {text!r}.")
    return (number for first, last in ends for number in range(first, last + 1))
