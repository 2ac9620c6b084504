"""Reads the rows of a table in any format: CSV, TSV, JSON, JSON Lines, parquet, Arrow or an Excel workbook.

`table_batches` picks the reader by the file's suffix. Every reader streams, and yields batches of the same form.

A *batch* holds neighbouring rows column by column. A *place* locates a row in a message, as "a.csv, line 3" does. The
caller says which columns it wants through `choose`. That function takes a place and the column names there, and returns
the names to read or raises `MissingColumn`. A *record* is a row in JSON.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from .arrow_parsing import parse_json_lines_chunk, regular_batches
from .columns import BATCH_CHARACTERS, Batches, ChooseColumns, MissingColumn, RowBatch, Rows, in_batches
from .csv_files import csv_batches
from .excel_files import workbook_batches
from .formats import BINARY_TABLE_SUFFIXES, CSV_SUFFIXES, EXCEL_TEXT_SUFFIX, WORKBOOK_SUFFIXES, format_suffix
from .json_files import json_values
from .lines import Chunks, text_chunks

_MAX_ROWS_PER_BATCH = 2048
_PARQUET_BUFFER_BYTES = 2**20
# Arrow's file format starts with these bytes. Its stream format, which `datasets` saves, does not.
_ARROW_FILE_MAGIC = b"ARROW1"


def table_batches(path: Path, choose: ChooseColumns, encoding: str | None = None) -> Batches:
    """Reads the rows of a table in batches. A .txt file is read as TSV, and a file with an unknown suffix as JSON.

    Args:
        path: The file. CSV and JSON may be compressed.
        choose: Picks the columns to read from the names that the table has. In JSON every row has its own names, so
            it is called again whenever they change.
        encoding: The encoding of a CSV or JSON file, or None for UTF-8.

    Returns:
        An iterator over the batches.

    Raises:
        ValueError: The file is damaged or lacks the wanted columns. This is raised during iteration.
    """
    suffix = format_suffix(path)
    if suffix in BINARY_TABLE_SUFFIXES:
        return _binary_batches(path, choose)
    if suffix in WORKBOOK_SUFFIXES:
        return workbook_batches(path, choose)
    if suffix in (*CSV_SUFFIXES, EXCEL_TEXT_SUFFIX):
        return csv_batches(path, choose, encoding)
    return _json_batches(path, choose, encoding)


def table_rows(path: Path, choose: ChooseColumns, encoding: str | None = None) -> Rows:
    """Reads the rows of a table one by one. The errors are those of `table_batches`.

    Args:
        path: The file. CSV and JSON may be compressed.
        choose: Picks the columns to read from the names that the table has.
        encoding: The encoding of a CSV or JSON file, or None for UTF-8.

    Returns:
        An iterator over the place of each row, such as "a.csv, line 3", and its chosen cells by column name.
    """
    return chain.from_iterable(batch.rows() for batch in table_batches(path, choose, encoding))


def undo_float_conversion(cell: Any) -> Any:
    """Restores a cell of a column of integers with gaps, which pandas saves as floats with NaN for each gap.

    Args:
        cell: The value of any cell.

    Returns:
        None for NaN, an int for a float such as 3.0, and otherwise the cell as it is.
    """
    if not isinstance(cell, float):
        return cell
    if math.isnan(cell):
        return None
    return int(cell) if cell.is_integer() else float(cell)


def _json_batches(path: Path, choose: ChooseColumns, encoding: str | None) -> Batches:
    """Reads JSON or JSON Lines. Neighbouring records share a batch if they have the same keys in the same order."""
    prefix = f"{path}, line"
    chunks = text_chunks(path, encoding)
    # Arrow is quicker, and parses the text until it meets a part that it might misread. Python's `json` parses the
    # rest.
    chunks = yield from regular_batches(chunks, partial(parse_json_lines_chunk, prefix, choose))
    for names, group in groupby(_json_records(path, choose, chunks), key=itemgetter(0)):
        rows = map(itemgetter(1), group)
        first_row = next(rows)
        first_number, _, _ = first_row
        chosen_names = choose(f"{prefix} {first_number}", names)
        yield from in_batches(prefix, names, chosen_names, chain([first_row], rows))


def _json_records(
    path: Path, choose: ChooseColumns, chunks: Chunks
) -> Iterator[tuple[list[str], tuple[int, int, Iterable[Any]]]]:
    """Yields each record that is not empty as a pair: its keys, and its line number, length and cells.

    The second item is the form of row that `in_batches` takes. A bare string counts as a record with the one key
    "text". `chunks` is the part of the file's text that is still to be parsed.
    """
    may_wrap_records = format_suffix(path) == ".json"
    for number, length, value in json_values(path, chunks):
        for record in _unwrap_records(value, choose) if may_wrap_records else [value]:
            if isinstance(record, dict):
                if record:
                    yield [*record], (number, length, record.values())
            elif isinstance(record, str):
                yield ["text"], (number, length, [record])
            elif record is not None and record != []:
                raise MissingColumn(f"{path}, line {number}: expected a JSON object, {{...}}. Fix or remove the line.")


def _unwrap_records(value: Any, choose: ChooseColumns) -> list[Any]:
    """Returns the records in a value of a .json file, which may be one record or a whole table in several layouts."""
    if isinstance(value, list):
        return value
    if not isinstance(value, dict) or not value:
        return [value]

    records = _pandas_records(value)
    if records is not None:
        return records
    try:
        names = choose("", list(value))
    except MissingColumn:
        # The object may wrap its records, as in {"version": 1, "data": [{...}, {...}]}.
        record_lists = [item for item in value.values() if _is_list_of_objects(item)]
        return record_lists[0] if len(record_lists) == 1 else [value]
    except ValueError:
        return [value]  # Reading it as a record raises this again, with its place.

    columns = [value[name] for name in names]
    if _are_columns(columns):  # The object is a table of the form {"text": ["a", "b"]}.
        return [dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True)]
    return [value]


def _pandas_records(table: dict[str, Any]) -> list[Any] | None:
    """Returns the records of an object that `DataFrame.to_json` wrote, or None if the object has another layout."""
    # orient="split" writes {"columns": ["text"], "data": [["a"], ["b"]]}.
    names = table.get("columns")
    rows = table.get("data")
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        return [dict(zip(names, row, strict=False)) for row in rows]

    inner_objects = list(table.values())
    first = inner_objects[0]
    if not all(isinstance(inner, dict) and inner.keys() == first.keys() for inner in inner_objects):
        return None
    # orient="columns" writes {"text": {"0": "a", "1": "b"}}.
    if all(key.isdigit() for key in first):
        return [{name: column[index] for name, column in table.items()} for index in first]
    # orient="index" writes {"0": {"text": "a"}, "1": {"text": "b"}}.
    if all(key.isdigit() for key in table):
        return inner_objects
    return None


def _is_list_of_objects(value: Any) -> bool:
    """Tells whether a value is a list that starts with a JSON object."""
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _are_columns(values: list[Any]) -> bool:
    """Tells whether the chosen values of an object are whole columns, and not the cells of one record."""
    if not all(isinstance(value, list) and len(value) == len(values[0]) for value in values):
        return False
    # A list of numbers is one record's token ids, and a list of objects is one record's conversation.
    return all(isinstance(cell, str | list | None) for cell in values[0])


def _binary_batches(path: Path, choose: ChooseColumns) -> Batches:
    """Reads the rows of a parquet or Arrow file."""
    suffix = format_suffix(path)
    batches = _parquet_batches(path, choose) if suffix == ".parquet" else _arrow_batches(path, choose)
    next_number = 1
    try:
        for names, batch in batches:
            numbers = range(next_number, next_number + len(batch))
            yield RowBatch(f"{path}, row", numbers, names, dict(zip(batch.column_names, batch.columns, strict=True)))
            next_number = numbers.stop
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):  # The system has failed, and the file's content is not to blame.
            raise
        format_name = suffix.removeprefix(".")
        raise ValueError(f"{path} is not a whole {format_name} file ({error}). Copy or download it again.") from error


def _parquet_batches(path: Path, choose: ChooseColumns) -> Iterator[tuple[list[str], pa.RecordBatch]]:
    """Reads a parquet file in small batches of the chosen columns, and yields each with the names of all columns.

    Unlike `datasets`, it never holds a whole row group in memory.
    """
    with parquet.ParquetFile(path, buffer_size=_PARQUET_BUFFER_BYTES, pre_buffer=False) as file:
        names = file.schema_arrow.names
        row_groups = map(file.metadata.row_group, range(file.num_row_groups))
        batch_size = _batch_size(file.metadata.num_rows, sum(group.total_byte_size for group in row_groups))
        for batch in file.iter_batches(batch_size, columns=choose(str(path), names), use_threads=False):
            yield names, batch


def _arrow_batches(path: Path, choose: ChooseColumns) -> Iterator[tuple[list[str], pa.RecordBatch]]:
    """Reads an Arrow file in small batches of the chosen columns, and yields each with the names of all columns.

    The file may be in Arrow's file format or in its stream format.
    """
    with pa.OSFile(str(path)) as source:
        is_file_format = source.read(len(_ARROW_FILE_MAGIC)) == _ARROW_FILE_MAGIC
        source.seek(0)
        if is_file_format:
            reader = pa.ipc.open_file(source)
            stored_batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            reader = pa.ipc.open_stream(source)
            stored_batches = reader
        names = reader.schema.names
        chosen_names = choose(str(path), names)
        for batch in stored_batches:
            batch_size = _batch_size(len(batch), batch.nbytes)
            for start in range(0, len(batch), batch_size):
                yield names, batch.select(chosen_names).slice(start, batch_size)


def _batch_size(row_count: int, byte_count: int) -> int:
    """Returns how many rows make a batch of about `BATCH_CHARACTERS`, if `row_count` rows take `byte_count` bytes."""
    return min(1 + BATCH_CHARACTERS * row_count // max(1, byte_count), _MAX_ROWS_PER_BATCH)
