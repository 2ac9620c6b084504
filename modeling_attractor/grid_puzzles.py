"""Converts Sudoku and mazes between text and grids of token ids, and checks an answer against the rules.

A token's id is the index of its symbol in `SYMBOLS`. So a blank Sudoku cell is 0, and a digit is its own id. A maze
has a space for an open cell, # for a wall, S for the start and G for the goal. Its answer marks the path with o.

The check only judges a finished answer. Nothing in this file produces or repairs one.
"""

import math
import re

import torch
from torch import Tensor
from torch.nn import functional as F

SYMBOLS = {"sudoku": ".123456789", "maze": " #SGo"}

# The token ids of a Sudoku's blank cell, and of a maze's symbols.
BLANK = 0
OPEN, WALL, START, GOAL, PATH = range(5)

MAX_MAZE_SIDE = 256  # `parse` refuses a maze with more rows or columns than this.

# The characters that people write for a blank Sudoku cell.
SUDOKU_BLANKS = ".0_*xX?·"
# The characters that people draw between the cells and boxes of a Sudoku.
SUDOKU_SEPARATORS = re.compile(r"[\s|+=,;\u2500-\u257f-]")

# The numbers of cells in a Sudoku with a side of 4, 6, 12, 16 or 25.
_OTHER_SUDOKU_SIZES = (16, 36, 144, 256, 625)
# Accepts other common spellings of a maze's symbols, and deletes carriage returns.
_MAZE_SPELLINGS = str.maketrans("sgO.", "SGo ", "\r")


def check_puzzle(puzzle: str) -> None:
    """Checks the name of a kind of puzzle.

    Args:
        puzzle: The name.

    Raises:
        ValueError: If the name is neither `"sudoku"` nor `"maze"`.
    """
    if puzzle not in SYMBOLS:
        raise ValueError(f"Unknown puzzle {puzzle!r}. Choose from {', '.join(SYMBOLS)}.")


def parse(text: str, puzzle: str) -> Tensor:
    """Reads a puzzle or its answer from text.

    Args:
        text: A Sudoku on one line or drawn as a grid, or a maze as its rows. A square maze may be on one line.
        puzzle: `"sudoku"` or `"maze"`.

    Returns:
        Token ids of shape (height, width).

    Raises:
        ValueError: If the text is not such a puzzle. The message says what is wrong.
    """
    rows = _sudoku_rows(text) if puzzle == "sudoku" else _maze_rows(text)
    symbols = SYMBOLS[puzzle]
    return torch.tensor([[symbols.index(symbol) for symbol in row] for row in rows])


def as_text(grid: Tensor, puzzle: str) -> str:
    """Writes a grid as text.

    Args:
        grid: Token ids of shape (height, width). A model's padding token is written as a question mark.
        puzzle: `"sudoku"` or `"maze"`.

    Returns:
        A Sudoku as 81 characters, or a maze with one row on each line.
    """
    symbols = SYMBOLS[puzzle] + "?"
    rows = ["".join(symbols[token] for token in row) for row in grid.tolist()]
    separator = "" if puzzle == "sudoku" else "\n"
    return separator.join(rows)


def _sudoku_rows(text: str) -> list[str]:
    """Returns the nine rows of a Sudoku in its standard symbols, or raises if the text is not a Sudoku."""
    text = text.strip()
    # In a text of just 81 characters there is no room for ruled lines, so a dash is a blank.
    if re.fullmatch(r"[\d-]{81}", text):
        text = text.replace("-", ".")
    cells = SUDOKU_SEPARATORS.sub("", text)
    cells = re.sub(f"[{SUDOKU_BLANKS}]", ".", cells)

    unknown_symbol = re.search("[^.1-9]", cells)
    if unknown_symbol:
        raise ValueError(f"A Sudoku has digits, and . or 0 for a blank, but this one has {unknown_symbol[0]!r}.")
    if len(cells) != 81:
        advice = ""
        if len(cells) in _OTHER_SUDOKU_SIZES:
            advice = " Only 9 x 9 is supported."
        elif text.isdigit() and len(text) < 81:
            advice = " If a spreadsheet dropped leading zeros, save the column as text."
        raise ValueError(f"A Sudoku has 81 cells, and this one has {len(cells)}.{advice}")
    _check_no_digit_repeats(cells)
    return [cells[first : first + 9] for first in range(0, 81, 9)]


def _check_no_digit_repeats(cells: str) -> None:
    """Raises if a row, a column or a box of these 81 cells has the same digit twice."""
    first_places: dict[tuple[str, str], str] = {}
    for index, digit in enumerate(cells):
        if digit == ".":
            continue
        row, column = divmod(index, 9)
        place = f"row {row + 1}, column {column + 1}"
        for unit in (f"row {row}", f"column {column}", f"box {row // 3}{column // 3}"):
            first_place = first_places.setdefault((unit, digit), place)
            if first_place != place:
                raise ValueError(f"The digit {digit} at {first_place} contradicts the one at {place}. Correct one.")


def _maze_rows(text: str) -> list[str]:
    """Returns the rows of a maze in its standard symbols, or raises if the text is not a maze."""
    # Spaces are open cells, so they must never be stripped.
    rows = text.translate(_MAZE_SPELLINGS).strip("\n").split("\n")
    cells = "".join(rows)
    unknown_symbol = re.search("[^ #SGo]", cells)
    if unknown_symbol:
        raise ValueError(
            f"A maze has # for a wall, a space for an open cell, S, G and o, but this has {unknown_symbol[0]!r}."
        )
    if len(rows) == 1:
        rows = _split_into_square(cells)
    for symbol, name in (("S", "start"), ("G", "goal")):
        count = cells.count(symbol)
        if count != 1:
            raise ValueError(f"A maze needs one {name}, {symbol}, and this one has {count or 'none'}.")
    width = max(map(len, rows))
    if max(width, len(rows)) > MAX_MAZE_SIDE:
        raise ValueError(f"This maze is {len(rows)} x {width}, past the limit of {MAX_MAZE_SIDE} cells a side.")
    return [row.ljust(width) for row in rows]  # editors drop trailing spaces


def _split_into_square(cells: str) -> list[str]:
    """Returns the rows of a square maze that was written on one line."""
    side = math.isqrt(len(cells))
    if side * side != len(cells):
        raise ValueError(
            f"A maze on one line must be square, and this one has {len(cells)} cells. "
            "Were spaces stripped from its ends? Restore them, or write one row on each line."
        )
    return [cells[row * side : (row + 1) * side] for row in range(side)]


def obeys_rules(questions: Tensor, answers: Tensor, puzzle: str) -> Tensor:
    """Checks answers against the rules, with no need for a reference answer.

    A Sudoku must keep its clues, and have every digit once in each row, column and box. A maze must keep its walls,
    start and goal, and its marked cells must be a shortest path.

    Args:
        questions: The puzzles, as token ids of shape (batch, height, width).
        answers: Their answers, of the same shape.
        puzzle: `"sudoku"` or `"maze"`.

    Returns:
        Whether each answer is valid, of shape (batch,).
    """
    if puzzle == "sudoku":
        return _is_sudoku_solution(questions, answers)
    return _is_shortest_path(questions, answers)


def keeps_clues(questions: Tensor, answers: Tensor) -> Tensor:
    """Checks that answers to Sudoku agree with every cell that was not blank.

    Args:
        questions: The puzzles, as token ids of shape (batch, 9, 9).
        answers: Their answers, of the same shape.

    Returns:
        Whether each answer keeps its clues, of shape (batch,).
    """
    return ((questions == BLANK) | (questions == answers)).all(dim=(1, 2))


def _is_sudoku_solution(questions: Tensor, answers: Tensor) -> Tensor:
    """Returns whether each answer keeps its clues, and has the digits 1 to 9 in every row, column and box."""
    boxes = answers.view(-1, 3, 3, 3, 3).transpose(2, 3).reshape(-1, 9, 9)
    units = torch.cat([answers, answers.mT, boxes], dim=1)
    digits = torch.arange(1, 10, device=answers.device)
    has_all_digits = (units.sort().values == digits).all(dim=(1, 2))
    return has_all_digits & keeps_clues(questions, answers)


def _is_shortest_path(questions: Tensor, answers: Tensor) -> Tensor:
    """Returns whether each answer leaves its maze as it was, and marks a shortest path and nothing else."""
    is_marked = answers == PATH
    is_start = questions == START
    is_goal = questions == GOAL
    keeps_maze = (answers.masked_fill(is_marked, OPEN) == questions).all(dim=(1, 2))
    num_moves = is_marked.sum(dim=(1, 2)) + 1  # the last move is onto the goal
    # If the goal is `num_moves` away along the marks, that way uses every mark, so none is left over.
    distance_along_marks = (distances_from(is_start, is_marked | is_goal) * is_goal).sum(dim=(1, 2))
    shortest_distance = (distances_from(is_start, questions != WALL) * is_goal).sum(dim=(1, 2))
    return keeps_maze & (distance_along_marks == num_moves) & (shortest_distance == num_moves)


def has_path(maze: Tensor) -> bool:
    """Checks that a maze can be solved at all.

    Args:
        maze: Token ids of shape (height, width).

    Returns:
        Whether the goal can be reached from the start.
    """
    distances = distances_from((maze == START)[None], (maze != WALL)[None])[0]
    return bool(distances[maze == GOAL] > 0)


def distances_from(source: Tensor, passable: Tensor) -> Tensor:
    """Measures distances across mazes by breadth-first search. A move goes up, down, left or right.

    Args:
        source: Marks the cells to measure from. It is boolean, of shape (batch, height, width).
        passable: Marks the cells that a move may enter, in the same way.

    Returns:
        The fewest moves from a source to each cell, or -1 for a cell out of reach, of shape (batch, height, width).
    """
    distances = source.long() - 1
    frontier = source
    distance = 0
    while frontier.any():
        distance += 1
        above, below, left, right = _shifted(F.pad(frontier, (1, 1, 1, 1)))
        frontier = above | below | left | right
        frontier &= passable & (distances < 0)
        distances.masked_fill_(frontier, distance)
    return distances


def neighbours(cells: Tensor, outside: float = 0.0) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Gives each cell of a maze the values of the four cells around it.

    Args:
        cells: Values of shape (batch, height, width, channels).
        outside: The value beyond the edge of the maze.

    Returns:
        The values above, below, to the left and to the right, each of the same shape as `cells`.
    """
    return _shifted(F.pad(cells, (0, 0, 1, 1, 1, 1), value=outside))


def _shifted(padded: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns what lies above, below, left and right of each cell, from grids with a border of one cell."""
    return padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]
