"""What a program prints, and the number at the end of it."""

import codecs
import io
import os
import re
import threading
import uuid
from collections.abc import Callable
from typing import IO, Any

from jaxes.workers.remote import SimulatorError

_TAIL_BYTES = 2**16
# Fortran writes D or Q for E, and leaves the letter out of an exponent of three digits.
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(\d+\.?\d*|\.\d+))([edq](?P<exponent>[+-]?\d+))?|[+-]?(nan(\(\w*\))?|inf|infinity)"
    r"|(?P<bare_digits>[+-]?\d*\.\d+)(?P<bare_exponent>[+-]\d{3})",
    re.IGNORECASE | re.ASCII,
)
_TO_FIRST_COLUMN = re.compile(r"\x1b\[[01]?G")
# ECMA-48's control strings, control sequences and other escapes; then single controls that print nothing.
_CONTROL = re.compile(
    r"\x1b[\]PX^_][^\x07\x1b]*(\x07|\x1b\\)|(\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|\x1b[ -/]*[0-~]"
    r"|[\x00\x07\x0e\x0f\ufeff]"
)


class Tail:
    """A pipe that keeps the end of what is written to it. A temporary file could fill up unnoticed."""

    def __init__(self, listener: Callable[[bytes], None] | None = None) -> None:
        """The `listener` gets all of it, piece by piece."""
        self._listener, self._heard = listener, 0  # The bytes at the start of those kept that it has had.
        source, self.descriptor = os.pipe()
        self._kept, self._mark, self._complete = bytearray(), uuid.uuid4().hex.encode(), threading.Event()
        threading.Thread(target=self._read, args=(source,), daemon=True).start()

    def _read(self, source: int) -> None:
        with open(source, "rb", buffering=0) as pipe:
            while chunk := pipe.read(_TAIL_BYTES):
                if self._complete.is_set():
                    continue
                self._kept += chunk
                if (end := self._kept.find(self._mark, -len(chunk) - len(self._mark))) >= 0:
                    del self._kept[end:]
                    self._pass_on(end)
                    self._complete.set()
                elif len(self._kept) > 4 * _TAIL_BYTES:  # The first two bytes may tell the encoding.
                    self._pass_on(3 * _TAIL_BYTES)
                    del self._kept[2 : 2 * _TAIL_BYTES]
                    self._heard -= 2 * _TAIL_BYTES - 2
        self._complete.set()

    def _pass_on(self, end: int) -> None:
        if self._listener is not None:
            self._listener(bytes(self._kept[self._heard : end]))
        self._heard = end

    def __enter__(self) -> "Tail":
        return self

    def __exit__(self, *_: Any) -> None:
        os.close(self.descriptor)

    def ended(self) -> IO[bytes]:
        """All up to now. What the program left running may hold the pipe open, so a mark ends it."""
        if not self._complete.is_set():
            os.write(self.descriptor, self._mark)
            self._complete.wait()
        return io.BytesIO(self._kept)


def plain_text(text: str) -> str:
    return _CONTROL.sub("", _TO_FIRST_COLUMN.sub("\r", text))


def last_lines(file: IO[bytes]) -> list[str]:
    """The lines at the end of a program's output that are not blank."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    encoding = marks.get(file.read(2), "utf-8")
    start = file.seek(max(size - _TAIL_BYTES, 0) // 2 * 2)
    text = plain_text(file.read().decode(encoding, "replace"))
    lines = text.splitlines()[bool(start) :]  # The first may have been cut.
    return [line.strip() for line in lines if line.strip()]


def as_number(word: str) -> float | None:
    number = _NUMBER.fullmatch(word.replace("\N{MINUS SIGN}", "-"))
    if number and (digits := number["digits"] or number["bare_digits"]):
        return float(f"{digits}e{number['exponent'] or number['bare_exponent'] or 0}")
    return float(number[0].partition("(")[0]) if number else None


def read_values(output: IO[bytes], count: int, values: int = 1) -> list[float]:
    lines = last_lines(output)
    if not lines:
        raise SimulatorError("It printed nothing; print the value on the last line of standard output.")
    numbers = list(map(as_number, lines[-1].split()))
    if len(numbers) != count or None in numbers:
        first = "the value" if values == 1 else f"{values} values"
        several = f"{first} and {count - values} constraints, apart by spaces, each a number"
        wanted = "one number" if count == 1 else several
        raise SimulatorError(f"Its last line, {lines[-1][-200:]!r}, is not {wanted} such as -1.5e-3.")
    return [number for number in numbers if number is not None]
