"""The packages' one-way imports, and what they say that they offer."""

import ast
import re
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest
from transformers import LlamaForCausalLM

from helpers import ROOT, random_baseline, random_model
from puzzles import random_grid_model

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
    from modeling_attractor.common_old_names import MOVED

    above, found = LOWEST_FIRST[LOWEST_FIRST.index(package) + 1 :], list(imports(folder_of(package)))
    assert found and not [(file, name) for file, name in found if name.partition(".")[0] in above]
    remaining = ("attractor_hub.loading", "attractor_training.train", "attractor_data.old_names")
    remaining += ("modeling_attractor.configuration_attractor", "attractor_data.text.documents")
    assert not [(file, name) for file, name in found if name in MOVED and name not in remaining]


def test_the_loop_knows_no_task():
    assert not [name for _, name in imports(folder_of("attractor_training.loop")) if "tasks" in name.split(".")]


@pytest.mark.parametrize("package", LOWEST_FIRST[:-1])
def test_the_api_page_lists_just_what_a_package_offers(package):
    section = (ROOT / "docs/api.md").read_text().split(f"## `{package}`")[1].split("\n## ")[0]
    module = import_module(package)
    assert sorted(re.findall(r"(?m)^\| `(\w+)", section)) == sorted(module.__all__)
    assert all(getattr(module, name) for name in module.__all__)


@pytest.mark.parametrize("package", ["modeling_attractor", "attractor_hub", "attractor_hub.serving"])
def test_a_flat_package_has_no_import_circle(package):
    needs = {file.stem: set() for file in folder_of(package).glob("*.py")}
    for file, name in imports(folder_of(package)):
        if file.parent == folder_of(package):
            needs[file.stem] |= {name} & needs.keys()
    assert any(needs.values()) and list(TopologicalSorter(needs).static_order())


def test_each_model_file_names_its_family():
    names = {file.stem for file in folder_of("modeling_attractor").glob("*.py")}
    unnamed = {
        name for name in names if not {"solver", "lm", "baseline", "grid", "graft", "common"} & set(name.split("_"))
    }
    assert unnamed == {"__init__", "configuration_attractor"}


# What transformers has every model define or read, and the methods of `generate` that it leaves to subclasses.
SUBCLASS_CONTRACT = """
_init_weights _attn_implementation _no_split_modules _tied_weights_keys _skip_keys_device_placement _supports_sdpa
_supports_flex_attn _supports_flash_attn _name_or_path _upload_modified_files
_prepare_generation_config _prepare_generated_length _get_candidate_generator _update_model_kwargs_for_generation
"""


def test_code_that_travels_uses_no_private_name_of_a_library(tmp_path):
    for model in (random_model(), random_baseline("parcae"), random_grid_model("maze-cpu")):
        model.save_pretrained(tmp_path)
    nodes = [node for file in tmp_path.glob("*.py") for node in ast.walk(ast.parse(file.read_text()))]
    used, ours = set(), {"_replace"}  # a named tuple's
    for node in nodes:
        if isinstance(node, ast.Attribute):
            is_ours = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (ours if is_ours else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            ours.add(node.name)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            used.update(re.findall(r"\w+", ast.unparse(node)))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value.isidentifier():
            used.add(node.value)
    overridden = {name for name in ours if hasattr(LlamaForCausalLM, name)}
    private = {name for name in (used - ours) | overridden if re.match("_[A-Za-z]", name)}
    assert len(nodes) > 10_000 and private <= set(SUBCLASS_CONTRACT.split())
