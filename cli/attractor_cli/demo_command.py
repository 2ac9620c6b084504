"""Defines `attractor demo`, which trains two tiny models offline and prints what more iterations do for each.

One model follows a ball through swapped cups, and the other writes text. `attractor_training.demo` does the work.
"""

from argparse import Namespace

from .arguments import Subcommands, add_command


def add_commands(commands: Subcommands) -> None:
    """Adds `demo` to the subcommands of `attractor`."""
    parser = add_command(commands, "demo", _demo, "Train two tiny models offline, and show what solving does.")
    parser.add_argument(
        "--output_dir", metavar="DIR", default="runs/demo", help="Save the models here. The default is %(default)s."
    )


def _demo(arguments: Namespace) -> None:
    """Trains the demo's models unless they exist, and prints what they do."""
    from attractor_training.demo import run_demo

    run_demo(arguments.output_dir)
