"""One field's value, from YAML or from a flag."""

import dataclasses
import math
import typing
from pathlib import Path
from typing import Any, Literal


def parse_value(value: Any, kind: Any, where: str) -> Any:
    options = typing.get_args(kind) or (kind,)
    text = str(value).strip()
    if typing.get_origin(kind) is Literal:
        choice = "no" if value is False else text.lower()  # YAML reads a bare no as false
        if choice in options:
            return choice
        raise ValueError(f"{where} must be one of {', '.join(options)}, but is {value!r}.")
    if Literal["auto"] in options and text.lower() == "auto":
        return "auto"
    if type(None) in options and text.lower() in ("none", "null"):
        return None
    for container in (tuple[int, ...], list[int], list[str]):
        if container in options:
            items = value if isinstance(value, list | tuple) else text.strip("[]").replace(",", " ").split()
            item_kind = typing.get_args(container)[0]
            if not items or any(isinstance(item, list | dict) for item in items):
                such = "whole numbers, such as 24,48" if item_kind is int else "names, with commas between them"
                raise ValueError(f"{where} must be a list of {such}.")
            return container(parse_value(item, item_kind, where) for item in items)
    if dict[str, float | int] in options:
        pairs = [pair.split("=") for pair in text.split(",")]
        if not isinstance(value, dict) and any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"{where} must give each name a weight, as in mine=0.1,other=2, but is {value!r}.")
        named = value.items() if isinstance(value, dict) else pairs
        return {str(name).strip(): parse_value(weight, float, f"{where}: {name}") for name, weight in named}
    if bool in options:
        if text.lower() in ("true", "yes", "1", "false", "no", "0"):
            return text.lower() in ("true", "yes", "1")
        raise ValueError(f"{where} must be true or false, but is {value!r}.")
    if str in options:
        if isinstance(value, str | int | Path) and not isinstance(value, bool) and text:
            return str(value)
        raise ValueError(f"{where} needs a text value, but is {value!r}.")
    try:
        number = float(text)  # also takes 8e-3 and 11.2e9, which YAML leaves as strings
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or not (float in options or number.is_integer()):
        raise ValueError(f"{where} must be a {'number' if float in options else 'whole number'}, but is {value!r}.")
    return number if float in options else int(number)


def check_range(value: Any, field: dataclasses.Field, where: str) -> None:
    least, below = field.metadata["least"], field.metadata["below"]
    if least is not None and value < least:
        raise ValueError(f"{where} must be {least} or more, but is {value}.")
    if below is not None and value >= below:
        raise ValueError(f"{where} is {value}, which is too large: the limit is {int(below)}.")
