"""Finds mazes in lines: one on each, or drawn."""

import re
from collections.abc import Iterator
from itertools import chain

from modeling_attractor.grid_puzzles import MAX_MAZE_SIDE

from .record import Record
from .symbols import WALLS, maze_symbols, mostly_cells
from .table_lines import Lines, fields_of

Block = list[tuple[int, str]]


def _marks(line: str) -> list[str]:
    return re.findall("[SG]", maze_symbols(line)[0])


def _is_odd_row(line: str, beside: str) -> bool:
    """No title, though it has unknown marks. It is kept, so that the fault is named and no row is lost."""
    return len(line) == len(beside) > 1 and sum(mark in WALLS + " ." for mark in line) > len(line) / 3 and "#" in line


def _is_wall(row: str) -> bool:
    return bool(re.fullmatch("[#SG]+", maze_symbols(row.strip())[0]))


def maze_records(lines: Lines, name: str) -> Iterator[Record]:
    """Empty lines and titles end a drawn maze, and so do spaces after a wall."""
    block: Block = []
    before = (0, "")
    for number, line in chain(lines, [(0, "")]):
        line = fields_of(line, "\0")[0]
        if "\n" in line or (len(block) > MAX_MAZE_SIDE and not _is_drawn(block)):  # one in a cell, or one on each line
            yield from _block_records(block, name)
            block = []
        if "\n" in line:
            yield Record(f"{name}, line {number}", line)
            continue
        last = block[-1][1] if block else ""
        is_row = (len(line) > 1 and mostly_cells(line, "maze")) or (last and line in ("#", " ", "S", "G"))
        if (is_row or _is_odd_row(line, last)) and not (line.isspace() and _is_wall(last) and _is_wall(block[0][1])):
            block += [before, (number, line)] if not block and _is_odd_row(before[1], line) else [(number, line)]
        else:
            yield from _block_records(block, name)
            block = []
        before = (number, line)
        if len(block) > 2 * MAX_MAZE_SIDE:
            raise ValueError(
                f"{name}, line {block[0][0]}: this maze is past the limit of {MAX_MAZE_SIDE} cells a side."
            )


def _is_drawn(block: Block) -> bool:
    """Adjacent lines are either the rows of one maze, or a whole maze each."""
    rows = [row for _, row in block if row.strip()]
    if len(marks := list(map(_marks, rows))) < 2:
        return False
    are_whole = 2 * sum(len(set(each)) == 2 for each in marks) >= len(rows) or max(map(len, rows)) > MAX_MAZE_SIDE
    return not (sum(map(len, marks)) > 2 and are_whole)


def _block_records(block: Block, name: str) -> Iterator[Record]:
    filled = [(number, row) for number, row in block if row.strip()]
    if not _is_drawn(block):
        yield from (Record(f"{name}, line {number}", row) for number, row in filled)
        return
    place, rows, inner = f"{name}, line {filled[0][0]}", [row for _, row in block], [row.strip() for _, row in filled]
    sides = ("".join(row[at] for row in inner) for at in (0, -1))
    if len(set(map(len, inner))) == 1 and all(map(_is_wall, (inner[0], inner[-1], *sides))):
        rows = inner  # spaces outside its walls are no cells
    width = max(map(len, rows))
    if not (rows[0].strip() and rows[-1].strip()) or all(len(row.rstrip()) < width for row in rows):
        raise ValueError(
            f"{place}: this maze has an outer row or last column of spaces only, which may be open cells or stray "
            "spaces. Remove them, or write open cells as dots."
        )
    yield Record(place, "\n".join(rows))
