"""One cell of a table, as text or as the list that it holds."""

import ast
import json
import math
import re
from contextlib import suppress
from typing import Any


def clean(text: str | None) -> str:
    """Plain newlines and no byte-order mark. Empty if there is nothing but white space."""
    text = (text or "").removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.strip() else ""


def cell_text(cell: Any, name: str, place: str) -> str:
    if cell is not None and not isinstance(cell, str):
        raise ValueError(
            f"{place}: {name!r} holds {type(cell).__name__}, and no text, messages or token ids. "
            "Fix the line, or name the right column with --text_column."
        )
    # JSON can spell half of a surrogate pair, which is no character and which no tokenizer takes.
    return clean(re.sub("[\ud800-\udfff]", "\ufffd", cell or ""))


def cell_words(cell: Any, name: str, place: str) -> str:
    """A question or an answer, which may be a number."""
    if isinstance(cell, list) and len(cell) == 1:
        cell = cell[0]
    if isinstance(cell, float):  # what pandas makes of whole numbers beside a gap
        cell = None if math.isnan(cell) else int(cell) if cell.is_integer() else cell
    if not isinstance(cell, str | int | float | None):
        raise ValueError(f"{place}: {name!r} holds a {type(cell).__name__}. Give one text or number in each row.")
    return cell_text(None if cell is None else str(cell), name, place)


def unprinted(text: str) -> Any:
    """A value as JSON, Python or NumPy print it. None if it is none."""
    with suppress(ValueError, RecursionError):
        return json.loads(text, strict=False)
    text = re.sub(r"\}\s*\n\s*\{", "}, {", text.strip())  # NumPy leaves out the commas
    if re.fullmatch(r"\[[-\d\s]+\]", text):
        text = f"[{','.join(text[1:-1].split())}]"
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return json.loads(json.dumps(ast.literal_eval(text)))
    return None


def cell_list(cell: Any, name: str, place: str) -> list[Any]:
    if cell is None or cell != cell or (isinstance(cell, str) and not cell.strip()):  # NaN is pandas' gap
        return []
    if not isinstance(items := unprinted(cell) if isinstance(cell, str) else cell, list):
        raise ValueError(
            f"{place}: {name!r} is no list, nor one in JSON. Fix the row, or save the table as JSON Lines."
        )
    return items


def without_nulls(value: Any) -> Any:
    """Parquet and Arrow give each record every key that any other has."""
    if isinstance(value, dict):
        return {key: without_nulls(each) for key, each in value.items() if each is not None}
    return (
        list(map(without_nulls, value))
        if isinstance(value, list) and value and not isinstance(value[0], int)
        else value
    )
