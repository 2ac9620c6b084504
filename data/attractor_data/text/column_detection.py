"""Tells from a table's column names what its rows are: text, turns, token ids, or questions with answers."""

import re
from functools import lru_cache
from typing import NamedTuple

from ..files.columns import MissingColumn, find_column, listed

TURN_COLUMNS, TOKEN_COLUMN = ("messages", "conversations", "conversation"), "input_ids"
_QUESTIONS = ("instruction", "question", "prompt", "query", "problem", "input")
_ANSWERS = ("completion", "output", "answer", "response", "target", "solution")
# The other parts of an example, and the names that each goes by.
_OF_A_CHAT = {"system": ("system", "system_prompt"), "tools": ("tools", "functions")}
_OF_TOKENS = {name: (name,) for name in ("attention_mask", "labels", "completion_mask", "assistant_masks")}
_PARTS = {*TURN_COLUMNS, *_QUESTIONS, *_ANSWERS, "context", "history", "system", "tools", "chosen", "rejected"}
_BOOKKEEPING = re.compile(
    r"(.*[_ ])?(id|idx|uid|uuid|index|source|dataset|category|split|url|license|language|lang|length|token_type_ids)"
    r"|n|no|number|#|unnamed: \d+|__.*__|"
)


class Columns(NamedTuple):
    """As the user named them."""

    text: str = "text"
    input: str | None = None
    label: str | None = None


class Form(NamedTuple):
    parts: dict[str, str]  # the column of each. `whole` has all of a document; otherwise there is a question.
    unused: list[str]  # other columns that may hold a part

    @property
    def whole(self) -> str:
        return self.parts.get("whole", "").strip().lower()


def form_of(columns: Columns, place: str, names: list[str]) -> Form:
    if form := _form(columns, tuple(names)):
        return form
    if columns.input or columns.label:
        absent = [name for name in columns[1:] if name and find_column(names, name) is None]
        fault = f"no column {absent[0]!r}" if absent else "a question and its answer need a column each"
        raise MissingColumn(
            f"{place}: {fault}. It has {listed(names)}. Name the two with --input_column and --label_column."
        )
    raise MissingColumn(
        f"{place}: no column {columns.text!r}. It has {listed(names)}. Name a question's and its answer's with "
        "--input_column and --label_column, or that of whole texts or conversations with --text_column."
    )


@lru_cache(maxsize=256)
def _form(columns: Columns, names: tuple[str, ...]) -> Form | None:
    parts: dict[str, str] = {}

    def take(part: str, *wanted: str) -> str | None:
        free = [name for name in names if name not in parts.values()]
        if (
            found := next((name for each in wanted if (name := find_column(free, each)) is not None), None)
        ) is not None:
            parts[part] = found
        return None if found is None else found.strip().lower()

    is_pair, is_named = bool(columns.input or columns.label), columns.text != "text"
    wholes = [columns.text] if is_named else ["text", *TURN_COLUMNS, TOKEN_COLUMN]
    if not is_pair and (whole := take("whole", *wholes)) is not None:
        for part, wanted in ({} if whole == "text" else _OF_A_CHAT | _OF_TOKENS).items():
            take(part, *wanted)
        is_example = whole in TURN_COLUMNS
    elif is_named:
        return None
    else:
        take("answer", *([columns.label] if columns.label else _ANSWERS))
        if take("question", *([columns.input] if columns.input else _QUESTIONS)) == "instruction":
            take("input", "input", "context")
        if not parts.keys() >= {"question", "answer"}:
            return None
        for part, wanted in (_OF_A_CHAT | {"history": ("history",)}).items():
            take(part, *wanted)
        is_example = True
    others = [name for name in names if name not in parts.values()]
    unusual = [name for name in others if not _BOOKKEEPING.fullmatch(name.strip().lower())]
    return Form(parts, unusual if is_example else parts_among(others))


def parts_among(names: list[str]) -> list[str]:
    """Those that by their name are part of an example."""
    return [name for name in names if name.strip().lower() in _PARTS]
