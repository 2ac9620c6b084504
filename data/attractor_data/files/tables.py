"""Reads the rows of a table in any format: CSV, TSV, JSON, JSON Lines, parquet or Arrow.

`table_rows` picks the reader by the file's suffix. Every reader streams, and yields rows of the same form.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from .columns import ChooseColumns, MissingColumn, Rows
from .csv_files import csv_rows
from .formats import BINARY_TABLE_SUFFIXES, CSV_SUFFIXES, format_suffix
from .json_files import json_values

_ROWS_PER_BATCH = 256
_PARQUET_BUFFER_BYTES = 2**20
# Arrow's file format starts with these bytes. Its stream format, which `datasets` saves, does not.
_ARROW_FILE_MAGIC = b"ARROW1"


def table_rows(path: Path, choose: ChooseColumns, encoding: str | None = None) -> Rows:
    """Reads the rows of a table. A file with an unknown suffix is read as JSON.

    Args:
        path: The file. CSV and JSON may be compressed.
        choose: Picks the columns to read from the names that the table has. In JSON every row has its own names, so
            it is called again just before each row is yielded.
        encoding: The encoding of a CSV or JSON file, or None to detect it.

    Returns:
        An iterator over the place of each row, such as "a.csv, line 3", and its chosen cells by column name.

    Raises:
        ValueError: The file is damaged or lacks the wanted columns. This is raised during iteration.
    """
    suffix = format_suffix(path)
    if suffix in BINARY_TABLE_SUFFIXES:
        return _binary_rows(path, choose)
    if suffix in CSV_SUFFIXES:
        return csv_rows(path, choose, encoding)
    return _json_rows(path, choose, encoding)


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
    return int(cell) if cell.is_integer() else cell


def _json_rows(path: Path, choose: ChooseColumns, encoding: str | None) -> Rows:
    """Reads JSON or JSON Lines. A bare string counts as a row with the column "text", and empty rows are skipped."""
    may_wrap_records = format_suffix(path) == ".json"
    for number, value in json_values(path, encoding):
        place = f"{path}, line {number}"
        records = _unwrap_records(value, choose) if may_wrap_records else [value]
        for record in records:
            if isinstance(record, str):
                record = {"text": record}
            if record is None or record == [] or record == {}:
                continue
            if not isinstance(record, dict):
                raise MissingColumn(f"{place}: expected a JSON object, {{...}}. Fix or remove the line.")
            yield place, {name: record[name] for name in choose(place, list(record))}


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


def _binary_rows(path: Path, choose: ChooseColumns) -> Rows:
    """Reads the rows of a parquet or Arrow file."""
    suffix = format_suffix(path)
    batches = _parquet_batches(path, choose) if suffix == ".parquet" else _arrow_batches(path, choose)
    number = 0
    try:
        for batch in batches:
            for row in batch.to_pylist():
                number += 1
                yield f"{path}, row {number}", row
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):  # The system has failed, and the file's content is not to blame.
            raise
        format_name = suffix.removeprefix(".")
        raise ValueError(f"{path} is not a whole {format_name} file ({error}). Copy or download it again.") from error


def _parquet_batches(path: Path, choose: ChooseColumns) -> Iterator[pa.RecordBatch]:
    """Reads the chosen columns of a parquet file in small batches, without holding a whole row group."""
    with parquet.ParquetFile(path, buffer_size=_PARQUET_BUFFER_BYTES, pre_buffer=False) as file:
        names = choose(str(path), file.schema_arrow.names)
        yield from file.iter_batches(_ROWS_PER_BATCH, columns=names)


def _arrow_batches(path: Path, choose: ChooseColumns) -> Iterator[pa.RecordBatch]:
    """Reads the chosen columns of a file in either of Arrow's formats, in small batches."""
    with pa.OSFile(str(path)) as source:
        is_file_format = source.read(len(_ARROW_FILE_MAGIC)) == _ARROW_FILE_MAGIC
        source.seek(0)
        if is_file_format:
            reader = pa.ipc.open_file(source)
            stored_batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            reader = pa.ipc.open_stream(source)
            stored_batches = reader
        names = choose(str(path), reader.schema.names)
        for batch in stored_batches:
            for start in range(0, len(batch), _ROWS_PER_BATCH):
                yield batch.select(names).slice(start, _ROWS_PER_BATCH)
