"""Reads the documents of one local text, JSON Lines, CSV or parquet file."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from ..files.lines import numbered_lines, plain_suffix
from ..files.tables import CSV_SUFFIXES, JSON_SUFFIXES, find_column, listed, table_rows

# Plain text has no marks between documents, so its lines are gathered until they reach this many characters.
TEXT_DOCUMENT_CHARACTERS = 4000


def clean(text: str | None) -> str:
    """Plain newlines and no byte-order mark. Empty if there is nothing but white space."""
    text = (text or "").removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.strip() else ""


def _no_column(place: str, column: str, names: Iterable[str]) -> ValueError:
    return ValueError(f"{place}: no column {column!r}. It has {listed(names)}. Name the right one with --text_column.")


def parquet_column(file: parquet.ParquetFile, name: str, column: str) -> str:
    schema = file.schema_arrow
    if (found := find_column(schema.names, column)) is None:
        raise _no_column(name, column, schema.names)
    kind = schema.field(found).type
    if getattr(kind, "value_type" if pa.types.is_dictionary(kind) else "", kind) not in (
        pa.string(),
        pa.large_string(),
        pa.string_view(),
    ):
        raise ValueError(f"{name}: column {found!r} holds {kind}, not text. Name the right one with --text_column.")
    return found


def _parquet(path: Path, column: str) -> Iterator[str]:
    with parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
        for batch in file.iter_batches(256, columns=[parquet_column(file, str(path), column)]):
            yield from batch.column(0).to_pylist()


def _table(path: Path, column: str) -> Iterator[str]:
    def choose(place: str, names: list[str]) -> list[str]:
        if (found := find_column(names, column)) is None:
            raise _no_column(place, column, names)
        return [found]

    for place, cells in table_rows(path, choose):
        ((found, text),) = cells.items()
        if text is not None and not isinstance(text, str):
            raise ValueError(
                f"{place}: {found!r} holds {type(text).__name__}, not text. "
                "Fix the line, or name the right column with --text_column."
            )
        # JSON can spell half of a surrogate pair, which is no character and which no tokenizer takes.
        yield re.sub("[\ud800-\udfff]", "\ufffd", text or "")


def _plain_text(path: Path, _column: str) -> Iterator[str]:
    gathered, size = [], 0
    for _, line in numbered_lines(path):
        if "\0" in line:
            raise ValueError(f"{path} holds binary data, not text. Give it its real suffix, or leave it out.")
        if line := line.rstrip():
            gathered.append(line)
            size += len(line)
        if size >= TEXT_DOCUMENT_CHARACTERS:
            yield "\n".join(gathered)
            gathered, size = [], 0
    yield "\n".join(gathered)


READERS: dict[str, Any] = {
    **dict.fromkeys((*JSON_SUFFIXES, *CSV_SUFFIXES), _table),
    **dict.fromkeys((".txt", ".text", ".md"), _plain_text),
    ".parquet": _parquet,
}


def read_documents(path: Path, column: str = "text") -> Iterator[str]:
    """Cleaned, and without the empty ones."""
    return filter(None, map(clean, READERS[plain_suffix(path)](path, column)))
