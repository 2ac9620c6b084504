"""Reads the rows of CSV, JSON Lines and parquet files."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from .lines import MAX_LINE_CHARACTERS, json_lines, numbered_lines, plain_suffix

CSV_SUFFIXES, JSON_SUFFIXES = (".csv", ".tsv"), (".jsonl", ".ndjson", ".json")
TABLE_SUFFIXES = (*JSON_SUFFIXES, *CSV_SUFFIXES, ".parquet")
_LINES_ABOVE_HEADER = 10

ChooseColumns = Callable[[str, list[str]], list[str]]
"""Given a place and the names found there, returns those that it wants, or raises a ValueError."""


def find_column(names: Iterable[str], column: str) -> str | None:
    """The name as the file spells it, whatever its letter case and padding."""
    matches = [name for name in names if name.strip().lower() == column.strip().lower()]
    return column if column in matches else next(iter(matches), None)


def listed(names: Iterable[str]) -> str:
    return ", ".join(repr(name[:40]) for name in islice(names, 20)) or "nothing"


def table_rows(path: Path, choose: ChooseColumns) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each row's place, for messages, and its chosen cells."""
    suffix = plain_suffix(path)
    return (_csv_rows if suffix in CSV_SUFFIXES else _json_rows if suffix in JSON_SUFFIXES else _parquet_rows)(
        path, choose
    )


def _json_rows(path: Path, choose: ChooseColumns) -> Iterator[tuple[str, dict[str, Any]]]:
    for number, row in json_lines(path):
        if row:
            place = f"{path}, line {number}"
            yield place, {name: row[name] for name in choose(place, list(row))}


def _parquet_rows(path: Path, choose: ChooseColumns) -> Iterator[tuple[str, dict[str, Any]]]:
    try:
        with parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            batches = file.iter_batches(256, columns=choose(str(path), file.schema_arrow.names))
            for number, row in enumerate(chain.from_iterable(batch.to_pylist() for batch in batches), 1):
                yield f"{path}, row {number}", row
    except pa.ArrowException as error:
        raise ValueError(f"{path} is not a whole parquet file ({error}). Copy or download it again.") from error


def _find_header(path: Path, head: list[str], choose: ChooseColumns) -> tuple[int, str, list[str], list[str]]:
    """The lines above it, its separator, its names, and the chosen ones."""
    declared = next((line[4] for line in head if re.fullmatch(r"sep=.\n", line)), None)
    usual = "\t" if plain_suffix(path) == ".tsv" else ","
    for above, line in enumerate(head):
        for separator in [declared] if declared else sorted(",;\t|", key=lambda each: each != usual):
            names = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            with suppress(ValueError):
                return above, separator, names, choose("", names)
    number, line = next((number, line) for number, line in enumerate(head, 1) if line.strip())
    choose(f"{path}, line {number}", re.split("[,;\t|]", line.strip()))
    raise ValueError(f"{path}, line {number}: the header mixes separators. Use one throughout.")


def _csv_rows(path: Path, choose: ChooseColumns) -> Iterator[tuple[str, dict[str, Any]]]:
    csv.field_size_limit(MAX_LINE_CHARACTERS)
    lines = (line for _, line in numbered_lines(path))
    head = list(islice(lines, _LINES_ABOVE_HEADER))
    if not "".join(head).strip():
        return
    above, separator, names, chosen = _find_header(path, head, choose)
    indices = {name: names.index(name) for name in chosen}
    # A space after each separator shows in the header. Elsewhere, leading spaces belong to the text.
    spaced = f"{separator} " in head[above]
    rows = csv.reader(chain(head[above + 1 :], lines), delimiter=separator, strict=True, skipinitialspace=spaced)
    first_line = above + 2
    try:
        for row in rows:
            if any(cell.strip() for cell in row):
                if len(row) <= max(indices.values()) or any(cell.strip() for cell in row[len(names) :]):
                    raise csv.Error(f"{len(row)} fields under a header of {len(names)}")
                yield f"{path}, line {first_line}", {name: row[index] for name, index in indices.items()}
            first_line = above + 2 + rows.line_num
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {first_line}: broken CSV ({error}). "
            f'Put text that holds {separator!r} or a line break in "quotes", and double any quote inside it.'
        ) from None
