"""Tells from a table's column names what its rows hold, and which column holds each part of a row.

A *part* is the role that a column plays in a row, such as "question". A *layout* maps each part to its column. An
*example* is a row that has a prompt and an answer, as opposed to plain text. A row has one of two layouts:

- One column holds the whole "document": a text, a conversation or token ids. A conversation may come with the parts
  "system" and "tools", and token ids with "attention_mask", "labels", "completion_mask" and "assistant_masks".
- Two columns hold a "question" and its "answer". They may come with "system", "tools" and "history", with passages
  that stand before the question, and with an "input" that follows it, as Alpaca's input follows its instruction.

Any other column that is not plainly metadata is an "extra" part. It is read only to check that nothing is lost with it.
"""

import re
import shlex
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple, NoReturn

from ..files.columns import MissingColumn, find_column, find_first_column, normalize_name, quote_names
from .extra_columns import is_metadata_name

TEXT_COLUMN = "text"
CONVERSATION_COLUMNS = ("messages", "conversations", "conversation")
TOKEN_COLUMN = "input_ids"
# These names say that a cell lists accepted answers.
ANSWER_LIST_COLUMNS = ("answers", "accepted_answers", "golden_answers")

# Each tuple lists the names that a part goes by, in order of preference.
_DOCUMENT_COLUMNS = (TEXT_COLUMN, *CONVERSATION_COLUMNS, TOKEN_COLUMN)
QUESTION_COLUMNS = ("instruction", "question", "prompt", "query", "problem", "input")
ANSWER_COLUMNS = ("completion", "output", "answer", "response", "target", "solution", *ANSWER_LIST_COLUMNS)
_INPUT_COLUMNS = ("input", "context")
_PASSAGE_COLUMNS = (
    "context",
    "contexts",
    "passage",
    "passages",
    "paragraph",
    "document",
    "documents",
    "article",
    "story",
)
_SYSTEM_COLUMNS = ("system", "system_prompt")
_TOOL_COLUMNS = ("tools", "functions")
# A preference pair is a better and a worse answer to one prompt, as in the data for DPO. This matches the column of
# either half, as in "chosen" or "rejected_response".
_PREFERENCE_COLUMN = re.compile(r"chosen|rejected|preferred")
# These go by one name each, and hold a value for each token id.
_PER_TOKEN_COLUMNS = ("attention_mask", "labels", "completion_mask", "assistant_masks")

# A column with one of these names is probably part of an example, even in a table of plain text.
_EXAMPLE_COLUMNS = {
    *CONVERSATION_COLUMNS,
    *QUESTION_COLUMNS,
    *ANSWER_COLUMNS,
    "context",
    "history",
    "system",
    "tools",
    "chosen",
    "rejected",
}

# A layout may have several parts of these two kinds. Each is named by its prefix and its column, as "extra:notes".
PASSAGE_PART = "passage:"
EXTRA_PART = "extra:"
# As the value of `--ignore_columns`, this leaves out every column that plays no part, without checking its cells.
_ALL_COLUMNS = "*"


class ColumnOptions(NamedTuple):
    """Holds the columns that the user has named.

    Attributes:
        text: The column of whole documents. The default also finds conversations and token ids by their usual names.
        input: The column of questions, or None to find it by its name. This is `--input_column`, and so gives the part
            "question", and not the part "input". Several columns, with commas between them, are joined in that order.
        label: The column of answers, or None to find it by its name.
        ignored: The columns to leave out, with commas between them, or "*" for all that play no part in a row.
    """

    text: str = TEXT_COLUMN
    input: str | None = None
    label: str | None = None
    ignored: str | None = None

    @property
    def names_text_column(self) -> bool:
        """Tells whether the user has named a column of documents other than the default."""
        return self.text != TEXT_COLUMN

    @property
    def names_question_or_answer(self) -> bool:
        """Tells whether the user has asked for questions and answers, by naming the column of either."""
        return bool(self.input or self.label)

    @property
    def is_strict(self) -> bool:
        """Tells whether reading stops at what has no place in an example. With "*" as `ignored`, that is left out."""
        return self.ignored != _ALL_COLUMNS

    def without_ignored(self, names: Iterable[str]) -> list[str]:
        """Removes the columns that the user has asked by name to leave out.

        Args:
            names: A table's column names.

        Returns:
            The other names, in their order.
        """
        ignored_names = {normalize_name(name) for name in _split_names(self.ignored or "")}
        return [name for name in names if normalize_name(name) not in ignored_names]


class RowLayout(NamedTuple):
    """Says which columns of a table are read, and as what.

    Attributes:
        columns: The name of the column that holds each part, such as {"answer": "Output", "question": "Prompt"}.
        unused_columns: The columns beside "text" that look like part of an example. `detect_layout` refuses a table
            that has any.
        is_strict: Whether a row that is ambiguous, or that would lose a part, is refused. Only `--ignore_columns "*"`
            turns this off.
    """

    columns: dict[str, str]
    unused_columns: list[str]
    is_strict: bool = True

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
        ValueError: The table has a column of plain text, and also columns of an example.
    """
    layout = _find_layout(options, tuple(names))
    if layout is not None:
        if layout.unused_columns:
            _refuse_text_beside_example(layout, place, names)
        return layout

    if options.names_question_or_answer:
        named_columns = [*_named_input_columns(options, names), options.label]
        missing = [name for name in named_columns if name and find_column(names, name) is None]
        fault = f"no column {missing[0]!r}" if missing else "a question and its answer need a column each"
        raise MissingColumn(
            f"{place}: {fault}. It has {quote_names(names)}. Name the two with --input_column and --label_column."
        )
    if find_column(names, "chosen") and not options.names_text_column:
        prompt_column = find_first_column(names, QUESTION_COLUMNS)
        flags = "--text_column chosen"
        if prompt_column:
            flags = f"{format_option('input_column', [prompt_column])} --label_column chosen"
        raise MissingColumn(
            f"{place}: it holds preference pairs, and training learns from one answer. Name the two columns with "
            f"--input_column and --label_column, or a whole one with --text_column. For the chosen answers: {flags}"
        )
    raise MissingColumn(
        f"{place}: no column {options.text!r}. It has {quote_names(names)}. Name the columns of questions and answers "
        "with --input_column and --label_column, or the column of texts or conversations with --text_column."
    )


def format_option(option: str, columns: list[str]) -> str:
    """Writes an option that names columns, so that a user can paste it into a shell.

    Args:
        option: The name of the option, such as "ignore_columns".
        columns: The columns.

    Returns:
        Text such as "--ignore_columns notes,hint".
    """
    return f"--{option} {shlex.quote(','.join(columns))}"


def example_columns_among(names: list[str]) -> list[str]:
    """Picks the columns that are probably part of an example, judging by their names.

    Args:
        names: The names of the columns that are not read.

    Returns:
        Those names, such as "context" or "rejected".
    """
    return [name for name in names if normalize_name(name) in _EXAMPLE_COLUMNS]


def find_only_column(names: list[str], candidates: Sequence[str], role: str, place: str) -> str:
    """Finds the one column of a table that can play a role.

    Args:
        names: The table's column names.
        candidates: The names that the column may have.
        role: "input" or "label". It names the column, and the option that chooses it, in the message.
        place: Where the names come from, for messages.

    Returns:
        The name as the table spells it.

    Raises:
        MissingColumn: The table has none of the candidates.
        ValueError: It has several.
    """
    lookups = [find_column(names, candidate) for candidate in candidates]
    matches = [name for name in lookups if name is not None]
    if len(matches) == 1:
        return matches[0]
    advice = f"It has {quote_names(names)}. Name it with --{role}_column."
    if matches:
        raise ValueError(
            f"{place}: the {role} column could be any of {quote_names(matches)}. {advice} "
            "Leave the others out with --ignore_columns."
        )
    raise MissingColumn(f"{place}: the {role} column is none of {quote_names(candidates)}. {advice}")


class _ColumnPicker:
    """Assigns a table's columns to the parts of a row, and gives no column to two parts.

    `columns` maps each part that has been picked to its column. `remaining` lists the columns that are still free,
    without those that the user ignores.
    """

    def __init__(self, names: Iterable[str], options: ColumnOptions) -> None:
        self.columns: dict[str, str] = {}
        self.remaining = options.without_ignored(names)
        self._is_strict = options.is_strict

    def pick(self, part: str, candidates: Iterable[str]) -> str | None:
        """Assigns the first candidate that is still free to the part, and returns its normalized name or None."""
        name = find_first_column(self.remaining, candidates)
        if name is None:
            return None
        self.columns[part] = name
        self.remaining = [other for other in self.remaining if other != name]
        return normalize_name(name)

    def pass_over_other_answer(self, answer_column: str) -> None:
        """Leaves out the other half of a preference pair, since the user has named the half to train on."""
        if _PREFERENCE_COLUMN.search(answer_column):
            self.remaining = [name for name in self.remaining if not _PREFERENCE_COLUMN.search(normalize_name(name))]

    def layout(self, extra_columns: list[str], unused_columns: list[str]) -> RowLayout:
        """Returns the layout of the parts that have been picked.

        Each of `extra_columns` whose name is not plainly metadata becomes an "extra" part, so that its cells are
        checked for content that would be lost. `unused_columns` is as in `RowLayout`. If the user ignores "*", both are
        dropped.
        """
        if not self._is_strict:
            return RowLayout(self.columns, [], is_strict=False)
        extra_parts = {EXTRA_PART + name: name for name in extra_columns if not is_metadata_name(name)}
        return RowLayout(self.columns | extra_parts, unused_columns)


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
    picker = _ColumnPicker(names, options)
    document_column = picker.pick("document", [options.text] if options.names_text_column else _DOCUMENT_COLUMNS)
    if document_column is None:
        return None
    if document_column == TEXT_COLUMN:
        # A corpus of text has many columns of metadata, so only those that look like part of an example matter.
        return picker.layout(extra_columns=[], unused_columns=example_columns_among(picker.remaining))

    # Only its cells show whether a column such as "dialog" holds conversations or token ids. So the parts that go
    # with either are all picked here, and a row reads those that fit its cell.
    picker.pick("system", _SYSTEM_COLUMNS)
    picker.pick("tools", _TOOL_COLUMNS)
    for name in _PER_TOKEN_COLUMNS:
        picker.pick(name, [name])
    picker.pass_over_other_answer(document_column)
    if document_column in CONVERSATION_COLUMNS:
        return picker.layout(extra_columns=picker.remaining, unused_columns=[])
    return picker.layout(extra_columns=example_columns_among(picker.remaining), unused_columns=[])


def _question_layout(options: ColumnOptions, names: tuple[str, ...]) -> RowLayout | None:
    """Returns the layout of a question and its answer, or None if the table lacks a column for either.

    If the user has named several input columns, the last is the question and the others are passages before it.
    """
    picker = _ColumnPicker(names, options)
    answer_column = picker.pick("answer", [options.label] if options.label else ANSWER_COLUMNS)
    input_columns = _named_input_columns(options, names)
    passage_columns = [picker.pick(PASSAGE_PART + name, [name]) for name in input_columns[:-1]]
    question_column = picker.pick("question", input_columns[-1:] or QUESTION_COLUMNS)
    if answer_column is None or question_column is None or None in passage_columns:
        return None

    if not passage_columns:  # A user who names several columns has named the whole prompt.
        picker.pick("input", _INPUT_COLUMNS if question_column == "instruction" else ["input"])
        for name in _PASSAGE_COLUMNS:
            picker.pick(PASSAGE_PART + name, [name])
    picker.pick("system", _SYSTEM_COLUMNS)
    picker.pick("tools", _TOOL_COLUMNS)
    picker.pick("history", ["history"])
    if answer_column == "chosen":
        picker.pick("rejected", ["rejected"])  # It only shows whether both answers begin with a copy of the prompt.
    picker.pass_over_other_answer(answer_column)
    return picker.layout(extra_columns=picker.remaining, unused_columns=[])


def _named_input_columns(options: ColumnOptions, names: Iterable[str]) -> list[str]:
    """Lists the columns that the user has named for the prompt. A comma separates them, unless it is in a name."""
    if not options.input:
        return []
    return [options.input] if find_column(names, options.input) else _split_names(options.input)


def _split_names(listed_names: str) -> list[str]:
    """Splits an option's value at its commas. A comma at either end is passed over."""
    return [name for name in listed_names.split(",") if name.strip()]


def _refuse_text_beside_example(layout: RowLayout, place: str, names: list[str]) -> NoReturn:
    """Raises for a table that could be read as plain text or as examples, and gives the options for each."""
    text_column = layout.columns["document"]
    question_column = find_first_column(names, QUESTION_COLUMNS)
    answer_column = find_first_column(names, ANSWER_COLUMNS)
    advice = f"To train on the text alone, pass {format_option('ignore_columns', layout.unused_columns)}."
    if find_first_column(names, CONVERSATION_COLUMNS) or (question_column and answer_column):
        advice += f" To train on the examples without it, pass {format_option('ignore_columns', [text_column])}."
    if answer_column:
        prompt_columns = [text_column, question_column] if question_column else [text_column]
        advice += f" If the text belongs in the prompt, pass {format_option('input_column', prompt_columns)}."
    raise ValueError(
        f"{place}: beside {text_column!r} it has {quote_names(layout.unused_columns)}, which would be lost. {advice}"
    )
