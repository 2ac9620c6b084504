"""Parses the flags that name a source, so that no source on a command line is dropped in silence.

A *source* is something that a command reads, such as data, a tokenizer or a model. By itself, argparse keeps only the
last value of a flag that is given twice. Here that stops the command, unless the flag is made to be repeated.
"""

import argparse
import sys
from typing import Any

# These flags name a source, or the part of one that is read.
SOURCE_FLAGS = (
    "data",
    "eval_data",
    "test_data",
    "data_config",
    "data_split",
    "tokenizer",
    "init_from",
    "backbone",
)
_SEVERAL_FILES = " To read several files, give their folder, or a glob in quotes."


def repeated_flag_message(name: str) -> str:
    """Returns the error for a flag that names a source and is given twice. `name` has no dashes before it."""
    advice = _SEVERAL_FILES if name.endswith("data") else ""
    return f"--{name} is given more than once, and this command reads only one. Give it once.{advice}"


def extra_source_message(name: str, word: str) -> str:
    """Returns the error for a second source, `word`, after a flag that takes one. `name` has no dashes before it."""
    advice = _SEVERAL_FILES if name.endswith("data") else ""
    return f"--{name} takes one value here, but {word!r} follows it too.{advice}"


class _StoreOnce(argparse.Action):
    """Stores an argument's value as argparse does, but refuses a second use of a flag that names a source."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        """Stores `values`, or exits with an error."""
        if option_string and self.dest in SOURCE_FLAGS:
            if self.dest in parser.given_source_flags:
                several = f"--{self.dest} is given more than once. Put all its values after one --{self.dest}."
                parser.error(several if self.nargs == "+" else repeated_flag_message(self.dest))
            parser.given_source_flags.add(self.dest)
        setattr(namespace, self.dest, values)


class SourceParser(argparse.ArgumentParser):
    """Parses arguments as `ArgumentParser` does, but stops if a flag that takes one source is given more.

    The parsers of its subcommands are of this class too.

    Attributes:
        given_source_flags: The names of the flags that have had their source on the current command line.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.register("action", None, _StoreOnce)  # This becomes the action of every argument that names none.
        self.given_source_flags: set[str] = set()

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Returns the parsed arguments and the unknown words. A word left over after a source is an error."""
        self.given_source_flags = set()
        words = sys.argv[1:] if args is None else list(args)
        arguments, unparsed = super().parse_known_args(words, namespace)
        # Each word is paired with the one two places on. In `--data a b`, that finds the `b` after the flag's value.
        for flag, next_word in zip(words, words[2:], strict=False):
            name = flag.removeprefix("--")
            is_left_over = next_word in unparsed and not next_word.startswith("-")
            if flag.startswith("--") and name in self.given_source_flags and is_left_over:
                self.error(extra_source_message(name, next_word))
        return arguments, unparsed
