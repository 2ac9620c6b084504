"""Reads JSON files, with errors that name the line.

- `read_json` reads a small file that holds one object, such as a configuration.
- `json_lines` reads a file that has one object on each line.
- `json_values` reads users' data, which may have any layout. It streams a large array item by item.

Python's `json` module does the parsing. The reader of `datasets` is not used, because it turns 19.90 into 19.9 and
holds a whole array in memory.

A *record* is one example of a data set, such as one object. The *limits* are on a value's length and on how deeply it
is nested, and keep a bad file from exhausting memory.
"""

import json
import re
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

from .limits import MAX_NESTING, MAX_RECORD_CHARACTERS
from .lines import Chunks, numbered_lines, read_text, record_too_long_error

_MAX_SMALL_FILE_CHARACTERS = 2**24
_JSON_LINES_HINT = " JSON Lines has one whole object on each line."

# This matches the white space and commas between two values, such as ",\n  ". It also matches nothing at all.
_BETWEEN_VALUES = re.compile(r"[\s,]*")
# An array of records starts with an object, as in `[{"text"`, or with a string of 12 or more characters. An array of
# numbers or of short strings, such as a grid, is one value.
_ARRAY_OF_RECORDS = re.compile(r'\[\s*(\{|"[^"]{12})')

# A value is parsed only if this much of it has been read, which is enough to recognize an array of records.
_LOOKAHEAD_CHARACTERS = 64
# An error this near to the end of what has been read may only mean that it ends inside a number or a keyword.
_EDGE_CHARACTERS = 16


class WrittenNumber(float):
    """Holds a number from users' JSON that is not an integer. `str` gives it as it was written, as in "19.90".

    A number may be an answer or a label that a model is trained to write, so its spelling matters.
    """

    __slots__ = ("_text",)

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        """Returns the number as the file has it."""
        return str(self._text)


# `strict=False` allows a raw tab or line break inside a string.
_DECODER = json.JSONDecoder(strict=False)
_DATA_DECODER = json.JSONDecoder(strict=False, parse_float=WrittenNumber)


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
        encoding: The file's encoding, or None for UTF-8.

    Yields:
        The number of each line, counted from 1, and the object on it.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: A line is not one valid JSON object, or is over a limit.
    """
    for number, line in numbered_lines(path, encoding):
        if line.strip():
            yield number, _parse_object(line.strip(), path, number, _JSON_LINES_HINT)


def json_values(path: Path, chunks: Chunks) -> Iterator[tuple[int, int, Any]]:
    """Reads the JSON values that follow one another in a file, however they are laid out on lines.

    An array of records yields its items one by one, so that it is never held in memory.

    Args:
        path: The file, which is only named in messages.
        chunks: Its text, or the rest of its text, in parts. Each part comes with the number of its first line.

    Yields:
        The number of the line on which each value starts, its length in characters, and the value. A number with a
        point or an exponent is a `WrittenNumber`.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file is not valid JSON or is cut short, or a value is over a limit.
    """
    first_line_number, unparsed = next(chunks, (1, ""))
    scanner = _Scanner(path, first_line_number)
    awaited_characters = 0
    for _, chunk in chunks:
        unparsed += chunk
        if len(unparsed) > awaited_characters:
            unparsed = yield from scanner.scan(unparsed, is_end_of_file=False)
            # Waiting until an unfinished value has doubled keeps the cost of a long one linear.
            awaited_characters = min(2 * len(unparsed), MAX_RECORD_CHARACTERS)
    yield from scanner.scan(unparsed, is_end_of_file=True)
    if scanner.in_array:
        raise ValueError(f"{path} ends inside its JSON array, and so is cut short. Copy or write it again.")


def as_written(value: Any) -> Any:
    """Turns a value that `json_values` has read back into its text, if Python would spell it otherwise.

    Args:
        value: Any value.

    Returns:
        Text such as "19.90" or "true" for such a number or a boolean, also in a list. Any other value is unchanged.
    """
    if isinstance(value, list):
        return [as_written(item) for item in value]
    if isinstance(value, bool):
        return json.dumps(value)
    return str(value) if isinstance(value, WrittenNumber) else value


class _Scanner:
    """Parses a file's text part by part, and remembers its line and whether it is inside an array of records.

    Args:
        path: The file, which is only named in messages.
        line_number: The line on which the first part starts.

    Attributes:
        in_array: Whether an array of records has been opened, and is not closed yet.
    """

    def __init__(self, path: Path, line_number: int) -> None:
        self.in_array = False
        self._path = path
        self._line_number = line_number

    def scan(self, text: str, is_end_of_file: bool) -> Generator[tuple[int, int, Any], None, str]:
        """Yields the whole values in `text`, as `json_values` does, and returns the text that is left.

        What is left is the start of an unfinished value. The caller passes it in again, with more of the file after it.
        With `is_end_of_file` no more will come, so an unfinished value is an error.
        """
        last_start = len(text) - (1 if is_end_of_file else _LOOKAHEAD_CHARACTERS)
        start = 0
        end = 0
        while True:
            gap = _BETWEEN_VALUES.match(text, end)
            assert gap is not None
            previous_start = start
            start = gap.end()
            self._line_number += text.count("\n", previous_start, start)
            if start > last_start:
                return text[start:]
            if text[start] != "{" and self._is_bracket_of_records(text, start):
                self.in_array = not self.in_array
                end = start + 1
                continue
            try:
                value, end = _decode(_DATA_DECODER, text, start, self._path, self._line_number)
            except json.JSONDecodeError as error:
                self._raise_unless_unfinished(error, start, is_end_of_file)
                return text[start:]
            yield self._line_number, end - start, value

    def _is_bracket_of_records(self, text: str, index: int) -> bool:
        """Tells whether an array whose items are read one by one opens or closes at `index`."""
        return text[index] == "]" if self.in_array else _ARRAY_OF_RECORDS.match(text, index) is not None

    def _raise_unless_unfinished(self, error: json.JSONDecodeError, start: int, is_end_of_file: bool) -> None:
        """Reports an error in the value at `start`, unless reading more of the file may cure it."""
        text = error.doc
        is_unfinished = error.pos > len(text) - _EDGE_CHARACTERS or error.msg.startswith("Unterminated")
        if is_unfinished and len(text) - start > MAX_RECORD_CHARACTERS:
            raise record_too_long_error(f"{self._path}, line {self._line_number}") from None
        if is_end_of_file or not is_unfinished:
            raise _invalid_json_error(
                self._path, self._line_number + text.count("\n", start, error.pos), error
            ) from None


def _parse_object(text: str, path: Path, first_line: int, hint: str = "") -> dict[str, Any]:
    """Parses text that must be exactly one JSON object.

    The text starts on line `first_line` of the file `path`. `hint` is added to the message if it is not such an object.
    """
    start = len(text) - len(text.lstrip())
    try:
        content, end = _decode(_DECODER, text, start, path, first_line)
        if text[end:].strip():
            raise json.JSONDecodeError("Extra data", text, end)
    except json.JSONDecodeError as error:
        raise _invalid_json_error(path, first_line + error.lineno - 1, error, hint) from None
    if not isinstance(content, dict):
        raise ValueError(f"{path}, line {first_line}: expected a JSON object, {{...}}. Fix or remove the line.{hint}")
    return content


def _decode(decoder: json.JSONDecoder, text: str, start: int, path: Path, line: int) -> tuple[Any, int]:
    """Returns the value at `start` and the index after it, as `raw_decode` does, but refuses one past a limit.

    `path` and `line` say where the value starts, for the message.
    """
    try:
        value, end = decoder.raw_decode(text, start)
    except RecursionError:
        raise _too_deep_error(f"{path}, line {line}") from None
    if end - start <= 2 * MAX_NESTING:  # It is too short for that many pairs of brackets.
        return value, end
    if end - start > MAX_RECORD_CHARACTERS:
        raise record_too_long_error(f"{path}, line {line}")
    # Counting brackets is quick, and spares most values the walk through their levels.
    brackets = text.count("[", start, end) + text.count("{", start, end)
    if brackets > MAX_NESTING and _is_nested_too_deeply(value):
        raise _too_deep_error(f"{path}, line {line}")
    return value, end


def _is_nested_too_deeply(value: Any) -> bool:
    """Tells whether a list or an object has more than `MAX_NESTING` levels. It descends without recursion."""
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
