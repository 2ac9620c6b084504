"""Reads JSON files, with errors that name the line.

- `read_json` reads a small file that holds one object, such as a configuration.
- `json_lines` reads a file that has one object on each line.
- `json_values` reads users' data, which may have any layout. It streams a large array item by item.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .limits import MAX_NESTING, MAX_RECORD_CHARACTERS
from .lines import line_pieces, numbered_lines, read_text, record_too_long_error

# `strict=False` allows a raw tab or line break inside a string.
_DECODER = json.JSONDecoder(strict=False)
_MAX_SMALL_FILE_CHARACTERS = 2**24
_JSON_LINES_HINT = " JSON Lines has one whole object on each line."

# This matches the white space and commas between two values, such as ",\n  ". It also matches nothing at all.
_BETWEEN_VALUES = re.compile(r"[\s,]*")
# An array of records starts with an object, as in `[{"text"`, or with a string of 12 or more characters. An array of
# numbers or of short strings, such as a grid, is one value.
_ARRAY_OF_RECORDS = re.compile(r'\[\s*(\{|"[^"]{12})')

_MIN_READ_CHARACTERS = 2**16
# The window always holds this much of the next value, which is enough to recognize an array of records.
_LOOKAHEAD_CHARACTERS = 64
# An error this near to the end of the window may only mean that the window ends inside a number or a keyword.
_WINDOW_EDGE_CHARACTERS = 16


def read_json(path: Path) -> dict[str, Any]:
    """Reads a small file that holds one JSON object.

    Args:
        path: The file.

    Returns:
        The object.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file is not valid JSON, holds something other than an object, or is over a limit.
    """
    return _parse_object(read_text(path, _MAX_SMALL_FILE_CHARACTERS), path, first_line=1)


def json_lines(path: Path, encoding: str | None = None) -> Iterator[tuple[int, dict[str, Any]]]:
    """Reads a JSON Lines file, and skips its blank lines.

    Args:
        path: The file, which may be compressed.
        encoding: The file's encoding, or None to detect it.

    Yields:
        The number of each line, counted from 1, and the object on it.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: A line is not one valid JSON object, or is over a limit.
    """
    for number, line in numbered_lines(path, encoding):
        if line.strip():
            yield number, _parse_object(line.strip(), path, number, _JSON_LINES_HINT)


def json_values(path: Path, encoding: str | None = None) -> Iterator[tuple[int, Any]]:
    """Reads the JSON values that follow one another in a file, however they are laid out on lines.

    An array of records yields its items one by one, so that it is never held in memory.

    Args:
        path: The file, which may be compressed.
        encoding: The file's encoding, or None to detect it.

    Yields:
        The number of the line on which each value starts, and the value.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file is not valid JSON or is cut short, or a value is over a limit.
    """
    window = _Window(path, encoding)
    in_array = False
    while character := window.skip_to_next_value():
        if in_array and character == "]":
            in_array = False
            window.skip_bracket()
        elif not in_array and window.is_at_array_of_records():
            in_array = True
            window.skip_bracket()
        else:
            line_number = window.line_number
            yield line_number, window.read_value()
    if in_array:
        raise ValueError(f"{path} ends inside its JSON array, and so is cut short. Copy or write it again.")


class _Window:
    """Moves through a file's text, and holds little more of it than the value that is being read."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.line_number = 1
        self._path = path
        self._pieces = line_pieces(path, encoding)
        self._text = ""
        self._position = 0

    def skip_to_next_value(self) -> str:
        """Skips white space and commas, and returns the next character, or "" at the end of the file."""
        while True:
            gap = _BETWEEN_VALUES.match(self._text, self._position)
            assert gap is not None
            self._move_to(gap.end())
            if len(self._text) - self._position > _LOOKAHEAD_CHARACTERS or not self._read_more():
                return self._text[self._position : self._position + 1]

    def is_at_array_of_records(self) -> bool:
        """Tells whether the next value is an array whose items should be read one by one."""
        return _ARRAY_OF_RECORDS.match(self._text, self._position) is not None

    def skip_bracket(self) -> None:
        """Moves past the bracket that opens or closes an array."""
        self._move_to(self._position + 1)

    def read_value(self) -> Any:
        """Decodes the next value and moves past it. The window grows until it holds all of the value."""
        place = f"{self._path}, line {self.line_number}"
        while True:
            try:
                value, end = _decode(self._text, self._position, place)
                break
            except json.JSONDecodeError as error:
                self._read_more_or_raise(error, place)
        if end - self._position > MAX_RECORD_CHARACTERS:
            raise record_too_long_error(place)
        self._move_to(end)
        return value

    def _read_more_or_raise(self, error: json.JSONDecodeError, place: str) -> None:
        """Grows the window if its end may have caused the error, and otherwise reports the error."""
        error_line = self.line_number + self._text.count("\n", self._position, error.pos)
        is_at_edge = error.pos > len(self._text) - _WINDOW_EDGE_CHARACTERS
        if is_at_edge or error.msg.startswith("Unterminated"):
            if len(self._text) - self._position > MAX_RECORD_CHARACTERS:
                raise record_too_long_error(place) from None
            if self._read_more():
                return
        raise _invalid_json_error(self._path, error_line, error) from None

    def _read_more(self) -> bool:
        """Drops the text that has been read and at least doubles the rest. It returns False at the end of the file."""
        unread = self._text[self._position :]
        pieces = [unread]
        missing = max(_MIN_READ_CHARACTERS, len(unread))
        for _, piece in self._pieces:
            pieces.append(piece)
            missing -= len(piece)
            if missing <= 0:
                break
        self._text = "".join(pieces)
        self._position = 0
        return len(pieces) > 1

    def _move_to(self, position: int) -> None:
        """Moves forward, and counts the lines that are passed."""
        self.line_number += self._text.count("\n", self._position, position)
        self._position = position


def _parse_object(text: str, path: Path, first_line: int, hint: str = "") -> dict[str, Any]:
    """Parses text that must be exactly one JSON object. `hint` is added to any error message."""
    start = len(text) - len(text.lstrip())
    try:
        content, end = _decode(text, start, f"{path}, line {first_line}")
        if text[end:].strip():
            raise json.JSONDecodeError("Extra data", text, end)
    except json.JSONDecodeError as error:
        raise _invalid_json_error(path, first_line + error.lineno - 1, error, hint) from None
    if not isinstance(content, dict):
        raise ValueError(f"{path}, line {first_line}: expected a JSON object, {{...}}. Fix or remove the line.{hint}")
    return content


def _decode(text: str, start: int, place: str) -> tuple[Any, int]:
    """Returns the value at `start` and the index after it, as `raw_decode` does, but refuses deep nesting."""
    try:
        value, end = _DECODER.raw_decode(text, start)
    except RecursionError:
        raise _too_deep_error(place) from None
    # Counting brackets is quick, and spares most values the walk through their levels.
    brackets = text.count("[", start, end) + text.count("{", start, end)
    if brackets > MAX_NESTING and _is_nested_too_deeply(value):
        raise _too_deep_error(place)
    return value, end


def _is_nested_too_deeply(value: Any) -> bool:
    """Descends level by level, and tells whether any list or object is left at the limit."""
    containers = [value]
    for _ in range(MAX_NESTING):
        inner_containers = []
        for container in containers:
            items = container.values() if isinstance(container, dict) else container
            inner_containers += [item for item in items if isinstance(item, list | dict)]
        containers = inner_containers
    return bool(containers)


def _too_deep_error(place: str) -> ValueError:
    """Builds the error for a value that is nested past the limit."""
    return ValueError(f"{place}: nested deeper than the limit of {MAX_NESTING} levels. Flatten or remove it.")


def _invalid_json_error(path: Path, line: int, error: json.JSONDecodeError, hint: str = "") -> ValueError:
    """Builds the error for a syntax error, with its line in the file."""
    return ValueError(
        f"{path}, line {line}, column {error.colno}: not valid JSON ({error.msg}). Fix or remove the line.{hint}"
    )
