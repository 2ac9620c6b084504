"""Finds Sudoku and mazes in lines of text, as people save or paste them.

The lines are read as a table if one begins near the top. Otherwise they are read as drawings, or as a puzzle on each
line.

A puzzle is returned as a `Record`: its text and its place in the file. The text is checked later, when the record is
parsed.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from ..files.limits import MAX_PUZZLE_LINE_CHARACTERS
from .maze_lines import maze_records
from .record import Record
from .sudoku_lines import flatten_printed_arrays, sudoku_records
from .symbols import is_mostly_cells
from .table_lines import NumberedLine, join_quoted_lines, table_records

# A table must begin within this many lines, which leaves room for a title above it.
_LINES_SEARCHED_FOR_TABLE = 10
_MIN_PUZZLE_CHARACTERS = 9  # This is the size of a 3 x 3 maze.
_NO_BREAK_SPACE = "\xa0"


def text_records(lines: Iterable[tuple[int, str]], name: str, puzzle: str) -> Iterator[Record]:
    """Finds the puzzles in lines of text.

    Args:
        lines: Each line with its number, counted from 1. A line may still have its newline.
        name: The name of the file, for messages.
        puzzle: "sudoku" or "maze".

    Returns:
        An iterator over the records, of which there is at least one.

    Raises:
        ValueError: The text has no such puzzle. A faulty line raises too, when the iterator reaches it.
    """
    rest = join_quoted_lines(_cleaned_lines(lines, name))
    if puzzle == "sudoku":
        rest = flatten_printed_arrays(rest)
    head = list(islice(rest, _LINES_SEARCHED_FOR_TABLE))

    records = table_records(head, rest, name, puzzle)
    if records is None:
        read_lines = sudoku_records if puzzle == "sudoku" else maze_records
        records = read_lines(chain(head, rest), name)
    return require_a_record(records, name, puzzle)


def require_a_record(records: Iterator[Record], name: str, puzzle: str) -> Iterator[Record]:
    """Checks that a file has at least one puzzle, by reading the first.

    Args:
        records: The records of the file.
        name: The name of the file, for the message.
        puzzle: "sudoku" or "maze".

    Returns:
        An iterator over all the records, including the first.

    Raises:
        ValueError: There are no records.
    """
    first = next(records, None)
    if first is None:
        sizes = " (only 9 x 9 is supported)" if puzzle == "sudoku" else ""
        raise ValueError(
            f"{name} has no {puzzle} in it{sizes}. Write one on each line or draw it as a grid; for another kind of "
            "puzzle, choose a model trained on that kind."
        )
    return chain([first], records)


def looks_like_puzzle(text: str) -> bool:
    """Tells a puzzle that is typed on the command line from the name of a file.

    Args:
        text: The argument.

    Returns:
        Whether it consists mostly of the cells of a Sudoku or a maze.
    """
    if len(text) < _MIN_PUZZLE_CHARACTERS:
        return False
    cells = text.replace("\n", "")
    return is_mostly_cells(cells, "sudoku") or is_mostly_cells(cells, "maze")


def _cleaned_lines(lines: Iterable[tuple[int, str]], name: str) -> Iterator[NumberedLine]:
    """Removes line ends, and what copying from a chat or a web page adds. It raises if a line is over the limit."""
    for number, line in lines:
        if len(line) > MAX_PUZZLE_LINE_CHARACTERS:
            raise ValueError(
                f"{name}, line {number}: longer than the limit of {MAX_PUZZLE_LINE_CHARACTERS:,} characters. "
                "Put each puzzle on a line of its own."
            )
        if line.startswith("```"):  # This opens or closes a block of code in Markdown.
            yield number, ""
        else:
            yield number, line.removesuffix("\n").replace(_NO_BREAK_SPACE, " ")
