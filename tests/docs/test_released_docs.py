"""What the README, docs and examples of c2a046e show is still there, whatever today's docs show."""

import ast
import inspect
import json
import pkgutil
import runpy
import shlex

import pytest
from doc_checks import launched_command, parse_attractor

from attractor_cli.main import build_parser
from helpers import ROOT

DOCUMENTED = json.loads((ROOT / "tests/stored/c2a046e/documented.json").read_text())


@pytest.mark.parametrize("command", DOCUMENTED["commands"])
def test_a_documented_command_parses(command):
    words = shlex.split(command)
    if words[0] == "accelerate":
        words = launched_command(words)
    parse_attractor(words[1:])


def test_every_documented_flag_is_there():
    flags = runpy.run_path(ROOT / "tests/stored/public_names.py")["flags"]
    assert not set(DOCUMENTED["flags"]) - set(flags(build_parser()))


@pytest.mark.parametrize("name", DOCUMENTED["names"])
def test_a_documented_name_imports(name):
    assert pkgutil.resolve_name(name)


@pytest.mark.parametrize("call", DOCUMENTED["calls"])
def test_a_documented_call_fits_its_signature(call):
    name, _, arguments = call.partition("(")
    parsed = ast.parse(f"function({arguments}", mode="eval").body
    keywords = {keyword.arg: None for keyword in parsed.keywords}
    inspect.signature(pkgutil.resolve_name(name)).bind(*parsed.args, **keywords)
