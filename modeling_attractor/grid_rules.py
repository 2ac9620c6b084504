"""Judges finished answers. Nothing here produces or repairs one."""

import torch
from torch import Tensor
from torch.nn import functional as F

from .grid_text import GOAL, OPEN, PATH, START, WALL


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
