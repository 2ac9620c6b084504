"""Converts the turns of a conversation into the messages that transformers' chat templates take.

A turn may be in OpenAI's form, {"role": "user", "content": "Hi"}, or in ShareGPT's, {"from": "human", "value": "Hi"}.
Each becomes a message with a "role", a "content" that is a string, perhaps "tool_calls", and any other keys it had.
Reasoning that was a part of the content moves to the key "reasoning_content", so that it is no part of the answer.

A `place` says where a row or a turn is, for error messages, such as "a.jsonl, line 3".
"""

import re
from typing import Any

from ..files.json_files import as_written
from .cell_values import clean_text, parse_printed_value
from .turn_marks import is_marked_unscored

KNOWN_ROLES = {"system", "developer", "user", "assistant", "tool", "ipython"}

_ROLE_SYNONYMS = {
    "human": "user",
    "gpt": "assistant",
    "chatgpt": "assistant",
    "bot": "assistant",
    "model": "assistant",
    "observation": "tool",
    "function": "tool",
    "function_response": "tool",
}
# ShareGPT writes a call of a tool as a turn with one of these roles, and with the call as its content.
_CALL_ROLES = ("function_call", "tool_call")
# These keys of a turn are converted. Any others, such as "weight" or "tool_call_id", are passed on as they are.
_CONVERTED_KEYS = ("role", "from", "content", "value", "tool_calls", "function_call")
# A part of a turn's content with one of these types is the model's reasoning.
_REASONING_PART_TYPES = ("reasoning", "reasoning_text", "reasoning_content", "thinking", "think", "thought")
# A part of text or of reasoning has its words under one of these keys.
_PART_TEXT_KEYS = ("text", "content", "value", *_REASONING_PART_TYPES)
# This matches the start of a list of turns that was printed into a string, such as `[{"role":` or `[{'from':`.
_PRINTED_TURNS = re.compile(r"""\s*\[\s*\{\s*["'](role|from|content|value)["']\s*:""")


def holds_turns(cell: Any) -> bool:
    """Tells whether a cell looks like a conversation.

    Args:
        cell: The value of any cell.

    Returns:
        Whether it is a list of objects, or a string in which a list of turns is printed.
    """
    if isinstance(cell, str):
        return _PRINTED_TURNS.match(cell) is not None
    if not isinstance(cell, list) or not cell or not isinstance(cell[0], dict):
        return False
    keys = {key.lower() for key in cell[0]}
    return "text" not in keys or not keys.isdisjoint(("role", "from"))  # SQuAD lists answers as [{"text": "a"}].


def messages_from_turns(turns: list[Any], place: str) -> list[dict[str, Any]]:
    """Converts a conversation's turns into messages for a chat template.

    Args:
        turns: The turns as the user's file has them. The letter case of their keys and roles does not matter.
        place: The place of the row, for messages about errors.

    Returns:
        One message for each turn.

    Raises:
        ValueError: A turn lacks a role or content, holds more than text, or calls a tool without naming it.
    """
    return [_convert_turn(turn, f"{place}, turn {number}") for number, turn in enumerate(turns, 1)]


def _convert_turn(turn: Any, place: str) -> dict[str, Any]:
    """Converts one turn into a message."""
    fields = {}
    if isinstance(turn, dict):
        fields = {key.lower(): value for key, value in turn.items() if value is not None}
    role = fields.get("role", fields.get("from"))
    if not isinstance(role, str):
        raise ValueError(f'{place}: expected {{"role": ..., "content": ...}}, or "from" and "value". Fix the row.')

    role = role.strip().lower()
    content = fields.get("content", fields.get("value"))
    calls = fields.get("tool_calls") or fields.get("function_call")
    if role in _CALL_ROLES:
        role = "assistant"
        calls = content
        content = None
    if content is None and not calls:
        raise ValueError(f"{place}: it has neither content nor tool_calls. Fix or remove the row.")

    text, reasoning = _split_content(content, place)
    message: dict[str, Any] = {"role": _ROLE_SYNONYMS.get(role, role), "content": text}
    if reasoning:
        message["reasoning_content"] = reasoning
    if calls:
        message["tool_calls"] = _convert_calls(calls, place)
    other_fields = {key: value for key, value in fields.items() if key not in _CONVERTED_KEYS}
    return message | other_fields


def _split_content(content: Any, place: str) -> tuple[str, str]:
    """Returns what a turn says, and the reasoning that led to it. Either may be spread over a list of parts.

    The content is a string, a number, or typed parts such as {"type": "thinking", "thinking": "..."}. A number or a
    boolean becomes the text that the file spells it with, so 19.90 stays "19.90".
    """
    if content is None:
        return "", ""
    if not isinstance(content, list | dict | bytes):
        return clean_text(str(as_written(content))), ""

    said = []
    reasoning = []
    parts: list[Any] = content if isinstance(content, list) else [content]
    for part in parts:
        text = _text_of_part(part, place)
        if part.get("type") in _REASONING_PART_TYPES or part.get("thought") is True:
            reasoning.append(text)
        else:
            said.append(text)
    return clean_text("".join(said)), clean_text("\n\n".join(reasoning))


def _text_of_part(part: Any, place: str) -> str:
    """Returns the text of one part of a turn's content, such as {"type": "text", "text": "Hi"}.

    It raises for a part without text, such as an image. It also raises for a part with a mark such as `"weight": 0`,
    because a turn counts in the loss whole or not at all.
    """
    fields = part if isinstance(part, dict) else {}
    is_textual = fields.get("type") in ("text", *_REASONING_PART_TYPES)
    keys = _PART_TEXT_KEYS if is_textual else ("text",)
    text = next((fields[key] for key in keys if fields.get(key) is not None), None)
    if text is None:
        raise ValueError(f"{place}: its content is more than text, such as an image. Keep the text, or remove the row.")
    if is_marked_unscored(fields):
        raise ValueError(f"{place}: a part of it is marked as not for training. Mark the whole turn, or none of it.")
    if isinstance(text, list):  # Mistral's thinking is itself a list of parts.
        return "".join(_text_of_part(inner_part, place) for inner_part in text)
    return str(as_written(text))


def _convert_calls(calls: Any, place: str) -> list[dict[str, Any]]:
    """Converts one call of a tool or a list of them, either of which may be printed in a string."""
    if isinstance(calls, str):
        calls = parse_printed_value(calls)
    if not isinstance(calls, list):
        calls = [calls]
    return [_convert_call(call, place) for call in calls]


def _convert_call(call: Any, place: str) -> dict[str, Any]:
    """Converts a call into {"type": "function", "function": {"name": ..., "arguments": ...}}, with its id if any."""
    function = call.get("function", call) if isinstance(call, dict) else None
    name = function.get("name") if isinstance(function, dict) else None
    if function is None or not isinstance(name, str) or not name:
        raise ValueError(f"{place}: a tool call names no function. Fix or remove the row.")

    arguments = function.get("arguments") or {}
    if isinstance(arguments, str):  # OpenAI stores the arguments as JSON in a string, and templates expect them parsed.
        parsed = parse_printed_value(arguments)
        if isinstance(parsed, dict):
            arguments = parsed

    converted = {"type": "function", "function": {"name": name, "arguments": arguments}}
    if call.get("id"):
        return {"id": call["id"], **converted}
    return converted
