"""Imports point one way, from the command line down to the model."""

import ast
from importlib import import_module
from pathlib import Path

import pytest

LOWEST_FIRST = [
    "modeling_attractor",
    *(f"attractor_{part}" for part in ("data", "hub", "serving", "eval", "training", "cli")),
]


def imports(folder):
    """Of every file, in full."""
    for file in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from ((file, name.name) for name in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield file, node.module or ""


def folder_of(package):
    return Path(import_module(package).__file__).parent


@pytest.mark.parametrize("package", LOWEST_FIRST)
def test_a_package_imports_none_above_it(package):
    above = LOWEST_FIRST[LOWEST_FIRST.index(package) + 1 :]
    found = list(imports(folder_of(package)))
    assert found and not [(file, name) for file, name in found if name.partition(".")[0] in above]


def test_the_loop_knows_no_task():
    assert not [name for _, name in imports(folder_of("attractor_training.loop")) if "tasks" in name.split(".")]
