"""Which defaults a call runs under. A stored run goes on under those that it began with."""

from typing import Any, NamedTuple


class Defaults(NamedTuple):
    format_1: bool  # Whether a missing sigma0 is that of format version 1.
    from_x0: bool  # Whether the algorithm starts from x0.
    descents: bool = False  # Whether it may take SQP's help.

    def stored(self) -> dict[str, Any]:
        return {"defaults": {"format_1": self.format_1, "from_x0": self.from_x0, "descents": self.descents}}

    @classmethod
    def of_stored(cls, content: dict[str, Any]) -> "Defaults":
        own = content.get("defaults", {"format_1": True, "from_x0": False})
        return cls(own["format_1"], own["from_x0"], own.get("descents", False))
