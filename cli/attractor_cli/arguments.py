"""Defines the argument types and the flags that several commands share.

Each `add_*` function adds its flags to the parser that it is given. The module `loading` turns the flags' values into
models and data.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from attractor_data.terminal import decode_typed_text
from attractor_hub.extensions import add_extension_argument

# This is what `ArgumentParser.add_subparsers` returns.
Subcommands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

# These flags override the fields of the same names in a model's configuration. They steer the solver, which iterates
# the model's attractor to a fixed point. Only a language model can solve a block of a few tokens at a time, so the
# models for Sudoku and mazes lack `solver_block_size`.
SOLVER_FLAGS = ("solver", "solver_tol", "solver_max_iter", "solver_min_iter")
LANGUAGE_SOLVER_FLAGS = (*SOLVER_FLAGS, "solver_block_size")


def at_least(minimum: float, number_type: type = int) -> Callable[[str], Any]:
    """Makes the `type` of an argument that is a finite number with a lower limit.

    Args:
        minimum: The smallest value that is accepted.
        number_type: `int` or `float`.

    Returns:
        A function that parses the argument, or raises `argparse.ArgumentTypeError`.
    """
    noun = "whole number" if number_type is int else "number"

    def parse(text: str) -> Any:
        """Returns the number. Text that is no number becomes NaN, so that it gets the same message as one too small."""
        try:
            value = number_type(text)
        except ValueError:
            value = math.nan
        if not minimum <= value < math.inf:
            raise argparse.ArgumentTypeError(f"must be a {noun}, {minimum} or more, but is {text!r}")
        return value

    return parse


def typed_text(argument: str) -> str:
    """Serves as the `type` of an argument that is text, and not a path.

    Args:
        argument: The argument as Python decoded it.

    Returns:
        The text. Bytes that the locale could not decode are read as UTF-8.

    Raises:
        argparse.ArgumentTypeError: They are not UTF-8 either.
    """
    try:
        return decode_typed_text(argument)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_command(
    commands: Subcommands, name: str, run: Callable[[argparse.Namespace], int | None], summary: str
) -> argparse.ArgumentParser:
    """Adds a subcommand.

    Args:
        commands: The subcommands of `attractor`, or of a group such as `attractor eval`.
        name: The word that chooses the subcommand.
        run: Takes the parsed arguments, and returns the exit status or None for success.
        summary: One sentence that says what the subcommand does.

    Returns:
        The subcommand's parser, to which its arguments can be added.
    """
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    parser.set_defaults(run=run)
    return parser


def add_language_model(parser: argparse.ArgumentParser, solver_flags: Sequence[str] = LANGUAGE_SOLVER_FLAGS) -> None:
    """Adds the argument that names a language model, and the flags that say how to load it.

    Args:
        parser: The command's parser.
        solver_flags: Those of `LANGUAGE_SOLVER_FLAGS` that the command obeys.
    """
    parser.add_argument("model", help="Load this folder or Hub repository, or the included model liars.")
    parser.add_argument(
        "--tokenizer", metavar="NAME", help="If the model has none, use this tokenizer.json, folder or repository."
    )
    add_device(parser)
    parser.add_argument(
        "--dtype",
        default="float32",
        choices=("float32", "bfloat16", "float16"),
        help="Load the weights in this precision. The default is %(default)s.",
    )
    parser.add_argument(
        "--trust_remote_code", action="store_true", help="Run the code that comes with another kind of model."
    )
    add_solver(parser, solver_flags)


def add_solver(parser: argparse.ArgumentParser, solver_flags: Sequence[str] = SOLVER_FLAGS) -> None:
    """Adds flags that override the solver's settings, and `--extension`, which imports a file of the user's own code.

    Such a file can register a solver, which `--solver` then names.

    Args:
        parser: The command's parser.
        solver_flags: Those of `LANGUAGE_SOLVER_FLAGS` that the command obeys.
    """
    flags: dict[str, tuple[Callable[[str], Any], str, str]] = {
        "solver": (str, "NAME", "Solve with anderson, picard (plain iteration), broyden, or your own solver."),
        "solver_tol": (
            at_least(0, float),
            "X",
            "Stop at this relative residual. 0 runs every iteration up to the cap.",
        ),
        "solver_max_iter": (at_least(0), "N", "Cap the iterations at this. 0 skips the solve."),
        "solver_min_iter": (at_least(0), "N", "Run at least this many iterations."),
        "solver_block_size": (at_least(0), "N", "Solve this many tokens at a time. 0 solves all at once."),
    }
    for name in solver_flags:
        value_type, placeholder, description = flags[name]
        parser.add_argument(f"--{name}", type=value_type, metavar=placeholder, help=description)
    add_extension_argument(parser)


def add_device(parser: argparse.ArgumentParser) -> None:
    """Adds `--device` to a command's parser."""
    parser.add_argument(
        "--device", help="Use this device, such as cpu or cuda:1. The default is a GPU if there is one."
    )


def add_text_options(parser: argparse.ArgumentParser) -> None:
    """Adds the flags that say how to read a source of text to a command's parser."""
    parser.add_argument("--data_config", metavar="NAME", help="Read this configuration of a Hub data set.")
    parser.add_argument(
        "--data_split",
        metavar="NAME",
        default="train",
        help="Read this split of a folder or a Hub data set. A command that scores prefers test to train.",
    )
    parser.add_argument(
        "--text_column",
        type=typed_text,
        metavar="NAME",
        default="text",
        help="Read documents from this column. The default is %(default)s.",
    )
    add_question_columns(parser)
    add_encoding(parser)


def add_question_columns(parser: argparse.ArgumentParser) -> None:
    """Adds the flags that name a table's columns of questions and of answers, and the columns to leave out."""
    for name, content in (("input_column", "questions or prompts"), ("label_column", "answers or labels")):
        description = f"Read {content} from this column. The usual names are detected."
        parser.add_argument(f"--{name}", type=typed_text, metavar="NAME", help=description)
    parser.add_argument(
        "--ignore_columns", type=typed_text, metavar="NAMES", help="Leave out these columns, with commas between them."
    )


def add_encoding(parser: argparse.ArgumentParser) -> None:
    """Adds `--encoding` to a command's parser."""
    parser.add_argument(
        "--encoding",
        metavar="NAME",
        help="Read text files in this encoding, such as cp1251. The default is UTF-8. A byte-order mark overrides it.",
    )


def add_train_on(parser: argparse.ArgumentParser, default: str) -> None:
    """Adds `--train_on`, which says whether the loss covers all of a conversation or only the assistant's answers.

    Its value is None if it is not given, so that a command can tell whether the user asked for it.

    Args:
        parser: The command's parser.
        default: What the command does without the flag, for its help.
    """
    description = f"Score these tokens of a conversation. The default is {default}."
    parser.add_argument("--train_on", choices=("answers", "all"), help=description)


def add_special_tokens(parser: argparse.ArgumentParser) -> None:
    """Adds `--special_tokens`, which says whether the spelling of a special token in the data is read as that token.

    Its value is None if it is not given. That means `text`: the spelling is tokenized like any other text.
    """
    description = "Choose parse to read <|im_start|> and the like in the data as special tokens. The default is text."
    parser.add_argument("--special_tokens", choices=("text", "parse"), help=description)


def add_batch_size(parser: argparse.ArgumentParser, default: int) -> None:
    """Adds `--batch_size`, with the given default, to a command's parser."""
    description = "Run this many items at a time. The default is %(default)s."
    parser.add_argument("--batch_size", type=at_least(1), default=default, metavar="N", help=description)


def add_seed(parser: argparse.ArgumentParser, what_is_seeded: str) -> None:
    """Adds `--seed` to a command's parser. `what_is_seeded`, such as "the sampling", follows "Seed" in its help."""
    description = f"Seed {what_is_seeded}. The default is %(default)s."
    parser.add_argument("--seed", type=at_least(0), default=0, metavar="N", help=description)


def add_plot(parser: argparse.ArgumentParser, subject: str, required: bool = False) -> None:
    """Adds `--plot`, which names the file to save a picture in.

    Args:
        parser: The command's parser.
        subject: What the plot shows, for the flag's help.
        required: Whether the plot is the command's only result.
    """
    parser.add_argument("--plot", metavar="FILE", required=required, help=f"Draw {subject} in this .png, .svg or .pdf.")


def add_json(parser: argparse.ArgumentParser) -> None:
    """Adds `--json` to a command's parser."""
    parser.add_argument("--json", action="store_true", help="Print the result as one JSON document.")


def add_record(parser: argparse.ArgumentParser) -> None:
    """Adds `--record` to an evaluation's parser. It saves the scores with the model, so that its card shows them."""
    parser.add_argument("--record", action="store_true", help="Keep the scores in the model's folder, for its card.")
