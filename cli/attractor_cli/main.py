"""Builds the parser of the `attractor` command, and runs the subcommand that the user named."""

import argparse
from collections.abc import Sequence
from importlib import metadata

from attractor_data.errors import run_command
from attractor_data.terminal import check_model_paths
from attractor_hub.extensions import import_extensions
from attractor_training import command as train_command
from attractor_training.source_flags import SourceParser

from . import (
    check_command,
    data_command,
    demo_command,
    eval_commands,
    export_command,
    generation_commands,
    hub_commands,
    puzzle_commands,
    sequence_command,
    serve_command,
    show_commands,
    story_commands,
    study_command,
)
from .arguments import Subcommands


def build_parser() -> argparse.ArgumentParser:
    """Returns the parser of `attractor`, with all of its subcommands."""
    description = "Train, run, evaluate and publish Attractor Models."
    # This `ArgumentParser` refuses a second source of data for a flag that takes only one.
    parser: argparse.ArgumentParser = SourceParser(prog="attractor", description=description)
    version = metadata.version("modeling-attractor")
    parser.add_argument("--version", action="version", version=version, help="Print the version, and exit.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    train_command.add_arguments(commands.add_parser("train", help="Train a model by a recipe."))
    data_command.add_commands(commands)
    demo_command.add_commands(commands)
    generation_commands.add_commands(commands)
    serve_command.add_commands(commands)
    hub_commands.add_commands(commands)
    export_command.add_commands(commands)

    evaluations = _add_group(commands, "eval", "Score a model.", "kind")
    eval_commands.add_commands(evaluations)
    sequence_command.add_commands(evaluations)
    puzzle_commands.add_commands(commands, evaluations)

    views = _add_group(commands, "show", "See the solver at work.", "view")
    show_commands.add_commands(views)
    story_commands.add_commands(commands, views)

    study_command.add_commands(commands)
    check_command.add_commands(commands)
    return parser


def _add_group(commands: Subcommands, name: str, summary: str, choice_name: str) -> Subcommands:
    """Adds a command that only groups others, as `eval` does, and returns its subcommands.

    `choice_name`, such as "kind", is the placeholder in the help for the word that follows the group's name.
    """
    parser = commands.add_parser(name, help=summary, description=summary)
    return parser.add_subparsers(dest=choice_name, required=True, metavar=choice_name.upper())


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one `attractor` command. Bad input ends it with a message on standard error, and no traceback.

    Args:
        argv: The words after `attractor`. The default is the arguments of this process.

    Returns:
        The exit status.

    Raises:
        SystemExit: The words could not be parsed, or asked for help.
    """
    return run_command(lambda: _parse_and_run(argv))


def _parse_and_run(argv: Sequence[str] | None) -> int | None:
    """Runs the subcommand, and returns its exit status or None for success."""
    parser = build_parser()
    arguments, unparsed = parser.parse_known_args(argv)
    # safetensors and tokenizers cannot open a path that the locale could not decode, so that is refused at once.
    check_model_paths(arguments)
    # These two take any field of a recipe or of a model's configuration as a flag, so they get the unknown words.
    if arguments.command == "train":
        return train_command.run(arguments, unparsed)
    if arguments.command == "study":
        return study_command.run(arguments, unparsed)
    if unparsed:
        parser.error(f"unrecognized arguments: {' '.join(unparsed)}")
    # `--extension` names Python files in which users register their own solvers, layers and losses.
    import_extensions(getattr(arguments, "extension", ()))
    return arguments.run(arguments)
