"""A puzzle as its file has it, and as tensors."""

import re
from typing import NamedTuple

from torch import Tensor

from modeling_attractor.grid_puzzles import GOAL, OPEN, PATH, START, parse, steps_from

from ..files.columns import find_column
from .symbols import ROUNDED_NUMBER, maze_symbols, sudoku_symbols

_QUESTION_COLUMNS = ["question", "questions", "puzzle", "puzzles", "quiz", "quizzes", "sudoku", "maze", "input"]
_QUESTION_COLUMNS += ["inputs", "mazes", "unsolved"]
_ANSWER_COLUMNS = ("answer", "answers", "solution", "solutions", "label", "labels", "solved")


class Puzzle(NamedTuple):
    question: Tensor  # (height, width)
    answer: Tensor | None


class Record(NamedTuple):
    """Finding these is cheap, so a sample of a large file parses only what it takes."""

    place: str
    question: str
    answer: str = ""

    def parsed(self, puzzle: str) -> Puzzle:
        if not self.question.strip():
            raise ValueError(f"{self.place}: this row has no {puzzle}. Fill it in, or remove the row.")
        question = _grid(self.question, puzzle, self.place)
        drawn = None
        if puzzle == "maze" and (question == PATH).any():  # it comes with its answer
            drawn, question = question if _has_path(question) else None, question.masked_fill(question == PATH, OPEN)
        if not self.answer.strip():
            return Puzzle(question, drawn)
        answer = _grid(self.answer, puzzle, f"{self.place}, in the answer")
        unfinished = puzzle == "sudoku" and not answer.all()
        if answer.shape != question.shape or unfinished or ((question != 0) & (question != answer)).any():
            raise ValueError(f"{self.place}: the answer does not complete the puzzle. Correct it, or leave it out.")
        return Puzzle(question, answer)


def named_columns(names: list[str]) -> tuple[str | None, str | None]:
    """Of the question and of the answer."""
    question, answer = (
        next((found for column in columns if (found := find_column(names, column))), None)
        for columns in (_QUESTION_COLUMNS, _ANSWER_COLUMNS)
    )
    return question, answer


def unnamed_pair(place: str, first: str, second: str, puzzle: str) -> Record:
    """Where no name says which is the question, it is the one that is still to be solved."""

    def is_answer(text: str) -> bool:
        if puzzle == "maze":
            return "o" in maze_symbols(text)[0].lower()
        return len(re.findall("[1-9]", text)) == 81

    swapped = second.strip() and is_answer(first) and not is_answer(second)
    return Record(place, second, first) if swapped else Record(place, first, second)


def _has_path(maze: Tensor) -> bool:
    return bool(steps_from((maze == GOAL)[None], (maze >= START)[None])[0][maze == START] > 0)


def _grid(text: str, puzzle: str, place: str) -> Tensor:
    if ROUNDED_NUMBER.fullmatch(text.strip()):
        raise ValueError(
            f"{place}: a spreadsheet has turned this puzzle into the number {text.strip()}, and its digits are "
            "lost. Go back to the original file, and import that column as text."
        )
    text, doubtful = (sudoku_symbols(text), "") if puzzle == "sudoku" else maze_symbols(text)
    try:
        grid = parse(text, puzzle)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    if doubtful and not _has_path(grid):
        raise ValueError(
            f"{place}: {doubtful[0]!r} may be a wall, or a path that does not join the start to the goal. "
            "Write walls as #, and open cells as dots."
        )
    return grid
