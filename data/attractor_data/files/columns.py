"""Finds a table's columns by name, and defines the types that all readers of tables share.

A reader of tables does not know which columns matter. Its caller passes a `ChooseColumns` function, and gets back
`Rows` that hold the chosen cells only. A "place" is the text that locates a row in a message, such as "a.csv, line 3".
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

ChooseColumns = Callable[[str, list[str]], list[str]]
"""Takes a place and the column names there. It returns the names to read, or raises `MissingColumn`."""

Rows = Iterator[tuple[str, dict[str, Any]]]
"""Yields the place of each row, and the row's chosen cells by column name."""

_MAX_QUOTED_NAMES = 20
_MAX_QUOTED_CHARACTERS = 40


class MissingColumn(ValueError):
    """A table lacks a column that is needed. In a folder, this error is what tells metadata from data."""


def normalize_name(name: str) -> str:
    """Puts a column name into the form in which names are compared.

    Args:
        name: The name as a file or a user spells it.

    Returns:
        The name in lower case, without white space around it.
    """
    return name.strip().lower()


def find_column(names: Iterable[str], column: str) -> str | None:
    """Looks for a column, whatever its letter case and the white space around its name.

    Args:
        names: The table's column names.
        column: The name to look for. A column with exactly this spelling is preferred.

    Returns:
        The name as the table spells it, or None if the table has no such column.
    """
    wanted = normalize_name(column)
    matches = [name for name in names if normalize_name(name) == wanted]
    if column in matches:
        return column
    return matches[0] if matches else None


def find_first_column(names: list[str], candidates: Iterable[str]) -> str | None:
    """Looks for a column that goes by several names.

    Args:
        names: The table's column names.
        candidates: The names to look for, in order of preference.

    Returns:
        The first candidate that the table has, as the table spells it, or None if it has none of them.
    """
    for candidate in candidates:
        name = find_column(names, candidate)
        if name is not None:
            return name
    return None


def quote_names(names: Iterable[str]) -> str:
    """Lists column names for a message. Long names and long lists are cut, as a line of data may stand for a header.

    Args:
        names: The column names.

    Returns:
        Text such as "'id', 'text'", or "nothing" if there are no names.
    """
    quoted = [repr(name[:_MAX_QUOTED_CHARACTERS]) for name in islice(names, _MAX_QUOTED_NAMES)]
    return ", ".join(quoted) or "nothing"
