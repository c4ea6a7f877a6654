"""The public interface, which every release must keep.

`tests/data/interface.txt` has a line for each name, signature, option and flag. Run this file, with
`PYTHONPATH=tests`, to write it again.
Its diff may add lines, or optional arguments to a line, and nothing else.
"""

import dataclasses
import inspect
import re
from types import FunctionType

import typer
from helpers import DATA, ROOT

import jaxes
from jaxes.cli.app import app
from jaxes.core.options import options_of
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Candidates
from jaxes.core.trials import Trials
from jaxes.drivers.optimizer import Trial
from jaxes.problems import registry

PINNED = DATA / "interface.txt"


def signature(function):
    """Without annotations, whose text differs between Pythons."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return re.sub(r"<function median.*?>", "np.median", str(inspect.Signature(bare)))


def members(name, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in sorted({*fields, *dir(kind)} - {*dir(tuple)}):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield f"{name}.{member}{signature(value) if inspect.isroutine(value) else ''}"


# Users get these from jaxes, and do not construct them.
RETURNED = {"Result", "Strategy", "Problem", "Summary", "Comparison", "Model"}


def names(module=jaxes):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from names(value)
            continue
        yield path if name in RETURNED else path + signature(value)
        if inspect.isclass(value):
            yield from members(path, value)


def interface():
    yield from names()
    yield from (*members("candidates", Candidates), *members("trial", Trial), *members("trials", Trials))
    for name in jaxes.strategies.names():
        for option, default in options_of(jaxes.strategies.get(name)).items():
            yield f"strategy {name} {option}={getattr(default, 'name', default)}"
    for name in jaxes.problems.names():
        yield " ".join(["problem", name, *registry.options_of(name)])
    yield from (f"stop {reason.name.lower()} {reason.value}" for reason in Stop)
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        for flag in command.params:
            yield f"command {name} {' '.join(flag.opts + flag.secondary_opts)} = {flag.default}"


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text().splitlines()


def undocumented(module):
    assert f".. automodule:: {module.__name__}\n" in (ROOT / "docs" / "reference.md").read_text(
        encoding="utf-8"
    )
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from undocumented(value)
        elif not value.__doc__ or value.__doc__.startswith(f"{name}("):  # A dataclass makes up such a one.
            yield name
        elif inspect.isclass(value):
            for member, each in vars(value).items():
                if (
                    member[0] != "_"
                    and isinstance(each, FunctionType | property)
                    and not inspect.getdoc(each)
                ):
                    yield f"{name}.{member}"


def test_every_public_name_has_a_docstring_for_the_reference():
    assert list(undocumented(jaxes)) == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
