"""Applies a tokenizer's chat template, finds the answers in the resulting text, and reports what the template drops.

A template is arbitrary Jinja code, and most templates do not say where the answers are. So `ChatTemplate` learns about
one by experiment: it renders a changed conversation, and compares the two texts.
"""

import json
import re
import threading
from collections.abc import Iterator
from functools import cached_property
from os.path import commonprefix
from typing import Any

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerFast
from transformers.utils.chat_template_utils import render_jinja_template

from .control_tokens import control_token_pattern
from .default_templates import PLAIN_CHAT_TEMPLATE

Messages = list[dict[str, Any]]
"""Holds the turns of a conversation, each with a "role" and a "content"."""

Tools = list[Any] | None
"""Holds the descriptions of the tools that the assistant may call, if there are any."""

Span = tuple[int, int]
"""Holds the index of the first character of a part of a text, and the index after its last."""

# This stands in for an answer, to show where the template puts one. It is a non-character, which no text holds.
_PLACEHOLDER = "\ufdd1"
# A template that has the tag "{% generation %}" or "{%- generation -%}" marks its answers itself.
_GENERATION_TAG = re.compile(r"\{%[-+]?\s*generation\s*[-+]?%\}")
# A template may leave out these keys of a message without losing anything that was said.
_BOOKKEEPING_KEYS = ("role", "id", "tool_call_id", "name")
_MAX_QUOTED_CHARACTERS = 80
# transformers notes the places of the answers on the compiled template, which all threads share.
_RENDER_LOCK = threading.Lock()


class ChatTemplate:
    """Wraps the chat template of a tokenizer, or the plain template if the tokenizer has none. Threads may share it.

    Args:
        tokenizer: The model's tokenizer.
    """

    def __init__(self, tokenizer: PreTrainedTokenizerFast) -> None:
        self._tokenizer = tokenizer
        self._special_tokens = tokenizer.special_tokens_map
        control_token = control_token_pattern(tokenizer).pattern
        # This matches the token that follows an answer, with any white space before it, such as " </s>".
        self._next_control_token = re.compile(rf"\s*({control_token})")
        # This matches the token that ends a text, with any white space after it, such as "<|im_end|>\n".
        self._final_control_token = re.compile(rf"({control_token})\s*\Z")

    def text(self, messages: Messages, tools: Tools = None, is_prompt: bool = False) -> str:
        """Renders a conversation.

        Args:
            messages: The turns.
            tools: The tools that the assistant may call.
            is_prompt: Whether to add the text that opens the assistant's next turn.

        Returns:
            The text, with the template's control tokens in it.

        Raises:
            ValueError: The template refuses the conversation, for example because its roles do not alternate.
        """
        text, _ = self._render(messages, tools, add_generation_prompt=is_prompt)
        return text

    @cached_property
    def end_of_turn(self) -> str | None:
        """Returns the special token that closes an answer, such as `<|im_end|>`, or None if the template has none."""
        probe = [{"role": "user", "content": "a"}, {"role": "assistant", "content": _PLACEHOLDER}]
        _, *after_each_answer = (self._text_if_accepted(probe, None) or "").split(_PLACEHOLDER)
        for following_text in after_each_answer:
            token = self._next_control_token.match(following_text)
            if token:
                return token[1]
        return None

    def answer_spans(self, messages: Messages, tools: Tools, text: str) -> list[Span]:
        """Finds the assistant's turns that should be scored. A turn with `"weight": 0` is left out.

        Args:
            messages: The turns.
            tools: The tools that the assistant may call.
            text: What `text` returns for them.

        Returns:
            The span of each answer in `text`, including the token that ends it.

        Raises:
            ValueError: The template does not mark its answers, and they cannot be found in its text.
        """
        assistant_indices = [index for index, message in enumerate(messages) if message["role"] == "assistant"]
        scored_indices = [index for index in assistant_indices if self._should_score(messages[index])]
        if _GENERATION_TAG.search(self._jinja_source(tools)):
            _, spans = self._render(messages, tools, return_assistant_tokens_mask=True)
            if len(spans) == len(assistant_indices):
                span_by_index = dict(zip(assistant_indices, spans, strict=True))
                return [span_by_index[index] for index in scored_indices]
            # The spans do not correspond to the turns one to one, so they serve only if no turn has to be left out.
            if scored_indices == assistant_indices:
                return spans
        return [self._find_answer(messages, tools, text, index) for index in scored_indices]

    def dropped(self, messages: Messages, tools: Tools, text: str) -> Iterator[str]:
        """Finds the parts of a conversation that the template leaves out.

        Args:
            messages: The turns.
            tools: The tools that the assistant may call.
            text: What `text` returns for them.

        Yields:
            A phrase for each part that is missing from `text`, such as "tool calls". A phrase may be repeated.
        """
        if tools and self._text_if_accepted(messages, None) == text:
            yield "the list of tools"
        if any("tool_calls" in message for message in messages):
            without_calls = [_without_tool_calls(message) for message in messages]
            if self._text_if_accepted(without_calls, tools) == text:
                yield "tool calls"
        for message in messages:
            for key, value in message.items():
                if isinstance(value, str) and key not in _BOOKKEEPING_KEYS and not _appears_in(text, value):
                    yield f"some of the {key} of {message['role']} turns"

    def _should_score(self, message: dict[str, Any]) -> bool:
        """Tells whether to score a turn. A call that the template drops would teach the model to say nothing."""
        if message.get("weight", 1) == 0:
            return False
        if message["content"] or "tool_calls" not in message:
            return True
        # A tokenizer may have a separate template for tools, which any list of tools selects.
        return "tool_calls" in self._jinja_source(tools=[{}])

    def _find_answer(self, messages: Messages, tools: Tools, text: str, index: int) -> Span:
        """Finds one answer as the difference between the prompt before it and the conversation up to its end."""
        prompt = self._text_if_accepted(messages[:index], tools, is_prompt=True)
        through_answer = self._text_if_accepted(messages[: index + 1], tools)
        start = len(prompt) if prompt is not None and text.startswith(prompt) else None
        if start is not None and through_answer and text.startswith(through_answer):
            end_token = self._final_control_token.search(through_answer, start)
            end = end_token.end(1) if end_token else len(through_answer)
            return start, end

        # This template writes a turn differently once more turns follow it.
        replaced_start, end = self._find_answer_by_replacing_it(messages, tools, text, index)
        return (replaced_start if start is None else start), end

    def _find_answer_by_replacing_it(self, messages: Messages, tools: Tools, text: str, index: int) -> Span:
        """Finds one answer as the part of the text that changes when a placeholder takes its place."""
        probe = [*messages[:index], {"role": "assistant", "content": _PLACEHOLDER}, *messages[index + 1 :]]
        probe_text = self._text_if_accepted(probe, tools) or ""
        before, placeholder, after = probe_text.partition(_PLACEHOLDER)
        if not placeholder:
            raise ValueError(
                "The answers cannot be found in this chat template's text. Mark them in it with {% generation %}, "
                "or pass --train_on all."
            )
        start = len(commonprefix([before, text]))
        common_suffix_length = len(commonprefix([after[::-1], text[::-1]]))
        end = len(text) - common_suffix_length
        end_token = self._next_control_token.match(text, end)
        return start, (end_token.end() if end_token else end)

    def _text_if_accepted(self, messages: Messages, tools: Tools, is_prompt: bool = False) -> str | None:
        """Renders a conversation that we have changed, and returns None if it is empty or the template refuses it."""
        if not messages:
            return None
        try:
            return self.text(messages, tools, is_prompt)
        except ValueError:
            return None

    def _render(self, messages: Messages, tools: Tools, **options: bool) -> tuple[str, list[Span]]:
        """Returns the text, and the spans of the marked answers if `options` asks for them."""
        try:
            return self._run_template(messages, tools, options)
        except (TemplateError, TypeError) as error:
            fault = error
        try:
            # Some templates join the arguments of a call to other strings, and so fail on a dictionary.
            return self._run_template([_with_arguments_as_json(message) for message in messages], tools, options)
        except (TemplateError, TypeError):
            quoted = json.dumps(messages, ensure_ascii=False)[:_MAX_QUOTED_CHARACTERS]
            raise ValueError(f"The chat template refuses {quoted} ({fault}). Fix or remove that row.") from None

    def _run_template(self, messages: Messages, tools: Tools, options: dict[str, bool]) -> tuple[str, list[Span]]:
        """Calls transformers' renderer on one conversation."""
        with _RENDER_LOCK:
            texts, spans = render_jinja_template(
                [list(messages)], tools, chat_template=self._jinja_source(tools), **options, **self._special_tokens
            )
        return texts[0], (spans[0] if spans else [])

    def _jinja_source(self, tools: Tools) -> str:
        """Returns the code of the template that applies to a conversation with these tools."""
        if not self._tokenizer.chat_template:
            return PLAIN_CHAT_TEMPLATE
        return self._tokenizer.get_chat_template(tools=tools)


def _appears_in(text: str, value: str) -> bool:
    """Tells whether a value is in the text, although a template may have trimmed, indented or JSON-escaped it."""
    if value.strip() in text:
        return True
    escaped = json.dumps(value, ensure_ascii=False)[1:-1]
    escaped_to_ascii = json.dumps(value, ensure_ascii=True)[1:-1]
    compact_text = _without_white_space(text)
    return any(_without_white_space(form) in compact_text for form in (value, escaped, escaped_to_ascii))


def _without_white_space(text: str) -> str:
    """Removes all white space from a text."""
    return "".join(text.split())


def _without_tool_calls(message: dict[str, Any]) -> dict[str, Any]:
    """Returns a copy of a message that calls no tools."""
    return {key: value for key, value in message.items() if key != "tool_calls"}


def _with_arguments_as_json(message: dict[str, Any]) -> dict[str, Any]:
    """Returns the message with the arguments of each of its calls encoded as a string of JSON."""
    calls = []
    for call in message.get("tool_calls", ()):
        arguments = json.dumps(call["function"]["arguments"], ensure_ascii=False)
        calls.append(call | {"function": call["function"] | {"arguments": arguments}})
    return (message | {"tool_calls": calls}) if calls else message
