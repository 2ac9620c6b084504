"""Keeps the results of tools out of the loss. A model that is trained to write them learns to make them up.

Most chat templates give a result a turn of its own. Some, such as Gemma 4's, write it inside the assistant's turn, and
then it must be cut out of the text that is *scored*, which means that it counts in the loss. A *span* is the start and
the end of a part of the text. A *probe* is a conversation that is changed to see how the template's text changes.
"""

import re
from itertools import groupby
from os.path import commonprefix
from typing import Any

from .chat_templates import PLACEHOLDER, ChatTemplate, Messages, Span, Tools

_RESULT_ROLES = ("tool", "ipython")
# In a probe, the content of a result is the index of its turn between two placeholders.
_RESULT_IN_PROBE = re.compile(rf"{PLACEHOLDER}(\d+){PLACEHOLDER}")


def has_tool_result(messages: Messages) -> bool:
    """Tells whether any of the turns `messages` is the result of a tool, or holds some as `tool_responses`."""
    return any(message["role"] in _RESULT_ROLES or message.get("tool_responses") for message in messages)


def without_tool_results(
    spans: list[Span], template: ChatTemplate, messages: Messages, tools: Tools, text: str
) -> list[Span]:
    """Cuts the results of tools out of some spans, together with the markup that the template puts around them.

    Args:
        spans: The parts of `text` that would be scored.
        template: The chat template.
        messages: The turns.
        tools: The tools that the assistant may call.
        text: The conversation as `template` renders it from `messages` and `tools`.

    Returns:
        What is left of the spans.

    Raises:
        ValueError: The results cannot be found in the text.
    """
    if any(message.get("tool_responses") for message in messages):
        raise ValueError(
            "A turn has tool_responses, which cannot be kept out of the loss. Give each result a turn of its own, as "
            '{"role": "tool", "name": ..., "content": ...}.'
        )
    if not has_tool_result(messages):
        return spans

    probe = [_with_placeholder(message, index) for index, message in enumerate(messages)]
    span_by_index = _find_results(template.text_if_accepted(probe, tools), text)
    for indices in _consecutive_results(messages):
        found = [span_by_index[index] for index in indices if index in span_by_index]
        if not found:
            continue
        start, _ = min(found)
        _, end = max(found)
        if any(span_start < end and start < span_end for span_start, span_end in spans):
            markup_before, markup_after = _markup_around(template, probe, indices)
            start -= len(commonprefix([markup_before[::-1], text[:start][::-1]]))
            end += len(commonprefix([markup_after, text[end:]]))
            spans = _cut_out(spans, start, end)
    return spans


def _with_placeholder(message: dict[str, Any], index: int) -> dict[str, Any]:
    """Returns the turn number `index` as it stands in a probe, where a result has a placeholder for its content."""
    if message["role"] not in _RESULT_ROLES:
        return message
    return message | {"content": f"{PLACEHOLDER}{index}{PLACEHOLDER}"}


def _find_results(probe_text: str | None, text: str) -> dict[int, Span]:
    """Returns the span in `text` of each result's content, by the index of its turn.

    The probe's text is the same as `text` between the results. So a result is what lies between two such stretches.
    """
    first_stretch, *parts = _RESULT_IN_PROBE.split(probe_text or "")
    if probe_text is None or not text.startswith(first_stretch):
        raise _results_not_found()
    span_by_index = {}
    start = len(first_stretch)
    indices = parts[::2]
    following_stretches = parts[1::2]
    for number, (index, stretch) in enumerate(zip(indices, following_stretches, strict=True), 1):
        # The last stretch ends the text. It may be short, and so also stand inside the result.
        is_last = number == len(indices)
        end = text.rfind(stretch, start) if is_last else text.find(stretch, start)
        if end < 0:
            raise _results_not_found()
        span_by_index[int(index)] = (start, end)
        start = end + len(stretch)
    return span_by_index


def _results_not_found() -> ValueError:
    """Returns the error for a template whose other text depends on what a result says."""
    return ValueError(
        "The results of tools cannot be found in this chat template's text, so they cannot be kept out of the loss. "
        "Save the tokenizer with another chat_template, and name that with --tokenizer."
    )


def _consecutive_results(messages: Messages) -> list[list[int]]:
    """Returns the indices of the results, with one list for those that follow one another."""
    groups = groupby(range(len(messages)), key=lambda index: messages[index]["role"] in _RESULT_ROLES)
    return [list(indices) for is_result, indices in groups if is_result]


def _markup_around(template: ChatTemplate, probe: Messages, indices: list[int]) -> tuple[str, str]:
    """Returns what the template writes before the first and after the last of the results that `indices` names.

    That is what the text of a bare call gains when those results follow it. The token that ends the call is already
    in that text, so it is no part of the markup, and the model still learns to stop there.
    """
    calling_turn = probe[indices[0] - 1]
    bare_call = {"role": "assistant", "content": "", "tool_calls": calling_turn.get("tool_calls", [])}
    until_call = [{"role": "user", "content": "a"}, bare_call]
    call_text = template.text_if_accepted(until_call, None) or ""
    results_text = template.text_if_accepted(until_call + [probe[index] for index in indices], None) or ""
    gained_text = results_text.removeprefix(commonprefix([call_text, results_text]))
    stretches = _RESULT_IN_PROBE.split(gained_text)
    return stretches[0], stretches[-1]


def _cut_out(spans: list[Span], cut_start: int, cut_end: int) -> list[Span]:
    """Returns the parts of the spans that lie before `cut_start` or after `cut_end`."""
    parts = []
    for start, end in spans:
        if start < cut_start:
            parts.append((start, min(end, cut_start)))
        if end > cut_end:
            parts.append((max(start, cut_end), end))
    return parts
