"""Defines the arguments of `attractor train` and of `python -m attractor_training`, and runs that command.

Every field of a recipe is a flag. `--help` shows the common ones, and `--help_all` shows all of them. The fields of a
model's configuration are flags too, but argparse does not know those, because they depend on the recipe. Their values
stay text here, and `load_recipe` validates them. Nothing heavy is imported until the command runs.

A recipe holds the settings of a run. It is a YAML file of the user's, or one that is shipped with the package. Its task
is the kind of training, such as text or puzzles, and decides which fields it has. A source is something that a run
reads, such as data, a tokenizer or a model.
"""

import argparse
import dataclasses
import os
import typing
from typing import Any

from attractor_data.source_lists import one_or_several
from attractor_hub.extensions import add_extension_argument, import_extensions

from .recipes.schema import Recipe, fields_by_tasks
from .recipes.shipped import SHIPPED_RECIPES
from .source_flags import SOURCE_FLAGS, extra_source_message, repeated_flag_message

_DESCRIPTION = """\
Train a model by a recipe. The same command resumes a run that was stopped. A flag overrides the recipe's field of the
same name, and so does one for any field of the model's configuration, such as --gradient phantom."""
_MORE_FLAGS = """\
--help_all lists every flag and every shipped recipe. docs/reference/ has their defaults, and the fields of the models'
configurations."""
_RECIPE_HELP = "Give a YAML file, or a shipped recipe such as tiny, 140m, pretrained, finetune, cups or sudoku-cpu."
# The recipe fields that `--help` shows, under these headings, each with the placeholder for its value.
_COMMON_FIELDS = {
    "data and model": {
        "data": "SOURCE",
        "eval_data": "SOURCE",
        "data_config": "NAME",
        "text_column": "NAME",
        "tokenizer": "NAME",
        "init_from": "MODEL",
        "backbone": "MODEL",
    },
    "length and optimizer": {
        "max_steps": "N",
        "train_tokens": "N",
        "num_train_epochs": "N",
        "batch_tokens": "N",
        "sequence_length": "N",
        "learning_rate": "X",
        "muon_learning_rate": "X",
        "seed": "N",
    },
    "hardware and publishing": {
        "per_device_train_batch_size": "N",
        "fsdp": "BOOL",
        "report_to": "NAME",
        "push_to_hub": "BOOL",
        "hub_model_id": "REPO",
    },
}
_FIELDS = {field.name: field for fields in fields_by_tasks().values() for field in fields}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the arguments of training to a parser. All flags are accepted, and its help shows the common ones.

    Args:
        parser: The parser of `attractor train`, or of `python -m attractor_training`.
    """
    _add_run_arguments(parser, _RECIPE_HELP)
    parser.epilog = _MORE_FLAGS
    hidden_fields = dict(_FIELDS)
    for heading, placeholders in _COMMON_FIELDS.items():
        group = parser.add_argument_group(heading)
        for name, placeholder in placeholders.items():
            _add_field(group, hidden_fields.pop(name), placeholder)
    for field in hidden_fields.values():
        _add_field(parser, field, is_shown=False)


def _add_run_arguments(parser: argparse.ArgumentParser, recipe_help: str) -> None:
    """Adds the description, and the arguments that are not fields of a recipe."""
    parser.usage = "%(prog)s RECIPE --output_dir DIR [--FIELD VALUE ...]"
    parser.description = _DESCRIPTION
    parser.allow_abbrev = False
    parser.add_argument("recipe", metavar="RECIPE", help=recipe_help)
    parser.add_argument("--help_all", action=_ShowAllFlags, nargs=0, help="List every flag, and exit.")
    parser.add_argument("--output_dir", metavar="DIR", help="Save the run in this folder.")
    parser.add_argument("--dry_run", action="store_true", help="Print what the run would take, and stop.")
    parser.add_argument("--measure", action="store_true", help="With --dry_run, also time a few steps here.")
    add_extension_argument(parser)


def _add_field(group: Any, field: dataclasses.Field, placeholder: str = "VALUE", is_shown: bool = True) -> None:
    """Adds the flag of one recipe field to a parser or to a group of its arguments.

    The help shows `placeholder` for the flag's value. With `is_shown=False`, the flag works but the help leaves it out.
    """
    description = field.metadata["description"] if is_shown else argparse.SUPPRESS
    options: dict[str, Any] = {"metavar": placeholder}
    if bool in (field.type, *typing.get_args(field.type)):
        # A switch means true by itself, and takes a value so that it can also turn a recipe's setting off.
        options = {"metavar": "BOOL", "nargs": "?", "const": "true"}
    if field.name == "data":
        options |= {"action": "extend", "nargs": "+"}
    # Without a default, a flag that is not given stays out of the namespace, and so leaves the recipe's value alone.
    group.add_argument(f"--{field.name}", default=argparse.SUPPRESS, help=description, **options)


class _ShowAllFlags(argparse.Action):
    """Implements `--help_all`, which prints every flag, grouped by the tasks that have it."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        """Prints the help of a second parser in which no flag is hidden, and exits."""
        full_parser = argparse.ArgumentParser(prog=parser.prog)
        _add_run_arguments(full_parser, f"Give a YAML file, or one of {', '.join(SHIPPED_RECIPES)}.")
        for tasks, fields in fields_by_tasks().items():
            group = full_parser.add_argument_group(f"recipe fields for {', '.join(tasks)}")
            for field in fields:
                _add_field(group, field)
        full_parser.print_help()
        parser.exit()


def parse_field_flags(words: list[str]) -> dict[str, str]:
    """Reads the flags that argparse did not know as overrides, whose names `load_recipe` will judge.

    Args:
        words: The rest of a command line, as `--name value`, `--name=value`, or a lone `--name`, which means true.

    Returns:
        The value of each flag by its name. The values of a repeated `--extra_losses` are joined.

    Raises:
        ValueError: A word is neither a flag nor a flag's value, or a flag that names a source is repeated.
    """
    overrides: dict[str, str] = {}
    remaining = list(words)
    name = ""
    while remaining:
        flag, equals_sign, value = remaining.pop(0).partition("=")
        if not flag.startswith("--") and name in SOURCE_FLAGS:
            raise ValueError(extra_source_message(name, flag))
        if not flag.startswith("--"):
            raise ValueError(
                f"Unexpected argument {flag!r}. "
                "Name the recipe first, put a glob in quotes, and join a list with commas."
            )
        if not equals_sign:
            value_follows = bool(remaining) and not remaining[0].startswith("--")
            value = remaining.pop(0) if value_follows else "true"
        name = flag.removeprefix("--").replace("-", "_")
        if name in SOURCE_FLAGS and name in overrides:
            raise ValueError(repeated_flag_message(name))
        if name == "extra_losses" and name in overrides:
            value = f"{overrides[name]},{value}"
        overrides[name] = value
    return overrides


def run(arguments: argparse.Namespace, unparsed: list[str]) -> int:
    """Loads the recipe, and trains it or prints its plan.

    Args:
        arguments: What a parser with `add_arguments` has parsed.
        unparsed: The words that the parser did not know.

    Returns:
        The exit status, which is 0. A failure raises.

    Raises:
        ValueError: The flags or the recipe are wrong.
    """
    overrides = {name: value for name, value in vars(arguments).items() if name in _FIELDS}
    overrides |= parse_field_flags(unparsed)
    if "data" in overrides:
        overrides["data"] = one_or_several(overrides["data"])
    from .recipes.loading import load_recipe

    import_extensions(arguments.extension)
    recipe = load_recipe(arguments.recipe, **overrides)
    if arguments.dry_run:
        _print_plan(recipe, arguments.measure)
    elif arguments.measure:
        raise ValueError("--measure times a few steps and keeps nothing. Give --dry_run too, or leave it out.")
    elif arguments.output_dir is None:
        raise ValueError("Say where to save the run with --output_dir DIR.")
    else:
        _train(recipe, arguments.output_dir)
    return 0


def _print_plan(recipe: Recipe, measure: bool) -> None:
    """Prints what the run would take on as many processes as WORLD_SIZE says.

    With `measure`, it also times a few steps on this machine.
    """
    from .accelerator import mixed_precision
    from .launch_checks import check_recipe_can_run
    from .loop.hardware import keep_freed_memory
    from .recipes.plan import describe
    from .recipes.timing import measure_speed

    processes = int(os.environ.get("WORLD_SIZE", 1))
    check_recipe_can_run(recipe, processes)
    _print_once(describe(recipe, processes, mixed_precision(recipe)))
    if measure:
        keep_freed_memory()
        _print_once(measure_speed(recipe, processes))


def _train(recipe: Recipe, output_dir: str) -> None:
    """Trains, and prints the final validation scores."""
    from .loop.hardware import keep_freed_memory
    from .train import train

    keep_freed_memory()
    validation = train(recipe, output_dir)["validation"]
    scores = ", ".join(f"{name} {value:.4g}" for name, value in validation["metrics"].items() if value is not None)
    documents = validation["counts"].get("documents")
    if documents:
        noun = "document" if documents == 1 else "documents"
        scores += f" (on {documents:,} held-out {noun})"
    _print_once(f"Saved in {output_dir}. Validation: {scores}")


def _print_once(text: str) -> None:
    """Prints in the first of a launcher's processes only."""
    if os.environ.get("RANK", "0") == "0":
        print(text, flush=True)
