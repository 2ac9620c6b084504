"""Finds Sudoku in lines: one on each, drawn as grids, or printed as arrays."""

import logging
import re
from collections.abc import Iterator
from itertools import chain

from modeling_attractor.grid_puzzles import SUDOKU_LINES

from .record import Record, unnamed_pair
from .symbols import ROUNDED_NUMBER, array_cells, mostly_cells, sudoku_symbols
from .table_lines import SEPARATORS, Lines, fields_of

logger = logging.getLogger(__name__)

_OPENS_ARRAY = re.compile(r"""\s*(\w+\s*=\s*)?([\w.]+\()?\[[\s\[]*($|["']|None|null|\d\.?0?[\s,])""")
_RULED_LINE = re.compile(r"[\s|+=\u2500-\u257f-]+")
_FEWEST_CLUES = 17


def without_arrays(lines: Lines) -> Iterator[tuple[int, str]]:
    """Each 81 cells of a printed array become one line."""
    depth, cells, first = 0, "", 0
    for number, line in lines:
        if not depth and not _OPENS_ARRAY.match(line):
            yield number, line
            continue
        line = line.partition("#")[0] if depth else line[line.index("[") :].partition("#")[0]
        first = first if cells else number
        depth, cells = max(0, depth + line.count("[") - line.count("]")), cells + array_cells(line)
        while len(cells) >= 81 or (cells and not depth):
            yield first, cells[:81]
            first, cells = number, cells[81:]
    if cells:
        yield first, cells


def _cells(line: str) -> str:
    """The line without a comment. A spreadsheet's row of single cells leaves its blanks empty."""
    line = re.split("#|//", sudoku_symbols(line))[0]
    for separator in SEPARATORS:
        fields = [field.strip() for field in fields_of(line, separator)]
        if len(fields) in (9, 81) and all(len(field) <= 1 for field in fields):
            return "".join(field.strip("-") or "." for field in fields)
    return fields_of(line.strip(f" {SEPARATORS}"), "\0")[0]


def sudoku_records(lines: Lines, name: str) -> Iterator[Record]:
    rows: list[str] = []
    first, dashes_are_blanks = 0, False
    for number, line in chain(lines, [(0, "")]):
        text, place = _cells(line), f"{name}, line {number}"
        if re.fullmatch(r"[\d-]{9}", row := re.sub(r"[\s|]", "", text)) and "-" in row:
            dashes_are_blanks = dashes_are_blanks or row != "-" * 9
            text = row.replace("-", ".") if dashes_are_blanks else text
        if _RULED_LINE.fullmatch(text):
            continue
        whole = [word for word in text.split() if len(word) > 40 and mostly_cells(word, "sudoku")]
        count = len(SUDOKU_LINES.sub("", text))
        is_title = not whole and (not mostly_cells(text, "sudoku") or (count < 5 and not rows))
        if ROUNDED_NUMBER.fullmatch(text) or whole or (count > 40 and not is_title):
            _refuse_unfinished(rows, name, first)
            yield unnamed_pair(place, whole[0], whole[1], "sudoku") if whole[1:] else Record(place, *whole or [text])
        elif is_title:
            if any(len(word) == 81 and re.search("[1-9]", word) for word in text.split()):
                raise ValueError(f"{place}: this looks like a Sudoku with several unknown marks. Write blanks as dots.")
            if len(re.findall(r"\d", text)) >= _FEWEST_CLUES:
                logger.warning("%s: taken for a title, though it has many digits.", place)
            if text or not number:
                _refuse_unfinished(rows, name, first)
        elif count != 9:
            raise ValueError(
                f"{place}: {count} cells, where a row has 9 and a whole Sudoku 81. "
                "Correct the line: only 9 x 9 is supported."
            )
        else:
            first = first if rows else number
            rows.append(text)
            if len(rows) == 9:
                yield Record(f"{name}, line {first}", "\n".join(rows))
                rows = []


def _refuse_unfinished(rows: list[str], name: str, first: int) -> None:
    if rows:
        raise ValueError(f"{name}, line {first}: this grid ends after {len(rows)} of its 9 rows. Complete it.")
