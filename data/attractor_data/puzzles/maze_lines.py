"""Finds mazes in lines of text that are not a table.

A maze is either drawn, with a line for each row, or it is a square that is written on one line. Both look alike line by
line. So adjacent lines of cells are first gathered into a group, whose starts and goals then tell which it is.

In the standard symbols, "#" is a wall, a space is an open cell, "S" is the start and "G" is the goal.

This module only finds each maze's text, and yields it as a `Record` together with its place in the file. The text is
checked later, when the record is parsed. A `NumberedLine` is a pair of a line's number and its text.
"""

import re
from collections.abc import Iterable, Iterator

from modeling_attractor.grid_puzzles import MAX_MAZE_SIDE

from .record import Record
from .symbols import WALL_MARKS, is_mostly_cells, standardize_maze
from .table_lines import NumberedLine, unquote

# This matches the start or the goal of a maze in the standard symbols.
_START_OR_GOAL = re.compile("[SG]")
# This matches an outer wall, in which the start and the goal may be doors, such as "#S####".
_OUTER_WALL = re.compile("[#SG]+")
# Within a drawing, a line of one of these is a row that has lost its trailing spaces.
_SINGLE_CELL_ROWS = ("#", " ", "S", "G")


def maze_records(lines: Iterable[NumberedLine], name: str) -> Iterator[Record]:
    """Finds the mazes in a file. An empty line or a title ends a drawn maze, and so does a line of spaces after a wall.

    Args:
        lines: The file's lines. A quoted field with line breaks counts as one line, and is one maze.
        name: The name of the file, for messages.

    Yields:
        A record for each maze, which holds its text and its place in the file.

    Raises:
        ValueError: A drawn maze is too large, or has outer spaces that may or may not be cells.
    """
    group: list[NumberedLine] = []
    previous: NumberedLine = (0, "")
    for number, quoted_line in lines:
        line = unquote(quoted_line)
        if "\n" in line:
            yield from _group_records(group, name)
            group = []
            yield Record(f"{name}, line {number}", line)
            continue

        # A long file with a maze on each line is passed on in portions, so that it is never held in memory.
        if len(group) > MAX_MAZE_SIDE and not _is_one_drawing(group):
            yield from _group_records(group, name)
            group = []

        if _continues_group(line, group):
            # A first row with unknown marks looked like a title, until a row of the same width followed it.
            if not group and _is_row_with_unknown_marks(previous[1], neighbour=line):
                group.append(previous)
            group.append((number, line))
        else:
            yield from _group_records(group, name)
            group = []
        previous = (number, line)

        # Only a single drawing can grow this long. It is refused here, before the rest of it is read.
        if len(group) > 2 * MAX_MAZE_SIDE:
            first_number, _ = group[0]
            raise ValueError(
                f"{name}, line {first_number}: this maze is past the limit of {MAX_MAZE_SIDE} cells a side."
            )
    yield from _group_records(group, name)


def _continues_group(line: str, group: list[NumberedLine]) -> bool:
    """Tells whether a line is made of cells, and so belongs to the current group or starts a new one."""
    is_cells = len(line) > 1 and is_mostly_cells(line, "maze")
    if not group:
        return is_cells

    _, first_row = group[0]
    _, last_row = group[-1]
    if line.isspace() and _is_outer_wall(last_row) and _is_outer_wall(first_row):
        return False  # The maze is walled in, so these spaces lie outside it.
    return is_cells or line in _SINGLE_CELL_ROWS or _is_row_with_unknown_marks(line, neighbour=last_row)


def _is_row_with_unknown_marks(line: str, neighbour: str) -> bool:
    """Tells whether a line is a faulty row and not a title. Such a row is kept, so that parsing can name its fault.

    It must be as wide as `neighbour`, the line beside it, and have a "#". Over a third of it must be walls or open
    cells.
    """
    if len(line) != len(neighbour) or len(line) < 2 or "#" not in line:
        return False
    known_cells = sum(mark in WALL_MARKS + " ." for mark in line)
    return known_cells > len(line) / 3


def _is_outer_wall(cells: str) -> bool:
    """Tells whether a row or a column has no open cell."""
    return _OUTER_WALL.fullmatch(standardize_maze(cells.strip()).text) is not None


def _is_one_drawing(group: list[NumberedLine]) -> bool:
    """Tells whether a group's lines are the rows of one maze, as opposed to a whole maze each."""
    lines = [line for _, line in group if line.strip()]
    if len(lines) < 2:
        return False
    endpoints_by_line = [_START_OR_GOAL.findall(standardize_maze(line).text) for line in lines]
    if sum(map(len, endpoints_by_line)) <= 2:  # One maze has one start and one goal.
        return True

    # There are too many for one maze. It may still be one maze with a fault, unless the lines look like whole mazes.
    lines_with_both = sum(set(endpoints) == {"S", "G"} for endpoints in endpoints_by_line)
    is_too_wide_for_a_row = max(map(len, lines)) > MAX_MAZE_SIDE
    return lines_with_both < len(lines) / 2 and not is_too_wide_for_a_row


def _group_records(group: list[NumberedLine], name: str) -> Iterator[Record]:
    """Yields the one maze that a group draws, or else a maze for each of its lines."""
    nonblank_lines = [(number, line) for number, line in group if line.strip()]
    if _is_one_drawing(group):
        first_number, _ = nonblank_lines[0]
        place = f"{name}, line {first_number}"
        yield Record(place, _drawing_text([line for _, line in group], place))
    else:
        for number, line in nonblank_lines:
            yield Record(f"{name}, line {number}", line)


def _drawing_text(rows: list[str], place: str) -> str:
    """Joins the rows of a drawn maze, and raises if it cannot be told whether the spaces around it are cells."""
    stripped_rows = [row.strip() for row in rows if row.strip()]
    if _is_walled_all_round(stripped_rows):
        return "\n".join(stripped_rows)  # Spaces outside the walls are not cells.

    width = max(map(len, rows))
    has_blank_outer_row = not rows[0].strip() or not rows[-1].strip()
    has_blank_last_column = all(len(row.rstrip()) < width for row in rows)
    if has_blank_outer_row or has_blank_last_column:
        raise ValueError(
            f"{place}: this maze has an outer row or last column of spaces only, which may be open cells or stray "
            "spaces. Remove them, or write open cells as dots."
        )
    return "\n".join(rows)


def _is_walled_all_round(rows: list[str]) -> bool:
    """Tells whether the rows form a rectangle whose four sides are walls."""
    if len({len(row) for row in rows}) != 1:
        return False
    left_side = "".join(row[0] for row in rows)
    right_side = "".join(row[-1] for row in rows)
    return all(_is_outer_wall(side) for side in (rows[0], rows[-1], left_side, right_side))
