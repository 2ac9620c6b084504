"""Writes `c2a046e/documented.json`, a record of what the README, docs and examples of that commit show.

Run it in a checkout of that commit, with that code installed. The record has:

- `commands`: the commands of `attractor` in blocks, and those in sentences that are complete.
- `flags`: the flags of each command that the docs name anywhere.
- `names`: what the docs and examples import from our packages, and what the API page lists.
- `calls`: the calls of those names, with `_` for every value.
"""

import ast
import contextlib
import inspect
import io
import json
import pkgutil
import re
import runpy
import shlex
from pathlib import Path

from attractor_cli.main import build_parser

STORED = Path(__file__).absolute().parent
DOC_PAGES = runpy.run_path(STORED.parent / "docs/doc_pages.py")
PUBLIC_NAMES = runpy.run_path(STORED / "public_names.py")


def is_complete(command):
    with contextlib.suppress(SystemExit), contextlib.redirect_stderr(io.StringIO()):
        return "--help" not in command and bool(build_parser().parse_args(shlex.split(command)[1:]))
    return False


def commands(examples, prose):
    in_blocks = [example.text for example in examples if not example.is_python]
    in_sentences = [" ".join(span.split()) for span in re.findall(r"`(attractor [^`]+)`", prose)]
    shown = {command for command in in_blocks if command.startswith(("attractor ", "accelerate launch "))}
    return sorted(shown | set(filter(is_complete, in_sentences)))


def flags(prose):
    named = set(re.findall(r"--\w+", prose))
    return [flag for flag in PUBLIC_NAMES["flags"](build_parser()) if flag.split()[-1] in named]


def names_and_calls(source):
    """Returns the names that a program imports from our packages, and its calls of them."""
    nodes = list(ast.walk(ast.parse(source)))
    imported = {}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] in PUBLIC_NAMES["PACKAGES"]:
            imported |= {alias.name: f"{node.module}:{alias.name}" for alias in node.names}
    calls = set()
    for node in nodes:
        called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
        first, dot, rest = called.partition(".")
        if first in imported and "(" not in called:
            arguments = ["_"] * len(node.args) + [f"{keyword.arg}=_" for keyword in node.keywords if keyword.arg]
            calls.add(f"{imported[first]}{dot}{rest}({', '.join(arguments)})")
    return set(imported.values()), calls


def api_page_entries():
    """Yields each name of the API page, with the calls that it shows: by position, and by name where that works."""
    for section in Path("docs/api.md").read_text().split("\n## `")[1:]:
        package = section.split("`")[0]
        for name, shown in re.findall(r"(?m)^\| `([\w.]+)(?:\((.*?)\))?`", section):
            place = f"{package}:{name}"
            parameters = [each for each in shown.split(", ") if each.isidentifier()]
            calls = {f"{place}({', '.join('_' for _ in parameters)})"} if parameters else set()
            if parameters and set(parameters) <= set(inspect.signature(pkgutil.resolve_name(place)).parameters):
                calls.add(f"{place}({', '.join(f'{each}=_' for each in parameters)})")
            yield {place}, calls


if __name__ == "__main__":
    pages = DOC_PAGES["pages"](Path())
    examples = [example for page in pages for example in DOC_PAGES["examples_in"](page)]
    prose = "\n".join(page.read_text() for page in pages)
    programs = [example.text for example in examples if example.is_python]
    programs += [file.read_text() for file in Path("examples").glob("*.py")]
    found = [*map(names_and_calls, programs), *api_page_entries()]
    record = {
        "commands": commands(examples, prose),
        "flags": flags(prose),
        "names": sorted({name for names, _ in found for name in names}),
        "calls": sorted({call for _, calls in found for call in calls}),
    }
    (STORED / "c2a046e/documented.json").write_text(json.dumps(record, indent=0) + "\n")
