"""Puzzles as text and as grids of token ids. A token's id is its place in the puzzle's symbols.

Judges finished answers. Nothing here produces or repairs one.
"""

import math
import re

import torch
from torch import Tensor
from torch.nn import functional as F

SYMBOLS = {"sudoku": ".123456789", "maze": " #SGo"}
OPEN, WALL, START, GOAL, PATH = range(5)
MAX_MAZE_SIDE = 256

SUDOKU_BLANKS = ".0_*xX?·"
# What people draw between cells and boxes.
SUDOKU_LINES = re.compile(r"[\s|+=,;\u2500-\u257f-]")


def check_puzzle(puzzle: str) -> None:
    if puzzle not in SYMBOLS:
        raise ValueError(f"Unknown puzzle {puzzle!r}. Choose from {', '.join(SYMBOLS)}.")


def parse(text: str, puzzle: str) -> Tensor:
    """(height, width). Raises a ValueError that says what is wrong with the text."""
    rows = _sudoku_rows(text) if puzzle == "sudoku" else _maze_rows(text)
    return torch.tensor([[SYMBOLS[puzzle].index(symbol) for symbol in row] for row in rows])


def as_text(grid: Tensor, puzzle: str) -> str:
    """A Sudoku as 81 characters, and a maze as its rows. A model's padding token is a question mark."""
    rows = ["".join(f"{SYMBOLS[puzzle]}?"[token] for token in row) for row in grid.tolist()]
    return ("" if puzzle == "sudoku" else "\n").join(rows)


def _sudoku_rows(text: str) -> list[str]:
    text = text.strip()
    # Where there is no room for ruled lines, a dash is a blank.
    cells = SUDOKU_LINES.sub("", text.replace("-", ".") if re.fullmatch(r"[\d-]{81}", text) else text)
    cells = re.sub(f"[{SUDOKU_BLANKS}]", ".", cells)
    if other := re.search("[^.1-9]", cells):
        raise ValueError(f"A Sudoku has digits, and . or 0 for a blank, but this one has {other[0]!r}.")
    if len(cells) != 81:
        lost = " If a spreadsheet dropped leading zeros, save the column as text." * (text.isdigit() and len(text) < 81)
        size = " Only 9 x 9 is supported." * (len(cells) in (16, 36, 144, 256, 625))
        raise ValueError(f"A Sudoku has 81 cells, and this one has {len(cells)}.{size or lost}")
    seen: dict[tuple[str, str], str] = {}
    for index, digit in enumerate(cells):
        row, column = divmod(index, 9)
        place = f"row {row + 1}, column {column + 1}"
        for unit in (f"row {row}", f"column {column}", f"box {row // 3}{column // 3}") if digit != "." else ():
            if (other_place := seen.setdefault((unit, digit), place)) != place:
                raise ValueError(f"The digit {digit} at {other_place} contradicts the one at {place}. Correct one.")
    return [cells[first : first + 9] for first in range(0, 81, 9)]


def _maze_rows(text: str) -> list[str]:
    # Never stripped of spaces, which are open cells.
    rows = text.translate(str.maketrans("sgO.", "SGo ", "\r")).strip("\n").split("\n")
    cells = "".join(rows)
    if other := re.search("[^ #SGo]", cells):
        raise ValueError(f"A maze has # for a wall, a space for an open cell, S, G and o, but this has {other[0]!r}.")
    if len(rows) == 1:
        side = math.isqrt(len(cells))
        if side * side != len(cells):
            raise ValueError(
                f"A maze on one line must be square, and this one has {len(cells)} cells. "
                "Were spaces stripped from its ends? Restore them, or write one row on each line."
            )
        rows = [cells[first : first + side] for first in range(0, len(cells), side or 1)]
    for symbol, name in (("S", "start"), ("G", "goal")):
        if cells.count(symbol) != 1:
            raise ValueError(f"A maze needs one {name}, {symbol}, and this one has {cells.count(symbol) or 'none'}.")
    width = max(map(len, rows))
    if max(width, len(rows)) > MAX_MAZE_SIDE:
        raise ValueError(f"This maze is {len(rows)} x {width}, past the limit of {MAX_MAZE_SIDE} cells a side.")
    return [row.ljust(width) for row in rows]  # editors drop trailing spaces


def obeys_rules(questions: Tensor, answers: Tensor, puzzle: str) -> Tensor:
    """(batch,), from two (batch, height, width). A maze's rule is that the marked cells are a shortest path."""
    return _is_sudoku_solution(questions, answers) if puzzle == "sudoku" else _is_shortest_path(questions, answers)


def has_path(maze: Tensor) -> bool:
    """Of one (height, width)."""
    return bool(steps_from((maze == START)[None], (maze != WALL)[None])[0][maze == GOAL] > 0)


def _is_sudoku_solution(questions: Tensor, answers: Tensor) -> Tensor:
    boxes = answers.view(-1, 3, 3, 3, 3).transpose(2, 3).reshape(-1, 9, 9)
    units = torch.cat([answers, answers.mT, boxes], dim=1)
    complete = (units.sort().values == torch.arange(1, 10, device=answers.device)).all(dim=(1, 2))
    return complete & ((questions == 0) | (questions == answers)).all(dim=(1, 2))


def _is_shortest_path(questions: Tensor, answers: Tensor) -> Tensor:
    marked = answers == PATH
    start, goal = questions == START, questions == GOAL
    keeps_maze = (answers.masked_fill(marked, OPEN) == questions).all(dim=(1, 2))
    moves = marked.sum(dim=(1, 2)) + 1
    along_marks, through_maze = (steps_from(start, cells) for cells in (marked | goal, questions != WALL))
    return (
        keeps_maze & ((along_marks * goal).sum(dim=(1, 2)) == moves) & ((through_maze * goal).sum(dim=(1, 2)) == moves)
    )


def steps_from(source: Tensor, passable: Tensor) -> Tensor:
    """(batch, height, width): the fewest moves from `source` to each cell, or -1 if there is no way."""
    steps, front, count = source.long() - 1, source, 0
    while front.any():
        count += 1
        around = F.pad(front, (1, 1, 1, 1))
        front = around[:, :-2, 1:-1] | around[:, 2:, 1:-1] | around[:, 1:-1, :-2] | around[:, 1:-1, 2:]
        front &= passable & (steps < 0)
        steps.masked_fill_(front, count)
    return steps
