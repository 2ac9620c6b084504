"""Finds puzzles in files that have a structure of their own: JSON, parquet, Arrow and NumPy.

`value_records` searches decoded JSON values and the rows of tables. There a grid may be a string, a list of rows, or
nested lists of cells. `array_records` reads .npy files, including those that HRM and TRM build.

HRM (Hierarchical Reasoning Model) and TRM (Tiny Recursive Model) are other puzzle solvers, whose code saves its data
sets as such arrays. A *record* is the text of one puzzle, not yet parsed, with its *place*: where it is, for messages,
such as "a.jsonl, line 3".
"""

from collections.abc import Iterable, Iterator
from itertools import groupby, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from ..files.tables import undo_float_conversion
from .record import Record, find_puzzle_columns, record_from_pair
from .symbols import HALF_A_SUDOKU, SUDOKU_SIDE, looks_like_grid
from .text_files import text_records

# An item of a list is one cell if it has at most this many characters. A longer item is a row or a whole grid.
_MAX_CELL_CHARACTERS = 2

# These give the symbol for each number in an array. No puzzle has "!" or "?", so parsing reports those numbers.
_UNKNOWN_SYMBOL = "!"
_PLAIN_SUDOKU_SYMBOLS = ".123456789"
# HRM and TRM keep 0 for padding. So 1 is a Sudoku's blank, and 2 to 10 are its digits.
_HRM_SUDOKU_SYMBOLS = "!.123456789"
# In their mazes, 1 to 5 are a wall, an open cell, the start, the goal and the path.
_HRM_MAZE_SYMBOLS = "?# SGo"


def value_records(values: Iterable[tuple[str, Any]], name: str, puzzle: str) -> Iterator[Record]:
    """Finds the puzzles in JSON values, or in the rows of a table.

    Args:
        values: The place of each value, and the value. That is a grid, a row of a table, or a collection of those.
        name: The name of the file, for messages.
        puzzle: "sudoku" or "maze".

    Yields:
        A record for each puzzle.

    Raises:
        ValueError: A value that is not empty holds no puzzle.
    """
    for are_strings, group in groupby(values, key=lambda placed_value: isinstance(placed_value[1], str)):
        if are_strings:
            # Adjacent strings are whole puzzles or the rows of one, just as the lines of a text file are.
            # A string with line breaks is quoted, so that it is read as one field, and so as one puzzle.
            lines = (f'"{text}"' if "\n" in text else text for _, text in group)
            yield from text_records(enumerate(lines, 1), name, puzzle)
            continue
        for place, value in group:
            records = list(_records_in_value(value, place, puzzle))
            if value and not records:
                raise ValueError(f"{place}: no {puzzle} here. Call its column question or puzzle, or remove the row.")
            yield from records


def array_records(path: Path, puzzle: str) -> Iterator[Record]:
    """Reads a NumPy array that has a puzzle in each row.

    The answers come from the file beside it that has "labels" in place of "inputs" in its name, if there is one.

    Args:
        path: The .npy file. A Sudoku has 0 for a blank, or else has the numbers of HRM. A maze has the numbers of HRM.
        puzzle: "sudoku" or "maze".

    Yields:
        A record for each row.

    Raises:
        ValueError: A file is not an array of numbers, or the two files have different numbers of rows.
    """
    questions = _load_rows(path)
    answers = None
    labels_path = path.with_name(path.name.replace("inputs", "labels"))
    if labels_path != path and labels_path.is_file():
        answers = _load_rows(labels_path)
        if len(answers) != len(questions):
            raise ValueError(
                f"{labels_path} has {len(answers):,} rows for {len(questions):,} puzzles. Build the arrays again."
            )

    if puzzle == "maze":
        symbols = _HRM_MAZE_SYMBOLS
    elif 0 in questions[0]:
        symbols = _PLAIN_SUDOKU_SYMBOLS
    else:
        symbols = _HRM_SUDOKU_SYMBOLS
    symbol_by_number: dict[float, str] = dict(enumerate(symbols))
    for index, question in enumerate(questions):
        answer = "" if answers is None else _row_text(answers[index], symbol_by_number)
        yield Record(f"{path}, row {index + 1}", _row_text(question, symbol_by_number), answer)


def _records_in_value(value: Any, place: str, puzzle: str) -> Iterator[Record]:
    """Yields the puzzles in one value of any type."""
    if isinstance(value, dict):
        yield from _records_in_object(value, place, puzzle)
    elif _holds_objects(value):
        yield from value_records(((place, item) for item in value), place, puzzle)
    else:
        for grid in _grid_texts(value, puzzle):
            yield Record(place, grid)


def _records_in_object(row: dict[str, Any], place: str, puzzle: str) -> Iterator[Record]:
    """Yields the puzzles of a JSON object or a table's row.

    A key with a usual name for questions, such as "puzzle", is used if there is one. Otherwise the objects inside this
    one are searched. If there are none of those either, any values that look like grids are taken.
    """
    question_column, answer_column = find_puzzle_columns(list(row))
    if question_column is not None and not _holds_objects(row[question_column]):
        # An empty question still gives a record, so that parsing reports its row.
        questions = _grid_texts(row[question_column], puzzle) or [""]
        answers = [] if answer_column is None else _grid_texts(row[answer_column], puzzle)
        for question, answer in zip_longest(questions, answers, fillvalue=""):
            yield Record(place, question, answer)
        return

    collections = [value for value in row.values() if _holds_objects(value)]
    if collections:
        for collection in collections:
            yield from _records_in_value(collection, place, puzzle)
    else:
        yield from _records_in_unnamed_columns(row, place, puzzle)


def _records_in_unnamed_columns(row: dict[str, Any], place: str, puzzle: str) -> list[Record]:
    """Returns the puzzles of a row whose column names do not say where the grids are.

    If exactly two columns hold grids, and the first grid of one solves that of the other, they are questions and
    answers. Otherwise every grid is a question.
    """
    columns = []
    for cell in row.values():
        grids = _grid_texts(cell, puzzle)
        if grids and looks_like_grid(grids[0], puzzle):
            columns.append(grids)

    if len(columns) == 2 and len(columns[0]) == len(columns[1]):
        pairs = [record_from_pair(place, first, second, puzzle) for first, second in zip(*columns, strict=True)]
        if _has_valid_answer(pairs[0], puzzle):
            return pairs
    return [Record(place, grid) for grids in columns for grid in grids]


def _has_valid_answer(record: Record, puzzle: str) -> bool:
    """Tells whether a record parses, with an answer that completes its question."""
    try:
        return record.parsed(puzzle).answer is not None
    except ValueError:
        return False


def _holds_objects(value: Any) -> bool:
    """Tells whether a value is an object to search further, or a list of them, as opposed to holding grids."""
    if isinstance(value, list):
        return any(isinstance(item, dict) for item in value)
    if not isinstance(value, dict):
        return False
    # pandas writes a column of grids as an object too, such as {"0": "53..7...", "1": "6..195..."}.
    is_column = all(key.isdigit() and not isinstance(item, dict) for key, item in value.items())
    return not is_column


def _grid_texts(value: Any, puzzle: str) -> list[str]:
    """Returns the text of each grid in a value, which holds none, one or several."""
    if isinstance(value, dict):  # This is a column, as pandas writes it.
        value = list(value.values())
    if value is None or value == []:
        return []
    if not isinstance(value, list):
        return [str(value)]
    if all(_is_single_cell(item) for item in value):
        return ["".join(_cell_symbol(item) for item in value)]

    parts = [text for item in value for text in _grid_texts(item, puzzle)]
    if all(_is_whole_grid(part, puzzle) for part in parts):
        return parts
    return ["\n".join(parts)]  # The parts are the rows of one grid.


def _is_single_cell(item: Any) -> bool:
    """Tells whether an item of a list is one cell of a grid."""
    return not isinstance(item, list | dict) and len(_cell_symbol(item)) <= _MAX_CELL_CHARACTERS


def _cell_symbol(item: Any) -> str:
    """Returns the text of one cell, with "." for an empty one."""
    item = undo_float_conversion(item)
    return "." if item in (None, "") else str(item)


def _is_whole_grid(text: str, puzzle: str) -> bool:
    """Tells a whole puzzle from one of its rows: a Sudoku by its length, and a maze by its start "S" and goal "G"."""
    if puzzle == "sudoku":
        return len(text) > HALF_A_SUDOKU
    return "S" in text and "G" in text


def _load_rows(path: Path) -> np.ndarray:
    """Maps a .npy file into memory, with shape (puzzles, cells)."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is no whole array of numbers ({error}). Save it again with numpy.save.") from None
    holds_numbers = array.dtype.kind in "iuf"  # These stand for signed integers, unsigned integers and floats.
    if not holds_numbers or array.size == 0 or not 1 <= array.ndim <= 3:
        raise ValueError(f"{path} holds {array.dtype} of shape {array.shape}. Give numbers, with a puzzle in each row.")
    is_one_puzzle = array.ndim == 1 or array.shape == (SUDOKU_SIDE, SUDOKU_SIDE)
    return array.reshape(1 if is_one_puzzle else len(array), -1)


def _row_text(row: np.ndarray, symbol_by_number: dict[float, str]) -> str:
    """Writes the numbers of one puzzle as its symbols."""
    return "".join(symbol_by_number.get(number, _UNKNOWN_SYMBOL) for number in row.tolist())
