"""The `aux` of a ledger's trials. It may be any pytree, so a step carries the trial's number instead."""

import math
from collections.abc import Collection
from typing import Any

from jaxes.core import auxiliary
from jaxes.core.outcome import Outcome

WARM_START = -1  # The number under which that of its best point is held.


class Shelf:
    def __init__(self, known: Any) -> None:
        self._held: dict[int, Any] = {WARM_START: known}
        self._structure: str | None = None
        self._latest: Any = None  # Its containers stand in for those that a file has turned into dicts.

    def checked(self, outcome: Outcome) -> Any:
        """A copy of its `aux`, which a failed evaluation may leave out."""
        if outcome.aux is None and not math.isfinite(outcome.value):
            return None
        try:
            aux = auxiliary.copied(outcome.aux)
        except (TypeError, ValueError) as error:
            raise ValueError(f"aux cannot be taken apart ({error}); give a dict keys of one type.") from error
        if self._structure not in (None, found := auxiliary.structure(aux)):
            raise ValueError(
                f"aux changed its structure: it had {self._structure}, and now has {found}; return the same "
                "containers and shapes from every evaluation, with NaN for what is missing."
            )
        self._structure, self._latest = found, aux
        return aux

    def put(self, trial: int, aux: Any) -> None:
        self._held[trial] = aux

    def get(self, trial: int) -> Any:
        aux = self._held.get(trial)
        if aux is None or self._latest is None or auxiliary.structure(aux) != self._structure:
            return aux
        return auxiliary.dressed(self._latest, auxiliary.by_name(aux))

    def keep(self, trials: Collection[int]) -> None:
        self._held = {trial: aux for trial, aux in self._held.items() if trial in trials}

    def stored(self) -> dict[str, Any]:
        held = {trial: auxiliary.storable(aux) for trial, aux in self._held.items()}
        return {"held": held, "structure": self._structure}

    def restore(self, stored: dict[str, Any]) -> None:
        self._held, self._structure = stored["held"], stored["structure"]
