import ast
from pathlib import Path

import jaxes

LAYERS = [["core"], ["operators"], ["strategies", "problems"], ["runners", "analysis"], ["cli", "interop"]]


def test_imports_point_one_way():
    level = {package: number for number, packages in enumerate(LAYERS) for package in packages}
    files = list(Path(jaxes.__file__).parent.glob("*/*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxes."):
                own, other = file.parent.name, node.module.split(".")[1]
                assert other == own or level[other] < level[own], f"{file} imports {node.module}"


def test_every_exported_name_resolves():
    assert all(getattr(jaxes, name).__name__.endswith(name) for name in jaxes.__all__)
    assert not hasattr(jaxes, "minimise")
