"""Reads puzzles from JSON, parquet, Arrow and NumPy files."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from .files import records
from .record import Record, named_columns, unnamed_pair
from .symbols import mostly_cells

_HRM_MAZE = "?# SGo"  # by token id; 0 is its padding
_SHORTEST_GRID = 16


def value_records(values: Iterable[tuple[str, Any]], name: str, puzzle: str) -> Iterator[Record]:
    """Each value, given with its place, is a grid, a row of a table, or a collection of those."""
    for are_strings, group in groupby(values, key=lambda placed: isinstance(placed[1], str)):
        if are_strings:  # whole puzzles, or the rows of one
            yield from records(enumerate((f'"{s}"' if "\n" in s else s for _, s in group), 1), name, puzzle)
            continue
        for place, value in group:
            if not (found := list(_records(value, place, puzzle))) and value:
                raise ValueError(f"{place}: no {puzzle} here. Call its column question or puzzle, or remove the row.")
            yield from found


def _records(value: Any, place: str, puzzle: str) -> Iterator[Record]:
    if not isinstance(value, dict):
        if isinstance(value, list) and any(isinstance(item, dict) for item in value):
            yield from value_records(((place, item) for item in value), place, puzzle)
        else:
            yield from (Record(place, text) for text in _grids(value, puzzle))
        return
    question, answer = named_columns(list(value))
    if question is not None and not _holds_rows(value[question]):
        pairs = zip_longest(_grids(value[question], puzzle) or [""], _grids(value.get(answer), puzzle), fillvalue="")
        yield from (Record(place, *pair) for pair in pairs)
    elif nested := [inner for inner in value.values() if _holds_rows(inner)]:
        for inner in nested:
            yield from _records(inner, place, puzzle)
    else:
        columns = [grids for cell in value.values() if (grids := _grids(cell, puzzle)) and _is_grid(grids[0], puzzle)]
        is_pair = len(columns) == 2 and len(columns[0]) == len(columns[1])
        pairs_found = [unnamed_pair(place, a, b, puzzle) for a, b in zip(*columns, strict=True)] if is_pair else []
        if pairs_found and _completes(pairs_found[0], puzzle):
            yield from pairs_found
        else:
            yield from (Record(place, text) for grids in columns for text in grids)


def _completes(record: Record, puzzle: str) -> bool:
    try:
        return record.parsed(puzzle).answer is not None
    except ValueError:
        return False


def _is_grid(text: str, puzzle: str) -> bool:
    return len(text) >= _SHORTEST_GRID and mostly_cells(text, puzzle)


def _holds_rows(value: Any) -> bool:
    if isinstance(value, dict):
        return not all(map(str.isdigit, value)) or any(isinstance(inner, dict) for inner in value.values())
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


def _symbol(cell: Any) -> str:
    if isinstance(cell, float):
        cell = None if math.isnan(cell) else int(cell) if cell.is_integer() else cell
    return "." if cell in (None, "") else str(cell)


def _grids(cell: Any, puzzle: str) -> list[str]:
    """The texts of the one grid, or the several, that a cell holds."""
    if isinstance(cell, dict):  # a column, as pandas writes it
        cell = list(cell.values())
    if not isinstance(cell, list):
        return [] if cell is None else [str(cell)]
    if all(not isinstance(item, list | dict) and len(_symbol(item)) <= 2 for item in cell):
        return ["".join(map(_symbol, cell))] if cell else []
    parts = [text for item in cell for text in _grids(item, puzzle)]
    is_whole = (len(part) > 40 if puzzle == "sudoku" else {"S", "G"} <= set(part) for part in parts)
    return parts if all(is_whole) else ["\n".join(parts)]


def _array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is no whole array of numbers ({error}). Save it again with numpy.save.") from None
    if array.dtype.kind not in "iuf" or not array.size or not 1 <= array.ndim <= 3:
        raise ValueError(f"{path} holds {array.dtype} of shape {array.shape}. Give numbers, with a puzzle in each row.")
    return array.reshape(1 if array.ndim == 1 or array.shape == (9, 9) else len(array), -1)


def array_records(path: Path, puzzle: str) -> Iterator[Record]:
    """In HRM's and TRM's arrays, 1 is a Sudoku's blank and 2 to 10 are its digits. Labels lie beside the inputs."""
    questions, labels = _array(path), path.with_name(path.name.replace("inputs", "labels"))
    answers: Any = _array(labels) if labels != path and labels.is_file() else []
    if len(answers) not in (0, len(questions)):
        raise ValueError(f"{labels} has {len(answers):,} rows for {len(questions):,} puzzles. Build the arrays again.")
    symbols = _HRM_MAZE if puzzle == "maze" else ".123456789" if 0 in questions[0] else "!.123456789"
    by_id: dict[float, str] = dict(enumerate(symbols))
    for number, rows in enumerate(zip_longest(questions, answers, fillvalue=np.empty(0)), 1):
        yield Record(f"{path}, row {number}", *("".join(by_id.get(n, "!") for n in row.tolist()) for row in rows))
