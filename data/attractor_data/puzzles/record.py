"""Defines a puzzle in its two forms: a `Record` is the text that a file has, and a `Puzzle` is tensors.

Finding records is cheap and parsing them is not. So a sample of a large file parses only the records that it takes.
"""

from typing import NamedTuple

from torch import Tensor

from modeling_attractor.grid_puzzles import GOAL, OPEN, PATH, START, WALL, distances_from, parse

from ..files.columns import find_first_column
from .symbols import ROUNDED_NUMBER, SUDOKU_CELLS, SUDOKU_CLUE, standardize_maze, standardize_sudoku

# These are the names that the columns of a table go by, in order of preference.
_QUESTION_COLUMNS = "question questions puzzle puzzles quiz quizzes sudoku maze input inputs mazes unsolved".split()
_ANSWER_COLUMNS = "answer answers solution solutions label labels solved".split()


class Puzzle(NamedTuple):
    """Holds a Sudoku or a maze as integer tensors.

    A Sudoku has 0 for a blank, and otherwise its digit. A maze has 0 for an open cell, 1 for a wall, 2 for the start,
    3 for the goal, and 4 for the path of its answer.

    Attributes:
        question: The unsolved grid, with shape (height, width).
        answer: The solved grid with the same shape, or None if the answer is not known.
    """

    question: Tensor
    answer: Tensor | None


class Record(NamedTuple):
    """Holds the text of a puzzle that has been found in a file and not yet checked.

    Attributes:
        place: Where the puzzle is, for messages, such as "a.csv, line 3".
        question: The text of the unsolved grid.
        answer: The text of the solved grid, or "" if the file has none.
    """

    place: str
    question: str
    answer: str = ""

    def parsed(self, puzzle: str) -> Puzzle:
        """Checks the text and converts it to tensors.

        A maze with a whole path drawn in serves as its own answer. A part of a path is erased, and is no answer.

        Args:
            puzzle: "sudoku" or "maze".

        Returns:
            The puzzle.

        Raises:
            ValueError: The text is not a valid puzzle, or the answer does not fit it. The message names the place.
        """
        if not self.question.strip():
            raise ValueError(f"{self.place}: this row has no {puzzle}. Fill it in, or remove the row.")
        question = _parse_grid(self.question, puzzle, self.place)
        answer = None
        if puzzle == "maze" and (question == PATH).any():
            if _path_joins_start_to_goal(question):
                answer = question
            question = question.masked_fill(question == PATH, OPEN)

        if self.answer.strip():
            answer = _parse_grid(self.answer, puzzle, f"{self.place}, in the answer")
            if not _completes(answer, question, puzzle):
                raise ValueError(f"{self.place}: the answer does not complete the puzzle. Correct it, or leave it out.")
        return Puzzle(question, answer)


def find_puzzle_columns(names: list[str]) -> tuple[str | None, str | None]:
    """Finds the columns of a table of puzzles by their usual names.

    Args:
        names: The table's column names.

    Returns:
        The name of the column of questions and that of the column of answers. Either is None if there is none.
    """
    return find_first_column(names, _QUESTION_COLUMNS), find_first_column(names, _ANSWER_COLUMNS)


def record_from_pair(place: str, first: str, second: str, puzzle: str) -> Record:
    """Makes a record of two grids when no header says which is the question.

    Args:
        place: Where the grids are, for messages.
        first: The grid that comes first. It is the question, unless it is solved and the other is not.
        second: The other grid, or "" if there is none.
        puzzle: "sudoku" or "maze".

    Returns:
        The record.
    """
    if second.strip() and _looks_solved(first, puzzle) and not _looks_solved(second, puzzle):
        return Record(place, second, first)
    return Record(place, first, second)


def _looks_solved(text: str, puzzle: str) -> bool:
    """Tells whether a maze has a path drawn in, whose standard symbol is "o", or a Sudoku has no blanks."""
    if puzzle == "maze":
        return "o" in standardize_maze(text).text.lower()
    return len(SUDOKU_CLUE.findall(text)) == SUDOKU_CELLS


def _parse_grid(text: str, puzzle: str, place: str) -> Tensor:
    """Converts one grid's text to a tensor with shape (height, width), and names the place in any error.

    In a maze, a mark such as "*" or "X" is doubtful, because some people draw walls with it and others a path. If
    another mark serves as the wall, it is read as a path, which is accepted only if it joins the start to the goal.
    """
    if ROUNDED_NUMBER.fullmatch(text.strip()):
        raise ValueError(
            f"{place}: a spreadsheet has turned this puzzle into the number {text.strip()}, and its digits are "
            "lost. Go back to the original file, and import that column as text."
        )
    doubtful_marks = ""
    if puzzle == "sudoku":
        text = standardize_sudoku(text)
    else:
        text, doubtful_marks = standardize_maze(text)
    try:
        grid = parse(text, puzzle)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    if doubtful_marks and not _path_joins_start_to_goal(grid):
        raise ValueError(
            f"{place}: {doubtful_marks[0]!r} may be a wall, or a path that does not join the start to the goal. "
            "Write walls as #, and open cells as dots."
        )
    return grid


def _path_joins_start_to_goal(maze: Tensor) -> bool:
    """Tells whether one can walk from the start to the goal on the drawn path alone."""
    is_on_path = maze >= START  # This holds for the start, the goal and the path.
    steps_to_goal = distances_from((maze == GOAL)[None], is_on_path[None])[0]
    return bool(steps_to_goal[maze == START] > 0)


def _completes(answer: Tensor, question: Tensor, puzzle: str) -> bool:
    """Tells whether the answer keeps every filled cell of the question and, in a Sudoku, leaves no blank."""
    if answer.shape != question.shape:
        return False
    if puzzle == "sudoku" and not answer.all():
        return False
    if puzzle == "maze" and ((answer == WALL) != (question == WALL)).any():
        return False
    is_filled = question != 0
    return not (is_filled & (question != answer)).any()
