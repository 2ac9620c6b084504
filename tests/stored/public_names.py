"""Prints the public names, parameters and flags of the installed code.

`version-1/public-names.json` is its output with commit 69702db, and `53f0200/public-names.json` with that commit.
"""

import argparse
import ast
import inspect
import json
import pkgutil
from importlib import import_module
from importlib.util import find_spec

PACKAGES = ("modeling_attractor", *(f"attractor_{part}" for part in ("data", "hub", "eval", "training", "cli")))


def parameters(thing):
    if not (inspect.isfunction(inspect.unwrap(thing)) or inspect.isclass(thing)):
        return []
    try:
        found = inspect.signature(thing).parameters.values()
    except ValueError:
        return []
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [marks.get(one.kind, "") + one.name + "=" * (one.default is not one.empty) for one in found]


def defined_names(module):
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
            methods = node.body if isinstance(node, ast.ClassDef) else []
            yield from (f"{node.name}.{method.name}" for method in methods if isinstance(method, ast.FunctionDef))
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            names = (part for part in ast.walk(node) if isinstance(part, ast.Name))
            yield from (name.id for name in names if isinstance(name.ctx, ast.Store) and name.id[0].isupper())


def found(module, name):
    thing = import_module(module)
    for part in name.split("."):
        thing = getattr(thing, part)
    return thing


def flags(parser):
    for action in parser._actions:
        yield from action.option_strings
        if isinstance(action, argparse._SubParsersAction):
            yield from (f"{name} {flag}" for name, inner in action.choices.items() for flag in flags(inner))


def modules():
    walks = (pkgutil.walk_packages(import_module(name).__path__, f"{name}.") for name in PACKAGES if find_spec(name))
    return [module.name for walk in walks for module in walk if not module.name.endswith("__main__")]


if __name__ == "__main__":
    names = {
        f"{module}:{name}": " ".join(parameters(found(module, name)))
        for module in modules()
        for name in defined_names(import_module(module))
        if not name.startswith("_") and "._" not in name
    }
    print(json.dumps({"names": names, "flags": list(flags(found("attractor_cli.main", "build_parser")()))}, indent=0))
