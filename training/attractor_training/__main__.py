"""`accelerate launch -m attractor_training RECIPE ...`"""

import argparse
import sys

from attractor_data.errors import run_command

from . import command

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m attractor_training", description="Train a model by a recipe.")
    command.add_arguments(parser)
    sys.exit(run_command(lambda: command.run(*parser.parse_known_args())))
