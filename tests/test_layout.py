"""The packages' one-way imports, and what they say that they offer."""

import ast
import re
from importlib import import_module
from pathlib import Path

import pytest

from helpers import ROOT

LOWEST_FIRST = ["modeling_attractor", *(f"attractor_{part}" for part in ("data", "hub", "eval", "training", "cli"))]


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
def test_a_package_imports_none_above_it_and_nothing_by_an_old_path(package):
    from attractor_data.old_names import MOVED

    above, found = LOWEST_FIRST[LOWEST_FIRST.index(package) + 1 :], list(imports(folder_of(package)))
    assert found and not [(file, name) for file, name in found if name.partition(".")[0] in above]
    assert not [(file, name) for file, name in found if name in MOVED and name != "attractor_hub.loading"]


def test_the_loop_knows_no_task():
    assert not [name for _, name in imports(folder_of("attractor_training.loop")) if "tasks" in name.split(".")]


@pytest.mark.parametrize("package", LOWEST_FIRST[:-1])
def test_the_api_page_lists_just_what_a_package_offers(package):
    section = (ROOT / "docs/api.md").read_text().split(f"## `{package}`")[1].split("\n## ")[0]
    module = import_module(package)
    assert sorted(re.findall(r"(?m)^\| `(\w+)", section)) == sorted(module.__all__)
    assert all(getattr(module, name) for name in module.__all__)
