"""Tells from a table's column names what its rows hold, and which column holds each part of a row.

A row has one of two layouts:

- One column holds the whole "document": a text, a conversation or token ids. A conversation may come with the parts
  "system" and "tools", and token ids with "attention_mask", "labels", "completion_mask" and "assistant_masks".
- Two columns hold a "question" and its "answer". They may come with "input", "system", "tools" and "history".
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from ..files.columns import MissingColumn, find_column, find_first_column, normalize_name, quote_names

TEXT_COLUMN = "text"
CONVERSATION_COLUMNS = ("messages", "conversations", "conversation")
TOKEN_COLUMN = "input_ids"

# Each tuple lists the names that a part goes by, in order of preference.
_DOCUMENT_COLUMNS = (TEXT_COLUMN, *CONVERSATION_COLUMNS, TOKEN_COLUMN)
_QUESTION_COLUMNS = ("instruction", "question", "prompt", "query", "problem", "input")
_ANSWER_COLUMNS = ("completion", "output", "answer", "response", "target", "solution")
_INPUT_COLUMNS = ("input", "context")
_SYSTEM_COLUMNS = ("system", "system_prompt")
_TOOL_COLUMNS = ("tools", "functions")
# These go by one name each, and hold a value for each token id.
_PER_TOKEN_COLUMNS = ("attention_mask", "labels", "completion_mask", "assistant_masks")

# A column with one of these names is probably part of an example, so the user is warned if it is not read.
_EXAMPLE_COLUMNS = {
    *CONVERSATION_COLUMNS,
    *_QUESTION_COLUMNS,
    *_ANSWER_COLUMNS,
    "context",
    "history",
    "system",
    "tools",
    "chosen",
    "rejected",
}
# A column with such a name only describes its row, so nobody is warned that it is not read.
_BOOKKEEPING_COLUMN = re.compile(
    r"""
      (.*[_ ])?             # any first words, as in "prompt_id", and then one of these:
      (id|idx|uid|uuid|index|source|dataset|category|split|url|license|language|lang|length|token_type_ids)
    | n | no | number | \#  # the number of the row
    | unnamed:[ ]\d+        # the index of pandas in CSV, as in "unnamed: 0"
    | __.*__                # the index of pandas in parquet, as in "__index_level_0__"
    |                       # no name at all
    """,
    re.VERBOSE,
)


class ColumnOptions(NamedTuple):
    """Holds the columns that the user has named.

    Attributes:
        text: The column of whole documents. The default also finds conversations and token ids by their usual names.
        input: The column of questions, or None to find it by its name.
        label: The column of answers, or None to find it by its name.
    """

    text: str = TEXT_COLUMN
    input: str | None = None
    label: str | None = None

    @property
    def names_text_column(self) -> bool:
        """Tells whether the user has named a column of documents other than the default."""
        return self.text != TEXT_COLUMN

    @property
    def names_question_or_answer(self) -> bool:
        """Tells whether the user has asked for questions and answers, by naming the column of either."""
        return bool(self.input or self.label)


class RowLayout(NamedTuple):
    """Says which columns of a table are read, and as what.

    Attributes:
        columns: The name of the column that holds each part, such as {"answer": "Output", "question": "Prompt"}.
        unused_columns: The other columns that may be part of the data, of which the user should be warned.
    """

    columns: dict[str, str]
    unused_columns: list[str]

    @property
    def document_column(self) -> str:
        """Returns the normalized name of the column of whole documents, or "" for questions and answers."""
        return normalize_name(self.columns.get("document", ""))


def detect_layout(options: ColumnOptions, place: str, names: list[str]) -> RowLayout:
    """Decides how to read the rows of a table.

    Args:
        options: The columns that the user has named.
        place: Where the names come from, for messages.
        names: The table's column names.

    Returns:
        The layout. It is cached and shared, so do not change it.

    Raises:
        MissingColumn: The table has neither a column of documents nor columns of questions and answers.
    """
    layout = _find_layout(options, tuple(names))
    if layout is not None:
        return layout

    if options.names_question_or_answer:
        missing = [name for name in (options.input, options.label) if name and find_column(names, name) is None]
        fault = f"no column {missing[0]!r}" if missing else "a question and its answer need a column each"
        raise MissingColumn(
            f"{place}: {fault}. It has {quote_names(names)}. Name the two with --input_column and --label_column."
        )
    raise MissingColumn(
        f"{place}: no column {options.text!r}. It has {quote_names(names)}. Name the columns of questions and answers "
        "with --input_column and --label_column, or the column of texts or conversations with --text_column."
    )


def example_columns_among(names: list[str]) -> list[str]:
    """Picks the columns that are probably part of an example, judging by their names.

    Args:
        names: The names of the columns that are not read.

    Returns:
        The names that deserve a warning, such as "context" or "rejected".
    """
    return [name for name in names if normalize_name(name) in _EXAMPLE_COLUMNS]


class _ColumnPicker:
    """Assigns a table's columns to the parts of a row, and gives no column to two parts."""

    def __init__(self, names: Iterable[str]) -> None:
        self.columns: dict[str, str] = {}
        self.remaining = list(names)

    def pick(self, part: str, candidates: Iterable[str]) -> str | None:
        """Assigns the first candidate that is still free to the part, and returns its normalized name or None."""
        name = find_first_column(self.remaining, candidates)
        if name is None:
            return None
        self.columns[part] = name
        self.remaining = [other for other in self.remaining if other != name]
        return normalize_name(name)

    def remaining_except_bookkeeping(self) -> list[str]:
        """Returns the columns that no part has taken, other than ids and the like."""
        return [name for name in self.remaining if not _BOOKKEEPING_COLUMN.fullmatch(normalize_name(name))]


@lru_cache(maxsize=256)  # Every row of a JSON file asks again, nearly always with the same names.
def _find_layout(options: ColumnOptions, names: tuple[str, ...]) -> RowLayout | None:
    """Tries the layouts that the options allow, and prefers a column of whole documents."""
    if not options.names_question_or_answer:
        layout = _document_layout(options, names)
        if layout is not None:
            return layout
    if options.names_text_column:
        return None
    return _question_layout(options, names)


def _document_layout(options: ColumnOptions, names: tuple[str, ...]) -> RowLayout | None:
    """Returns the layout in which one column holds each document, or None if the table has no such column."""
    picker = _ColumnPicker(names)
    document_column = picker.pick("document", [options.text] if options.names_text_column else _DOCUMENT_COLUMNS)
    if document_column is None:
        return None
    if document_column != TEXT_COLUMN:
        picker.pick("system", _SYSTEM_COLUMNS)
        picker.pick("tools", _TOOL_COLUMNS)
        for name in _PER_TOKEN_COLUMNS:
            picker.pick(name, [name])

    if document_column in CONVERSATION_COLUMNS:
        return RowLayout(picker.columns, picker.remaining_except_bookkeeping())
    # A corpus of text has many columns of metadata, so only those that look like part of an example are reported.
    return RowLayout(picker.columns, example_columns_among(picker.remaining))


def _question_layout(options: ColumnOptions, names: tuple[str, ...]) -> RowLayout | None:
    """Returns the layout of a question and its answer, or None if the table lacks a column for either."""
    picker = _ColumnPicker(names)
    answer_column = picker.pick("answer", [options.label] if options.label else _ANSWER_COLUMNS)
    question_column = picker.pick("question", [options.input] if options.input else _QUESTION_COLUMNS)
    if answer_column is None or question_column is None:
        return None
    if question_column == "instruction":  # In Alpaca's form, an instruction may come with an input to work on.
        picker.pick("input", _INPUT_COLUMNS)
    picker.pick("system", _SYSTEM_COLUMNS)
    picker.pick("tools", _TOOL_COLUMNS)
    picker.pick("history", ["history"])
    return RowLayout(picker.columns, picker.remaining_except_bookkeeping())
