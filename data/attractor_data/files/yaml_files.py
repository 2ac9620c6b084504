"""Reads a small YAML file of fields, such as a training recipe, and refuses one that would exhaust memory."""

from pathlib import Path
from typing import Any

import yaml

from .encodings import ONLY_ASCII_MATTERS, REPLACEMENT_CHARACTER
from .limits import MAX_NESTING, MAX_YAML_VALUES
from .lines import read_text

_MAX_CHARACTERS = 2**16
_ADVICE = "Write one `field: value` on each line."


def read_fields(path: Path, kind: str = "recipe") -> dict[str, Any]:
    """Reads a YAML file that maps the names of fields to their values.

    Args:
        path: The file.
        kind: What the file should be, for the message if it is something else.

    Returns:
        The values by the names of their fields.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file is not valid YAML, is not a mapping, sets a field twice, or is over a limit.
    """
    # Bytes that are not UTF-8 become `REPLACEMENT_CHARACTER`. That is harmless in a comment, and is refused in a value.
    text = read_text(path, _MAX_CHARACTERS, ONLY_ASCII_MATTERS)
    try:
        _check_limits(text, path)
        fields = yaml.safe_load(text)
        if not isinstance(fields, dict):
            raise ValueError(f"{path} is no {kind}. {_ADVICE}")
        _check_no_field_is_repeated(text, path)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else str(path)
        problem = getattr(error, "problem", error)
        raise ValueError(f"{place}: not valid YAML ({problem}). {_ADVICE}") from None
    if REPLACEMENT_CHARACTER in text and REPLACEMENT_CHARACTER in str(fields):
        raise ValueError(f"{path} has a value that is not valid UTF-8. Save the file as UTF-8.")
    return fields


def _check_no_field_is_repeated(text: str, path: Path) -> None:
    """Raises if a field is set twice, where PyYAML would silently keep the last value."""
    mapping: Any = yaml.compose(text, yaml.SafeLoader)
    names = set()
    for key, _ in mapping.value:
        if key.value in names:
            raise ValueError(f"{path}, line {key.start_mark.line + 1}: {key.value} is set twice. Keep one.")
        names.add(key.value)


def _check_limits(text: str, path: Path) -> None:
    """Raises if the text is nested too deeply or stands for too many values.

    A few aliases of aliases can stand for billions of values, so this counts the parser's events and builds nothing.

    An anchor, `&name`, labels a value, and an alias, `*name`, repeats it. Each alias counts as all the values of its
    anchor.
    """
    value_count = 0
    anchor_sizes: dict[str | None, int] = {}
    # This stack holds the anchor of each open list or mapping, and the count of values before it.
    open_collections: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, value_count))
            # An alias of a collection that is still open would contain itself without end.
            anchor_sizes[event.anchor] = MAX_YAML_VALUES
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, count_before = open_collections.pop()
            anchor_sizes[anchor] = value_count - count_before

        if isinstance(event, yaml.AliasEvent):
            value_count += anchor_sizes.get(event.anchor, 1)
        else:
            value_count += 1

        if len(open_collections) > MAX_NESTING:
            raise ValueError(f"{path} is nested deeper than the limit of {MAX_NESTING} levels. {_ADVICE}")
        if value_count > MAX_YAML_VALUES:
            raise ValueError(
                f"{path} has more than the limit of {MAX_YAML_VALUES:,} values, aliases included. {_ADVICE}"
            )
