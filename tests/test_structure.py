"""The rules of docs/architecture.md."""

import ast
import collections
import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT

import jaxes
from jaxes.storage import states
from jaxes.support.stored_names import stored_as

LAYERS = [
    ["support"],
    ["numerics"],
    ["space", "programs"],
    ["storage"],
    ["core"],
    ["operators"],
    ["topologies", "surrogates", "phases"],
    ["strategies", "problems"],
    ["objectives"],
    ["run", "workers"],
    ["batched"],
    ["planning"],
    ["stepwise"],
    ["drivers", "analysis"],
    ["cli", "interop"],
]
SOURCES = {file: file.read_text(encoding="utf-8") for file in (ROOT / "jaxes").glob("*/**/*.py")}
NODES = [(file, node) for file, text in SOURCES.items() for node in ast.walk(ast.parse(text))]


def package_of(file):
    return file.relative_to(ROOT / "jaxes").parts[0]


def test_imports_point_one_way():
    level = {package: number for number, packages in enumerate(LAYERS) for package in packages}
    assert {package_of(file) for file in SOURCES} == level.keys()
    for file, node in NODES:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxes."):
            own, other = package_of(file), node.module.split(".")[1]
            assert other == own or level[other] < level[own], f"{file} imports {node.module}"


def defined_name(node):
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return node.name
    if isinstance(getattr(node, "ctx", None), ast.Store):
        return getattr(node, "id", None) or getattr(node, "attr", None)


def test_no_package_uses_anothers_underscored_names():
    homes = collections.defaultdict(set)
    for file, node in NODES:
        homes[defined_name(node)].add(package_of(file))
    for file, node in NODES:
        name = (
            node.attr if isinstance(node, ast.Attribute) else node.name if isinstance(node, ast.alias) else ""
        )
        if re.match("_[^_]", name) and name in homes:
            assert package_of(file) in homes[name], f"{file} uses {name}"


def test_only_numerics_and_programs_know_about_backends():
    words = re.compile(
        "optimization_barrier|__version_info__|default_backend|compiler_options|promise_in_bounds"
    )
    assert {package_of(file) for file, text in SOURCES.items() if words.search(text)} == {
        "numerics",
        "programs",
    }


def test_what_is_taken_from_xp_is_in_numpy_and_in_jax():
    names = {name for text in SOURCES.values() for name in re.findall(r"\bxp\.(\w+)", text)} - {"is_numpy"}
    assert len(names) > 50
    assert not [name for name in names if not (hasattr(np, name) and hasattr(jnp, name))]


def test_no_folder_is_crowded():
    counts = collections.Counter(file.parent for file in SOURCES if file.stem != "__init__")
    assert not [folder for folder, count in counts.items() if count > 12]


def test_no_two_classes_share_a_name():
    counts = collections.Counter(node.name for _, node in NODES if isinstance(node, ast.ClassDef))
    assert not [name for name, count in counts.items() if count > 1]


def test_a_state_is_stored_under_its_declared_names_and_must_declare_them():
    class Renamed(NamedTuple):
        center: np.ndarray
        more: dict

    state, Renamed.__module__ = Renamed(np.ones(1), {"b": (np.zeros(2),)}), "jaxes.strategies.new"
    with pytest.raises(TypeError, match="stored_as"):
        states.by_name(state)
    stored_as("mean rest")(Renamed)
    assert list(states.by_name(state)) == ["mean", "rest.b.0"]


def test_every_exported_name_resolves():
    assert all(getattr(jaxes, name).__name__.endswith(name) for name in jaxes.__all__)
    assert not hasattr(jaxes, "minimise")
