"""Runs `attractor train` as a module, which is the form that a launcher needs.

An example is `accelerate launch -m attractor_training 140m --output_dir runs/140m`.
"""

import sys

from attractor_data.errors import run_command
from attractor_data.terminal import check_model_paths

from . import command
from .source_flags import SourceParser


def _parse_and_train() -> int:
    """Parses the process's arguments, trains, and returns the exit status.

    The words that argparse does not know are passed on, since they may set fields of the model's configuration.
    """
    parser = SourceParser(prog="python -m attractor_training")
    command.add_arguments(parser)
    arguments, unparsed = parser.parse_known_args()
    check_model_paths(arguments)
    return command.run(arguments, unparsed)


if __name__ == "__main__":
    sys.exit(run_command(_parse_and_train))
