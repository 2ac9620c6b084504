"""Reads the documents of one local file."""

from collections.abc import Iterator
from pathlib import Path

from ..files.lines import plain_suffix
from ..files.tables import BINARY_SUFFIXES, TABLE_SUFFIXES, table_rows
from .cell_values import clean, without_nulls
from .column_detection import Columns, Form, form_of
from .plain_text import plain_documents
from .row_documents import Notes, Row, warn_of


def file_documents(path: Path, columns: Columns, encoding: str | None, notes: Notes) -> Iterator[str]:
    if plain_suffix(path) not in TABLE_SUFFIXES:
        yield from filter(None, map(clean, plain_documents(path, encoding)))
        return
    forms: list[Form] = []  # the latest: each row of JSON has its own columns

    def choose(place: str, names: list[str]) -> list[str]:
        forms[:] = [form_of(columns, place, names)]
        return list(forms[0].parts.values())

    tidy = without_nulls if plain_suffix(path) in BINARY_SUFFIXES else lambda cell: cell
    for place, cells in table_rows(path, choose, encoding):
        yield from filter(None, Row(forms[0], {name: tidy(cells[name]) for name in cells}, place, notes).documents())


def read_documents(
    path: Path,
    column: str = "text",
    encoding: str | None = None,
    input_column: str | None = None,
    label_column: str | None = None,
) -> Iterator[str]:
    """Cleaned, and without the empty ones. A conversation is a `Chat`, and token ids are `Tokens`."""
    yield from file_documents(Path(path), Columns(column, input_column, label_column), encoding, notes := Notes())
    warn_of(notes.lines())
