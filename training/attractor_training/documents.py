"""Reads the documents of one local text, JSON Lines, CSV or parquet file."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from attractor_hub.text_files import MAX_LINE_CHARACTERS, json_lines, numbered_lines, plain_suffix

# Plain text has no marks between documents, so its lines are gathered until they reach this many characters.
TEXT_DOCUMENT_CHARACTERS = 4000
_LINES_ABOVE_HEADER = 10


def clean(text: str | None) -> str:
    """Plain newlines and no byte-order mark. Empty if there is nothing but white space."""
    text = (text or "").removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.strip() else ""


def find_column(names: Iterable[str], column: str) -> str | None:
    """The name as the file spells it, whatever its letter case and padding."""
    matches = [name for name in names if name.strip().lower() == column.strip().lower()]
    return column if column in matches else next(iter(matches), None)


def _no_column(place: str, column: str, names: Iterable[str]) -> ValueError:
    found = ", ".join(repr(name[:40]) for name in islice(names, 20)) or "nothing"
    return ValueError(f"{place}: no column {column!r}. It has {found}. Name the right one with --text_column.")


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


def _json_lines(path: Path, column: str) -> Iterator[str]:
    for number, row in json_lines(path):
        if not row:
            continue
        if (found := find_column(row, column)) is None:
            raise _no_column(f"{path}, line {number}", column, row)
        text = row[found]
        if text is not None and not isinstance(text, str):
            raise ValueError(
                f"{path}, line {number}: {found!r} holds {type(text).__name__}, not text. "
                "Fix the line, or name the right column with --text_column."
            )
        # JSON can spell half of a surrogate pair, which is no character and which no tokenizer takes.
        yield re.sub("[\ud800-\udfff]", "\ufffd", text or "")


def _csv(path: Path, column: str) -> Iterator[str]:
    csv.field_size_limit(MAX_LINE_CHARACTERS)
    lines = (line for _, line in numbered_lines(path))
    head = list(islice(lines, _LINES_ABOVE_HEADER))
    declared = next((line[4] for line in head if re.fullmatch(r"sep=.\n", line)), None)
    separators = (
        [declared] if declared else sorted(",;\t|", key=lambda s: s != ("\t" if plain_suffix(path) == ".tsv" else ","))
    )
    candidates = [
        (above, separator, names)
        for above, line in enumerate(head)
        for separator in separators
        if find_column(names := next(csv.reader([line], delimiter=separator, skipinitialspace=True), []), column)
    ]
    if not candidates:
        filled = [(number, line) for number, line in enumerate(head, 1) if line.strip()]
        if not filled:
            return
        raise _no_column(f"{path}, line {filled[0][0]}", column, re.split("[,;\t|]", filled[0][1].strip()))
    above, separator, names = candidates[0]
    index = names.index(find_column(names, column) or column)
    # A space after each separator shows in the header. Elsewhere, leading spaces belong to the text.
    spaced = f"{separator} " in head[above]
    rows = csv.reader(chain(head[above + 1 :], lines), delimiter=separator, strict=True, skipinitialspace=spaced)
    first_line = above + 2
    try:
        for row in rows:
            if any(cell.strip() for cell in row):
                if len(row) <= index or any(cell.strip() for cell in row[len(names) :]):
                    raise csv.Error(f"{len(row)} fields under a header of {len(names)}")
                yield row[index]
            first_line = above + 2 + rows.line_num
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {first_line}: broken CSV ({error}). "
            f'Put text that holds {separator!r} or a line break in "quotes", and double any quote inside it.'
        ) from None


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
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), _json_lines),
    **dict.fromkeys((".csv", ".tsv"), _csv),
    **dict.fromkeys((".txt", ".text", ".md"), _plain_text),
    ".parquet": _parquet,
}


def read_documents(path: Path, column: str = "text") -> Iterator[str]:
    """Cleaned, and without the empty ones."""
    return filter(None, map(clean, READERS[plain_suffix(path)](path, column)))
