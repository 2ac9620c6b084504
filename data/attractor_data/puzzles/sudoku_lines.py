"""Finds Sudoku in lines of text that are not a table.

A Sudoku may be 81 cells on one line, a grid of 9 lines with any ruled lines and titles, or an array as a program prints
it. `flatten_printed_arrays` first turns each array into one line. `sudoku_records` then reads the other two forms.

A *clue* is a digit that a puzzle gives, and a *ruled line* is one that is drawn between rows. A Sudoku is yielded as a
`Record`: its text and its place in the file, to be parsed later. A `NumberedLine` is a pair of a line's number and its
text.
"""

import logging
import re
from collections.abc import Iterable, Iterator

from modeling_attractor.grid_puzzles import SUDOKU_SEPARATORS

from .record import Record, record_from_pair
from .symbols import (
    HALF_A_SUDOKU,
    ROUNDED_NUMBER,
    SUDOKU_CELLS,
    SUDOKU_CLUE,
    SUDOKU_SIDE,
    is_mostly_cells,
    printed_array_cells,
    standardize_sudoku,
)
from .table_lines import SEPARATORS, NumberedLine, split_fields, unquote

logger = logging.getLogger(__name__)

_ARRAY_START = re.compile(
    r"""
    \s* (\w+ \s* = \s*)?                        # perhaps an assignment: "board = "
    ([\w.]+ \( )?                               # perhaps a call: "np.array(" or "tensor("
    \[ [\s\[]*                                  # the opening brackets
    ( $ | ["'] | None | null | \d\.?0?[\s,] )   # the end of the line, or a first cell. "[Puzzle 7]" has neither.
    """,
    re.VERBOSE,
)
# This matches a line that is drawn between rows, such as "------+-------+------" or "├───┼───┤".
_RULED_LINE = re.compile(r"[\s|+=\u2500-\u257f-]+")
# This matches what stands between the cells of a row, as in "5 3 - | - 7 -".
_BETWEEN_CELLS = re.compile(r"[\s|]")
# This matches a row of digits and dashes, such as "53--7----".
_DIGITS_AND_DASHES = re.compile(r"[\d-]{9}")
# This matches the start of a comment, as in "# hard" or "// hard".
_COMMENT_START = re.compile("#|//")

# No Sudoku with one solution has fewer clues than this, so a title with fewer digits is surely no puzzle.
_FEWEST_CLUES = 17
# Outside a grid, a line with fewer cells than this is taken for the number of the puzzle that follows.
_MIN_ROW_CELLS = 5


def flatten_printed_arrays(lines: Iterable[NumberedLine]) -> Iterator[NumberedLine]:
    """Replaces the lines of a printed array by one line for each 81 of its cells, and passes other lines on.

    Args:
        lines: The lines of a file.

    Yields:
        The lines. One that is made from an array has the number of the line on which its cells began. Cells that are
        left over at the end of an array become a shorter line, so that their count is reported.
    """
    open_brackets = 0
    cells = ""
    first_number = 0
    for number, line in lines:
        if not open_brackets:
            if not _ARRAY_START.match(line):
                yield number, line
                continue
            line = line[line.index("[") :]

        code = _COMMENT_START.split(line)[0]
        if not cells:
            first_number = number
        cells += printed_array_cells(code)
        open_brackets = max(0, open_brackets + code.count("[") - code.count("]"))
        while len(cells) >= SUDOKU_CELLS or (cells and not open_brackets):
            yield first_number, cells[:SUDOKU_CELLS]
            cells = cells[SUDOKU_CELLS:]
            first_number = number
    if cells:
        yield first_number, cells


def sudoku_records(lines: Iterable[NumberedLine], name: str) -> Iterator[Record]:
    """Finds the Sudoku in a file, each on one line or drawn as a grid, and skips titles and comments.

    Args:
        lines: The lines of the file, after `flatten_printed_arrays`.
        name: The name of the file, for messages.

    Yields:
        A record for each Sudoku, which holds its text and its place in the file. If a line holds two grids, they are
        the question and its answer.

    Raises:
        ValueError: A line has the wrong number of cells, or a grid has too few rows.
    """
    reader = _SudokuReader(name)
    for number, line in lines:
        record = reader.read_line(number, line)
        if record is not None:
            yield record
    reader.check_no_grid_is_unfinished()


class _SudokuReader:
    """Classifies each line as a ruled line, a whole Sudoku, a title or a row, and gathers the rows into grids."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._rows: list[str] = []
        self._grid_place = ""
        self._dashes_are_blanks = False

    def read_line(self, number: int, line: str) -> Record | None:
        """Takes the next line, and returns a record if the line is a Sudoku or completes one."""
        place = f"{self._name}, line {number}"
        text = self._convert_dashes(_without_comment_and_separators(line))
        if _RULED_LINE.fullmatch(text):
            return None

        # A word of more than 40 cells is meant as a whole Sudoku, even if it does not have all 81.
        grids = [word for word in text.split() if len(word) > HALF_A_SUDOKU and is_mostly_cells(word, "sudoku")]
        if grids:
            self.check_no_grid_is_unfinished()
            answer = grids[1] if len(grids) > 1 else ""
            return record_from_pair(place, grids[0], answer, "sudoku")

        cell_count = len(SUDOKU_SEPARATORS.sub("", text))
        is_numbering = cell_count < _MIN_ROW_CELLS and not self._rows
        is_title = is_numbering or not is_mostly_cells(text, "sudoku")
        is_spaced_out_sudoku = cell_count > HALF_A_SUDOKU and not is_title
        # A spreadsheet may have rounded 81 digits to 5.3E+80. That is passed on too, so that the parser reports it.
        if is_spaced_out_sudoku or ROUNDED_NUMBER.fullmatch(text):
            self.check_no_grid_is_unfinished()
            return Record(place, text)
        if is_title:
            self._skip_title(text, place)
            return None
        return self._add_row(text, cell_count, place)

    def check_no_grid_is_unfinished(self) -> None:
        """Raises if a grid has begun and lacks some of its rows."""
        if self._rows:
            raise ValueError(f"{self._grid_place}: this grid ends after {len(self._rows)} of its 9 rows. Complete it.")

    def _convert_dashes(self, text: str) -> str:
        """Turns a row's dashes into dots. Nine dashes are a ruled line, until some row has used dashes as blanks."""
        row = _BETWEEN_CELLS.sub("", text)
        if "-" not in row or not _DIGITS_AND_DASHES.fullmatch(row):
            return text
        if row != "-" * SUDOKU_SIDE:
            self._dashes_are_blanks = True
        return row.replace("-", ".") if self._dashes_are_blanks else text

    def _skip_title(self, text: str, place: str) -> None:
        """Checks that a line that was taken for a title can be skipped, so that no puzzle is dropped in silence.

        It raises if the line looks like a mistyped Sudoku, and warns if it has enough digits for one. It also raises
        for a title in the middle of a grid, where only an empty line may stand.
        """
        if any(len(word) == SUDOKU_CELLS and SUDOKU_CLUE.search(word) for word in text.split()):
            raise ValueError(f"{place}: this looks like a Sudoku with several unknown marks. Write blanks as dots.")
        if sum(map(str.isdecimal, text)) >= _FEWEST_CLUES:
            logger.warning("%s: taken for a title, though it has many digits.", place)
        if text:
            self.check_no_grid_is_unfinished()

    def _add_row(self, text: str, cell_count: int, place: str) -> Record | None:
        """Adds a row to the current grid, and returns the grid once it has all nine."""
        if cell_count != SUDOKU_SIDE:
            raise ValueError(
                f"{place}: {cell_count} cells, where a row has 9 and a whole Sudoku 81. "
                "Correct the line: only 9 x 9 is supported."
            )
        if not self._rows:
            self._grid_place = place
        self._rows.append(text)
        if len(self._rows) < SUDOKU_SIDE:
            return None
        record = Record(self._grid_place, "\n".join(self._rows))
        self._rows = []
        return record


def _without_comment_and_separators(line: str) -> str:
    """Removes a line's comment and quoting. A spreadsheet's row with one cell in each field becomes bare cells."""
    line = _COMMENT_START.split(standardize_sudoku(line))[0]
    for separator in SEPARATORS:
        fields = [field.strip() for field in split_fields(line, separator)]
        if len(fields) in (SUDOKU_SIDE, SUDOKU_CELLS) and all(len(field) <= 1 for field in fields):
            return "".join("." if field in ("", "-") else field for field in fields)
    return unquote(line.strip(f" {SEPARATORS}"))
