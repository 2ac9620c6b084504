"""Reads a small YAML file of fields."""

from pathlib import Path
from typing import Any

import yaml

from .limits import MAX_NESTING, MAX_YAML_VALUES
from .lines import read_text

_MAX_CHARACTERS = 2**16
_FORM = "Write one `field: value` on each line."


def read_fields(path: Path, kind: str = "recipe") -> dict[str, Any]:
    text = read_text(path, _MAX_CHARACTERS)
    try:
        _check_size(text, path)
        values = yaml.safe_load(text)
        if not isinstance(values, dict):
            raise ValueError(f"{path} is no {kind}. {_FORM}")
        seen = set()
        document: Any = yaml.compose(text, yaml.SafeLoader)
        for key, _ in document.value:
            if key.value in seen:
                raise ValueError(f"{path}, line {key.start_mark.line + 1}: {key.value} is set twice. Keep one.")
            seen.add(key.value)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        raise ValueError(f"{path}{place}: not valid YAML ({getattr(error, 'problem', error)}). {_FORM}") from None
    return values


def _check_size(text: str, path: Path) -> None:
    """Counts on the parser's events, since a few aliases of aliases can stand for billions of values."""
    values, sizes = 0, dict[str | None, int]()
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            sizes[event.anchor] = MAX_YAML_VALUES  # until it ends, an alias of it would hold itself
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = values - before
        values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_NESTING:
            raise ValueError(f"{path} is nested deeper than the limit of {MAX_NESTING} levels. {_FORM}")
        if values > MAX_YAML_VALUES:
            raise ValueError(f"{path} has more than the limit of {MAX_YAML_VALUES:,} values, aliases included. {_FORM}")
