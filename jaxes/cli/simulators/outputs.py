"""Numbers that a program gives by name, as in `gain = 4.2e1`."""

import codecs
import re
from typing import Any

from jaxes.cli.printed import as_number, plain_text
from jaxes.support.checks import suggest
from jaxes.workers.remote import MissingOutputError, SimulatorError

_LONGEST_LINE, _MOST_OTHERS = 2**16, 200
_MARKS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_ANY_NAME = re.compile(r"([A-Za-z_][\w.()-]{0,60})\s*[=:]\s*[+-]?\.?\d")
# A number, what is stuck to it, and a word after it that is no name of another output.
_READING = re.compile(
    r"(?P<number>[+\N{MINUS SIGN}-]?((\d+\.?\d*|\.\d+)([edq]?[+-]\d+|[edq]\d+)?|nan\b|inf(inity)?\b))"
    r"(?P<stuck>,\d|[^\s,;)\]}\"']*)(\s(?P<word>[^\W\d_]{1,5})\b(?!\s*[=:]))?",
    re.IGNORECASE,
)
_PREFIXES = "fpnuµμmkKMGT"


class Printout:
    """It gets all that one evaluation prints, and keeps the last text after each name."""

    def __init__(self, names: list[str]) -> None:
        words = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        self._mention = re.compile(rf"(?<![\w.-])({words})(?![\w-])[\"']?(\s*[=:]\s*)?", re.IGNORECASE)
        self._names, self._rest = names, ""
        self._decoder: Any = None
        self.texts: dict[str, str] = {}  # By the name as it was printed.
        self.mentioned: set[str] = set()  # In lower case.
        self.others: set[str] = set()

    def feed(self, data: bytes) -> None:
        if self._decoder is None:
            unmarked = "utf-16-le" if data[1:8:2] == bytes(4) else "utf-8"
            self._decoder = codecs.getincrementaldecoder(_MARKS.get(data[:2], unmarked))("replace")
        text = self._rest + self._decoder.decode(data)
        end = max(text.rfind("\n"), text.rfind("\r")) + 1
        self._scan(text[:end])
        self._rest = text[end:][-_LONGEST_LINE:]

    def close(self) -> None:
        self._scan(self._rest)

    def _scan(self, text: str) -> None:
        text = plain_text(text)
        if len(self.others) < _MOST_OTHERS:
            self.others.update(_ANY_NAME.findall(text))
        for found in self._mention.finditer(text):
            self.mentioned.add(found[1].lower())
            if found[2] and len(found[2].splitlines()) == 1 and not found[2].endswith(("\n", "\r")):
                self.texts[found[1]] = "".join(text[found.end() : found.end() + 200].splitlines()[:1])

    def text_of(self, name: str) -> str | None:
        """Some programs print names in another case than they were given."""
        alike = [own for own in self.texts if own.lower() == name.lower() and own not in self._names]
        return self.texts.get(name, self.texts[alike[0]] if len(alike) == 1 else None)


class NamedOutputs:
    """Those of all evaluations of a run."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self._units: dict[str, str] = {}

    def read(self, printout: Printout, errors: str) -> dict[str, float]:
        printout.close()
        for name in self.names:
            if name.lower() not in printout.mentioned and not re.search(
                rf"(?i)\b{re.escape(name)}\b", errors
            ):
                others = (
                    suggest(name, sorted(printout.others)) if printout.others else "it gave no named number."
                )
                raise MissingOutputError(f"Its output has no '{name} = …'; {others}")
        return {name: self._number(name, printout.text_of(name)) for name in self.names}

    def _number(self, name: str, text: str | None) -> float:
        reading = _READING.match(text or "")
        if reading is None or (number := as_number(reading["number"])) is None:
            raise SimulatorError(f"It gave no number for {name}" + (f", but {text!r}." if text else "."))
        stuck = reading["stuck"].rstrip(".")
        if stuck and (stuck[0] in _PREFIXES or not (stuck[0].isalpha() or stuck[0] in "%°")):
            raise SimulatorError(f"It gave {name} = {text!r}, which is not a plain number such as -1.5e-3.")
        unit = stuck or reading["word"] or ""
        first = self._units.setdefault(name, unit)
        if first != unit and first and _may_differ_in_scale(first, unit):
            raise SimulatorError(
                f"It gave {name} in {unit}, and earlier in {first}; print one unit throughout."
            )
        return number


def _may_differ_in_scale(*units: str) -> bool:
    bases = [{unit, unit[1:] if unit[:1] in _PREFIXES else unit} - {""} for unit in units]
    return bool(set.intersection(*bases))
