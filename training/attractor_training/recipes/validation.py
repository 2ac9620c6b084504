"""Checks the value of one field with pydantic, and words a failure as one plain sentence.

A value comes from a YAML file, from a flag or from Python, and means the same in all three: `1e9`, `"1e9"` and
`1_000_000_000` are one number, and `"24,48"` is a list. `_read_notation` reads these ways of writing a value. Pydantic
then checks the type and the range that the field's annotation gives.
"""

import types
import typing
from functools import cache
from pathlib import Path
from typing import Any, Literal

from pydantic import ConfigDict, TypeAdapter, ValidationError

_WORDS_FOR_NONE = ("none", "null")
# What we say a value must be, by the start of the type of pydantic's error.
_EXPECTED_BY_ERROR = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "finite_number": "a finite number",
    "string": "text that is not empty",
    "list": "a list with commas between its items",
    "tuple": "a list with commas between its items",
    "dict": "names with weights, such as mine=0.1,other=2",
}


def validate_value(value: Any, annotation: Any, origin: str) -> Any:
    """Converts a value to the type of its field, and checks its range.

    Args:
        value: The value, as a YAML file, a flag or a Python caller gave it.
        annotation: The field's type annotation, which may carry limits such as `Ge(1)`.
        origin: What an error calls the field, such as `--max_steps` or `my.yaml: max_steps`.

    Returns:
        The value as the annotated type.

    Raises:
        ValueError: The value has another type, or is out of range.
    """
    readable_value = _read_notation(value, annotation)
    try:
        return _validator(annotation).validate_python(readable_value)
    except ValidationError as error:
        raise ValueError(f"{origin} {_complaint(error, value)}.") from None


@cache
def _validator(annotation: Any) -> TypeAdapter:
    """Returns pydantic's validator for an annotation. It refuses infinity, NaN and empty text."""
    return TypeAdapter(annotation, config=ConfigDict(allow_inf_nan=False, str_min_length=1))


def _read_notation(value: Any, annotation: Any) -> Any:
    """Reads a value in the way that its field's type calls for. What cannot be read is left for pydantic to refuse."""
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    alternatives = typing.get_args(annotation) if is_union else (annotation,)
    word = str(value).strip().lower()
    if types.NoneType in alternatives and word in _WORDS_FOR_NONE:
        return None

    # In a union such as `int | Literal["auto"]`, the first type decides how the value is written.
    main_type = alternatives[0]
    generic_type = typing.get_origin(main_type)
    if generic_type is Literal:
        return "no" if value is False else word  # YAML reads a bare `no` as false.
    if generic_type in (list, tuple):
        item_type = typing.get_args(main_type)[0]
        items = [_read_notation(item, item_type) for item in _list_items(value)]
        return items or word  # No field takes an empty list.
    if generic_type is dict:
        return _read_weights(value)
    if main_type is str:
        return _read_text(value)
    return _read_number(word)


def _list_items(value: Any) -> list[Any]:
    """Returns the items of a list, which a flag gives as `24,48`, `24 48` or `[24, 48]`."""
    if isinstance(value, list | tuple):
        return list(value)
    return str(value).strip().strip("[]").replace(",", " ").split()


def _read_weights(value: Any) -> Any:
    """Reads names with weights, which a flag gives as `mine=0.1,other=2`."""
    if isinstance(value, dict):
        pairs = [[name, weight] for name, weight in value.items()]
    else:
        pairs = [pair.split("=") for pair in str(value).split(",")]
    if any(len(pair) != 2 for pair in pairs):
        return value
    return {str(name).strip(): _read_number(str(weight)) for name, weight in pairs}


def _read_text(value: Any) -> Any:
    """Reads a path or a whole number as text, since YAML takes a name such as 2024 for a number."""
    if isinstance(value, str | int | Path) and not isinstance(value, bool):
        text = str(value)
        return text if text.strip() else ""
    return value


def _read_number(word: str) -> float | str:
    """Reads a number, even one such as 8e-3 that YAML leaves as text. Another word, such as `auto`, is returned."""
    try:
        return float(word)
    except ValueError:
        return word


def _complaint(error: ValidationError, value: Any) -> str:
    """Says what is wrong with a value, as the rest of a sentence that begins with its field's name."""
    expectations = []
    # A union fails once for each of its types, and a list once for each bad item.
    for failure in error.errors():
        context = failure.get("ctx", {})
        match failure["type"]:
            case "greater_than_equal":
                return f"must be {_shown_limit(context['ge'])} or more, but is {value}"
            case "less_than":
                return f"is {value}, which is too large. It must be below {_shown_limit(context['lt'])}"
            case "less_than_equal":
                return f"is {value}, which is too large. It must be {_shown_limit(context['le'])} or less"
            case "literal_error":
                expectations.append(context["expected"])
            case error_type:
                known = [words for start, words in _EXPECTED_BY_ERROR.items() if error_type.startswith(start)]
                expectations.append(known[0] if known else f"valid ({failure['msg']})")
    distinct_expectations = dict.fromkeys(expectations)
    if _EXPECTED_BY_ERROR["float"] in distinct_expectations:
        distinct_expectations.pop(_EXPECTED_BY_ERROR["int"], None)  # `float | int` takes any number.
    return f"must be {' or '.join(distinct_expectations)}, but is {value!r}"


def _shown_limit(limit: float) -> str:
    """Writes a limit without a trailing `.0`."""
    return str(limit).removesuffix(".0")
