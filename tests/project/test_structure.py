"""The order of the folders, which docs/architecture.md describes."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "torch_sdot"
BACKEND_ORDER = ["base", "files", "linear", "solve", "diagrams", "costs", "targets"]
PACKAGE_ORDER = [
    *("_core", "_cached", "_torch_private", "_devices", "_checks", "_memory"),
    *("_files", "_targets", "_autograd", "_objectives"),
    *("optim", "_sampling", "_viewing", "__init__", "_cli", "__main__"),
]


def includes(file):
    return re.findall(r'#include "(.+)"', file.read_text())


def test_every_backend_folder_has_a_rank():
    assert {path.name for path in (ROOT / "csrc").iterdir() if path.is_dir()} == {*BACKEND_ORDER}


@pytest.mark.parametrize("folder", BACKEND_ORDER)
def test_backend_folders_depend_only_on_those_above(folder):
    allowed = BACKEND_ORDER[: BACKEND_ORDER.index(folder) + 1]
    for file in (ROOT / "csrc" / folder).rglob("*.*"):
        assert [name for name in includes(file) if name.split("/")[0] not in allowed] == [], file


def module_at(path):
    candidates = (path.with_suffix(".py"), path.with_suffix(".pyi"), path / "__init__.py")
    return next((file for file in candidates if file.is_file()), None)


def imports(file):
    """The package's own modules that a file imports, within functions and for type checks too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                yield module_at(source / alias.name) or module_at(source)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "torch_sdot" not in ast.unparse(node), f"{file} must import relatively"


IMPORTS = {file: set(imports(file)) for file in PACKAGE.rglob("*.py")}


def test_modules_import_in_no_circle():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())
    assert order.index(PACKAGE / "_targets/measure.py") < order.index(PACKAGE / "_targets/base.py")


def test_package_folders_depend_only_on_those_above():
    def rank(file):
        return PACKAGE_ORDER.index(file.relative_to(PACKAGE).parts[0].split(".")[0])

    assert [(a, b) for a, used in IMPORTS.items() for b in used if rank(b) > rank(a)] == []
