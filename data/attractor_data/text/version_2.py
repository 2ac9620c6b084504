"""The second release's reader of tables, unchanged in what it yields. Runs that began with it resume on the same."""

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ..files.columns import MissingColumn, find_column, listed
from ..files.lines import plain_suffix
from ..files.tables import CSV_SUFFIXES, table_rows
from .cells import cell_text
from .kinds import Chat, Tokens
from .plain import LONGEST_DOCUMENT, in_parts

_LIST_COLUMNS = ("messages", "conversations", "input_ids")
_ROLES = {"human": "user", "gpt": "assistant"}


def choose_column(column: str, place: str, names: list[str]) -> list[str]:
    for wanted in (column, *_LIST_COLUMNS) if column == "text" else (column,):
        if (found := find_column(names, wanted)) is not None:
            return [found]
    raise MissingColumn(f"{place}: no column {column!r}. It has {listed(names)}. Restore the data.")


def _printed_list(cell: str, name: str, place: str) -> list[Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(items := json.loads(cell.strip() or "[]"), list):
            return items
    raise ValueError(f"{place}: {name!r} is no list in JSON. Restore the data.")


def _chat(turns: list[Any]) -> Chat | None:
    messages = []
    for turn in turns:
        if not isinstance(turn, dict):
            return None
        role, content = turn.get("role", turn.get("from")), turn.get("content", turn.get("value"))
        if isinstance(content, list) and all(isinstance(part, dict) and "text" in part for part in content):
            content = "".join(str(part["text"]) for part in content)
        if not isinstance(role, str) or not isinstance(content, str):
            return None
        messages.append({"role": _ROLES.get(role, role), "content": content})
    return Chat.of(messages)


def table_documents(path: Path, column: str, encoding: str | None) -> Iterator[str]:
    """Some may be empty."""
    is_csv = plain_suffix(path) in CSV_SUFFIXES
    for place, cells in table_rows(path, partial(choose_column, column), encoding):
        ((name, cell),) = cells.items()
        if is_csv and name.strip().lower() in _LIST_COLUMNS:
            cell = _printed_list(cell, name, place)
        if isinstance(cell, list) and (document := Tokens.of(cell)) is not None:
            yield from map(Tokens, in_parts(document, LONGEST_DOCUMENT))
        elif isinstance(cell, list) and (chat := _chat(cell)):
            yield chat
        else:
            yield from in_parts(cell_text(cell, name, place), LONGEST_DOCUMENT)
