"""`accelerate launch -m attractor_training RECIPE ...`"""

import argparse
import sys

from attractor_data.errors import run_command
from attractor_data.terminal import check_model_paths

from . import command


def _parse_and_train() -> int:
    parser = argparse.ArgumentParser(prog="python -m attractor_training", description="Train a model by a recipe.")
    command.add_arguments(parser)
    arguments, unparsed = parser.parse_known_args()
    check_model_paths(arguments)
    return command.run(arguments, unparsed)


if __name__ == "__main__":
    sys.exit(run_command(_parse_and_train))
