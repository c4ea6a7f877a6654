"""The variables of `--param`, as arguments of `minimize`."""

from typing import Any

from jaxes.cli import parsing
from jaxes.space.variables import Choice, Integer, Real


def _one_each(option: str, text: str | None, names: list[str]) -> dict[str, str]:
    items = [] if text is None else parsing.words(text)
    if text is not None and len(items) > len(names) == text.count(",") + 1:  # An option may have spaces.
        items = [item.strip() for item in text.split(",")]
    if len(items) not in (0, 1, len(names)):
        raise ValueError(
            f"{option} has {len(items)} values for {len(names)} variables; give one value, or {len(names)}."
        )
    return dict(zip(names, items * len(names), strict=False))


def as_arguments(parameters: dict[str, dict[str, Any]], x0: str | None, sigma0: str | None) -> dict[str, Any]:
    """Plain ranges become bounds, and anything else a declared variable."""
    starts, steps = _one_each("--x0", x0, list(parameters)), _one_each("--sigma0", sigma0, list(parameters))
    numeric = [name for name, own in parameters.items() if "options" not in own]
    first = {name: parsing.numbers("--x0", starts.get(name)) for name in numeric}
    sizes = {name: parsing.numbers("--sigma0", steps.get(name)) for name in numeric}
    if all(
        "options" not in own and not (own["int"] or own["log"]) and own["step"] is None
        for own in parameters.values()
    ):
        ends = {
            side: {name: float(own[side]) for name, own in parameters.items()} for side in ("lower", "upper")
        }
        return {"x0": first if starts else None, "sigma0": sizes if steps else None, **ends}
    declared: dict[str, Any] = {}
    for name, own in parameters.items():
        try:
            if name in numeric:
                kind = Integer if own["int"] else Real
                declared[name] = kind(
                    own["lower"],
                    own["upper"],
                    start=first[name],
                    sigma0=sizes[name],
                    log=own["log"],
                    step=own["step"],
                )
            else:
                declared[name] = Choice(own["options"], start=starts.get(name))
        except ValueError as error:
            raise ValueError(f"--param {name}: {error}") from None
    return {"x0": declared}
