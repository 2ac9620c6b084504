"""Messages in OpenAI's form or ShareGPT's, as the turns that transformers' chat templates take."""

import re
from typing import Any

from .cell_values import clean, unprinted

KNOWN_ROLES = {"system", "developer", "user", "assistant", "tool", "ipython"}
_ROLES = {"human": "user", "observation": "tool", "function": "tool", "function_response": "tool"}
_ROLES |= dict.fromkeys(("gpt", "chatgpt", "bot", "model"), "assistant")
_SPOKEN = ("role", "from", "content", "value", "tool_calls", "function_call")
_PRINTED_TURNS = re.compile(r"""\s*\[\s*\{\s*["'](role|from|content|value)["']\s*:""")


def holds_turns(cell: Any) -> bool:
    """A list of them, or its JSON."""
    if isinstance(cell, str):
        return bool(_PRINTED_TURNS.match(cell))
    return isinstance(cell, list) and bool(cell) and isinstance(cell[0], dict)


def read_turns(turns: list[Any], place: str) -> list[dict[str, Any]]:
    return [_turn(turn, f"{place}, turn {number}") for number, turn in enumerate(turns, 1)]


def _turn(turn: Any, place: str) -> dict[str, Any]:
    given = {key.lower(): value for key, value in turn.items() if value is not None} if isinstance(turn, dict) else {}
    role, content = given.get("role", given.get("from")), given.get("content", given.get("value"))
    if not isinstance(role, str):
        raise ValueError(f'{place}: expected {{"role": ..., "content": ...}}, or "from" and "value". Fix the row.')
    role, calls = role.strip().lower(), given.get("tool_calls") or given.get("function_call")
    if role in ("function_call", "tool_call"):
        role, content, calls = "assistant", None, content
    if content is None and not calls:
        raise ValueError(f"{place}: it has neither content nor tool_calls. Fix or remove the row.")
    message: dict[str, Any] = {"role": _ROLES.get(role, role), "content": _content(content, place)}
    if calls:
        calls = unprinted(calls) if isinstance(calls, str) else calls
        message["tool_calls"] = [_call(call, place) for call in (calls if isinstance(calls, list) else [calls])]
    return message | {key: value for key, value in given.items() if key not in _SPOKEN}


def _content(content: Any, place: str) -> str:
    if isinstance(content, list) and all(isinstance(part, dict) and "text" in part for part in content):
        content = "".join(str(part["text"]) for part in content)
    if isinstance(content, list | dict | bytes):
        raise ValueError(f"{place}: its content is more than text, such as an image. Keep the text, or remove the row.")
    return "" if content is None else clean(str(content))


def _call(call: Any, place: str) -> dict[str, Any]:
    """OpenAI stores the arguments as JSON in a string, and templates expect them parsed."""
    function = call.get("function", call) if isinstance(call, dict) else None
    if not isinstance(function, dict) or not isinstance(function.get("name") or None, str):
        raise ValueError(f"{place}: a tool call names no function. Fix or remove the row.")
    arguments = function.get("arguments") or {}
    if isinstance(arguments, str) and isinstance(parsed := unprinted(arguments), dict):
        arguments = parsed
    known = {"id": call["id"]} if call.get("id") else {}
    return known | {"type": "function", "function": {"name": function["name"], "arguments": arguments}}
