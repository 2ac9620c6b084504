"""The `attractor` command. Torch is imported only once a command runs, so that help is instant."""

import argparse
from collections.abc import Sequence
from importlib import metadata

from attractor_data.errors import run_command
from attractor_data.terminal import check_model_paths
from attractor_hub.extensions import import_extensions
from attractor_training import command as training

from . import (
    check_command,
    data_command,
    demo_command,
    eval_commands,
    model_commands,
    puzzle_commands,
    sequence_command,
    show_commands,
    story_commands,
    study_command,
    writing_commands,
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="attractor", description="Train, run, evaluate and publish Attractor Models.")
    parser.add_argument("--version", action="version", version=metadata.version("modeling-attractor"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    training.add_arguments(commands.add_parser("train", help="train a model by a recipe"))
    data_command.add_commands(commands)
    demo_command.add_commands(commands)
    writing_commands.add_commands(commands)
    model_commands.add_commands(commands)
    evaluation = commands.add_parser("eval", help="score a model")
    kinds = evaluation.add_subparsers(dest="kind", required=True, metavar="KIND")
    eval_commands.add_commands(kinds)
    sequence_command.add_commands(kinds)
    puzzle_commands.add_commands(commands, kinds)
    story_commands.add_commands(commands, show_commands.add_commands(commands))
    study_command.add_command(commands)
    check_command.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command that `argv` names, by default the process's own arguments, and returns its exit status."""
    return run_command(lambda: _parse_and_run(argv))


def _parse_and_run(argv: Sequence[str] | None) -> int | None:
    parser = build_parser()
    arguments, unparsed = parser.parse_known_args(argv)
    check_model_paths(arguments)
    if arguments.command == "train":
        return training.run(arguments, unparsed)
    if arguments.command == "study":
        return study_command.run(arguments, unparsed)
    if unparsed:
        parser.error(f"unrecognized arguments: {' '.join(unparsed)}")
    import_extensions(getattr(arguments, "extension", ()))
    return arguments.run(arguments)
