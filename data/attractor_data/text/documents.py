"""Reads the documents of one local file."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from ..files.columns import MissingColumn, find_column, listed
from ..files.lines import plain_suffix
from ..files.tables import CSV_SUFFIXES, TABLE_SUFFIXES, table_rows
from .kinds import Chat, Tokens
from .plain import LONGEST_DOCUMENT, in_parts, plain_documents

# Where a table has no column called "text".
_LIST_COLUMNS = ("messages", "conversations", "input_ids")


def clean(text: str | None) -> str:
    """Plain newlines and no byte-order mark. Empty if there is nothing but white space."""
    text = (text or "").removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.strip() else ""


def choose_column(column: str, place: str, names: list[str]) -> list[str]:
    for wanted in (column, *_LIST_COLUMNS) if column == "text" else (column,):
        if (found := find_column(names, wanted)) is not None:
            return [found]
    raise MissingColumn(
        f"{place}: no column {column!r}. It has {listed(names)}. Name the right one with --text_column."
    )


class NotPlainText(ValueError):
    """A parquet column holds lists, which have to be staged."""


def parquet_column(file: parquet.ParquetFile, name: str, column: str) -> str:
    (found,) = choose_column(column, name, file.schema_arrow.names)
    kind = file.schema_arrow.field(found).type
    texts = (pa.string(), pa.large_string(), pa.string_view())
    if (kind.value_type if pa.types.is_dictionary(kind) else kind) not in texts:
        error = NotPlainText if pa.types.is_nested(kind) else ValueError
        raise error(f"{name}: column {found!r} holds {kind}, not text. Name the right one with --text_column.")
    return found


def cell_text(cell: Any, name: str, place: str) -> str:
    if cell is not None and not isinstance(cell, str):
        raise ValueError(
            f"{place}: {name!r} holds {type(cell).__name__}, and no text, messages or token ids. "
            "Fix the line, or name the right column with --text_column."
        )
    # JSON can spell half of a surrogate pair, which is no character and which no tokenizer takes.
    return clean(re.sub("[\ud800-\udfff]", "\ufffd", cell or ""))


def _printed_list(cell: str, name: str, place: str) -> list[Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(items := json.loads(cell.strip() or "[]"), list):
            return items
    raise ValueError(f"{place}: {name!r} is no list in JSON. Save the table as JSON Lines or parquet.")


def _table_documents(path: Path, column: str, encoding: str | None) -> Iterator[str]:
    is_csv = plain_suffix(path) in CSV_SUFFIXES
    for place, cells in table_rows(path, partial(choose_column, column), encoding):
        ((name, cell),) = cells.items()
        if is_csv and name.strip().lower() in _LIST_COLUMNS:
            cell = _printed_list(cell, name, place)
        if isinstance(cell, list) and (document := Tokens.of(cell) if cell[:1] else Tokens()) is not None:
            yield from map(Tokens, in_parts(document, LONGEST_DOCUMENT))
        elif isinstance(cell, list) and (chat := Chat.of(cell)):
            yield chat
        else:
            yield from in_parts(cell_text(cell, name, place), LONGEST_DOCUMENT)


def read_documents(path: Path, column: str = "text", encoding: str | None = None) -> Iterator[str]:
    """Cleaned, and without the empty ones. A conversation is a `Chat`, and token ids are `Tokens`."""
    if plain_suffix(path) in TABLE_SUFFIXES:
        return filter(None, _table_documents(path, column, encoding))
    return filter(None, map(clean, plain_documents(path, encoding)))
