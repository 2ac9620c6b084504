"""Converts one cell of a table into the text or the list that it holds.

A cell of JSON or parquet already has a type. A cell of CSV is always a string, so a list in it has to be parsed from
the way in which JSON, Python or NumPy printed it.

A row's *place* says where it is, such as "a.csv, line 3". An *example* is a row that has a prompt and an answer.
"""

import ast
import json
import math
import re
from contextlib import suppress
from typing import Any

from ..files.tables import undo_float_conversion

# `ast.literal_eval` raises any of these for text that is not a literal.
LITERAL_ERRORS = (ValueError, SyntaxError, TypeError, RecursionError, MemoryError)

# JSON can spell half of a surrogate pair, such as "\ud83d". That is not a character, and no tokenizer takes it.
_LONE_SURROGATE = re.compile("[\ud800-\udfff]")
# NumPy prints an array without commas. It puts a line break between two objects, as in "[{...}\n {...}]".
_BREAK_BETWEEN_OBJECTS = re.compile(r"\}\s*\n\s*\{")
# NumPy prints an array of integers with spaces only, as in "[ 5 -100 7]".
_NUMPY_INTEGERS = re.compile(r"\[[-\d\s]+\]")
# This matches one text in either kind of quotation marks, and the next a list of those, with or without commas.
_QUOTED_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_PRINTED_TEXTS = re.compile(rf"\[\s*(?:(?:{_QUOTED_TEXT})[\s,]*)+\]")


def clean_text(text: str | None) -> str:
    """Gives a text plain newlines, and removes a byte-order mark from its start.

    Args:
        text: The text, or None for an empty cell.

    Returns:
        The cleaned text, or "" if it holds nothing but white space.
    """
    if not text:
        return ""
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.strip() else ""


def replace_lone_surrogates(text: str) -> str:
    """Makes a text from JSON safe to encode and to tokenize.

    Args:
        text: Any text.

    Returns:
        The text with the replacement character, U+FFFD, for each half of a surrogate pair.
    """
    return _LONE_SURROGATE.sub("\ufffd", text)


def cell_as_text(cell: Any, column: str, place: str) -> str:
    """Reads a cell that should hold a document's text.

    Args:
        cell: The value of the cell.
        column: The name of its column, for messages.
        place: The place of its row, for messages.

    Returns:
        The cleaned text, or "" if the cell is empty.

    Raises:
        ValueError: The cell holds something other than a string.
    """
    if cell is None:
        return ""
    if not isinstance(cell, str):
        raise ValueError(
            f"{place}: {column!r} holds {type(cell).__name__}, and no text, messages or token ids. "
            "Fix the line, or name the right column with --text_column."
        )
    return clean_text(replace_lone_surrogates(cell))


def cell_as_text_or_number(cell: Any, column: str, place: str) -> str:
    """Reads a cell that holds a part of an example, such as an answer. That may be a number, or a list of one item.

    Args:
        cell: The value of the cell.
        column: The name of its column, for messages.
        place: The place of its row, for messages.

    Returns:
        The cleaned text, or "" if the cell is empty.

    Raises:
        ValueError: The cell holds several values, or a value that is neither text nor a number.
    """
    if isinstance(cell, list) and len(cell) == 1:
        cell = cell[0]
    cell = undo_float_conversion(cell)
    if cell is None:
        return ""
    if not isinstance(cell, str | int | float):
        raise ValueError(f"{place}: {column!r} holds a {type(cell).__name__}. Give one text or number in each row.")
    return cell_as_text(str(cell), column, place)


def cell_as_answers(cell: Any, column: str, place: str) -> list[str]:
    """Reads a cell that holds an answer, or a list of accepted answers.

    Args:
        cell: The value of the cell. A list may be inside an object, as in SQuAD's {"text": ["a", "b"]}, or may be
            made of objects, as in [{"text": "a"}, {"text": "b"}].
        column: The name of its column, for messages.
        place: The place of its row, for messages.

    Returns:
        The different answers that are not empty, in order.

    Raises:
        ValueError: An answer is neither text nor a number.
    """
    if isinstance(cell, dict):
        cell = cell.get("text", cell)
    answers = []
    for item in cell if isinstance(cell, list) else [cell]:
        value = item.get("text", item) if isinstance(item, dict) else item
        answers.append(cell_as_text_or_number(value, column, place))
    return list(dict.fromkeys(filter(None, answers)))


def cell_as_list(cell: Any, column: str, place: str) -> list[Any]:
    """Reads a cell that should hold a list, either as such or printed in a string.

    Args:
        cell: The value of the cell.
        column: The name of its column, for messages.
        place: The place of its row, for messages.

    Returns:
        The list, which is empty if the cell is.

    Raises:
        ValueError: The cell holds something other than a list.
    """
    is_nan = isinstance(cell, float) and math.isnan(cell)  # This is how pandas marks an empty cell.
    is_blank = isinstance(cell, str) and not cell.strip()
    if cell is None or is_nan or is_blank:
        return []
    items = parse_printed_value(cell) if isinstance(cell, str) else cell
    if not isinstance(items, list):
        raise ValueError(
            f"{place}: {column!r} is no list, nor one in JSON. Fix the row, or save the table as JSON Lines."
        )
    return items


def parse_printed_value(text: str) -> Any:
    """Parses a value as JSON, Python or NumPy prints it. No code is run.

    Args:
        text: The printed value, such as "[1, 2]", "[{'role': 'user'}]" or "[1 2]".

    Returns:
        The value, made of JSON's types only, or None if the text is not a printed value.
    """
    with suppress(ValueError, RecursionError):
        return json.loads(text, strict=False)

    text = _BREAK_BETWEEN_OBJECTS.sub("}, {", text.strip())
    if _NUMPY_INTEGERS.fullmatch(text):
        numbers = text[1:-1].split()
        text = f"[{','.join(numbers)}]"
    try:
        # The round trip turns tuples into lists, and refuses what JSON lacks, such as sets and bytes.
        return json.loads(json.dumps(ast.literal_eval(text)))
    except LITERAL_ERRORS:
        return None


def parse_printed_answers(text: str) -> list[str] | None:
    """Parses a list of texts as JSON, Python or NumPy prints it.

    Args:
        text: A cell, such as "['a', 'b']" or "['a' 'b']".

    Returns:
        The texts, or None if the cell is anything else.
    """
    if not _PRINTED_TEXTS.fullmatch(text.strip()):
        return None
    # Python would join two texts that have no comma between them, so each is parsed on its own.
    items = [parse_printed_value(quoted) for quoted in re.findall(_QUOTED_TEXT, text)]
    return None if None in items else items


def without_null_fields(value: Any) -> Any:
    """Removes the null fields that parquet and Arrow add, since they give each object every key that any other has.

    Args:
        value: The value of a cell.

    Returns:
        The value without the keys whose value is None, at any depth.
    """
    if isinstance(value, dict):
        return {key: without_null_fields(item) for key, item in value.items() if item is not None}
    # A list of integers holds no objects, and walking through token ids would be slow.
    if isinstance(value, list) and value and not isinstance(value[0], int):
        return [without_null_fields(item) for item in value]
    return value
