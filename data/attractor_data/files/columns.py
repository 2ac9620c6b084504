"""Finds a table's columns by name, and defines the types that all readers of tables share.

A reader of tables does not know which columns matter. Its caller passes a `ChooseColumns` function, and gets back
batches of rows that hold the chosen cells only.

A "place" is the text that locates a row in a message, such as "a.csv, line 3".
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

ChooseColumns = Callable[[str, list[str]], list[str]]
"""Takes a place and the column names there. It returns the names to read, or raises `MissingColumn`."""

Rows = Iterator[tuple[str, dict[str, Any]]]
"""Yields the place of each row, and the row's chosen cells by column name."""

# A title or a note may stand above the header of a table, so the header is looked for in this many rows.
ROWS_SEARCHED_FOR_HEADER = 10

# A batch of rows holds about this many characters.
BATCH_CHARACTERS = 2**18

_MAX_QUOTED_NAMES = 20
_MAX_QUOTED_CHARACTERS = 40


class MissingColumn(ValueError):
    """A table lacks a column that is needed. In a folder, a file such as "stats.csv" that raises it is skipped."""


class RowBatch(NamedTuple):
    """Holds neighbouring rows of a table column by column, so that they can be checked and converted all at once.

    Attributes:
        place_prefix: The place of each row without its number, such as "a.csv, line".
        numbers: The number of each row in its file, which for a text file is the line on which it starts.
        names: The names of all the columns that the rows have, whether chosen or not.
        columns: The cells of each chosen column by its name, in a list or in an Arrow array.
    """

    place_prefix: str
    numbers: Sequence[int]
    names: list[str]
    columns: dict[str, Any]

    def cells(self, name: str) -> list[Any]:
        """Returns the cells of the chosen column called `name` as Python objects."""
        column = self.columns[name]
        return column if isinstance(column, list) else column.to_pylist()

    def place(self, index: int) -> str:
        """Returns the place of the batch's row number `index`, such as "a.csv, line 3"."""
        return f"{self.place_prefix} {self.numbers[index]}"

    def halves(self) -> tuple["RowBatch", "RowBatch"]:
        """Cuts the batch in the middle, and returns its earlier and its later rows."""
        middle = len(self.numbers) // 2
        return self._select(slice(None, middle)), self._select(slice(middle, None))

    def _select(self, rows: slice) -> "RowBatch":
        """Returns a batch of some neighbouring rows of this one."""
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return self._replace(numbers=self.numbers[rows], columns=columns)

    def rows(self) -> Rows:
        """Yields the place of each row, and its chosen cells by column name."""
        columns = {name: self.cells(name) for name in self.columns}
        for index in range(len(self.numbers)):
            yield self.place(index), {name: cells[index] for name, cells in columns.items()}


Batches = Iterator[RowBatch]


def in_batches(
    place_prefix: str, names: list[str], chosen_names: list[str], rows: Iterable[tuple[int, int, Iterable[Any]]]
) -> Batches:
    """Gathers rows into batches of about `BATCH_CHARACTERS`, and keeps only the chosen columns.

    Args:
        place_prefix: The place of each row without its number, such as "a.csv, line".
        names: The names of all the columns.
        chosen_names: The names of the columns to keep.
        rows: The number of each row, its length in characters, and a cell for each of `names`.

    Yields:
        The batches. If reading a row fails, the rows before it are yielded first, so that faults come in their order.
    """
    indices = {name: names.index(name) for name in chosen_names}

    def build_batch(numbers: list[int], gathered: list[Any]) -> RowBatch:
        """Makes a batch from the cells of all its rows, in which a column's cells lie one row's width apart."""
        columns = {name: gathered[index :: len(names)] for name, index in indices.items()}
        return RowBatch(place_prefix, numbers, names, columns)

    numbers: list[int] = []
    gathered: list[Any] = []  # The cells of all the rows are in one list, which spares the garbage collector.
    characters = 0
    try:
        for number, length, cells in rows:
            numbers.append(number)
            gathered.extend(cells)
            characters += length
            if characters >= BATCH_CHARACTERS:
                yield build_batch(numbers, gathered)
                numbers = []
                gathered = []
                characters = 0
    except ValueError:
        if numbers:
            yield build_batch(numbers, gathered)
        raise
    if numbers:
        yield build_batch(numbers, gathered)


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
    """Lists column names for a message.

    Long names and long lists are cut, because in a file without a header the "names" are a whole line of data.

    Args:
        names: The column names.

    Returns:
        Text such as "'id', 'text'", or "nothing" if there are no names.
    """
    quoted = [repr(name[:_MAX_QUOTED_CHARACTERS]) for name in islice(names, _MAX_QUOTED_NAMES)]
    return ", ".join(quoted) or "nothing"
