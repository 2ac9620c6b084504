"""Reads the rows of CSV, JSON, parquet and Arrow files."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from .columns import ChooseColumns, MissingColumn, Rows
from .csv_files import csv_rows
from .json_files import json_values
from .lines import plain_suffix

CSV_SUFFIXES, JSON_SUFFIXES = (".csv", ".tsv"), (".jsonl", ".ndjson", ".json")
BINARY_SUFFIXES = (".parquet", ".arrow")
TABLE_SUFFIXES = (*JSON_SUFFIXES, *CSV_SUFFIXES, *BINARY_SUFFIXES)
PLAIN_SUFFIXES = (".txt", ".text", ".md", ".raw", ".tokens")
DATA_SUFFIXES = (*TABLE_SUFFIXES, *PLAIN_SUFFIXES)
TOKEN_SUFFIX = ".bin"
_ROWS_AT_ONCE = 256


def table_rows(path: Path, choose: ChooseColumns, encoding: str | None = None) -> Rows:
    suffix = plain_suffix(path)
    if suffix in BINARY_SUFFIXES:
        return _binary_rows(path, choose)
    return csv_rows(path, choose, encoding) if suffix in CSV_SUFFIXES else _json_rows(path, choose, encoding)


def _json_rows(path: Path, choose: ChooseColumns, encoding: str | None) -> Rows:
    for number, value in json_values(path, encoding):
        place = f"{path}, line {number}"
        for row in _records_in(value, choose) if plain_suffix(path) == ".json" else [value]:
            if isinstance(row, str):
                row = {"text": row}
            if not isinstance(row, dict | None) and row != []:
                raise MissingColumn(f"{place}: expected a JSON object, {{...}}. Fix or remove the line.")
            if row:
                yield place, {name: row[name] for name in choose(place, list(row))}


def _records_in(value: Any, choose: ChooseColumns) -> list[Any]:
    """A JSON file's value may be a record, a list of them under one key, or columns as pandas writes them."""
    if not isinstance(value, dict) or not value:
        return value if isinstance(value, list) else [value]
    if value.keys() >= {"columns", "data"} and all(isinstance(row, list) for row in value["data"]):
        return [dict(zip(value["columns"], row, strict=False)) for row in value["data"]]
    columns = list(value.values())
    if all(isinstance(each, dict) and each.keys() == columns[0].keys() for each in columns):
        if all(map(str.isdigit, columns[0])):
            return [{name: column[index] for name, column in value.items()} for index in columns[0]]
        if all(map(str.isdigit, value)):
            return columns
    with suppress(MissingColumn):
        chosen = [value[name] for name in choose("", list(value))]
        are_columns = all(isinstance(each, list) and len(each) == len(chosen[0]) for each in chosen)
        if are_columns and all(isinstance(cell, str | list | None) for cell in chosen[0]):
            return [dict(zip(choose("", list(value)), cells, strict=True)) for cells in zip(*chosen, strict=True)]
        return [value]
    lists = [each for each in columns if isinstance(each, list) and each and isinstance(each[0], dict)]
    return lists[0] if len(lists) == 1 else [value]


def _batches(path: Path, choose: ChooseColumns) -> Iterator[pa.RecordBatch]:
    if plain_suffix(path) == ".parquet":
        with parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            yield from file.iter_batches(_ROWS_AT_ONCE, columns=choose(str(path), file.schema_arrow.names))
        return
    with pa.OSFile(str(path)) as source:
        is_stream = source.read(6) != b"ARROW1"
        source.seek(0)
        reader = pa.ipc.open_stream(source) if is_stream else pa.ipc.open_file(source)
        names = choose(str(path), reader.schema.names)
        for batch in reader if is_stream else map(reader.get_batch, range(reader.num_record_batches)):
            yield from (batch.select(names).slice(at, _ROWS_AT_ONCE) for at in range(0, len(batch), _ROWS_AT_ONCE))


def _binary_rows(path: Path, choose: ChooseColumns) -> Rows:
    try:
        for number, row in enumerate(chain.from_iterable(batch.to_pylist() for batch in _batches(path, choose)), 1):
            yield f"{path}, row {number}", row
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):
            raise
        kind = plain_suffix(path)[1:]
        raise ValueError(f"{path} is not a whole {kind} file ({error}). Copy or download it again.") from error
