"""Reads the documents of one local file from start to end, whether the file is a table or plain text."""

from collections.abc import Iterator
from pathlib import Path

from ..files.formats import BINARY_TABLE_SUFFIXES, TABLE_SUFFIXES, format_suffix
from ..files.reading_notes import ReadingNotes, log_notes
from ..files.tables import table_rows
from .cell_values import clean_text, without_null_fields
from .column_detection import ColumnOptions, RowLayout, detect_layout
from .plain_text import plain_text_documents
from .row_documents import row_documents


def read_documents(
    path: Path,
    column: str = "text",
    encoding: str | None = None,
    input_column: str | None = None,
    label_column: str | None = None,
) -> Iterator[str]:
    """Reads the documents of one file as they come. After the last, it warns of anything that was left out.

    Use `open_corpus` for a folder, a Hub data set or a file of bare token ids, or to read documents in any order.

    Args:
        path: A CSV, TSV, JSON, JSON Lines, parquet or Arrow file. Any other file is read as plain text.
        column: The column that holds the documents. The default also finds conversations, token ids, and questions
            with answers, by their usual column names.
        encoding: The encoding of a text file, or None to detect it.
        input_column: The column of questions, if it has an unusual name.
        label_column: The column of answers, if it has an unusual name.

    Yields:
        Each document that is not empty, with plain newlines. A text is a `str`. A conversation is a `Chat` or a
        `Completion`, and token ids are `Tokens`, all of which are subclasses of `str`.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file cannot be read. The message names the line and the fix.
    """
    notes = ReadingNotes()
    yield from file_documents(Path(path), ColumnOptions(column, input_column, label_column), encoding, notes)
    log_notes(notes.lines())


def file_documents(path: Path, options: ColumnOptions, encoding: str | None, notes: ReadingNotes) -> Iterator[str]:
    """Reads the documents of one file, and leaves the warnings to the caller, who may be reading several files.

    Args:
        path: A table, or else a file of plain text.
        options: The columns that the user has named.
        encoding: The encoding of a text file, or None to detect it.
        notes: Receives a note about anything that is left out.

    Yields:
        Each document that is not empty.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file cannot be read.
    """
    suffix = format_suffix(path)
    if suffix not in TABLE_SUFFIXES:
        for text in plain_text_documents(path, encoding):
            document = clean_text(text)
            if document:
                yield document
        return

    chooser = _LayoutChooser(options)
    for place, cells in table_rows(path, chooser.choose_columns, encoding):
        if suffix in BINARY_TABLE_SUFFIXES:
            cells = {column: without_null_fields(cell) for column, cell in cells.items()}
        yield from row_documents(chooser.layout, cells, place, notes)


class _LayoutChooser:
    """Chooses the columns for a reader of tables, and remembers their layout. In JSON, each row has its own."""

    layout: RowLayout

    def __init__(self, options: ColumnOptions) -> None:
        self._options = options

    def choose_columns(self, place: str, names: list[str]) -> list[str]:
        """Detects the layout of the rows that follow, and returns the columns that it needs."""
        self.layout = detect_layout(self._options, place, names)
        return list(self.layout.columns.values())
