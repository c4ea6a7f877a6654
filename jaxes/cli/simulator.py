"""An external program as the objective: it gets the point in its arguments, and prints the value."""

import codecs
import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import threading
from typing import IO, Any

from jaxes.core.checks import suggest
from jaxes.runners.remote import SimulatorError

_FIELD = re.compile(r"\{\{|\}\}|\{([A-Za-z_][\w-]*)\}")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_COLOR = re.compile(r"\x1b\[[\d;]*m")
_SHELL_WORDS = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1"}
_TAIL_BYTES = 2**16


def _last_lines(file: IO[bytes]) -> list[str]:
    """The lines at the end of a program's output that are not blank."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    encoding = marks.get(file.read(2), "utf-8")
    start = file.seek(max(size - _TAIL_BYTES, 0) // 2 * 2)
    text = _COLOR.sub("", file.read().decode(encoding, "replace")).replace("\ufeff", "")
    lines = text.splitlines()[bool(start) :]  # The first may have been cut.
    return [line.strip() for line in lines if line.strip()]


def read_value(output: IO[bytes]) -> float:
    lines = _last_lines(output)
    if not lines:
        raise SimulatorError("It printed nothing; print the value on the last line of standard output.")
    text = lines[-1].replace("\N{MINUS SIGN}", "-")
    if not _NUMBER.fullmatch(text):
        raise SimulatorError(f"Its last line, {lines[-1][-200:]!r}, is not one number such as -1.5e-3.")
    return float(text.lower().replace("d", "e"))


class Simulator:
    """Any thread may call it. Leaving `with` kills the programs that still run."""

    def __init__(self, template: str, names: list[str], timeout: float | None) -> None:
        try:
            self._words = shlex.split(template)
        except ValueError as error:
            raise ValueError(f"--command cannot be split into words: {error}.") from None
        if not self._words or not shutil.which(self._words[0]):
            program = self._words[0] if self._words else ""
            raise ValueError(f"--command starts with {program!r}, which is not a program that can be run.")
        if special := _SHELL_WORDS.intersection(self._words):
            raise ValueError(
                f"--command runs without a shell, so {special.pop()!r} has no effect; use a script."
            )
        used = {name for word in self._words for name in _FIELD.findall(word) if name}
        for name in sorted(used.difference(names)):
            raise ValueError(f"--command has {{{name}}}, which no --param names; {suggest(name, names)}")
        for name in sorted(set(names) - used):
            raise ValueError(f"--param {name} has no effect; put {{{name}}} into --command.")
        self._checkpoint_name, self._timeout = shlex.join(self._words), timeout
        self._running: set[subprocess.Popen[bytes]] = set()
        self._lock, self._closed = threading.Lock(), False

    def __enter__(self) -> "Simulator":
        return self

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._closed = True
            for process in self._running:
                _kill_group(process)

    def __call__(self, x: dict[str, Any]) -> float:
        def fill(field: re.Match[str]) -> str:
            return repr(float(x[field[1]])) if field[1] else field[0][0]

        words = [_FIELD.sub(fill, word) for word in self._words]
        # Files, unlike pipes, neither fill up nor are held open by what the program leaves behind.
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            try:
                self._run(words, output, errors)
                return read_value(output)
            except (SimulatorError, OSError) as error:
                said = "".join(f"\n  {line[-200:]}" for line in _last_lines(errors)[-10:])
                raise SimulatorError(f"{shlex.join(words)}\n{error}{said}") from None

    def _run(self, words: list[str], output: IO[bytes], errors: IO[bytes]) -> None:
        with self._lock:
            if self._closed:
                raise SimulatorError("The run has ended.")
            process = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=output, stderr=errors, start_new_session=True
            )
            self._running.add(process)
        try:
            status = process.wait(self._timeout)
        except subprocess.TimeoutExpired:
            _kill_group(process)
            process.wait()
            raise SimulatorError(f"It took longer than --timeout {self._timeout:g} s.") from None
        finally:
            with self._lock:
                self._running.remove(process)
        if status:
            raise SimulatorError(
                f"It was killed by signal {-status}." if status < 0 else f"It exited with {status}."
            )


def _kill_group(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(ProcessLookupError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
