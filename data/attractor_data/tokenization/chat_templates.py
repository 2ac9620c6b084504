"""A tokenizer's chat template: the text that it makes of turns, where the answers lie in it, and what it leaves out."""

import json
import re
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from os.path import commonprefix
from typing import Any

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerFast
from transformers.utils.chat_template_utils import render_jinja_template

from .control_tokens import control_token_pattern
from .default_templates import PLAIN_CHAT_TEMPLATE

Messages = list[dict[str, Any]]
Tools = list[Any] | None
Span = tuple[int, int]

_STAND_IN = "\ufdd1"  # a non-character, which no text holds
_MARKS_ANSWERS = re.compile(r"\{%[-+]?\s*generation\s*[-+]?%\}")
_BOOKKEEPING = ("role", "id", "tool_call_id", "name")
_RENDERING = threading.Lock()  # transformers notes the answers' places on the compiled template, which threads share


class ChatTemplate:
    """The plain one, for a tokenizer that has none."""

    def __init__(self, tokenizer: PreTrainedTokenizerFast) -> None:
        self._tokenizer, self._names = tokenizer, tokenizer.special_tokens_map
        self._marks = control_token_pattern(tokenizer).pattern

    def _source(self, tools: Tools) -> str:
        return self._tokenizer.get_chat_template(tools=tools) if self._tokenizer.chat_template else PLAIN_CHAT_TEMPLATE

    def _render(self, messages: Messages, tools: Tools, **options: bool) -> tuple[str, list[Span]]:
        fault: Exception | None = None
        for turns in (messages, map(_with_printed_arguments, messages)):  # some templates join them as a string
            try:
                with _RENDERING:
                    texts, spans = render_jinja_template(
                        [list(turns)], tools, chat_template=self._source(tools), **options, **self._names
                    )
                return texts[0], spans[0] if spans else []
            except (TemplateError, TypeError) as error:
                fault = fault or error
        start = json.dumps(messages, ensure_ascii=False)[:80]
        raise ValueError(f"The chat template refuses {start} ({fault}). Fix or remove that row.")

    def text(self, messages: Messages, tools: Tools = None, is_prompt: bool = False) -> str:
        return self._render(messages, tools, add_generation_prompt=is_prompt)[0]

    def _text_or_none(self, messages: Messages, tools: Tools, is_prompt: bool = False) -> str | None:
        """Of a conversation that we have changed, and that a template may rightly refuse."""
        with suppress(ValueError):
            return self.text(messages, tools, is_prompt) if messages else None
        return None

    @cached_property
    def end_of_turn(self) -> str | None:
        """The special token that closes an answer."""
        turns = [{"role": "user", "content": "a"}, {"role": "assistant", "content": _STAND_IN}]
        found = re.search(rf"{_STAND_IN}\s*({self._marks})", self._text_or_none(turns, None) or "")
        return found[1] if found else None

    def answers(self, messages: Messages, tools: Tools, text: str) -> list[Span]:
        """Where each assistant turn lies in `text`, with the token that ends it. `weight: 0` leaves one out."""
        turns = [index for index, message in enumerate(messages) if message["role"] == "assistant"]
        wanted = [index for index in turns if messages[index].get("weight", 1) != 0 and self._shows(messages[index])]
        if _MARKS_ANSWERS.search(self._source(tools)):
            spans = self._render(messages, tools, return_assistant_tokens_mask=True)[1]
            if len(spans) == len(turns):
                return [span for index, span in zip(turns, spans, strict=True) if index in wanted]
            if wanted == turns:
                return spans
        return [self._answer(messages, tools, text, index) for index in wanted]

    def _shows(self, message: dict[str, Any]) -> bool:
        """A call that the template drops would teach the model to say nothing."""
        return bool(message["content"]) or "tool_calls" not in message or "tool_calls" in self._source([{}])

    def _answer(self, messages: Messages, tools: Tools, text: str, index: int) -> Span:
        before = self._text_or_none(messages[:index], tools, is_prompt=True)
        through = self._text_or_none(messages[: index + 1], tools)
        start = len(before) if before is not None and text.startswith(before) else None
        if start is not None and through and text.startswith(through):
            ending = re.compile(rf"(?:{self._marks})(\s*)\Z").search(through, start)
            return start, ending.start(1) if ending else len(through)
        # This template writes a turn otherwise once more follow. So see what changes with another answer.
        other = [*messages[:index], {"role": "assistant", "content": _STAND_IN}, *messages[index + 1 :]]
        head, found, tail = (self._text_or_none(other, tools) or "").partition(_STAND_IN)
        if not found:
            raise ValueError(
                "The answers cannot be found in this chat template's text. Mark them in it with {% generation %}, "
                "or pass --train_on all."
            )
        end = len(text) - len(commonprefix([tail[::-1], text[::-1]]))
        ending = re.compile(rf"\s*(?:{self._marks})").match(text, end)
        return len(commonprefix([head, text])) if start is None else start, ending.end() if ending else end

    def dropped(self, messages: Messages, tools: Tools, text: str) -> Iterator[str]:
        """The kinds of thing in a conversation that its `text` lacks."""
        if tools and self._text_or_none(messages, None) == text:
            yield "the list of tools"
        if any("tool_calls" in message for message in messages):
            uncalled = [{key: each[key] for key in each if key != "tool_calls"} for each in messages]
            if self._text_or_none(uncalled, tools) == text:
                yield "tool calls"
        for message in messages:
            for key, said in message.items():
                if isinstance(said, str) and key not in _BOOKKEEPING and not _holds(text, said):
                    yield f"some of the {key} of {message['role']} turns"


def _holds(text: str, said: str) -> bool:
    """Templates trim, indent and quote."""
    if said.strip() in text:
        return True
    forms = (said, *(json.dumps(said, ensure_ascii=plain)[1:-1] for plain in (False, True)))
    return any("".join(form.split()) in "".join(text.split()) for form in forms)


def _with_printed_arguments(message: dict[str, Any]) -> dict[str, Any]:
    def printed(function: dict[str, Any]) -> dict[str, Any]:
        return function | {"arguments": json.dumps(function["arguments"], ensure_ascii=False)}

    calls = [call | {"function": printed(call["function"])} for call in message.get("tool_calls", ())]
    return message | {"tool_calls": calls} if calls else message
