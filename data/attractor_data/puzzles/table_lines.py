"""Finds puzzles in lines of text that form a table, such as a CSV file with or without a header.

A file of puzzles may equally be a drawing, in which spaces are cells and a stray quotation mark must not swallow the
rest. So this module splits the lines itself, and is more forgiving than the general reader of CSV.

A puzzle is yielded as a `Record`: the text of its question and its answer, with its place in the file. The text is
checked later, when the record is parsed.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from modeling_attractor.grid_puzzles import MAX_MAZE_SIDE

from .record import Record, find_puzzle_columns, record_from_pair
from .symbols import MIN_GRID_CHARACTERS, ROUNDED_NUMBER, SUDOKU_CELLS, is_mostly_cells, looks_like_grid

NumberedLine = tuple[int, str]
"""Holds the number of a line, counted from 1, and its text without the line end."""

SEPARATORS = ",;\t"

# A row may hold the largest maze and its answer, each drawn in a quoted field.
_MAX_LINES_IN_ROW = 2 * MAX_MAZE_SIDE
# This matches a line that ends inside a quoted field, such as: 7,"#S #
_UNCLOSED_QUOTE = re.compile(r'(?:^|[,;\t] *)"(?:[^"]|"")*+$')
# These forms keep a spreadsheet from reading digits as a number: "0053", ="0053" and '0053
_KEPT_AS_TEXT = re.compile(r"""^(?: *=?"(.*)"|'(.*))$""")
# This matches any character that can end a field, such as a comma or a quotation mark.
_FIELD_BOUNDARY = re.compile(f'["{SEPARATORS}]')


class _TableLayout(NamedTuple):
    """Says how a table's lines are split, which fields hold the grids, and whether its first line is a header."""

    separator: str
    question_index: int
    answer_index: int | None
    has_header: bool


def split_fields(line: str, separator: str) -> list[str]:
    """Splits a line into fields, and removes the quoting and the marks that spreadsheets add.

    Args:
        line: The line. If it has a quotation mark that is never closed, that mark is kept as text.
        separator: The character between fields.

    Returns:
        The fields, with any spaces that they begin or end with.
    """
    fields = line.split(separator)
    if '"' in line and not (separator in line and _UNCLOSED_QUOTE.search(line)):
        with suppress(csv.Error):
            fields = next(csv.reader([line], delimiter=separator), [])
    return [_KEPT_AS_TEXT.sub(r"\1\2", field) for field in fields]


def unquote(line: str) -> str:
    """Removes the quoting and the marks that spreadsheets add from a line that is one field.

    Args:
        line: The line.

    Returns:
        The text of the field.
    """
    return split_fields(line, separator="\0")[0]  # No text contains this separator.


def join_quoted_lines(lines: Iterable[NumberedLine]) -> Iterator[NumberedLine]:
    """Joins the lines of a row in which a quoted field has line breaks, such as a drawn maze.

    A quotation mark that is never closed, or that would swallow another puzzle, is a stray one and joins nothing.

    Args:
        lines: The lines of a file.

    Yields:
        Each row, with the number of its first line.
    """
    unread = iter(lines)
    pending: list[NumberedLine] = []  # These lines have been read ahead, and not yet yielded.
    while pending or _read_ahead(pending, unread):
        line_count = _count_lines_of_row(pending, unread)
        number, _ = pending[0]
        yield number, "\n".join(line for _, line in pending[:line_count])
        del pending[:line_count]


def table_records(
    head: list[NumberedLine], rest: Iterable[NumberedLine], name: str, puzzle: str
) -> Iterator[Record] | None:
    """Reads a file as a table, if one begins in its first lines.

    The columns are found by the header's names if it has known ones, and otherwise by the fields that look like grids.

    Args:
        head: The first lines of the file, which may include a title.
        rest: The lines after those. None of them is consumed if the file is not a table.
        name: The name of the file, for messages.
        puzzle: "sudoku" or "maze".

    Returns:
        An iterator over a record for each row, or None if the file is not a table. A record holds the text of a puzzle
        and its place in the file.
    """
    for index, (_, line) in enumerate(head):
        layout = _layout_starting_at(line, puzzle)
        if layout is None:
            continue
        if any(len(earlier) >= SUDOKU_CELLS and is_mostly_cells(earlier, puzzle) for _, earlier in head[:index]):
            return None  # The puzzles began above, so this line is only a puzzle with a remark after it.
        if not layout.has_header:
            return _read_rows(chain(head[index:], rest), layout, name, puzzle)

        rows: Iterable[NumberedLine] = chain(head[index + 1 :], rest)
        if f"{layout.separator} " in line:
            rows = _without_space_after(layout.separator, rows)
        return _read_rows(rows, layout, name, puzzle)
    return None


def _read_ahead(pending: list[NumberedLine], unread: Iterator[NumberedLine]) -> bool:
    """Moves one more line to `pending`, and returns False if the file has ended."""
    line = next(unread, None)
    if line is None:
        return False
    pending.append(line)
    return True


def _count_lines_of_row(pending: list[NumberedLine], unread: Iterator[NumberedLine]) -> int:
    """Counts the lines of the row that starts at `pending[0]`, and reads ahead as far as that needs.

    A row goes on for as long as a quoted field is open. The quotation mark is a stray one, and the count is 1, if the
    field does not close within the limit or if the lines would hold more than one whole puzzle.
    """
    _, text = pending[0]
    line_count = 1
    while '"' in text and _UNCLOSED_QUOTE.search(text):
        has_next_line = line_count < len(pending) or _read_ahead(pending, unread)
        if not has_next_line or line_count > _MAX_LINES_IN_ROW:
            return 1
        _, next_line = pending[line_count]
        text = f"{text}\n{next_line}"
        line_count += 1
    if line_count > 1 and sum(_holds_whole_puzzle(line) for _, line in pending[:line_count]) > 1:
        return 1
    return line_count


def _holds_whole_puzzle(line: str) -> bool:
    """Tells whether some field of a line is a whole maze or a whole Sudoku."""
    for field in _FIELD_BOUNDARY.split(line):
        if len(field) >= MIN_GRID_CHARACTERS and {"S", "G", "#"} <= set(field):
            return True
        if len(field.strip()) == SUDOKU_CELLS and is_mostly_cells(field, "sudoku"):
            return True
    return False


def _layout_starting_at(line: str, puzzle: str) -> _TableLayout | None:
    """Returns the layout of the table of which this line is the header or the first row, or None if it is neither."""
    for separator in SEPARATORS:
        fields = split_fields(line, separator)
        if len(fields) < 2:
            continue
        is_comment = line.startswith("# ") and not is_mostly_cells(fields[0], puzzle)
        if is_comment:
            continue

        question_column, answer_column = find_puzzle_columns(fields)
        if question_column is not None:
            answer_index = None if answer_column is None else fields.index(answer_column)
            return _TableLayout(separator, fields.index(question_column), answer_index, has_header=True)

        grid_indices = [index for index, field in enumerate(fields) if _is_or_was_grid(field, puzzle)]
        if grid_indices:
            answer_index = grid_indices[1] if len(grid_indices) > 1 else None
            return _TableLayout(separator, grid_indices[0], answer_index, has_header=False)
    return None


def _is_or_was_grid(field: str, puzzle: str) -> bool:
    """Tells whether a field is a grid, or was one until a spreadsheet rounded its digits to a number like 5.3E+80.

    A rounded one counts, so that parsing can report it.
    """
    return ROUNDED_NUMBER.fullmatch(field.strip()) is not None or looks_like_grid(field, puzzle)


def _without_space_after(separator: str, rows: Iterable[NumberedLine]) -> Iterator[NumberedLine]:
    """Removes the space that a table puts after each separator, which would be taken for an open cell of a maze."""
    for number, row in rows:
        yield number, row.replace(f"{separator} ", separator)


def _read_rows(rows: Iterable[NumberedLine], layout: _TableLayout, name: str, puzzle: str) -> Iterator[Record]:
    """Yields a record for every row that is neither empty nor a comment."""
    for number, row in rows:
        is_empty = not row.strip(f' "{SEPARATORS}')
        if is_empty or _is_comment(row, layout.separator, puzzle):
            continue
        fields = split_fields(row, layout.separator)
        place = f"{name}, line {number}"
        question = _field_at(fields, layout.question_index)
        answer = _field_at(fields, layout.answer_index)
        if layout.has_header:
            yield Record(place, question, answer)
        else:
            yield record_from_pair(place, question, answer, puzzle)


def _is_comment(row: str, separator: str, puzzle: str) -> bool:
    """Tells whether a row is a comment. A maze may begin with "#" too, so its row is kept if it has a separator."""
    if not row.startswith("#") or _holds_whole_puzzle(row):
        return False
    return puzzle == "sudoku" or separator not in row


def _field_at(fields: list[str], index: int | None) -> str:
    """Returns a field, or "" if the table has no such column or the row is too short."""
    if index is None or index >= len(fields):
        return ""
    return fields[index]
