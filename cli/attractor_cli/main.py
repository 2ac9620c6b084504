"""The `attractor` command. Torch is imported only once a command runs, so that help is instant."""

import argparse
from collections.abc import Sequence
from importlib import metadata

from attractor_hub.errors import run_command
from attractor_training import command as training

from . import eval_commands, model_commands, show_commands


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="attractor", description="Train, run, evaluate and publish Attractor Models.")
    parser.add_argument("--version", action="version", version=metadata.version("modeling-attractor"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    training.add_arguments(commands.add_parser("train", help="train a model by a recipe"))
    for module in (model_commands, eval_commands, show_commands):
        module.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    arguments, unparsed = parser.parse_known_args(argv)
    training.show_progress_messages()
    if arguments.command == "train":
        return run_command(lambda: training.run(arguments, unparsed))
    if unparsed:
        parser.error(f"unrecognized arguments: {' '.join(unparsed)}")
    return run_command(lambda: arguments.run(arguments))
