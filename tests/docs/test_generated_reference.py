"""The pages that `make reference` writes are current and complete."""

import dataclasses
import re
import runpy

import pytest

from attractor_cli.main import build_parser
from attractor_training.recipes.schema import RECIPE_CLASSES
from attractor_training.recipes.shipped import SHIPPED_RECIPES
from helpers import ROOT


def page(name):
    return (ROOT / "docs/reference" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("columns", ["40", "200"])
def test_the_pages_are_what_the_code_gives_at_any_terminal_width(monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", columns)
    for name, text in runpy.run_path(ROOT / "docs/generate_reference.py")["reference_pages"]().items():
        assert page(name) == text, f"docs/reference/{name} is out of date. Run `make reference`."


def test_every_flag_is_in_the_section_of_its_command():
    sections = dict(re.findall(r"(?ms)^## attractor ([\w ]+)\n(.*?)(?=^## |\Z)", page("commands.md")))
    for words in runpy.run_path(ROOT / "tests/stored/public_names.py")["flags"](build_parser()):
        command, _, flag = words.rpartition(" ")
        if command and flag not in ("-h", "--help"):
            assert re.search(f"`{flag}[ `]", sections[command]), words


def test_every_shipped_recipe_and_recipe_field_is_described_in_a_sentence():
    fields = {field.name for recipe_class in RECIPE_CLASSES.values() for field in dataclasses.fields(recipe_class)}
    text = page("recipes.md")
    for name in [*SHIPPED_RECIPES, *fields - {"model"}]:
        assert re.search(rf"(?m)^\| `{re.escape(name)}`.* \| [A-Z].*\. \|$", text), name
