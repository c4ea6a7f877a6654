"""A program as the objective: it gets the point in its arguments or files, and prints the value."""

import contextlib
import difflib
import hashlib
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from jaxes.cli.limits import Limits, as_text, excesses
from jaxes.cli.printed import Tail, last_lines, read_values
from jaxes.cli.simulators.folders import Folders
from jaxes.cli.simulators.outputs import NamedOutputs, Printout
from jaxes.objectives.objective import Described
from jaxes.support.checks import suggest
from jaxes.workers.remote import MissingOutputError, SimulatorError

_FIELD = re.compile(r"\{\{|\}\}|\{([A-Za-z_][\w-]*)\}")
_SHELL_WORDS = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1"}


def split(template: str) -> list[str]:
    """As a POSIX shell would; but on Windows a backslash is part of a path."""
    words = shlex.shlex(template, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if sys.platform == "win32":
        words.escape = ""
    return list(words)


class Wanted(NamedTuple):
    """The outputs that are picked out by name, and the file that has them, if they are not printed."""

    values: list[str]
    limits: Limits
    file: str | None = None


def _as_text(value: Any) -> str:
    return str(value) if isinstance(value, str | np.integer) else repr(float(value))


class Simulator(Described):
    """Any thread may call it. Leaving `with` kills the programs that still run."""

    def __init__(
        self,
        template: str,
        names: list[str],
        timeout: float | None,
        constraints: int = 0,
        folders: Folders | None = None,
        wanted: Wanted | None = None,
        objectives: int = 1,
    ) -> None:
        self._count, self.titles = objectives, wanted.values if wanted else ()
        self._constraints, self.folders, self._wanted = constraints, folders, wanted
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
        templates = folders.templates if folders else []
        for name in sorted(set(names).difference(used, *(each.names for each in templates))):
            near = difflib.get_close_matches(
                name.lower(), [word for each in templates for word in each.braced_words()], 1
            )
            mend = f"put {{{name}}} into --command" + " or a file of --template" * bool(templates)
            raise ValueError(
                f"--param {name} has no effect; {mend}" + (f", which has {{{near[0]}}}." if near else ".")
            )
        self.description, self._timeout, self._given_words = shlex.join(self._words), timeout, self._words
        if folders:
            self.description += f" on {', '.join(each.path.name for each in templates)}"
            own = wanted and wanted.file
            self._words = [
                word if own and word.endswith(own) else folders.seen_from_there(word, not place)
                for place, word in enumerate(self._words)
            ]
        if wanted:
            self.limits, self._outputs = (
                wanted.limits,
                NamedOutputs(list(dict.fromkeys([*wanted.values, *wanted.limits]))),
            )
            self.description += "".join(
                [
                    f", for {' and '.join(wanted.values)}",
                    *(f", {name} {as_text(*ends)}" for name, ends in wanted.limits.items()),
                ]
            )
        self._running: set[subprocess.Popen[bytes]] = set()
        self._lock, self._closed = threading.Lock(), False

    def contents(self) -> list[Any]:
        """The files that the command names, such as its script."""
        files = [Path(shutil.which(self._given_words[0]) or ""), *map(Path, self._given_words[1:])]
        files += [each.path for each in self.folders.templates] if self.folders else []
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
        texts, folder = {name: _as_text(value) for name, value in x.items()}, None
        words = [
            _FIELD.sub(lambda field: texts[field[1]] if field[1] else field[0][0], word)
            for word in self._words
        ]
        printout = Printout(self._outputs.names) if self._wanted else None
        listens = printout is not None and self._wanted is not None and not self._wanted.file
        with Tail(printout.feed if printout and listens else None) as output, Tail() as errors:
            try:
                if self.folders:
                    with self._lock:  # A program that starts meanwhile would hold a script open for writing.
                        folder = self.folders.filled(texts)
                self._run(words, output.descriptor, errors.descriptor, folder)
                returned, failed = self._returned(output, errors, printout, folder)
            except (SimulatorError, OSError) as error:
                said = "".join(f"\n  {line[-200:]}" for line in last_lines(errors.ended())[-10:])
                where = (
                    f"\nIts files are kept in {folder}" if self._left(folder, True, output, errors) else ""
                )
                kind = type(error) if isinstance(error, SimulatorError) else SimulatorError
                raise kind(f"{shlex.join(words)}\n{error}{said}{where}") from error.__cause__
            self._left(folder, failed, output, errors)
            return returned

    def _returned(
        self, output: Tail, errors: Tail, printout: Printout | None, folder: Path | None
    ) -> tuple[Any, bool]:
        """As an objective returns it; and whether its value is a failure."""
        printed, wanted = output.ended(), self._wanted
        if printout is None or wanted is None:
            numbers = read_values(printed, self._count + self._constraints, self._count)
            return self._as_returned(numbers[: self._count], numbers[self._count :])
        if folder and wanted.file:
            if not (folder / wanted.file).is_file():
                raise MissingOutputError(f"It wrote no file {wanted.file}.")
            with (folder / wanted.file).open("rb") as file:
                for piece in iter(lambda: file.read(2**20), b""):
                    printout.feed(piece)
        outputs = self._outputs.read(printout, "\n".join(last_lines(errors.ended())))
        returned, failed = self._as_returned(
            [outputs[name] for name in wanted.values], excesses(wanted.limits, outputs)
        )
        return (returned, outputs), failed

    def _as_returned(self, values: list[float], constraints: list[float]) -> tuple[Any, bool]:
        value = values if len(values) > 1 else values[0]
        return (value, constraints) if constraints else value, not all(map(math.isfinite, values))

    def _left(self, folder: Path | None, failed: bool, output: Tail, errors: Tail) -> bool:
        """Whether the folder is kept. A program that the end of the run has killed has not failed."""
        if self.folders is None or folder is None:
            return False
        if failed and not self._closed:
            self.folders.keep(
                folder, {"stdout.txt": output.ended().read(), "stderr.txt": errors.ended().read()}
            )
            return True
        self.folders.remove(folder)
        return False

    def _run(self, words: list[str], output: int, errors: int, folder: Path | None) -> None:
        with self._lock:
            if self._closed:
                raise SimulatorError("The run has ended.")
            process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                cwd=folder,
                start_new_session=True,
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
