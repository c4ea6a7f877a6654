"""Which defaults a call runs under. A stored run goes on under those that it began with."""

from typing import Any, NamedTuple

_CHOICE = ("strategy", "popsize", "restarts", "opening", "expensive")  # As files name its fields.


class AutoChoice(NamedTuple):
    """What `auto` has chosen. A run keeps it when it resumes with other workers or a larger budget."""

    strategy: str
    popsize: int | None
    restarts: bool
    opening: str | None = None  # The first stage of an `Opening`, if there is one; and
    expensive: bool = False  # whether that has a Gaussian process.


class Defaults(NamedTuple):
    format_1: bool  # Whether a missing sigma0 is that of format version 1.
    from_x0: bool  # Whether the algorithm starts from x0.
    descents: bool = False  # Whether it may take SQP's help.
    choice: AutoChoice | None = None  # None unless the strategy is `auto`.
    # Whether it began in format version 2 or 1, where a warm start was read more coarsely, and only an
    # all-discrete search remembered its own points.
    format_2: bool = False
    single: bool = False  # Whether it is a checkpoint of those formats, in float32.

    def stored(self) -> dict[str, Any]:
        flags = {name: getattr(self, name) for name in ("format_1", "format_2", "from_x0", "descents")}
        return {"defaults": flags | {"plan": self.choice and dict(zip(_CHOICE, self.choice, strict=True))}}

    @classmethod
    def of_stored(cls, content: dict[str, Any]) -> "Defaults":
        own = content.get("defaults", {"format_1": True, "from_x0": False})
        choice = own.get("plan") and AutoChoice(
            *(own["plan"][name] for name in _CHOICE if name in own["plan"])
        )
        old = own.get("format_2", True)
        single = old and content.get("arguments", {}).get("dtype") == "float32"
        return cls(own["format_1"], own["from_x0"], own.get("descents", False), choice, old, single)
