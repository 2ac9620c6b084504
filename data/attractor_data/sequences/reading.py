"""Reads users' labelled sequences from tables.

A row has one of two forms:

- A prompt has one answer, as in {"prompt": "2 + 3", "answer": "5"}.
- Tokens have a label each, as in {"tokens": ["the", "cat"], "labels": ["_", "noun"]}, where "_" stands for no label.

In either form, a column called "instruction" is put before the input, unless the user has named the input's column.

A row's *place* says where it is, for messages, such as "a.csv, line 3". A function `choose` takes a place and a table's
column names, and returns the columns to read.
"""

import ast
import json
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..files.columns import ChooseColumns, find_column, find_first_column, normalize_name, quote_names
from ..files.csv_files import is_excel_text
from ..files.folders import list_files
from ..files.formats import EXCEL_TEXT_SUFFIX, OTHER_SPREADSHEET_SUFFIXES, TABLE_SUFFIXES, format_suffix
from ..files.hub import RunOnce, download_files, hub_files, is_hub_dataset, run_in_this_process
from ..files.splits import TRAIN
from ..files.tables import table_rows, undo_float_conversion
from ..text.cell_values import LITERAL_ERRORS, replace_lone_surrogates
from ..text.column_detection import ColumnOptions, example_columns_among, find_only_column, format_option

# All the sequences are held in memory, so their amount is limited.
MAX_SEQUENCES = 2_000_000
MAX_CHARACTERS = 200_000_000
_MAX_DOWNLOAD_BYTES = 10**9

_INPUT_COLUMNS = ("prompt", "tokens", "question", "input", "text")
_LABEL_COLUMNS = ("answer", "labels", "completion", "label", "output", "target", "tags")
# Under these names, a cell's text has one label for each token. Under the others it is one answer.
_PER_TOKEN_COLUMNS = ("labels", "tags")
# Any of these says that a token has no label. -100 is the label that transformers' losses ignore.
_NO_LABEL_MARKS = ("", "_", "-100", "null")
_MAX_QUOTED_CHARACTERS = 40

# NumPy prints an array without commas, as in "['the' 'cat']" or "[ 3 -100]".
_NUMPY_ARRAY = re.compile(
    r"""
    \[
    ( \s* ('[^'\s]*' | -?\d+)   # a quoted word or an integer
      (?=[\s\]])                # with no comma after it
    )+
    \]
    """,
    re.VERBOSE,
)


class Row(NamedTuple):
    """Holds one labelled sequence.

    Attributes:
        place: Where the row is, for messages, such as "a.csv, line 3".
        prompt: The text of a prompt that has one answer, or a list of tokens that have a label each.
        labels: For a prompt, a list of just its answer. For tokens, the label of each, or None where it has none.
    """

    place: str
    prompt: str | list[str]
    labels: list[str | None]


def read_sequences(
    source: str,
    input_column: str | None = None,
    label_column: str | None = None,
    config: str | None = None,
    split: str | None = None,
    encoding: str | None = None,
    once: RunOnce = run_in_this_process,
    ignore_columns: str | None = None,
) -> list[Row]:
    """Reads all the labelled sequences of a source into memory.

    Args:
        source: A CSV, TSV, JSON, JSON Lines, parquet, Arrow or Excel file, a folder or glob of them, or a Hub data set.
        input_column: The column that is the whole of each prompt or list of tokens. With None it is found by its usual
            names, and an "instruction" column is put before it.
        label_column: The column of answers or labels, or None to find it by its usual names.
        config: The configuration of a Hub data set.
        split: The split of a folder or a Hub data set, or None for the training split.
        encoding: The encoding of text files, or None for UTF-8.
        once: Runs a function in one process of a job and returns its result in all, so that only one asks the Hub.
        ignore_columns: The columns to leave out, with commas between them, or "*" for all that have no place.

    Returns:
        The rows, of which there is at least one. Their text is stripped, and is in Unicode's normal form C.

    Raises:
        FileNotFoundError: The source does not exist.
        ValueError: A row or a column is faulty, the source is empty, or it is over the limit of 2 million sequences or
            200 million characters.
    """
    choose = partial(_choose_columns, ColumnOptions(input=input_column, label=label_column, ignored=ignore_columns))
    files = list_tables(source, config, split, choose, encoding, once)
    rows = []
    characters = 0
    for row in _read_rows(files, choose, encoding):
        rows.append(row)
        characters += len(row.prompt) if isinstance(row.prompt, str) else sum(map(len, row.prompt))
        check_size(source, len(rows), characters)
    if not rows:
        raise ValueError(f"{source} holds no sequences. Give rows with prompt and answer, or with tokens and labels.")
    return rows


def check_size(source: str, num_rows: int, num_characters: int) -> None:
    """Raises a ValueError once the rows or the characters that were read from `source` are too many for memory."""
    if num_rows > MAX_SEQUENCES or num_characters > MAX_CHARACTERS:
        raise ValueError(
            f"{source} is over the limit of {MAX_SEQUENCES:,} sequences or {MAX_CHARACTERS:,} characters. "
            "Use a part of it."
        )


def list_tables(
    source: str, config: str | None, split: str | None, choose: ChooseColumns, encoding: str | None, once: RunOnce
) -> list[Path]:
    """Lists the tables of a source, and downloads those of a Hub data set.

    A text file counts if it is a table that Excel has saved as text. `choose` is tried on a file's first row to tell
    data from metadata, which lacks the columns. The other arguments are those of `read_sequences`.
    """
    if is_hub_dataset(source):
        remote_files = once(partial(hub_files, source, config, split or TRAIN))
        return download_files(source, remote_files, _MAX_DOWNLOAD_BYTES, once)
    if config:
        raise ValueError(f"data_config applies to Hub data sets, and {source} is none. Leave it out.")
    path = Path(source)
    is_table_in_text = path.is_file() and is_excel_text(path, choose, encoding)
    suffixes = (EXCEL_TEXT_SUFFIX,) if is_table_in_text else TABLE_SUFFIXES
    if path.is_file() and format_suffix(path) not in (*suffixes, *OTHER_SPREADSHEET_SUFFIXES):
        raise ValueError(f"{source} is plain text, and has no labels. Use {', '.join(TABLE_SUFFIXES)}.")
    listing = list_files(
        source, suffixes, split, check_columns=lambda file: next(table_rows(file, choose, encoding), None)
    )
    return listing.files


def _choose_columns(options: ColumnOptions, place: str, all_names: list[str]) -> list[str]:
    """Returns the column of the instruction if there is one, then that of the input, and then that of the labels.

    `options` has the names that the user gave. A user who names the input's column has named the whole input, so no
    instruction is put before it then. It raises if a column that is not chosen looks like part of an example, as
    "context" does.
    """
    names = options.without_ignored(all_names)
    input_column = options.input
    label_column = options.label
    chosen = []
    instruction = None if input_column else find_column(names, "instruction")
    if instruction is not None and normalize_name(instruction) != normalize_name(label_column or ""):
        if find_first_column(names, _INPUT_COLUMNS) is None:
            input_column = instruction  # An instruction that stands alone is the input.
        else:
            chosen.append(instruction)

    input_name = find_only_column(names, [input_column] if input_column else _INPUT_COLUMNS, "input", place)
    label_name = find_only_column(names, [label_column] if label_column else _LABEL_COLUMNS, "label", place)
    if input_name == label_name:
        raise ValueError(f"{place}: {label_name!r} cannot be both the input and the label. Name two columns.")
    chosen += [input_name, label_name]

    unused = example_columns_among([name for name in names if name not in chosen])
    if unused and options.is_strict:
        raise ValueError(
            f"{place}: a labelled sequence has no place for {quote_names(unused)}. Join what belongs in the input into "
            f"one column. To leave it out, pass {format_option('ignore_columns', unused)}."
        )
    return chosen


def _read_rows(files: list[Path], choose: ChooseColumns, encoding: str | None) -> Iterator[Row]:
    """Yields the rows of all the files. It skips an empty row, and raises for one that is only half filled in."""
    for file in files:
        for place, cells in table_rows(file, choose, encoding):
            row = _convert_row(cells, place)
            has_labels = any(row.labels)
            if row.prompt and has_labels:
                yield row
            elif row.prompt or has_labels:
                missing = "label" if row.prompt else "input"
                raise ValueError(f"{place}: the {missing} is missing. Fix or remove the row.")


def _convert_row(cells: dict[str, Any], place: str) -> Row:
    """Converts a row's cells, which are in this order: the instruction if there is one, the input, and the labels.

    The row has a label for each token if its labels are a list, or their column is called "labels" or "tags". Otherwise
    it is a prompt with one answer.
    """
    *instruction_columns, input_column, label_column = cells
    instruction = _cell_text(cells[instruction_columns[0]], place) if instruction_columns else ""
    input_cell = cells[input_column]
    label_cell = cells[label_column]
    if isinstance(label_cell, list) or normalize_name(label_column) in _PER_TOKEN_COLUMNS:
        return _row_of_tokens(instruction, _cell_items(input_cell, place), _cell_items(label_cell, place), place)

    text = " ".join(_cell_items(input_cell, place)) if isinstance(input_cell, list) else _cell_text(input_cell, place)
    prompt = "\n\n".join(part for part in (instruction, text) if part)
    return Row(place, prompt, [_cell_text(label_cell, place) or None])


def _row_of_tokens(instruction: str, tokens: list[str], marks: list[str], place: str) -> Row:
    """Builds a row with a label for each token. The words of the instruction come first, and have no labels."""
    if len(tokens) != len(marks):
        raise ValueError(
            f"{place}: {len(tokens)} tokens and {len(marks)} labels. Give a label for each token, with _ for none. "
            "For one answer to the whole row, call the column `answer`."
        )
    for token in tokens:
        if len(token.split()) != 1:
            quoted = repr(token[:_MAX_QUOTED_CHARACTERS])
            raise ValueError(f"{place}: the token {quoted} is empty or holds white space. Replace that.")

    instruction_words = instruction.split()
    labels: list[str | None] = [None] * len(instruction_words)
    labels += [None if mark.lower() in _NO_LABEL_MARKS else mark for mark in marks]
    return Row(place, instruction_words + tokens, labels)


def _cell_items(cell: Any, place: str) -> list[str]:
    """Reads a cell as a list. In CSV, that is a printed list, or else words with spaces between them."""
    items = _parse_printed_list(cell.strip()) if isinstance(cell, str) else None
    if items:
        cell = items
    if isinstance(cell, list):
        return [_cell_text(item, place) for item in cell]
    return _cell_text(cell, place).split()


def _parse_printed_list(text: str) -> list[Any] | None:
    """Parses a flat list as NumPy, JSON or Python prints it, and returns None for any other text.

    In a text such as "[ ( ) ]" the brackets are tokens themselves, so that gives None too.
    """
    if not (text.startswith("[") and text.endswith("]")):
        return None
    if _NUMPY_ARRAY.fullmatch(text):
        return [item.strip("'") for item in text[1:-1].split()]
    for parse in (json.loads, ast.literal_eval):
        with suppress(*LITERAL_ERRORS):
            items = parse(text)
            if isinstance(items, list) and not any(isinstance(item, list) for item in items):
                return items
    return None


def _cell_text(cell: Any, place: str) -> str:
    """Reads a text or a number, and normalizes it so that labels which look the same are the same."""
    if isinstance(cell, list | dict | bytes):
        raise ValueError(f"{place}: found {type(cell).__name__} in place of text or a number. Fix or remove the row.")
    cell = undo_float_conversion(cell)
    if cell is None:
        return ""
    text = replace_lone_surrogates(str(cell)).replace("\r\n", "\n")
    return unicodedata.normalize("NFC", text).strip()
