"""Converts a whole batch of ordinary questions and answers with Arrow, without making a Python object for each row.

That is what lets a large table open about as quickly as `datasets` reads it. `row_documents` says what a row means.
This module takes only batches in which no cell needs any of that care, and gives the same documents for them.

Each row's *document* is a string of JSON that holds the question and the answer: a `Chat` or a `Completion`, which
are subclasses of `str`. A *layout* maps each *part* of a row, such as "question", "answer" or "system", to its column.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from ..files.columns import RowBatch, normalize_name
from ..files.reading_notes import ReadingNotes
from .column_detection import EXTRA_PART, RowLayout
from .extra_columns import holds_content, rejects_its_row
from .row_documents import row_documents

# Below this many rows, calling Arrow costs more than it saves.
MIN_ROWS = 64
# These stand for the question and the answer in a sample row. They are from Unicode's area for private use.
_QUESTION_MARKER = "\ue000"
_ANSWER_MARKER = "\ue001"
# This matches a cell that is blank, may be a printed list or object, or has a byte-order mark. The syntax is RE2's.
_UNUSUAL_START = r"^[\s\pZ\x{85}]*($|[\[{\x{feff}])"
# JSON writes these with a backslash. The backslash itself comes first, so that it is not escaped twice.
_ESCAPED_CHARACTERS = '\\"\n\t'
# These bytes of UTF-8 are neither control characters nor escaped in JSON.
_ORDINARY_BYTES = bytes(byte for byte in range(ord(" "), 256) if chr(byte) not in _ESCAPED_CHARACTERS)


@dataclass(frozen=True)
class DocumentArray:
    """Holds documents of one type in an Arrow array. Iterating over it yields them as Python objects.

    Attributes:
        texts: The text of each document.
        document_type: The type of them all, such as `Chat`.
    """

    texts: pa.Array
    document_type: type[str]

    def __iter__(self) -> Iterator[str]:
        """Yields the documents in order."""
        return map(self.document_type, self.texts.to_pylist())


def convert_plain_pairs(layout: RowLayout, batch: RowBatch) -> DocumentArray | None:
    """Converts a batch whose rows each have only a question and an answer, which can be used as they are.

    Args:
        layout: Says which column holds each part of a row.
        batch: The rows.

    Returns:
        A document for each row, or None if the batch is small, or if any row has something else or needs cleaning.
    """
    if len(batch.numbers) < MIN_ROWS or not _has_only_pairs(layout, batch):
        return None
    questions = _escape_plain_texts(batch.columns[layout.columns["question"]])
    answers = _escape_plain_texts(batch.columns[layout.columns["answer"]])
    if questions is None or answers is None:
        return None

    # The document of a sample row shows the type, and the JSON that surrounds the question and the answer.
    sample_row: dict[str, Any] = dict.fromkeys(layout.columns.values())
    sample_row[layout.columns["question"]] = _QUESTION_MARKER
    sample_row[layout.columns["answer"]] = _ANSWER_MARKER
    (sample,) = row_documents(layout, sample_row, batch.place(0), ReadingNotes())
    before, after_question = sample.split(_QUESTION_MARKER)
    between, after = after_question.split(_ANSWER_MARKER)
    texts = compute.binary_join_element_wise(before, questions, between, answers, after, "")
    return DocumentArray(texts, type(sample))


def _has_only_pairs(layout: RowLayout, batch: RowBatch) -> bool:
    """Tells whether the rows are questions with answers, and have nothing else that belongs to an example."""
    # The answer of a preference pair (a chosen and a rejected answer) may begin with a copy of its question, which
    # has to be removed.
    if "question" not in layout.columns or normalize_name(layout.columns["answer"]) in ("chosen", "rejected"):
        return False
    other_parts = [part for part in layout.columns if part not in ("question", "answer")]
    return all(_adds_nothing(part, layout.columns[part], batch) for part in other_parts)


def _adds_nothing(part: str, column: str, batch: RowBatch) -> bool:
    """Tells whether a column is empty. One that has no part of its own may also hold metadata, such as a score."""
    cells = batch.cells(column)
    if not part.startswith(EXTRA_PART):
        return all(cell in (None, "") for cell in cells)
    distinct_cells = set(cells) if set(map(type, cells)) == {str} else cells
    return not any(holds_content(column, cell) or rejects_its_row(column, cell) for cell in distinct_cells)


def _escape_plain_texts(column: list[Any] | pa.Array) -> pa.Array | None:
    """Writes each cell as JSON would inside quotation marks. It returns None unless all are texts that are clean.

    A text is not clean if it has a control character other than newline and tab, is blank, or starts like a printed
    list or object or with a byte-order mark.
    """
    texts = _as_text_array(column)
    if texts is None:
        return None
    # Arrow keeps all the cells end to end in one buffer, with an offset of 4 bytes for each. So one pass over that
    # buffer finds every character that needs care.
    _, offset_buffer, text_buffer = texts.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(texts) + 1, offset=4 * texts.offset)
    all_bytes = text_buffer[offsets[0] : offsets[-1]].to_pybytes()
    special_characters = set(all_bytes.translate(None, _ORDINARY_BYTES).decode())
    if not special_characters <= set(_ESCAPED_CHARACTERS):
        return None
    # Most cells start with a letter or a digit, which is much quicker to see than to match.
    first_bytes = compute.binary_slice(texts.view(pa.binary()), 0, 1).unique().to_pylist()
    if not all(map(bytes.isalnum, first_bytes)) and compute.match_substring_regex(texts, _UNUSUAL_START).true_count:
        return None
    for character in _ESCAPED_CHARACTERS:
        if character in special_characters:
            texts = compute.replace_substring(texts, character, json.dumps(character)[1:-1])
    return texts


def _as_text_array(column: list[Any] | pa.Array) -> pa.Array | None:
    """Returns a column as an Arrow array of the type `string`, or None unless every cell is valid text."""
    try:
        if isinstance(column, list):
            return pa.array(column, pa.string()) if set(map(type, column)) == {str} else None
        if column.type not in (pa.string(), pa.large_string()) or column.null_count:
            return None
        column.validate(full=True)
    except ValueError:  # A cell has half of a surrogate pair, or bytes that are not UTF-8.
        return None
    return column.cast(pa.string())
