"""Decides whether a column that is not read only describes its row, or holds a part of the example.

The first kind is metadata, such as an id or a score, and is passed over. Leaving out the second kind would train the
model on something other than the user meant, so reading stops. The name of a column often decides, and else its cell.

An *example* is the prompt and the answer that a row of a table gives for training.
"""

import re
from typing import Any

from ..files.columns import normalize_name
from .turn_marks import TRAIN_MARKS, as_switch

# This matches the whole name, in lower case, of a column of metadata.
_METADATA_COLUMN = re.compile(
    r"""
      (.*[_ .-])?           # any first words, as in "prompt_id", and then one of these:
      ( id|ids|idx|uid|uuid|index|hash|dataset|subset|split|url|link|file|filename|path|license|version
      | category|categories|topic|subject|domain|type|kind|tag|tags|level|difficulty|title|author|annotator
      | language|lang|length|count|score|rating|model|generator|date|time|timestamp|meta|metadata )
    | (created|updated)([_ ]?at)? | (task|model|file|dataset)[_ ]name
    | n | no | number | \#  # the number of the row
    | unnamed:[ ]\d+        # the index of pandas in CSV, as in "unnamed: 0"
    | __.*__                # the index of pandas in parquet, as in "__index_level_0__"
    |                       # no name at all
    """,
    re.VERBOSE,
)
# Such a column may say where a row came from, or may hold a passage or an instruction.
_SOURCE_COLUMN = re.compile(r"(.*[_ .-])?(source|src|origin|task)")
# Such a column holds the choices of a question, as in "B", "option_2" or "choices". They may well be numbers.
_CHOICE_COLUMN = re.compile(r"[a-e]|(option|choice)s?[_ ]?\w?")
# If one of these is false, the row is not for training, or is an example of a bad answer. Bad answers are marked so in
# the data for KTO, a method that learns from good and bad answers.
_VERDICT_COLUMNS = ("label", "kto_tag", *TRAIN_MARKS)

# This matches a number, or a printed list of numbers.
_NUMBERS = re.compile(r"[-+\d\s.,\[\]]*(e[-+]?\d+)?")
_SENTENCE_END = re.compile(r"[.!?][\"')]?(\s|$)")
# `_is_prose` tells sentences from names and citations by these numbers of words.
_MIN_SENTENCE_WORDS = 4
_MAX_NAME_WORDS = 8
_MAX_CITATION_WORDS = 25


def is_metadata_name(name: str) -> bool:
    """Tells whether a column's name alone shows that it is metadata.

    Args:
        name: The name of the column.

    Returns:
        True for names such as "id", "category" or "created_at".
    """
    return _METADATA_COLUMN.fullmatch(normalize_name(name)) is not None


def rejects_its_row(name: str, cell: Any) -> bool:
    """Tells whether a cell says that its row should not be learned, as `"label": false` does.

    Args:
        name: The name of the cell's column.
        cell: The value of the cell.

    Returns:
        Whether the column is a verdict on the row, and the cell is false or 0.
    """
    return normalize_name(name) in _VERDICT_COLUMNS and as_switch(cell) is False


def holds_content(name: str, cell: Any) -> bool:
    """Tells whether a cell of a column that is not read may be a part of its example.

    Args:
        name: The name of the cell's column.
        cell: The value of the cell.

    Returns:
        False for an empty cell, a number, a truth value, and a column such as "source" that holds only a name or a
        citation. True for anything else, and for any choice of a multiple-choice question, even a number.
    """
    name = normalize_name(name)
    if cell is None or cell == "":
        return False
    if _CHOICE_COLUMN.fullmatch(name):
        return True
    texts = texts_in(cell)
    if _SOURCE_COLUMN.fullmatch(name):
        return any(_is_prose(text) for text in texts)
    return any(not _NUMBERS.fullmatch(text) and as_switch(text) is None for text in texts)


def texts_in(cell: Any) -> list[str]:
    """Lists the texts in a cell, at any depth.

    Args:
        cell: The value of any cell.

    Returns:
        Its strings, without the white space around them. The bytes of an image or a sound count as one text.
    """
    if isinstance(cell, dict):
        cell = list(cell.values())
    if isinstance(cell, list):
        return [text for item in cell for text in texts_in(item)]
    if isinstance(cell, bytes):
        return ["<bytes>"]
    return [cell.strip()] if isinstance(cell, str) else []


def _is_prose(text: str) -> bool:
    """Tells sentences from a name, an address or a citation, whose words are few or mostly begin with a capital.

    A text that is too long for a citation, or has an East Asian full stop, is prose. A short text that is no sentence
    is a name. Any other is prose if at most half of its words begin with a capital.
    """
    words = text.split()
    if len(words) > _MAX_CITATION_WORDS or "。" in text:
        return True
    is_sentence = len(words) >= _MIN_SENTENCE_WORDS and _SENTENCE_END.search(text) is not None
    if not is_sentence and len(words) <= _MAX_NAME_WORDS:
        return False
    capitalized_words = sum(word[0].isupper() for word in words)
    return capitalized_words <= len(words) / 2
