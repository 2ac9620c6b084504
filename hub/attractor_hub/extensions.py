"""Implements `--extension`, which imports the files in which users register their own solvers, blocks and losses.

A solver chooses the next point in the search for a fixed point. A block is a module that takes the place of the usual
layer in the attractor, the network that is iterated. A loss is added to the cross-entropy in training. Importing the
file runs its decorators, such as `@register_solver`, after which a configuration can use the registered name.

`attractor --help` imports this module, so it must import nothing but the standard library.
"""

import argparse
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module, util
from pathlib import Path


def add_extension_argument(parser: argparse.ArgumentParser) -> None:
    """Adds the `--extension` flag to a command. The flag may be repeated, and its values are collected in a list.

    Args:
        parser: The command's parser.
    """
    parser.add_argument(
        "--extension",
        action="append",
        default=[],
        metavar="FILE",
        help="First import this Python file or module, which registers your own solver, block or loss.",
    )


def import_extensions(sources: Sequence[str]) -> None:
    """Imports the user's extensions in order, which runs their code.

    Args:
        sources: The values of `--extension`. Each is the path of a Python file, or the name of a module.

    Raises:
        FileNotFoundError: If a source looks like a path, and there is no such file.
        ValueError: If an import fails. The message has the error, and its line in the user's file.
    """
    for source in sources:
        _import_extension(source)


def _import_extension(source: str) -> None:
    """Imports one file or module, and turns any failure into an error of one line."""
    path = Path(source).expanduser().absolute()
    is_module_name = path.suffix != ".py" and all(part.isidentifier() for part in source.split("."))
    if not path.is_file() and not is_module_name:
        raise FileNotFoundError(f"--extension {source} is no file. Give a Python file, or an installed module.")

    # A file can then import its neighbours, as a script can. A module is also found in the working directory.
    sys.path.append(str(path.parent))
    try:
        if path.is_file():
            _import_file(path)
        else:
            import_module(source)
    except Exception as error:  # The user's code may raise anything.
        frames = traceback.extract_tb(error.__traceback__)
        line_numbers = [frame.lineno for frame in frames if frame.filename == str(path)]
        location = f"{source}, line {line_numbers[-1]}" if line_numbers else source
        raise ValueError(f"Could not import --extension {location}: {type(error).__name__}: {error}") from error


def _import_file(path: Path) -> None:
    """Runs a file as a module with a prefixed name, so that a file such as `random.py` hides no other module."""
    spec = util.spec_from_file_location(f"_attractor_extension_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ImportError("its name must end in .py")
    module = util.module_from_spec(spec)
    sys.modules[spec.name] = module
    spec.loader.exec_module(module)
