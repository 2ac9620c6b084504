"""Looks for what the turns of a conversation say in the text that a chat template has made of them.

A *turn* is one message, as a dictionary with keys such as `role` and `content`. A template may silently drop part of a
conversation, such as the system prompt, and `first_missing_values` detects that. `find_span` locates a turn's content,
which is needed to keep a single turn out of the loss.
"""

import json
from typing import Any

from ..text.turn_marks import MARKS

# A template may leave out these keys of a message without losing anything that was said. `MARKS` are the keys,
# such as "weight", that say whether a turn is trained on.
_BOOKKEEPING_KEYS = ("role", "id", "tool_call_id", "name", *MARKS)


def first_missing_values(messages: list[dict[str, Any]], text: str) -> dict[tuple[str, str], int]:
    """Finds the values of a conversation's turns that its text lacks.

    Only strings are looked for, so tool calls are not. A string counts as present if it stands anywhere in the text.

    Args:
        messages: The turns.
        text: What a chat template has made of them.

    Returns:
        The index of the first turn with a missing value, for each pair of a role and a key that has one. For example,
        `{("system", "content"): 0}` says that the text lacks the system prompt in turn 0.
    """
    missing: dict[tuple[str, str], int] = {}
    position = 0  # Each turn is looked for after the one before it, so that a long text is searched only once.
    for index, message in enumerate(messages):
        turn_start = position
        for key, value in message.items():
            if not isinstance(value, str) or key in _BOOKKEEPING_KEYS or (message["role"], key) in missing:
                continue
            span = find_span(text, value, turn_start)
            if span is None and not _appears_in(text, value):
                missing[message["role"], key] = index
            elif span is not None and key == "content":
                _, position = span
    return missing


def find_span(text: str, value: str, position: int) -> tuple[int, int] | None:
    """Looks for a value in a text, without the white space around the value.

    Args:
        text: The text to search.
        value: What to look for.
        position: The index in the text at which the search begins.

    Returns:
        The index of its first character and the index after its last, or None if it is not there.
    """
    value = value.strip()
    start = text.find(value, position)
    return None if start < 0 else (start, start + len(value))


def _appears_in(text: str, value: str) -> bool:
    """Tells whether a value is in the text, although a template may have trimmed, indented or JSON-escaped it."""
    if value.strip() in text:
        return True
    escaped = json.dumps(value, ensure_ascii=False)[1:-1]
    escaped_to_ascii = json.dumps(value, ensure_ascii=True)[1:-1]
    if escaped in text or escaped_to_ascii in text:
        return True
    compact_text = _without_white_space(text)
    return any(_without_white_space(form) in compact_text for form in (value, escaped, escaped_to_ascii))


def _without_white_space(text: str) -> str:
    """Removes all white space from a text."""
    return "".join(text.split())
