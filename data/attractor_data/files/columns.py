"""Finds a table's columns by name."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

ChooseColumns = Callable[[str, list[str]], list[str]]
"""Given a place and the names found there, returns those that it wants, or raises `MissingColumn`."""

Rows = Iterator[tuple[str, dict[str, Any]]]
"""Each row's place, for messages, and its chosen cells."""


class MissingColumn(ValueError):
    """In a folder, this is what tells metadata from data."""


def find_column(names: Iterable[str], column: str) -> str | None:
    """The name as the file spells it, whatever its letter case and padding."""
    matches = [name for name in names if name.strip().lower() == column.strip().lower()]
    return column if column in matches else next(iter(matches), None)


def listed(names: Iterable[str]) -> str:
    return ", ".join(repr(name[:40]) for name in islice(names, 20)) or "nothing"
