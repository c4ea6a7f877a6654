"""An external program as the objective: it gets the point in its arguments, and prints the value."""

import contextlib
import hashlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from jaxes.cli.printed import Tail, last_lines, read_value, read_values
from jaxes.objectives.objective import Described
from jaxes.support.checks import suggest
from jaxes.workers.remote import SimulatorError

_FIELD = re.compile(r"\{\{|\}\}|\{([A-Za-z_][\w-]*)\}")
_SHELL_WORDS = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1"}


def split(template: str) -> list[str]:
    """As a POSIX shell would; but on Windows a backslash is part of a path."""
    words = shlex.shlex(template, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if sys.platform == "win32":
        words.escape = ""
    return list(words)


class Simulator(Described):
    """Any thread may call it. Leaving `with` kills the programs that still run."""

    def __init__(self, template: str, names: list[str], timeout: float | None, constraints: int = 0) -> None:
        self._constraints = constraints
        try:
            self._words = split(template)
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
        self.description, self._timeout = shlex.join(self._words), timeout
        self._running: set[subprocess.Popen[bytes]] = set()
        self._lock, self._closed = threading.Lock(), False

    def contents(self) -> list[Any]:
        """The files that the command names, such as its script."""
        files = [Path(shutil.which(self._words[0]) or ""), *map(Path, self._words[1:])]
        small = (file for file in files if os.path.isfile(file) and os.access(file, os.R_OK))
        return [
            hashlib.sha256(file.read_bytes()).hexdigest() for file in small if file.stat().st_size < 2**26
        ]

    def __enter__(self) -> "Simulator":
        return self

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._closed = True
            for process in self._running:
                _kill_group(process)

    def __call__(self, x: dict[str, Any]) -> Any:
        def fill(field: re.Match[str]) -> str:
            if not field[1]:
                return field[0][0]
            value = x[field[1]]
            return str(value) if isinstance(value, str | np.integer) else repr(float(value))

        words = [_FIELD.sub(fill, word) for word in self._words]
        with Tail() as output, Tail() as errors:
            try:
                self._run(words, output.descriptor, errors.descriptor)
                if not self._constraints:
                    return read_value(output.ended())
                value, *constraints = read_values(output.ended(), 1 + self._constraints)
                return value, constraints
            except (SimulatorError, OSError) as error:
                said = "".join(f"\n  {line[-200:]}" for line in last_lines(errors.ended())[-10:])
                raise SimulatorError(f"{shlex.join(words)}\n{error}{said}") from error.__cause__

    def _run(self, words: list[str], output: int, errors: int) -> None:
        with self._lock:
            if self._closed:
                raise SimulatorError("The run has ended.")
            process = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=output, stderr=errors, start_new_session=True
            )
            self._running.add(process)
        try:
            status = process.wait(self._timeout)
        except subprocess.TimeoutExpired as late:
            _kill_group(process)
            process.wait()
            raise SimulatorError(f"It took longer than --timeout {self._timeout:g} s.") from late
        finally:
            with self._lock:
                self._running.remove(process)
        if status:
            raise SimulatorError(
                f"It was killed by signal {-status}." if status < 0 else f"It exited with {status}."
            )


def _kill_group(process: subprocess.Popen[bytes]) -> None:
    # macOS raises PermissionError for a group whose members have all ended.
    with contextlib.suppress(ProcessLookupError, PermissionError, psutil.Error):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
            return
        descendants = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        for descendant in descendants:
            with contextlib.suppress(psutil.Error):
                descendant.kill()
