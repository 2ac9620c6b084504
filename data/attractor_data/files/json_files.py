"""Reads JSON: one object, an object on each line, or an array too long to hold at once."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .limits import MAX_LINE_CHARACTERS, MAX_NESTING
from .lines import line_pieces, numbered_lines, read_text, too_long

_DECODER = json.JSONDecoder(strict=False)
_FILLER = re.compile(r"[\s,]*")
_ARRAY_OF_RECORDS = re.compile(r'\[\s*(\{|"[^"]{12})')
_READ_AHEAD = 2**16


def read_json(path: Path) -> dict[str, Any]:
    """A small file that holds one JSON object."""
    return _json_object(read_text(path, 2**24), path, first_line=1)


def json_lines(path: Path, encoding: str | None = None) -> Iterator[tuple[int, dict[str, Any]]]:
    """The objects of a JSON Lines file with their line numbers. Blank lines are skipped."""
    for number, line in numbered_lines(path, encoding):
        if line.strip():
            yield number, _json_object(line.strip(), path, number, " JSON Lines has one whole object on each line.")


def _json_object(text: str, path: Path, first_line: int, hint: str = "") -> dict[str, Any]:
    try:
        content, end = _decoded(text, len(text) - len(text.lstrip()), f"{path}, line {first_line}")
        if text[end:].strip():
            raise json.JSONDecodeError("Extra data", text, end)
    except json.JSONDecodeError as error:
        raise _invalid(path, first_line + error.lineno - 1, error, hint) from None
    if not isinstance(content, dict):
        raise ValueError(f"{path}, line {first_line}: expected a JSON object, {{...}}. Fix or remove the line.{hint}")
    return content


def _invalid(path: Path, line: int, error: json.JSONDecodeError, hint: str = "") -> ValueError:
    return ValueError(
        f"{path}, line {line}, column {error.colno}: not valid JSON ({error.msg}). Fix or remove the line.{hint}"
    )


def _decoded(text: str, start: int, place: str) -> tuple[Any, int]:
    too_deep = ValueError(f"{place}: nested deeper than the limit of {MAX_NESTING} levels. Flatten or remove it.")
    try:
        value, end = _DECODER.raw_decode(text, start)
    except RecursionError:
        raise too_deep from None
    if text.count("[", start, end) + text.count("{", start, end) > MAX_NESTING:
        level = [value]
        for _ in range(MAX_NESTING):
            inner = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
            level = [item for item in inner if isinstance(item, list | dict)]
        if level:
            raise too_deep
    return value, end


class _Stream:
    """A window on a file's text, which holds the value being read and little more."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self._pieces = path, line_pieces(path, encoding)
        self.text, self.at, self.line = "", 0, 1

    def read_on(self) -> bool:
        """Doubles what lies ahead. False at the end of the file."""
        pieces = [self.text[self.at :]]
        wanted = max(_READ_AHEAD, len(pieces[0]))
        while wanted > 0 and (numbered := next(self._pieces, None)):
            pieces.append(numbered[1])
            wanted -= len(numbered[1])
        self.text, self.at = "".join(pieces), 0
        return len(pieces) > 1

    def move_to(self, index: int) -> None:
        self.line, self.at = self.line + self.text.count("\n", self.at, index), index

    def peek(self) -> str:
        """The next character that is no space or comma. Empty at the end."""
        while True:
            self.move_to(_FILLER.match(self.text, self.at).end())  # type: ignore[union-attr]
            if len(self.text) - self.at > 64 or not self.read_on():
                return self.text[self.at : self.at + 1]

    def value(self) -> Any:
        place = f"{self.path}, line {self.line}"
        while True:
            try:
                value, end = _decoded(self.text, self.at, place)
            except json.JSONDecodeError as error:
                line = self.line + self.text.count("\n", self.at, error.pos)
                cut_short = error.msg.startswith("Unterminated") or error.pos > len(self.text) - 16
                if cut_short and len(self.text) - self.at > MAX_LINE_CHARACTERS:
                    raise too_long(place) from None
                if not (cut_short and self.read_on()):
                    raise _invalid(self.path, line, error) from None
            else:
                if end - self.at > MAX_LINE_CHARACTERS:
                    raise too_long(place)
                self.move_to(end)
                return value


def json_values(path: Path, encoding: str | None = None) -> Iterator[tuple[int, Any]]:
    """The values that follow one another in a file, with their lines. An array of records counts as its items."""
    stream, in_array = _Stream(path, encoding), False
    while mark := stream.peek():
        if mark == "]" if in_array else _ARRAY_OF_RECORDS.match(stream.text, stream.at):
            in_array = not in_array
            stream.move_to(stream.at + 1)
        else:
            yield stream.line, stream.value()
    if in_array:
        raise ValueError(f"{path} ends inside its JSON array, and so is cut short. Copy or write it again.")
