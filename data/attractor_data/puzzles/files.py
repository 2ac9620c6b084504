"""Reads Sudoku and mazes from lines of text as people save them."""

from collections.abc import Iterator
from itertools import chain, islice

from ..files.limits import MAX_PUZZLE_CHARACTERS
from .maze_lines import maze_records
from .record import Record
from .sudoku_lines import sudoku_records, without_arrays
from .symbols import mostly_cells
from .table_lines import Lines, table_records, with_quoted_breaks

_LINES_ABOVE_HEADER = 10


def records(lines: Lines, name: str, puzzle: str) -> Iterator[Record]:
    """At least one, or a ValueError. `name` stands for the file in messages."""
    rest = with_quoted_breaks(_within_limit(lines, name))
    rest = without_arrays(rest) if puzzle == "sudoku" else rest
    head = list(islice(rest, _LINES_ABOVE_HEADER))
    drawn = sudoku_records if puzzle == "sudoku" else maze_records
    return at_least_one(table_records(head, rest, name, puzzle) or drawn(chain(head, rest), name), name, puzzle)


def at_least_one(found: Iterator[Record], name: str, puzzle: str) -> Iterator[Record]:
    if (first := next(found, None)) is None:
        raise ValueError(
            f"{name} has no {puzzle} in it{' (only 9 x 9 is supported)' * (puzzle == 'sudoku')}. Write one on each "
            "line or draw it as a grid; for another kind of puzzle, choose a model trained on that kind."
        )
    return chain([first], found)


def _within_limit(lines: Lines, name: str) -> Iterator[tuple[int, str]]:
    for number, line in lines:
        if len(line) > MAX_PUZZLE_CHARACTERS:
            raise ValueError(
                f"{name}, line {number}: longer than the limit of {MAX_PUZZLE_CHARACTERS:,} characters. "
                "Put each puzzle on a line of its own."
            )
        yield number, "" if line.startswith("```") else line.removesuffix("\n").replace("\xa0", " ")


def looks_like_puzzle(text: str) -> bool:
    """As against the name of a file."""
    return len(text) >= 9 and any(mostly_cells(text.replace("\n", ""), puzzle) for puzzle in ("sudoku", "maze"))
