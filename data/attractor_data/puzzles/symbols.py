"""Recognizes the many ways in which people write the cells of a puzzle, and converts them to the standard symbols.

A standard Sudoku has the digits 1 to 9, and "." for a blank. A standard maze has "#" for a wall, a space for an open
cell, "S" for the start, "G" for the goal, and "o" for the path of an answer.
"""

import re
from typing import NamedTuple

from modeling_attractor.grid_puzzles import SUDOKU_BLANKS, SUDOKU_SEPARATORS

SUDOKU_SIDE = 9
SUDOKU_CELLS = 81
# A text of more than this many cells is meant as a whole Sudoku, perhaps with a fault, and not as one of its rows.
HALF_A_SUDOKU = 40
# A cell of a table must have this many characters to be taken for a grid, and not for an id or a rating.
MIN_GRID_CHARACTERS = 16

# A spreadsheet takes 81 digits for a number, and saves it rounded, as "4.3E+80" or "4,3E+80".
ROUNDED_NUMBER = re.compile(r"\d([.,]\d+)?E\+?\d+", re.IGNORECASE)

# Each string lists the marks for one kind of cell. A maze is taken to use the first of them that it contains.
WALL_MARKS = "#█■▓XW1*%@"
_START_MARKS = "SsA"
_GOAL_MARKS = "GgEeFTB"
# All of these mean an open cell or a path, unless the maze uses them for its walls.
_OTHER_OPEN_MARKS = "0_·-"
_OTHER_PATH_MARKS = "Xx*+"

# These match one cell in the usual symbols, such as "7" or "." in a Sudoku, and "#" or "S" in a maze.
_SUDOKU_CELL = re.compile(rf"[\d{SUDOKU_BLANKS}]")
_MAZE_CELL = re.compile("[ #SGosgO.]")
# This matches a text made of nothing but a maze's marks in any alphabet, such as "X.A.XB".
_ALL_MAZE_MARKS = WALL_MARKS + _START_MARKS + _GOAL_MARKS + _OTHER_OPEN_MARKS + _OTHER_PATH_MARKS
_ONLY_MAZE_MARKS = re.compile(f"[ .oO{re.escape(_ALL_MAZE_MARKS)}\n]+")
# A word such as "TEST", or a ruled line such as "-----", can consist of a maze's marks too. Three capitals in a row
# are taken for a word, unless one of them is W or X, which may be walls.
_WORD_OR_RULED_LINE = re.compile(r"[A-VYZ]{3}|^[-*+_ ]+$")
# A line with a smaller share of cells is a title. A line with a larger share is a puzzle, perhaps with a typing error.
_MIN_CELL_SHARE = 0.7

# This matches one item of a printed array.
_ARRAY_ITEM = re.compile(
    r"""
      (?P<quote>["']) (?P<string>.*?) (?P=quote)    # a string, such as '5' or "."
    | (?P<number>\d+) (?:\.0*)?                     # a number, such as 5, 5. or 5.0
    | None | null | nan                             # a blank
    """,
    re.VERBOSE,
)
# The digits in a printed type, such as "dtype=int64" or "np.int64", are not cells.
_ARRAY_TYPE = re.compile(r"dtype=[\w.]+|np\.\w+")

# These match a clue, which is a digit that a Sudoku gives, such as "7", and any other character.
SUDOKU_CLUE = re.compile("[1-9]")
_NOT_A_CLUE = re.compile("[^1-9]")
# In "53x" a clue has another cell right after it. In "5 3 1" or "5,3,1", the repeated mark is only a separator.
_CLUE_BEFORE_CELL = re.compile("[1-9][^ ,;]")


class StandardMaze(NamedTuple):
    """Holds a maze's text after its conversion to the standard symbols.

    Attributes:
        text: The converted text. Marks that are not understood are left in it.
        doubtful_marks: The marks that were taken for a path, although they could also be walls.
    """

    text: str
    doubtful_marks: str


def is_mostly_cells(text: str, puzzle: str) -> bool:
    """Tells a puzzle, or a row of one, from a title or a remark.

    Args:
        text: A line, or a field of one.
        puzzle: "sudoku" or "maze".

    Returns:
        Whether at least 70% of the text is cells of that kind of puzzle. The ruled lines of a Sudoku do not count.
    """
    if puzzle == "sudoku":
        text = SUDOKU_SEPARATORS.sub("", standardize_sudoku(text))
        cells = _SUDOKU_CELL.findall(text)
    elif _ONLY_MAZE_MARKS.fullmatch(text) and not _WORD_OR_RULED_LINE.search(text):
        return True
    else:
        cells = _MAZE_CELL.findall(text)
    return bool(text) and len(cells) >= _MIN_CELL_SHARE * len(text)


def looks_like_grid(text: str, puzzle: str) -> bool:
    """Tells whether a cell of a table holds a whole puzzle.

    Args:
        text: The text of the cell.
        puzzle: "sudoku" or "maze".

    Returns:
        Whether the text is long enough for a grid, and is mostly cells.
    """
    return len(text) >= MIN_GRID_CHARACTERS and is_mostly_cells(text, puzzle)


def printed_array_cells(text: str) -> str:
    """Extracts the cells of an array as JSON, Python, NumPy or torch prints it.

    Args:
        text: The array or a part of it, such as "[[5, None, '3'],".

    Returns:
        The cells with nothing between them, and "." for an empty item, such as "5.3".
    """
    items = _ARRAY_ITEM.finditer(_ARRAY_TYPE.sub("", text))
    return "".join(item["string"] or item["number"] or "." for item in items)


def standardize_sudoku(text: str) -> str:
    """Converts a whole Sudoku that is a printed array, or that has an unusual mark for its blanks.

    Args:
        text: Any text.

    Returns:
        The 81 cells if the text has one of those forms, and otherwise the text as it is.
    """
    if text.lstrip().startswith("["):
        cells = printed_array_cells(text)
        if len(cells) == SUDOKU_CELLS:
            return cells
    # The blanks may be spaces, so the text is tried with its outer spaces first.
    for cells in (text, text.strip()):
        if len(cells) != SUDOKU_CELLS:
            continue
        # If 81 characters hold just one mark that is not a clue, that mark can only be the blank.
        other_marks = set(SUDOKU_CLUE.sub("", cells))
        if len(other_marks) == 1 and _CLUE_BEFORE_CELL.search(cells):
            return _NOT_A_CLUE.sub(".", cells)
    return text


def standardize_maze(text: str) -> StandardMaze:
    """Converts a maze in another alphabet, such as "X" for a wall and "E" for the goal, to the standard symbols.

    Args:
        text: The maze, or one of its rows.

    Returns:
        The converted text, with the marks whose meaning is in doubt.
    """
    wall = _first_mark_in(text, WALL_MARKS)
    path_marks = "".join(mark for mark in _OTHER_PATH_MARKS if mark != wall and mark in text)

    replacements = dict.fromkeys(_OTHER_OPEN_MARKS, " ") | dict.fromkeys(path_marks, "o")
    replacements[wall] = "#"
    replacements[_first_mark_in(text, _START_MARKS)] = "S"
    replacements[_first_mark_in(text, _GOAL_MARKS)] = "G"
    return StandardMaze(text.translate(str.maketrans(replacements)), path_marks)


def _first_mark_in(text: str, marks: str) -> str:
    """Returns the first of the marks that the text contains, or the standard one if it contains none."""
    return next((mark for mark in marks if mark in text), marks[0])
