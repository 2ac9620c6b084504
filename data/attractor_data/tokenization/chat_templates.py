"""Applies a tokenizer's chat template, finds the answers in the resulting text, and reports what the template drops.

A template is arbitrary Jinja code, and most templates do not say where the answers are. So `ChatTemplate` learns about
one by experiment: it renders a changed conversation, and compares the two texts.

An *answer* is a turn of the assistant, and it is *scored* if it counts in the loss. A turn is *marked as not for
training* by a key such as `"weight": 0`. A *control token* is one of the tokenizer's special tokens, such as
`<|im_end|>`. A *probe* is a conversation that is made up or changed for such an experiment.
"""

import json
import re
import threading
from collections.abc import Iterator
from functools import cached_property
from itertools import dropwhile
from os.path import commonprefix
from typing import Any, NamedTuple

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerFast
from transformers.utils.chat_template_utils import render_jinja_template

from ..text.turn_marks import is_marked_unscored
from .control_tokens import control_token_pattern
from .default_templates import PLAIN_CHAT_TEMPLATE
from .turn_search import find_span, first_missing_values

Messages = list[dict[str, Any]]
"""Holds the turns of a conversation, each with a "role" and a "content"."""

Tools = list[Any] | None
"""Holds the descriptions of the tools that the assistant may call, if there are any."""

Span = tuple[int, int]
"""Holds the index of the first character of a part of a text, and the index after its last."""

# This stands in for a turn's content, to show where the template puts it. It is a non-character, which no text holds.
PLACEHOLDER = "\ufdd1"
# A template that has the tag "{% generation %}" or "{%- generation -%}" marks its answers itself.
_GENERATION_TAG = re.compile(r"\{%[-+]?\s*generation\s*[-+]?%\}")
# Templates look for a turn's reasoning under any one of these keys.
_REASONING_KEYS = ("reasoning_content", "reasoning", "thinking")
# The answers of a long conversation are found this many at a time. See `_find_answers_in_excerpts`.
_ANSWERS_PER_EXCERPT = 6
_MAX_QUOTED_CHARACTERS = 80
# transformers notes the places of the answers on the compiled template, which all threads share.
_RENDER_LOCK = threading.Lock()


class DroppedPart(NamedTuple):
    """Describes a part of a conversation that a template leaves out.

    Attributes:
        phrase: Names the part for a message, such as "tool calls".
        is_essential: Whether the rest makes no sense without it. That is so for a turn, a tool or a call. It is not so
            for reasoning, which many templates leave out by design.
    """

    phrase: str
    is_essential: bool


class ChatTemplate:
    """Wraps the chat template of a tokenizer, or the plain template if the tokenizer has none. Threads may share it.

    The plain template is this package's default, and writes the turns as "user: Hi" and "assistant: Hello".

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

    def text_if_accepted(self, messages: Messages, tools: Tools, is_prompt: bool = False) -> str | None:
        """Renders a probe, which the template may refuse although it accepts the user's own conversation.

        Args:
            messages: The turns.
            tools: The tools that the assistant may call.
            is_prompt: Whether to add the text that opens the assistant's next turn.

        Returns:
            The text, or None if there are no turns or the template refuses them.
        """
        if not messages:
            return None
        try:
            return self.text(messages, tools, is_prompt)
        except ValueError:
            return None

    @cached_property
    def end_of_turn(self) -> str | None:
        """Returns the special token that closes an answer, such as `<|im_end|>`, or None if the template has none."""
        probe = [{"role": "user", "content": "a"}, {"role": "assistant", "content": PLACEHOLDER}]
        probe_text = self.text_if_accepted(probe, None) or ""
        # A template may write the answer more than once, so the text after each copy is tried.
        texts_after_answer = probe_text.split(PLACEHOLDER)[1:]
        for following_text in texts_after_answer:
            token = self._next_control_token.match(following_text)
            if token:
                return token[1]
        return None

    def answer_spans(self, messages: Messages, tools: Tools, text: str) -> dict[int, Span]:
        """Finds the assistant's turns in a rendered conversation.

        Args:
            messages: The turns.
            tools: The tools that the assistant may call.
            text: The conversation as the method `text` renders it from `messages` and `tools`.

        Returns:
            The span in `text` of each of the assistant's turns, by its index in `messages`. A span includes the token
            that ends the turn.

        Raises:
            ValueError: The template does not mark its answers, and they cannot be found in its text.
        """
        indices = [index for index, message in enumerate(messages) if message["role"] == "assistant"]
        marked_spans = self._marked_spans(messages, tools)
        if marked_spans is not None and len(marked_spans) == len(indices):
            return dict(zip(indices, marked_spans, strict=True))
        if len(indices) <= 2 * _ANSWERS_PER_EXCERPT:
            return {index: self._find_answer(messages, tools, text, index) for index in indices}
        return self._find_answers_in_excerpts(messages, tools, text, indices)

    def scored_spans(self, messages: Messages, tools: Tools, text: str, first_turn: int = 0) -> list[Span]:
        """Finds the answers that count in the loss.

        Every turn of the assistant counts, with two exceptions. One is a turn that is marked as not for training. The
        other is a turn that only calls a tool, under a template that drops calls: it would teach the model to say
        nothing.

        Args:
            messages: The turns.
            tools: The tools that the assistant may call.
            text: The conversation as the method `text` renders it from `messages` and `tools`.
            first_turn: The index of the first turn that may count. Those before it are a prompt.

        Returns:
            The span of each of those answers in `text`, including the token that ends it.

        Raises:
            ValueError: The template does not mark its answers, and they cannot be found in its text.
        """
        indices = [index for index, message in enumerate(messages) if message["role"] == "assistant"]
        scored_indices = [index for index in indices if index >= first_turn and self._should_score(messages[index])]
        if scored_indices == indices:
            # The template's own marks serve here even if they do not correspond to the turns one to one.
            marked_spans = self._marked_spans(messages, tools)
            if marked_spans is not None:
                return marked_spans
        span_by_index = self.answer_spans(messages, tools, text)
        return [span_by_index[index] for index in scored_indices]

    def unscored_spans(self, messages: Messages, tools: Tools, text: str) -> list[Span]:
        """Finds the turns of any role that are marked as not for training.

        Args:
            messages: The turns.
            tools: The tools that the assistant may call.
            text: The conversation as the method `text` renders it from `messages` and `tools`.

        Returns:
            The span of each in `text`.

        Raises:
            ValueError: The template does not mark its answers, and they cannot be found in its text.
        """
        if not any(map(is_marked_unscored, messages)):
            return []
        answer_spans = self.answer_spans(messages, tools, text)
        spans = []
        position = 0
        for index, message in enumerate(messages):
            span = answer_spans.get(index) or find_span(text, message["content"], position)
            if span is not None:
                _, position = span
                if is_marked_unscored(message):
                    spans.append(span)
        return spans

    def dropped(self, messages: Messages, tools: Tools, text: str) -> Iterator[DroppedPart]:
        """Finds the parts of a conversation that the template leaves out.

        Args:
            messages: The turns.
            tools: The tools that the assistant may call.
            text: The conversation as the method `text` renders it from `messages` and `tools`.

        Yields:
            Each kind of part that is missing from `text`, once.
        """
        if tools and self.text_if_accepted(messages, None) == text:
            yield DroppedPart("the list of tools", is_essential=True)
        if any("tool_calls" in message for message in messages):
            without_calls = [_without_tool_calls(message) for message in messages]
            if self.text_if_accepted(without_calls, tools) == text:
                yield DroppedPart("tool calls", is_essential=True)

        # For each role and key, this finds the first turn whose value does not appear in the text.
        for (role, key), index in first_missing_values(messages, text).items():
            # A template may rewrite a turn on purpose, for example to take out its reasoning. The turn is only lost if
            # the text does not depend on it at all.
            probe = [*messages[:index], messages[index] | {key: PLACEHOLDER}, *messages[index + 1 :]]
            is_turn_lost = key == "content" and self.text_if_accepted(probe, tools) == text
            name = "reasoning" if key in _REASONING_KEYS else key
            yield DroppedPart(f"some of the {name} of {role} turns", is_essential=is_turn_lost)

    def _should_score(self, message: dict[str, Any]) -> bool:
        """Tells whether one of the assistant's turns counts in the loss, by the rule that `scored_spans` gives."""
        if is_marked_unscored(message):
            return False
        only_calls_tools = "tool_calls" in message and not message["content"]
        # A tokenizer may have a separate template for tools, which any list of tools selects.
        return not only_calls_tools or "tool_calls" in self._jinja_source(tools=[{}])

    def _marked_spans(self, messages: Messages, tools: Tools) -> list[Span] | None:
        """Returns the spans that the template marks as answers, or None if it has no tag to mark them with."""
        if not _GENERATION_TAG.search(self._jinja_source(tools)):
            return None
        _, spans = self._render(messages, tools, return_assistant_tokens_mask=True)
        return spans

    def _find_answers_in_excerpts(
        self, messages: Messages, tools: Tools, text: str, indices: list[int]
    ) -> dict[int, Span]:
        """Finds the answers of a long conversation a few at a time, so that the cost grows linearly with the turns.

        Finding one answer renders all the turns before it. So it is found in an excerpt, which is a short conversation
        of the opening turns, a few answers, and their neighbours. The excerpt's text is then matched with the full one.
        """
        opening = messages[: indices[0]]
        last_user_turn = max((index for index, message in enumerate(messages) if message["role"] == "user"), default=0)
        spans: dict[int, Span] = {}
        for first in range(0, len(indices), _ANSWERS_PER_EXCERPT):
            wanted = indices[first : first + _ANSWERS_PER_EXCERPT]
            previous = indices[max(0, first - 1)]
            following = indices[min(first + _ANSWERS_PER_EXCERPT, len(indices) - 1)]
            excerpt = opening + messages[previous : following + 1]
            if last_user_turn > following:  # Some templates write a turn differently if a user's turn comes later.
                excerpt.append(messages[last_user_turn])

            places = [len(opening) + index - previous for index in (previous, *wanted)]
            previous_end = spans[previous][1] if first else None
            found = self._match_excerpt(excerpt, tools, places, text, previous_end)
            if found is None:  # This template writes a turn differently in an excerpt, perhaps with its number.
                found = [self._find_answer(messages, tools, text, index) for index in wanted]
            spans.update(zip(wanted, found, strict=True))
        return spans

    def _match_excerpt(
        self, excerpt: Messages, tools: Tools, places: list[int], text: str, previous_end: int | None
    ) -> list[Span] | None:
        """Returns the spans in `text` of the excerpt's turns `places[1:]`, or None if the two texts differ there.

        `places` are the indices of answers in `excerpt`, and `text` is the rendering of the full conversation. The turn
        `places[0]` lines the two texts up: it is known to end at `previous_end` in `text`. If that is None, the two
        texts have the same beginning.
        """
        excerpt_text = self.text_if_accepted(excerpt, tools)
        if excerpt_text is None:
            return None
        previous_span, *spans = [self._find_answer(excerpt, tools, excerpt_text, place) for place in places]
        start_in_excerpt = 0 if previous_end is None else previous_span[1]
        start_in_text = previous_end or 0
        _, end_in_excerpt = spans[-1]
        if not text.startswith(excerpt_text[start_in_excerpt:end_in_excerpt], start_in_text):
            return None
        shift = start_in_text - start_in_excerpt
        return [(start + shift, end + shift) for start, end in spans]

    def _find_answer(self, messages: Messages, tools: Tools, text: str, index: int) -> Span:
        """Finds one answer as the difference between the prompt before it and the conversation up to its end."""
        prompt = self.text_if_accepted(messages[:index], tools, is_prompt=True)
        through_answer = self.text_if_accepted(messages[: index + 1], tools)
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
        through_placeholder = [*messages[:index], {"role": "assistant", "content": PLACEHOLDER}]
        later_turns = messages[index + 1 :]
        probe_text = self.text_if_accepted(through_placeholder + later_turns, tools)
        if probe_text is None:
            # A template may refuse the results of a call that is gone. Without them, the span takes in those results,
            # and `tool_results` cuts them out again.
            later_turns = list(dropwhile(lambda message: message["role"] == "tool", later_turns))
            probe_text = self.text_if_accepted(through_placeholder + later_turns, tools) or ""
        before, placeholder, after = probe_text.partition(PLACEHOLDER)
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

    def _render(self, messages: Messages, tools: Tools, **options: bool) -> tuple[str, list[Span]]:
        """Returns the text, and the spans of the marked answers if `options` asks for them.

        `options` go to transformers' renderer. If the template fails, it is tried once more with the arguments of tool
        calls as strings. If that fails too, this raises a ValueError that quotes the conversation.
        """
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
        conversation = [_with_reasoning_under_every_key(message) for message in messages]
        with _RENDER_LOCK:
            texts, spans = render_jinja_template(
                [conversation], tools, chat_template=self._jinja_source(tools), **options, **self._special_tokens
            )
        return texts[0], (spans[0] if spans else [])

    def _jinja_source(self, tools: Tools) -> str:
        """Returns the code of the template that applies to a conversation with these tools."""
        if not self._tokenizer.chat_template:
            return PLAIN_CHAT_TEMPLATE
        return self._tokenizer.get_chat_template(tools=tools)


def _with_reasoning_under_every_key(message: dict[str, Any]) -> dict[str, Any]:
    """Returns the message with its reasoning, if it has any, wherever a template may look for it."""
    for key in _REASONING_KEYS:
        if message.get(key):
            return dict.fromkeys(_REASONING_KEYS, message[key]) | message
    return message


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
