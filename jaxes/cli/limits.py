"""`--constraint`: limits on outputs that have names."""

import math
import re
from collections.abc import Mapping

from jaxes.cli import parsing

Limits = dict[str, tuple[float, float]]


def read_limits(texts: list[str]) -> Limits:
    limits: Limits = {}
    for text in texts:
        plain = text.replace("≤", "<=").replace("≥", ">=")
        parts = [parsing.value(part) for part in re.split(r"[<>]=?", plain)]
        parts = parts[::-1] if ">" in plain else parts
        match ["name" if isinstance(part, str) else type(part) in (int, float) for part in parts]:
            case ["name", True]:
                parts = [-math.inf, *parts]
            case [True, "name"]:
                parts = [*parts, math.inf]
            case [True, "name", True] if not {"<", ">"} <= set(plain):
                pass
            case _:
                parts = [math.nan, "", math.nan]
        low, name, high = parts
        if not re.fullmatch(r"[^\W\d][^=]*", name) or math.isnan(low + high):
            raise ValueError(
                f"--constraint takes a name and a limit, as in 'power <= 1e-3' or '40 <= gain <= 42', not "
                f"{text!r}; quote it, since a shell takes < and > for its own."
            )
        before = limits.get(name, (-math.inf, math.inf))
        limits[name] = float(max(low, before[0])), float(min(high, before[1]))
        if limits[name][0] >= limits[name][1]:
            raise ValueError(f"--constraint leaves {name} no room; give a range, as in '40 <= {name} <= 42'.")
    return limits


def count_of(limits: Limits) -> int:
    return sum(math.isfinite(end) for ends in limits.values() for end in ends)


def excesses(limits: Limits, outputs: Mapping[str, float]) -> list[float]:
    """As shares of the limits, so that constraints in different units compare."""
    return [
        sign * (outputs[name] - end) / (abs(end) or 1)
        for name, ends in limits.items()
        for sign, end in zip((-1, 1), ends, strict=True)
        if math.isfinite(end)
    ]


def as_text(low: float, high: float) -> str:
    if math.isfinite(low) and math.isfinite(high):
        return f"from {low:g} to {high:g}"
    return f"at least {low:g}" if math.isfinite(low) else f"at most {high:g}"


def verdicts(limits: Limits, outputs: Mapping[str, float]) -> list[str]:
    """A line for each output."""

    def verdict(name: str) -> str:
        low, high = limits[name]
        return f" ({as_text(low, high)}: {'met' if low <= outputs[name] <= high else 'MISSED'})"

    return [
        f"{name} = {value:.6g}" + (verdict(name) if name in limits else "") for name, value in outputs.items()
    ]
