"""Reads the documents of one local file from start to end, whether the file is a table or plain text.

A *document* is one text, one conversation or one run of token ids. A table's *layout* maps each *part* of a row, such
as "question" or "answer", to the column that holds it, and is detected from the column names.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

from ..files.columns import RowBatch
from ..files.csv_files import is_excel_text
from ..files.formats import BINARY_TABLE_SUFFIXES, JSON_SUFFIXES, TABLE_SUFFIXES, format_suffix
from ..files.json_files import as_written
from ..files.reading_notes import ReadingNotes, log_notes
from ..files.tables import table_batches
from .cell_values import clean_text, without_null_fields
from .column_detection import PASSAGE_PART, ColumnOptions, RowLayout, detect_layout
from .document_arrays import MIN_ROWS, convert_plain_pairs
from .plain_text import plain_text_documents
from .row_documents import row_documents

# In these parts of a row, a number or a boolean stands for its text.
_TEXT_PARTS = ("question", "input", "answer", PASSAGE_PART)


def read_documents(
    path: Path,
    column: str = "text",
    encoding: str | None = None,
    input_column: str | None = None,
    label_column: str | None = None,
    ignore_columns: str | None = None,
) -> Iterator[str]:
    """Reads the documents of one file as they come. After the last, it warns of anything that was left out.

    Use `open_corpus` for a folder, a Hub data set or a file of bare token ids, or to read documents in any order.

    Args:
        path: A CSV, TSV, JSON, JSON Lines, parquet, Arrow or Excel file. Any other file is read as plain text.
        column: The column that holds the documents. The default also finds conversations, token ids, and questions
            with answers, by their usual column names.
        encoding: The encoding of a text file, or None for UTF-8.
        input_column: The column of questions, if it has an unusual name.
        label_column: The column of answers, if it has an unusual name.
        ignore_columns: The columns to leave out, with commas between them, or "*" for all that play no part in a
            document. Without this, a row is refused if a column that is not read seems to hold some of its content.

    Yields:
        Each document that is not empty, with plain newlines. A text is a `str`. A conversation is a `Chat` or a
        `Completion`, and token ids are `Tokens`, all of which are subclasses of `str`.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file cannot be read. The message names the line and the fix.
    """
    notes = ReadingNotes()
    options = ColumnOptions(column, input_column, label_column, ignore_columns)
    yield from chain.from_iterable(document_groups(Path(path), options, encoding, notes))
    log_notes(notes.lines())


def document_groups(
    path: Path, options: ColumnOptions, encoding: str | None, notes: ReadingNotes
) -> Iterator[Iterable[str]]:
    """Reads the documents of one file, and leaves the warnings to the caller, who may be reading several files.

    Args:
        path: A table, or else a file of plain text.
        options: The columns that the user has named.
        encoding: The encoding of a text file, or None for UTF-8.
        notes: Receives a note about anything that is left out.

    Yields:
        The documents that are not empty, in groups of neighbours. A whole text file is one group.
        A group may be a `DocumentArray`, which keeps its documents in Arrow, so that a caller can store them quickly.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file cannot be read.
    """
    if not is_table(path, options, encoding):
        yield filter(None, map(clean_text, plain_text_documents(path, encoding)))
        return
    suffix = format_suffix(path)
    for batch in table_batches(path, partial(_choose_columns, options), encoding):
        yield from _convert_batch(suffix, options, notes, batch)


def is_table(path: Path, options: ColumnOptions, encoding: str | None) -> bool:
    """Tells whether a file is read as a table, and not as plain text.

    Args:
        path: The file.
        options: The columns that the user has named.
        encoding: The encoding of a text file, or None for UTF-8.

    Returns:
        Whether it has the suffix of a table, or is a table that Excel has saved as text.
    """
    return format_suffix(path) in TABLE_SUFFIXES or is_excel_text(path, partial(_choose_columns, options), encoding)


def _choose_columns(options: ColumnOptions, place: str, names: list[str]) -> list[str]:
    """Returns the columns that the layout of a table needs."""
    return list(detect_layout(options, place, names).columns.values())


def _convert_batch(
    suffix: str, options: ColumnOptions, notes: ReadingNotes, batch: RowBatch
) -> Iterator[Iterable[str]]:
    """Converts a batch of rows from a file with the given suffix into groups of documents.

    Plain questions and answers are converted all at once with Arrow. Any other batch is halved until it is small, so
    that one unusual row takes only its neighbours with it on the slow way, which is row by row.
    """
    layout = detect_layout(options, batch.place(0), batch.names)
    plain_pairs = convert_plain_pairs(layout, batch)
    if plain_pairs is not None:
        yield plain_pairs
    elif "question" in layout.columns and len(batch.numbers) >= 2 * MIN_ROWS:
        for half in batch.halves():
            yield from _convert_batch(suffix, options, notes, half)
    else:
        yield _convert_row_by_row(suffix, layout, notes, batch)


def _convert_row_by_row(suffix: str, layout: RowLayout, notes: ReadingNotes, batch: RowBatch) -> list[str]:
    """Converts each row by itself, after undoing two effects of the file's format.

    Parquet and Arrow lose the null fields that they added to objects. In JSON, a number or a boolean that stands for
    text gets the file's own spelling, so that 19.90 stays "19.90".
    """
    has_only_strings = suffix not in (*BINARY_TABLE_SUFFIXES, *JSON_SUFFIXES)
    columns = {name: batch.cells(name) for name in batch.columns}
    for part, name in layout.columns.items():
        if has_only_strings or set(map(type, columns[name])) == {str}:
            continue
        if suffix in BINARY_TABLE_SUFFIXES:
            columns[name] = list(map(without_null_fields, columns[name]))
        elif part.startswith(_TEXT_PARTS):
            columns[name] = list(map(as_written, columns[name]))

    documents = []
    for place, cells in batch._replace(columns=columns).rows():
        documents += row_documents(layout, cells, place, notes, is_csv=has_only_strings)
    return documents
