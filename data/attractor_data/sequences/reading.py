"""Reads users' labelled sequences: prompts with answers, or tokens with labels."""

import ast
import json
import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..files.columns import ChooseColumns, MissingColumn, find_column, listed
from ..files.folders import list_files
from ..files.hub import Once, alone, download, hub_files, is_hub_dataset
from ..files.lines import plain_suffix
from ..files.tables import TABLE_SUFFIXES, table_rows
from ..text.column_detection import parts_among
from ..text.row_documents import Notes, warn_of

INPUT_COLUMNS = ("prompt", "tokens", "question", "input", "text")
LABEL_COLUMNS = ("answer", "labels", "completion", "label", "output", "target", "tags")
# Under these names, a cell's text is one label for each token. Under the others it is one answer.
_PER_TOKEN_COLUMNS = ("labels", "tags")
_NO_LABEL = ("", "_", "-100", "null")
MAX_SEQUENCES, MAX_CHARACTERS = 2_000_000, 200_000_000
_MAX_DOWNLOAD_BYTES = 10**9


class Row(NamedTuple):
    place: str
    prompt: str | list[str]  # tokens, if there is a label for each
    labels: list[str | None]  # for a prompt, its answer alone


def read_sequences(
    source: str,
    input_column: str | None = None,
    label_column: str | None = None,
    config: str | None = None,
    split: str | None = None,
    encoding: str | None = None,
    once: Once = alone,
) -> list[Row]:
    """`source` is a file, a folder, a glob or a Hub data set. All of it is held in memory."""
    rows, characters, notes = [], 0, Notes()
    choose = partial(_choose, input_column, label_column)
    files = _files(source, config, split, partial(choose, Notes()), encoding, once)
    for row in _rows(files, partial(choose, notes), encoding):
        rows.append(row)
        characters += sum(map(len, row.prompt))
        if len(rows) > MAX_SEQUENCES or characters > MAX_CHARACTERS:
            raise ValueError(
                f"{source} is over the limit of {MAX_SEQUENCES:,} sequences or {MAX_CHARACTERS:,} characters. "
                "Use a part of it."
            )
    warn_of(notes.lines())
    if not rows:
        raise ValueError(f"{source} holds no sequences. Give rows with prompt and answer, or with tokens and labels.")
    return rows


def _files(
    source: str, config: str | None, split: str | None, choose: ChooseColumns, encoding: str | None, once: Once
) -> list[Path]:
    if is_hub_dataset(source):
        return download(source, once(partial(hub_files, source, config, split or "train")), _MAX_DOWNLOAD_BYTES, once)
    if config:
        raise ValueError(f"data_config applies to Hub data sets, and {source} is none. Leave it out.")
    if Path(source).is_file() and plain_suffix(Path(source)) not in TABLE_SUFFIXES:
        raise ValueError(f"{source} is plain text, and has no labels. Use {', '.join(TABLE_SUFFIXES)}.")
    return list_files(source, TABLE_SUFFIXES, split, lambda file: next(table_rows(file, choose, encoding), None)).files


def _choose(
    input_column: str | None, label_column: str | None, notes: Notes, place: str, names: list[str]
) -> list[str]:
    """Those of the input, then the label's."""
    chosen = []
    instruction = None if input_column else find_column(names, "instruction")
    if instruction is not None and instruction.strip().lower() != (label_column or "").strip().lower():
        is_alone = all(find_column(names, column) is None for column in INPUT_COLUMNS)
        chosen, input_column = ([], instruction) if is_alone else ([instruction], None)
    for given, usual, flag in ((input_column, INPUT_COLUMNS, "input"), (label_column, LABEL_COLUMNS, "label")):
        wanted = [given] if given else usual
        found = [name for column in wanted if (name := find_column(names, column)) is not None]
        if len(found) != 1:
            problem = f"could be any of {listed(found)}" if found else f"is none of {listed(wanted)}"
            raise (ValueError if found else MissingColumn)(
                f"{place}: the {flag} column {problem}. It has {listed(names)}. Name it with --{flag}_column."
            )
        chosen += found
    notes.unused(place or "The header", parts_among([name for name in names if name not in chosen]), is_text=False)
    if chosen[-2] == chosen[-1]:
        raise ValueError(f"{place}: {chosen[-1]!r} cannot be both the input and the label. Name two columns.")
    return chosen


def _rows(files: list[Path], choose: ChooseColumns, encoding: str | None) -> Iterator[Row]:
    for file in files:
        for place, cells in table_rows(file, choose, encoding):
            *before, (_, prompt), (column, labels) = cells.items()
            instruction = _text(before[0][1], place) if before else ""
            if isinstance(labels, list) or column.strip().lower() in _PER_TOKEN_COLUMNS:
                tokens, labels = _items(prompt, place), _items(labels, place)
                row = _labelled_tokens(place, tokens, [None if each.lower() in _NO_LABEL else each for each in labels])
                row = Row(place, [*instruction.split(), *row.prompt], [None] * len(instruction.split()) + row.labels)
            else:
                prompt = " ".join(_items(prompt, place)) if isinstance(prompt, list) else _text(prompt, place)
                row = Row(place, "\n\n".join(filter(None, [instruction, prompt])), [_text(labels, place) or None])
            if row.prompt and any(row.labels):
                yield row
            elif row.prompt or any(row.labels):
                raise ValueError(
                    f"{place}: the {'label' if row.prompt else 'input'} is missing. Fix or remove the row."
                )


def _labelled_tokens(place: str, tokens: list[str], labels: list[str | None]) -> Row:
    if len(tokens) != len(labels):
        raise ValueError(
            f"{place}: {len(tokens)} tokens and {len(labels)} labels. Give a label for each token, with _ for none. "
            "For one answer to the whole row, call the column `answer`."
        )
    if odd := [token for token in tokens if len(token.split()) != 1]:
        raise ValueError(f"{place}: the token {odd[0][:40]!r} is empty or holds white space. Replace that.")
    return Row(place, tokens, labels)


def _items(cell: Any, place: str) -> list[str]:
    """A list, or one as a CSV file holds it: printed, or as words."""
    if isinstance(cell, str) and re.fullmatch(r"\s*\[.*\]\s*", cell, re.DOTALL):
        cell = _printed_list(cell.strip()) or cell
    return [_text(item, place) for item in cell] if isinstance(cell, list) else _text(cell, place).split()


def _printed_list(text: str) -> list[Any] | None:
    """By JSON, Python or NumPy. None if the brackets are tokens themselves."""
    if re.fullmatch(r"\[(\s*('[^'\s]*'|-?\d+)(?=[\s\]]))+\]", text):
        return [item.strip("'") for item in text[1:-1].split()]
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            if isinstance(items := parse(text), list) and not any(isinstance(item, list) for item in items):
                return items
    return None


def _text(cell: Any, place: str) -> str:
    if isinstance(cell, list | dict | bytes):
        raise ValueError(f"{place}: found {type(cell).__name__} in place of text or a number. Fix or remove the row.")
    if isinstance(cell, float):  # what pandas makes of whole numbers beside a gap
        cell = None if math.isnan(cell) else int(cell) if cell.is_integer() else cell
    text = "" if cell is None else re.sub("[\ud800-\udfff]", "\ufffd", str(cell))
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n")).strip()
