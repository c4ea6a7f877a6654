"""A folder for each evaluation, with the user's templates filled in."""

import codecs
import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

_MARKS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


class Template:
    """Only its fields change. Every other byte stays, whatever its encoding."""

    def __init__(self, path: Path, names: list[str]) -> None:
        if not path.is_file():
            raise ValueError(f"--template: there is no file {path}.")
        self.path, self.data = path, path.read_bytes()
        unmarked = "utf-16-le" if self.data[1:8:2] == bytes(4) and all(self.data[:8:2]) else "utf-8"
        self._encoding = _MARKS.get(self.data[:2], unmarked)
        self._placeholders = {f"{{{name}}}".encode(self._encoding): name for name in names}
        self._pattern = re.compile(b"|".join(map(re.escape, self._placeholders)))
        self.names = {self._placeholders[field] for field in self._pattern.findall(self.data)}

    def braced_words(self) -> list[str]:
        return re.findall(r"\{\s*([\w-]+)\s*\}", self.data.decode(self._encoding, "replace"))

    def write(self, folder: Path, texts: Mapping[str, str]) -> None:
        filled = self._pattern.sub(
            lambda field: texts[self._placeholders[field[0]]].encode(self._encoding), self.data
        )
        (folder / self.path.name).write_bytes(filled)
        (folder / self.path.name).chmod(self.path.stat().st_mode & 0o777 | 0o200)


class Folders:
    def __init__(self, paths: list[Path], names: list[str], parent: Path) -> None:
        self.templates, self.parent = [Template(path, names) for path in paths], parent
        if len({path.name for path in paths}) < len(paths):
            raise ValueError(
                "two files of --template have the same name, and would share a folder; rename one."
            )
        if not (parent.is_dir() or (parent.parent.is_dir() and not parent.exists())):
            raise ValueError(f"--folder {parent} is no folder, and cannot be made.")
        self._is_ours = not parent.exists()
        self.kept: list[Path] = []

    def seen_from_there(self, word: str, is_program: bool) -> str:
        """A word of the command that names a file here: a template's copy, or else the file itself."""
        option, equals, name = word.rpartition("=") if word.startswith("-") else ("", "", word)
        if not os.path.isfile(name) or (is_program and not os.path.dirname(name)):
            return word
        copies = [each.path.name for each in self.templates if each.path.samefile(name)]
        found = os.path.join(os.curdir * is_program, copies[0]) if copies else os.path.abspath(name)
        return option + equals + found

    def filled(self, texts: Mapping[str, str]) -> Path:
        self.parent.mkdir(exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="", dir=self.parent))
        for template in self.templates:
            template.write(folder, texts)
        return self.parent / folder.name

    def keep(self, folder: Path, printed: Mapping[str, bytes]) -> None:
        """With the end of what the program has printed."""
        self.kept.append(folder)
        for name, data in printed.items():
            with contextlib.suppress(OSError), (folder / name).open("xb") as file:
                file.write(data)

    def remove(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)

    def close(self) -> None:
        if self._is_ours:
            with contextlib.suppress(OSError):  # It holds the folders of failures.
                self.parent.rmdir()
