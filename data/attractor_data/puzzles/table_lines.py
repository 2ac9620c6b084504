"""Finds puzzles in lines that are a table."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

from modeling_attractor.grid_puzzles import MAX_MAZE_SIDE

from .record import Record, named_columns, unnamed_pair
from .symbols import ROUNDED_NUMBER, mostly_cells

Lines = Iterable[tuple[int, str]]

SEPARATORS = ",;\t"
_SHORTEST_FIELD = 16
_OPENS_QUOTE = re.compile(r'(?:^|[,;\t] *)"(?:[^"]|"")*+$')


def fields_of(line: str, separator: str) -> list[str]:
    """Without the marks that keep a spreadsheet from reading digits as a number."""
    fields = line.split(separator)
    if '"' in line:
        with suppress(csv.Error):
            quoted = next(csv.reader([line], delimiter=separator), [])
            fields = fields if _OPENS_QUOTE.search(line) and separator in line else quoted
    return [re.sub(r"""^(?: *=?"(.*)"|'(.*))$""", r"\1\2", field) for field in fields]


def with_quoted_breaks(lines: Lines) -> Iterator[tuple[int, str]]:
    """Joins the lines of a quoted cell. A quotation mark that would swallow a puzzle, or never ends, is a stray one."""
    rest = iter(lines)
    waiting: list[tuple[int, str]] = []
    while waiting or (waiting := list(islice(rest, 1))):
        number, text = waiting[0]
        taken = 1
        while '"' in text and _OPENS_QUOTE.search(text):
            waiting += islice(rest, taken == len(waiting))
            if taken == len(waiting) or taken > 2 * MAX_MAZE_SIDE:
                break
            text, taken = f"{text}\n{waiting[taken][1]}", taken + 1
        if taken > 1 and (_OPENS_QUOTE.search(text) or sum(_holds_puzzle(line) for _, line in waiting[:taken]) > 1):
            text, taken = waiting[0][1], 1
        yield number, text
        del waiting[:taken]


def _holds_puzzle(line: str) -> bool:
    fields = re.split(f'["{SEPARATORS}]', line)
    is_maze = (len(field) >= _SHORTEST_FIELD and {"S", "G", "#"} <= set(field) for field in fields)
    return any(is_maze) or any(len(field.strip()) == 81 and mostly_cells(field, "sudoku") for field in fields)


def _columns(line: str, separator: str, puzzle: str) -> tuple[bool, int, int | None] | None:
    """Whether this line is a header, and the columns of the question and the answer. None if it starts no table."""
    fields = fields_of(line, separator)
    if len(fields) < 2 or line.startswith("# ") and not mostly_cells(fields[0], puzzle):
        return None
    question, answer = named_columns(fields)
    if question is not None:
        return True, fields.index(question), None if answer is None else fields.index(answer)
    grids = [
        index
        for index, field in enumerate(fields)
        if ROUNDED_NUMBER.fullmatch(field.strip()) or (len(field) >= _SHORTEST_FIELD and mostly_cells(field, puzzle))
    ]
    return (False, grids[0], grids[1] if len(grids) > 1 else None) if grids else None


def table_records(head: list[tuple[int, str]], rest: Lines, name: str, puzzle: str) -> Iterator[Record] | None:
    """By the header's names if it has known ones, and otherwise by the fields that look like grids."""
    for above, (_, line) in enumerate(head):
        for separator in SEPARATORS:
            if columns := _columns(line, separator, puzzle):
                is_header, question, answer = columns
                if any(len(other) >= 81 and mostly_cells(other, puzzle) for _, other in head[:above]):
                    return None  # the puzzles began above, so this line only has a remark after its own
                rows: Lines = chain(head[above + is_header :], rest)
                if is_header and f"{separator} " in line:  # then that space is no open cell of a maze
                    rows = ((n, row.replace(f"{separator} ", separator)) for n, row in rows)
                found = _rows(rows, separator, question, answer, name, puzzle)
                return found if is_header else (unnamed_pair(*record, puzzle) for record in found)
    return None


def _rows(lines: Lines, separator: str, question: int, answer: int | None, name: str, puzzle: str) -> Iterator[Record]:
    for number, line in lines:
        is_comment = line.startswith("#") and not _holds_puzzle(line) and (puzzle == "sudoku" or separator not in line)
        if line.strip(f' "{SEPARATORS}') and not is_comment:
            fields = dict(enumerate(fields_of(line, separator)))
            yield Record(
                f"{name}, line {number}", fields.get(question, ""), "" if answer is None else fields.get(answer, "")
            )
