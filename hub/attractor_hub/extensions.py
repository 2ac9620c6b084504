"""Imports the files in which users register their own solvers, blocks and losses. Imports nothing heavy."""

import argparse
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module, util
from pathlib import Path


def add_extension(parser: argparse.ArgumentParser) -> None:
    summary = "first import this Python file or module, which registers your own solver, block or loss"
    parser.add_argument("--extension", action="append", default=[], metavar="FILE", help=summary)


def import_extensions(sources: Sequence[str]) -> None:
    for source in sources:
        path = Path(source).expanduser().absolute()
        if not path.is_file() and (path.suffix == ".py" or not all(map(str.isidentifier, source.split(".")))):
            raise FileNotFoundError(f"--extension {source} is no file. Give a Python file, or an installed module.")
        try:
            sys.path.append(str(path.parent))  # as for a script, or for `python -c`
            _import_file(path) if path.is_file() else import_module(source)
        except Exception as error:  # the user's code may raise anything
            lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
            place = f"{source}, line {lines[-1]}" if lines else source
            raise ValueError(f"Could not import --extension {place}: {type(error).__name__}: {error}") from error


def _import_file(path: Path) -> None:
    # Under a name of our own, so that a `random.py` hides nothing.
    spec = util.spec_from_file_location(f"_attractor_extension_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ImportError("its name must end in .py")
    sys.modules[spec.name] = module = util.module_from_spec(spec)
    spec.loader.exec_module(module)
