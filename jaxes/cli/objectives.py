"""The objective that a command names: a built-in problem, or a function in a file."""

import importlib.util
import sys
import traceback
from pathlib import Path
from typing import Any

import cloudpickle
import jax

import jaxes
from jaxes.cli import parsing
from jaxes.objectives.closures import LOADED_FILE
from jaxes.support import checks


def source_file(text: str) -> Path | None:
    """The file in `file.py:function`; None for a problem."""
    name = text.rpartition(":")[0] if not text.endswith(".py") else text
    return Path(name) if name.endswith(".py") else None


def load(text: str, dim: int | None, x64: bool) -> Any:
    path = source_file(text)
    if path is None:
        name, options = parsing.named("a problem", text, "ellipsoid:rotate=true")
        return jaxes.problems.get(name, options.pop("dim", dim), **options)
    if text.endswith(".py"):
        raise ValueError(f"name the function too, as in {text}:objective.")
    if not path.is_file():
        raise ValueError(f"there is no file {path}.")

    with path.open("rb") as file:
        if b"\0" in file.read(1024):
            raise ValueError(
                f"{path} is in UTF-16 or is not text, and Python cannot read it; save it as UTF-8."
            )

    # The process is ours, so the file's own arrays can have the precision of the run.
    jax.config.update("jax_enable_x64", x64)
    sys.path.insert(0, str(path.resolve().parent))
    spec = importlib.util.spec_from_file_location(LOADED_FILE, path)
    assert spec is not None and spec.loader is not None  # noqa: PT018
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)  # Workers could not import it by this name.

    name = text.rpartition(":")[2]
    if not hasattr(module, name):
        functions = [key for key, item in vars(module).items() if callable(item) and not key.startswith("_")]
        raise ValueError(f"{path} has no function {name!r}; {checks.suggest(name, functions)}")
    return getattr(module, name)


def blame(error: BaseException, text: str) -> str | None:
    """One line that locates an error in the user's file, if it passed through there."""
    path = source_file(text)
    if path is None:
        return None
    if isinstance(error, SyntaxError):
        line = f", line {error.lineno}" * bool(error.lineno)
        mend = "; save the file as UTF-8." * any(sign in error.msg for sign in ("null bytes", "can't decode"))
        return f"{error.filename or path}{line}: SyntaxError: {error.msg}{mend}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if Path(frame.filename).resolve() == path.resolve()]
    return f"{path}, line {own[-1].lineno}: {type(error).__name__}: {error}" if own else None
