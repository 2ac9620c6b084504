"""Parses CSV and JSON Lines with Arrow for as long as a file is regular, which is several times quicker than Python.

Arrow's parsers know no line numbers, and they change some text in silence: they drop stray quotation marks, and they
round numbers. So a chunk of text counts as *regular* only if none of that can happen in it. From the first chunk that
is not regular, the caller parses the file with Python's `csv` or `json`, which can also say where a fault is.

A *chunk* is a stretch of a file's text, paired with the number of its first line. A *batch* holds neighbouring rows
column by column. A *place* locates a row in a message, as "a.csv, line 3" does.
"""

import json
import re
from collections.abc import Callable, Generator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.json
from pyarrow import compute

from .columns import ChooseColumns, RowBatch
from .lines import Chunks

# Arrow keeps values of these types exactly as JSON has them.
_EXACT_JSON_TYPES = {str: pa.string(), int: pa.int64()}


def regular_batches(chunks: Chunks, parse: Callable[[int, str], RowBatch | None]) -> Generator[RowBatch, None, Chunks]:
    """Parses the chunks of a file up to the first that is not regular.

    Args:
        chunks: The file's text.
        parse: Takes the number of a chunk's first line and its text. It returns a batch, or None if the chunk is not
            regular.

    Yields:
        A batch for each regular chunk.

    Returns:
        The chunks that are left, from the first irregular one on. They are the value of the caller's `yield from`.
    """
    for number, chunk in chunks:
        batch = parse(number, chunk) if chunk.endswith("\n") else None
        if batch is None:
            return chain([(number, chunk)], chunks)
        yield batch
    return chunks


def parse_csv_chunk(
    place_prefix: str, separator: str, names: list[str], chosen_names: list[str], number: int, chunk: str
) -> RowBatch | None:
    """Parses lines of CSV if every row is complete, and if quotation marks stand only around whole cells.

    Args:
        place_prefix: The place of each row without its number, such as "a.csv, line".
        separator: The ASCII character between cells.
        names: The names of all the columns.
        chosen_names: The names of the columns to keep.
        number: The number of the chunk's first line.
        chunk: Whole lines from below the header.

    Returns:
        The rows, with a text in every cell, or None if the chunk is not regular.
    """
    content = chunk.encode()
    cell_ends = re.escape(separator) + "\n"
    # This matches text in which every cell is either quoted whole, with inner marks doubled, or has no quotation mark.
    well_quoted = f'^(?:(?:"(?:[^"]|"")*"|[^"{cell_ends}]*)[{cell_ends}])*$'
    if '"' in chunk and not compute.match_substring_regex(pa.array([content]), well_quoted).true_count:
        return None
    positions = [str(index) for index in range(len(names))]  # The real names may repeat.
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=positions),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(positions, pa.string())),
        )
    except pa.ArrowInvalid:
        return None

    line_counts = np.ones(len(table), np.int64)
    if len(table) < chunk.count("\n"):  # Some quoted cell spans several lines.
        for column in table.columns:
            line_counts += compute.count_substring(column, "\n").to_numpy()
    # Each row is numbered by the line on which it starts.
    numbers = number + np.cumsum(line_counts) - line_counts
    columns = {name: table.column(names.index(name)).combine_chunks() for name in chosen_names}
    return RowBatch(place_prefix, numbers.tolist(), names, columns)


def parse_json_lines_chunk(place_prefix: str, choose: ChooseColumns, number: int, chunk: str) -> RowBatch | None:
    """Parses lines of JSON if each is one object, and if all have the same keys with only texts and integers.

    Args:
        place_prefix: The place of each row without its number, such as "a.jsonl, line".
        choose: Takes a place and the column names there, and returns the names to keep.
        number: The number of the chunk's first line.
        chunk: Whole lines.

    Returns:
        The rows, or None if the chunk is not regular.
    """
    line_count = chunk.count("\n")
    # Every line must begin an object, so that rows and lines correspond.
    if not chunk.startswith("{") or chunk.count("\n{") != line_count - 1:
        return None
    content = chunk.encode()
    try:
        first_record = json.loads(chunk[: chunk.index("\n")])
        # The first line sets the types. A value of any other type, such as a float, raises the KeyError below.
        schema = pa.schema({name: _EXACT_JSON_TYPES[type(cell)] for name, cell in first_record.items()})
        table = pyarrow.json.read_json(
            pa.BufferReader(content),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(content) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="error"),
        )
        table.validate(full=True)  # JSON can spell half of a surrogate pair, which is not valid in Arrow.
    except (ValueError, KeyError, RecursionError):
        return None
    if not first_record or len(table) != line_count or any(column.null_count for column in table.columns):
        return None
    chosen_names = choose(f"{place_prefix} {number}", schema.names)
    columns = {name: table[name].combine_chunks() for name in chosen_names}
    return RowBatch(place_prefix, range(number, number + line_count), schema.names, columns)
