"""Reads Sudoku and mazes from files as people save them: in lines, drawn as grids, or in a table."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from modeling_attractor.grid_text import MAX_MAZE_SIDE, SUDOKU_BLANKS, SUDOKU_LINES, parse

from ..files.lines import numbered_lines
from ..text.documents import find_column

Lines = Iterable[tuple[int, str]]

_QUESTION_COLUMNS = ("question", "questions", "puzzle", "puzzles", "quiz", "quizzes", "sudoku", "maze", "input")
_ANSWER_COLUMNS = ("answer", "answers", "solution", "solutions", "label")
_LINES_ABOVE_HEADER = 10
_SEPARATORS = ",;\t"
_CELLS = {"sudoku": re.compile(rf"[\d{SUDOKU_BLANKS}]"), "maze": re.compile("[ #SGosgO.]")}
# A line with a smaller share of cell characters is a title. One above it is a puzzle, perhaps with a typing error.
_PUZZLE_SHARE = 0.7
_SHORTEST_FIELD = 16
_ROUNDED_NUMBER = re.compile(r"\d([.,]\d+)?E\+?\d+", re.IGNORECASE)


class Puzzle(NamedTuple):
    question: Tensor  # (height, width)
    answer: Tensor | None


class Record(NamedTuple):
    """A puzzle as its file has it. Finding these is cheap, so a sample of a large file parses only what it takes."""

    place: str
    question: str
    answer: str = ""

    def parsed(self, puzzle: str) -> Puzzle:
        question = self._grid(self.question, puzzle, self.place)
        if not self.answer.strip():
            return Puzzle(question, None)
        answer = self._grid(self.answer, puzzle, f"{self.place}, in the answer")
        unfinished = puzzle == "sudoku" and not answer.all()
        if answer.shape != question.shape or unfinished or ((question != 0) & (question != answer)).any():
            raise ValueError(f"{self.place}: the answer does not complete the puzzle. Correct it, or leave it out.")
        return Puzzle(question, answer)

    @staticmethod
    def _grid(text: str, puzzle: str, place: str) -> Tensor:
        if _ROUNDED_NUMBER.fullmatch(text.strip()):
            raise ValueError(
                f"{place}: a spreadsheet has turned this puzzle into the number {text.strip()}, and its digits are "
                "lost. Go back to the original file, and import that column as text."
            )
        try:
            return parse(text, puzzle)
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None


def read_puzzles(path: str | Path, puzzle: str) -> list[Puzzle]:
    """`puzzle` is "sudoku" or "maze"."""
    return [record.parsed(puzzle) for record in records(numbered_lines(Path(path)), str(path), puzzle)]


def records(lines: Lines, name: str, puzzle: str) -> Iterator[Record]:
    """At least one, or a ValueError. `name` stands for the file in messages."""
    rest = ((number, line.removesuffix("\n")) for number, line in lines)
    head = list(islice(rest, _LINES_ABOVE_HEADER))
    found = _table(head, rest, name, puzzle) or (_sudokus if puzzle == "sudoku" else _mazes)(chain(head, rest), name)
    if (first := next(found, None)) is None:
        raise ValueError(
            f"{name} has no {puzzle} in it. Write one on each line or draw it as a grid; "
            "for another kind of puzzle, choose a model trained on that kind."
        )
    return chain([first], found)


def _fields(line: str, separator: str) -> list[str]:
    """Without the marks that keep a spreadsheet from reading digits as a number."""
    fields = next(csv.reader([line], delimiter=separator), []) if '"' in line else line.split(separator)
    return [re.sub(r"""^(?: *=?"(.*)"|'(.*))$""", r"\1\2", field) for field in fields]


def _mostly_cells(text: str, puzzle: str) -> bool:
    text = SUDOKU_LINES.sub("", text) if puzzle == "sudoku" else text
    return bool(text) and len(_CELLS[puzzle].findall(text)) >= _PUZZLE_SHARE * len(text)


def looks_like_puzzle(text: str) -> bool:
    """As against the name of a file."""
    return len(text) >= 9 and any(_mostly_cells(text.replace("\n", ""), puzzle) for puzzle in _CELLS)


def kind_of_puzzle(lines: Lines) -> str:
    """Which of the two a file holds, by its first puzzle."""
    head = list(islice(lines, 2 * MAX_MAZE_SIDE))
    for puzzle in ("sudoku", "maze"):
        with suppress(ValueError):
            next(records(head, "", puzzle))._replace(answer="").parsed(puzzle)
            return puzzle
    # Then the first puzzle has a fault, which the reader of the likelier kind explains best.
    text = "".join(line for _, line in head)
    return "maze" if text.count("#") + len(re.findall("[SG]", text)) > len(re.findall(r"\d", text)) else "sudoku"


def _columns(line: str, separator: str, puzzle: str) -> tuple[bool, int, int | None] | None:
    """Whether this line is a header, and the columns of the question and the answer. None if it starts no table."""
    fields = _fields(line, separator)
    named = [
        next((fields.index(found) for column in columns if (found := find_column(fields, column))), None)
        for columns in (_QUESTION_COLUMNS, _ANSWER_COLUMNS)
    ]
    if len(fields) < 2 or line.startswith("# ") and not _mostly_cells(fields[0], puzzle):
        return None
    if named[0] is not None:
        return True, named[0], named[1]
    grids = [
        index
        for index, field in enumerate(fields)
        if _ROUNDED_NUMBER.fullmatch(field.strip()) or (len(field) >= _SHORTEST_FIELD and _mostly_cells(field, puzzle))
    ]
    return (False, grids[0], grids[1] if len(grids) > 1 else None) if grids else None


def _table(head: list[tuple[int, str]], rest: Lines, name: str, puzzle: str) -> Iterator[Record] | None:
    """By the header's names if it has known ones, and otherwise by the first fields that look like grids."""
    for above, (_, line) in enumerate(head):
        for separator in _SEPARATORS:
            if columns := _columns(line, separator, puzzle):
                is_header, question, answer = columns
                if any(len(other) >= 81 and _mostly_cells(other, puzzle) for _, other in head[:above]):
                    return None  # the puzzles began above, so this line only has a remark after its own
                rows: Lines = chain(head[above + is_header :], rest)
                if is_header and f"{separator} " in line:  # then that space is no open cell of a maze
                    rows = ((n, row.replace(f"{separator} ", separator)) for n, row in rows)
                return _rows(rows, separator, question, answer, name, puzzle)
    return None


def _rows(lines: Lines, separator: str, question: int, answer: int | None, name: str, puzzle: str) -> Iterator[Record]:
    for number, line in lines:
        is_comment = line.startswith("#") and (puzzle == "sudoku" or separator not in line and len(line) < 81)
        if line.strip(f' "{_SEPARATORS}') and not is_comment:
            fields = dict(enumerate(_fields(line, separator)))
            yield Record(
                f"{name}, line {number}", fields.get(question, ""), "" if answer is None else fields.get(answer, "")
            )


def _sudoku_cells(line: str) -> str:
    """The line without a comment. A spreadsheet's row of single cells leaves its blanks empty."""
    line = re.split("#|//", line)[0]
    for separator in _SEPARATORS:
        fields = [field.strip() for field in _fields(line, separator)]
        if len(fields) in (9, 81) and all(len(field) <= 1 for field in fields):
            return "".join(field or "." for field in fields)
    return _fields(line.strip(f" {_SEPARATORS}"), "\0")[0]


def _sudokus(lines: Lines, name: str) -> Iterator[Record]:
    rows: list[str] = []
    first = 0
    for number, line in chain(lines, [(0, "")]):
        text, place = _sudoku_cells(line), f"{name}, line {number}"
        words = text.split()
        if re.fullmatch(r"[\s|+=\u2500-\u257f-]+", text):
            continue  # a ruled line
        whole = [word for word in words if len(word) > 40 and _mostly_cells(word, "sudoku")]
        count = len(SUDOKU_LINES.sub("", text))
        is_title = not whole and (not _mostly_cells(text, "sudoku") or (count < 5 and not rows))
        if _ROUNDED_NUMBER.fullmatch(text) or whole or (count > 40 and not is_title):
            _refuse_unfinished(rows, name, first)
            yield Record(place, *whole[:2] or [text])
        elif is_title:
            if text or not number:
                _refuse_unfinished(rows, name, first)
        elif count != 9:
            raise ValueError(f"{place}: {count} cells, where a row has 9 and a whole Sudoku 81. Correct the line.")
        else:
            first = first if rows else number
            rows.append(text)
            if len(rows) == 9:
                yield Record(f"{name}, line {first}", "\n".join(rows))
                rows = []


def _refuse_unfinished(rows: list[str], name: str, first: int) -> None:
    if rows:
        raise ValueError(f"{name}, line {first}: this grid ends after {len(rows)} of its 9 rows. Complete it.")


def _mazes(lines: Lines, name: str) -> Iterator[Record]:
    """Empty lines and titles end a drawn maze."""
    block: list[tuple[int, str]] = []
    for number, line in chain(lines, [(0, "")]):
        line = _fields(line, "\0")[0]
        is_maze = len(line) > 1 and _mostly_cells(line, "maze")
        if is_maze or (block and line in ("#", " ", "S", "G")):
            block.append((number, line))
            continue
        yield from _maze_block(block, name)
        block = []


def _maze_block(block: list[tuple[int, str]], name: str) -> Iterator[Record]:
    """Adjacent lines are either the rows of one maze, or a whole maze each."""
    rows = [row for _, row in block]
    filled = [Record(f"{name}, line {number}", row) for number, row in block if row.strip()]
    marks = [len(re.findall("[SGsg]", row)) for row in rows]
    if len(filled) < 2 or (sum(marks) > 2 and (2 in marks or max(map(len, rows)) > MAX_MAZE_SIDE)):
        yield from filled
        return
    place, width = f"{name}, line {block[0][0]}", max(map(len, rows))
    if not (rows[0].strip() and rows[-1].strip()) or all(len(row.rstrip()) < width for row in rows):
        raise ValueError(
            f"{place}: this maze has an outer row or last column of spaces only, which may be open cells or stray "
            "spaces. Remove them, or write open cells as dots."
        )
    yield Record(place, "\n".join(rows))
