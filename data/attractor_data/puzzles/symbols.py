"""The many ways to write a cell, and how each becomes ours."""

import re

from modeling_attractor.grid_puzzles import SUDOKU_BLANKS, SUDOKU_LINES

ROUNDED_NUMBER = re.compile(r"\d([.,]\d+)?E\+?\d+", re.IGNORECASE)
# Of each group, a maze means the first that it has.
WALLS, STARTS, GOALS = "#█■▓XW1*%@", "SsA", "GgEeFTB"
_OTHER_OPEN, _OTHER_PATHS = "0_·-", "Xx*+"
_CELLS = {"sudoku": re.compile(rf"[\d{SUDOKU_BLANKS}]"), "maze": re.compile("[ #SGosgO.]")}
_ANY_MAZE = re.compile(f"[ .oO{re.escape(WALLS + STARTS + GOALS + _OTHER_OPEN + _OTHER_PATHS)}\n]+")
# A line with a smaller share of cell characters is a title. One above it is a puzzle, perhaps with a typing error.
_PUZZLE_SHARE = 0.7
_ARRAY_CELL = re.compile(r"""(["'])(.*?)\1|(\d+)(?:\.0*)?|None|null|nan""")
_ARRAY_TYPES = re.compile(r"dtype=[\w.]+|np\.\w+")


def mostly_cells(text: str, puzzle: str) -> bool:
    if puzzle == "sudoku":
        text = SUDOKU_LINES.sub("", sudoku_symbols(text))
    elif _ANY_MAZE.fullmatch(text) and not re.search(r"[A-VYZ]{3}|^[-*+_ ]+$", text):  # no word, and no ruled line
        return True
    return bool(text) and len(_CELLS[puzzle].findall(text)) >= _PUZZLE_SHARE * len(text)


def array_cells(text: str) -> str:
    """Of a list as JSON, Python, NumPy or torch print it."""
    return "".join(found[2] or found[3] or "." for found in _ARRAY_CELL.finditer(_ARRAY_TYPES.sub("", text)))


def sudoku_symbols(text: str) -> str:
    """Among 81 characters, one mark that is no digit can only be the blank."""
    if text.lstrip().startswith("[") and len(cells := array_cells(text)) == 81:
        return cells
    for cells in (text, text.strip()):
        if len(cells) == 81 and len(set(re.sub(r"[1-9]", "", cells))) == 1 and re.search("[1-9]{2}|[1-9][^ ,;]", cells):
            return re.sub("[^1-9]", ".", cells)
    return text


def maze_symbols(text: str) -> tuple[str, str]:
    """The maze, and any marks in it that were taken for a path but could mean something else."""
    wall, start, goal = (next((mark for mark in marks if mark in text), marks[0]) for marks in (WALLS, STARTS, GOALS))
    paths = "".join(mark for mark in _OTHER_PATHS if mark != wall and mark in text)
    ours = dict.fromkeys(_OTHER_OPEN, " ") | dict.fromkeys(paths, "o") | {wall: "#", start: "S", goal: "G"}
    return text.translate(str.maketrans(ours)), paths
