"""Writes the pages in docs/reference/ from the code. Run it with `make reference`.

- commands.md comes from the parser of `attractor`.
- recipes.md comes from the comment that opens each shipped YAML file, and from the descriptions in `recipes/schema.py`.
- configuration.md comes from the `Args` sections of the configuration classes' docstrings.

No text is taken from argparse's formatter, so the pages do not depend on the terminal's width.
"""

import argparse
import dataclasses
import inspect
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from transformers import PreTrainedConfig

from attractor_cli.main import build_parser
from attractor_data.files.atomic import write_text
from attractor_training.recipes.files import read_recipe_file
from attractor_training.recipes.presets import CONFIG_CLASSES
from attractor_training.recipes.schema import RECIPE_CLASSES, fields_by_tasks
from attractor_training.recipes.shipped import SHIPPED_RECIPES
from modeling_attractor.configuration_attractor_graft import STEPS_FIELDS, StepsConfig

REFERENCE_FOLDER = Path(__file__).with_name("reference")
_NOTICE = "<!-- `make reference` writes this page from the code. Change the code, and not this page. -->"
# An entry of an `Args` section, such as `    gate_init, gate_max: The ...`. A type in brackets may follow the names.
_ARGS_ENTRY = re.compile(r" {4}(?P<names>\w+(?:, \w+)*)(?: \(.*?\))?:(?P<description>.*)")

_COMMANDS_INTRODUCTION = """\
This page lists every command of `attractor` with its arguments. `attractor COMMAND --help` prints the same. To run one
on several devices, put `accelerate launch -m attractor_cli` in the place of `attractor`."""
_RECIPES_INTRODUCTION = """\
A recipe is a YAML file that describes a training run. `attractor train` takes the name of a shipped recipe, or the path
of your own file. A file may set the fields below, and any field of its [model's configuration](configuration.md). A
flag of the same name overrides either kind. With `extends: 140m`, a file starts from that shipped recipe."""
_CONFIGURATION_INTRODUCTION = """\
Each kind of model has one configuration class, whose fields are saved in `config.json`. Set a field with
`from_preset(name, field=value)`, in a [recipe](recipes.md), or as a flag of `attractor train`. A recipe cannot set the
fields that follow from the tokenizer or from a pretrained backbone. The defaults below are those of the class, and a
preset changes some of them."""


def reference_pages() -> dict[str, str]:
    """Returns the text of each page, by its file name.

    Raises:
        ValueError: A field of a configuration has no entry in the `Args` of its class or of a parent.
    """
    pages = {
        "commands.md": ["# Commands", _COMMANDS_INTRODUCTION, *_command_sections()],
        "recipes.md": ["# Recipes", _RECIPES_INTRODUCTION, *_shipped_recipe_sections(), *_recipe_field_sections()],
        "configuration.md": ["# Model configuration", _CONFIGURATION_INTRODUCTION, *_configuration_sections()],
    }
    return {name: "\n\n".join([_NOTICE, *blocks]) + "\n" for name, blocks in pages.items()}


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Returns a Markdown table."""
    lines = [f"| {' | '.join(headings)} |", "|---" * len(headings) + "|"]
    lines += [f"| {' | '.join(_escaped(cell) for cell in row)} |" for row in rows]
    return "\n".join(lines)


def _escaped(cell: str) -> str:
    """Keeps a bar from ending a table's cell, and a `<` outside of code from opening an HTML tag."""
    parts = cell.replace("|", "\\|").split("`")
    parts[::2] = [prose.replace("<", "&lt;") for prose in parts[::2]]
    return "`".join(parts)


def _code(value: Any) -> str:
    """Writes a default value as code, in the way that a YAML file or config.json has it."""
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _commands(parser: argparse.ArgumentParser) -> Iterator[argparse.ArgumentParser]:
    """Yields the parser of each command under `parser`, but not those that only group others."""
    groups = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    if not groups:
        yield parser
        return
    for subparser in groups[0].choices.values():
        yield from _commands(subparser)


def _command_sections() -> Iterator[str]:
    """Yields the blocks of commands.md: the options of `attractor` itself, and then a section for each command."""
    parser = build_parser()
    options = [action for action in parser._actions if action.option_strings]
    yield _argument_table(options)
    for command in _commands(parser):
        yield f"## {command.prog}"
        summary, _, listing = str(command.description).partition("\n\n")
        yield summary
        if listing:
            yield f"```text\n{listing}\n```"
        yield _argument_table([action for action in command._actions if action.help != argparse.SUPPRESS])
        hidden_flags = [action.option_strings[0] for action in command._actions if action.help == argparse.SUPPRESS]
        if hidden_flags:
            flags = ", ".join(f"`{flag}`" for flag in hidden_flags)
            yield f"The other [fields of a recipe](recipes.md) are flags too: {flags}."
        elif command.epilog:
            yield command.epilog


def _argument_table(actions: Sequence[argparse.Action]) -> str:
    """Returns a table of these arguments, with the positional ones first and without `--help`."""
    rows = []
    for action in sorted(actions, key=lambda action: bool(action.option_strings)):
        if isinstance(action, argparse._HelpAction):
            continue
        description = str(action.help) % vars(action)
        if action.option_strings and action.required:
            description += " This flag is required."
        rows.append((f"`{_invocation(action)}`", description))
    return _table(("Argument", "Meaning"), rows)


def _invocation(action: argparse.Action) -> str:
    """Writes an argument as it is typed, such as `MODEL`, `--json` or `--seeds N ...`."""
    if action.nargs == 0:
        return action.option_strings[0]
    if action.metavar:
        value = str(action.metavar)
    elif action.choices:
        value = "{" + ",".join(action.choices) + "}"
    else:
        value = action.dest.upper()
    if action.nargs == "?":
        value = f"[{value}]"
    elif action.nargs == "+":
        value = f"{value} ..."
    return " ".join([*action.option_strings, value])


def _shipped_recipe_sections() -> Iterator[str]:
    """Yields a table of the shipped recipes for each task."""
    yield "## Shipped recipes"
    yield (
        "Their files are in `training/attractor_training/recipes/`, and `attractor train NAME --dry_run` prints what "
        "one would take."
    )
    task_of_recipe = {name: read_recipe_file(name, {}).fields["task"] for name in SHIPPED_RECIPES}
    for task in RECIPE_CLASSES:
        names = sorted(name for name in SHIPPED_RECIPES if task_of_recipe[name] == task)
        yield f"### Task `{task}`"
        yield _table(("Recipe", "What it does"), [(f"`{name}`", _opening_comment(name)) for name in names])


def _opening_comment(recipe: str) -> str:
    """Returns the comment with which a shipped recipe's file begins, on one line."""
    lines = SHIPPED_RECIPES[recipe].read_text(encoding="utf-8").splitlines()
    comment_lines = itertools.takewhile(lambda line: line.startswith("#"), lines)
    return " ".join(line.removeprefix("#").strip() for line in comment_lines)


def _recipe_field_sections() -> Iterator[str]:
    """Yields a table of fields for each set of tasks that share some."""
    yield "## Fields"
    yield (
        "A default holds where neither the recipe nor a flag sets the field. A run can be resumed with another value "
        "only in the fields that are marked with †, or with the same data at another path."
    )
    for tasks, fields in fields_by_tasks().items():
        names = ", ".join(f"`{task}`" for task in tasks)
        yield "### For every task" if len(tasks) == len(RECIPE_CLASSES) else f"### For {names}"
        rows = []
        for field in fields:
            label = f"`{field.name}`" if field.metadata["affects_result"] else f"`{field.name}` †"
            rows.append((label, _recipe_defaults(field, tasks), field.metadata["description"]))
        yield _table(("Field", "Default", "Meaning"), rows)


def _recipe_defaults(field: dataclasses.Field, tasks: Sequence[str]) -> str:
    """Writes a field's default, and after it the default of each task that has another."""
    defaults = [_code(field.default)]
    for task in tasks:
        default = getattr(RECIPE_CLASSES[task], field.name)
        if default != field.default and field.name != "task":
            defaults.append(f"{_code(default)} for {task}")
    return "; ".join(defaults)


def _configuration_sections() -> Iterator[str]:
    """Yields the summary, the presets and the fields of each configuration class."""
    fields_of_transformers = {field.name for field in dataclasses.fields(PreTrainedConfig)}
    for config_class in dict.fromkeys(CONFIG_CLASSES.values()):
        yield f"## {config_class.__name__}"
        yield inspect.cleandoc(config_class.__doc__).partition("\n\n")[0]
        presets = [f"`{name}`" for name in CONFIG_CLASSES if CONFIG_CLASSES[name] is config_class]
        yield f"A recipe chooses it with one of these presets: {', '.join(presets)}."

        descriptions = _field_descriptions(config_class)
        rows = []
        for field in dataclasses.fields(config_class):
            if config_class is StepsConfig and not (field.name in STEPS_FIELDS or field.name.startswith("step_")):
                continue  # The others are those of `GraftConfig`, or do not apply.
            if field.name in fields_of_transformers:
                continue
            if field.name not in descriptions:
                raise ValueError(f"Describe {field.name} under Args in the docstring of {config_class.__name__}.")
            rows.append((f"`{field.name}`", _code(field.default), descriptions[field.name]))
        yield _table(("Field", "Default", "Meaning"), rows)


def _field_descriptions(config_class: type) -> dict[str, str]:
    """Returns the description of each field, from the nearest of a class and its parents that has one."""
    descriptions = {}
    for parent in reversed(config_class.__mro__):
        if parent.__module__.startswith("modeling_attractor"):
            descriptions |= _args_section(parent.__doc__ or "")
    return descriptions


def _args_section(docstring: str) -> dict[str, str]:
    """Returns the description of each name in a docstring's `Args` section, on one line."""
    section = inspect.cleandoc(docstring).partition("\nArgs:\n")[2]
    lines = itertools.takewhile(lambda line: not line or line.startswith(" "), section.splitlines())
    entries: list[tuple[str, list[str]]] = []
    for line in lines:
        entry = _ARGS_ENTRY.fullmatch(line)
        if entry:
            entries.append((entry["names"], entry["description"].split()))
        else:
            _, words = entries[-1]
            words.extend(line.split())
    return {name: " ".join(words) for names, words in entries for name in names.split(", ")}


def main() -> None:
    """Writes the pages."""
    REFERENCE_FOLDER.mkdir(exist_ok=True)
    for name, text in reference_pages().items():
        write_text(REFERENCE_FOLDER / name, text)


if __name__ == "__main__":
    main()
