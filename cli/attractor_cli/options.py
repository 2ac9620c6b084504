"""Arguments that several commands share, and what is made of them."""

import argparse
import math
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from attractor_data.terminal import decode_typed_text
from attractor_hub.extensions import add_extension

SOLVER_FLAGS = ("solver", "solver_tol", "solver_max_iter", "solver_min_iter")
LANGUAGE_SOLVER_FLAGS = (*SOLVER_FLAGS, "solver_block_size")


def at_least(least: float, kind: type = int) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if least <= (value := kind(text)) < math.inf:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(
            f"must be a {'whole ' * (kind is int)}number, {least} or more, but is {text!r}"
        )

    return parse


def typed_text(argument: str) -> str:
    """The type of an argument that is text and no path. It is read as UTF-8 where the locale cannot decode it."""
    try:
        return decode_typed_text(argument)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_command(commands: Any, name: str, run: Callable[[argparse.Namespace], int | None], summary: str) -> Any:
    parser = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
    )
    parser.set_defaults(run=run)
    return parser


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="such as cpu or cuda:1 (default: a GPU if there is one)")


def add_encoding(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--encoding", metavar="NAME", help="of text files, such as cp1251 (default: told from each)")


def add_language_model(parser: argparse.ArgumentParser, solver_flags: Sequence[str] = LANGUAGE_SOLVER_FLAGS) -> None:
    parser.add_argument("model", help="a folder, a Hub repository, or the included model liars")
    parser.add_argument("--tokenizer", metavar="T", help="if it has none: a tokenizer.json, a folder or a repository")
    add_device(parser)
    parser.add_argument("--dtype", default="float32", choices=("float32", "bfloat16", "float16"))
    parser.add_argument("--trust_remote_code", action="store_true", help="run the code of another kind of model")
    add_solver(parser, solver_flags)


def add_solver(parser: argparse.ArgumentParser, solver_flags: Sequence[str] = SOLVER_FLAGS) -> None:
    solver: dict[str, dict[str, Any]] = {
        "solver": {"metavar": "NAME", "help": "anderson, picard (plain iteration), broyden, or your own"},
        "solver_tol": {"type": at_least(0, float), "metavar": "X", "help": "0 runs every pass up to the cap"},
        "solver_max_iter": {"type": at_least(0), "metavar": "N", "help": "the cap on passes; 0 skips the solve"},
        "solver_min_iter": {"type": at_least(0), "metavar": "N", "help": "the fewest passes"},
        "solver_block_size": {"type": at_least(0), "metavar": "N", "help": "tokens solved at a time; 0 is all"},
    }
    for name in solver_flags:
        parser.add_argument(f"--{name}", **solver[name])
    add_extension(parser)


def device(arguments: argparse.Namespace) -> Any:
    """Under `accelerate launch`, this also joins the other processes."""
    from attractor_hub.loading import best_device, checked_device
    from attractor_training.loop.hardware import keep_freed_memory

    keep_freed_memory()
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return checked_device(arguments.device)
    if arguments.device not in (None, "cpu"):
        raise ValueError("With several processes, each takes a device of its own. Leave out --device.")
    from accelerate import PartialState

    return PartialState(cpu=arguments.device == "cpu" or best_device().type == "cpu").device


def solver_overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in LANGUAGE_SOLVER_FLAGS if (value := getattr(arguments, name, None)) is not None}


def model_loader(arguments: argparse.Namespace) -> Callable[..., tuple[Any, Any]]:
    from attractor_hub.loading import load_language_model

    options = {name: getattr(arguments, name) for name in ("dtype", "trust_remote_code")} | solver_overrides(arguments)
    tokenizer = getattr(arguments, "tokenizer", None)
    return partial(load_language_model, arguments.model, device=device(arguments), tokenizer=tokenizer, **options)


def language_model(arguments: argparse.Namespace) -> tuple[Any, Any]:
    return model_loader(arguments)()


def warn_if_unconverged(model: Any, converged_share: float | None) -> str | None:
    """Says on standard error when solves did not converge, and returns that warning."""
    from attractor_eval.convergence import convergence_warning

    warning = convergence_warning(model.config, converged_share)
    if warning:
        print(f"warning: {warning}", file=sys.stderr)
    return warning


def as_json(content: Any) -> str:
    """JSON has no NaN or infinity, so those become null."""
    from attractor_data.files.atomic import strict_json

    return strict_json(content, indent=2)


def as_table(rows: Sequence[Sequence[str]]) -> str:
    """The first column is set left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(
            [row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True))]
        )
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)
