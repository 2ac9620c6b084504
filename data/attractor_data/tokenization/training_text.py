"""Builds the text that a conversation is trained on, so that it begins with the prompt that generation will use.

The *prompt* is what a chat template makes of the turns before the last answer when it is asked to open the assistant's
turn. Most templates begin the whole conversation with just that text. Some do not: OLMo 3 Think ends a prompt with
`<think>`, and writes a finished answer without it. A model that was trained on the latter would then be asked in a
way that it has never seen. For such a template, the training text is the prompt followed by the last answer.

A *span* is the start and the end of a part of a text, and a part is *scored* if it counts in the loss. A *thought* is
the place that a template has for reasoning, such as `<think>...</think>`.
"""

import re
from collections.abc import Callable
from functools import partial
from os.path import commonprefix
from typing import NamedTuple

from .chat_templates import PLACEHOLDER, ChatTemplate, Messages, Span, Tools
from .tool_results import without_tool_results

# This matches the start of a tag that is cut off by the end of the text, such as "<" or "<|".
_UNFINISHED_TAG = re.compile(r"<[^<>\s]*\Z")
# This matches an opening tag at the end of a text, such as "<think>\n", and captures its name.
_FINAL_OPENING_TAG = re.compile(r"<(\w+)>\s*\Z")
_MAX_QUOTED_CHARACTERS = 80


class _Join(NamedTuple):
    """Says how a training text is joined from a prompt and the end of the template's own text.

    Attributes:
        answer_index: The index of the last answer among the turns.
        prompt: The prompt for that answer.
        closing_tag: The tag that closes a thought which the prompt opens and the answer would leave open, or "".
        answer_start: The index in the template's own text from which that text is kept.
    """

    answer_index: int
    prompt: str
    closing_tag: str
    answer_start: int


class TrainingText:
    """Holds the text that one conversation is trained on, and finds its parts.

    Args:
        template: The chat template.
        messages: The turns.
        tools: The tools that the assistant may call.
        matches_generation: Whether the text begins with the prompt, and leaves the results of tools unscored, since the
            model does not generate them. Otherwise the template's own text and its answers are taken as they are.

    Attributes:
        rendered: The template's own text for the whole conversation.
        text: The text to train on.

    Raises:
        ValueError: The template refuses the conversation, or the last answer cannot follow the template's prompt.
    """

    def __init__(self, template: ChatTemplate, messages: Messages, tools: Tools, matches_generation: bool) -> None:
        self._template = template
        self._messages = messages
        self._tools = tools
        self._matches_generation = matches_generation
        self.rendered = template.text(messages, tools)
        self._join = self._plan_join() if matches_generation else None
        if self._join is None:
            self.text = self.rendered
        else:
            self.text = self._join.prompt + self._join.closing_tag + self.rendered[self._join.answer_start :]

    def scored_spans(self, first_turn: int) -> list[Span]:
        """Finds the answers that count in the loss.

        Args:
            first_turn: The index of the first turn that may count.

        Returns:
            Their spans in `text`.

        Raises:
            ValueError: The answers, or the results of tools, cannot be found in the template's text.
        """
        return self._spans_in_text(partial(self._find_scored, first_turn=first_turn))

    def unscored_spans(self) -> list[Span]:
        """Finds the turns that are marked as not for training, by a key such as `"weight": 0`.

        Returns:
            Their spans in `text`.

        Raises:
            ValueError: The answers cannot be found in the template's text.
        """
        return self._spans_in_text(self._template.unscored_spans)

    def _find_scored(self, messages: Messages, tools: Tools, rendered: str, first_turn: int) -> list[Span]:
        """Returns the scored spans in the template's own text for `messages`."""
        spans = self._template.scored_spans(messages, tools, rendered, first_turn)
        if not self._matches_generation:
            return spans
        return without_tool_results(spans, self._template, messages, tools, rendered)

    def _spans_in_text(self, find_spans: Callable[[Messages, Tools, str], list[Span]]) -> list[Span]:
        """Returns spans in `text`, given a function that finds them in the template's own text for some turns."""
        rendered_spans = find_spans(self._messages, self._tools, self.rendered)
        join = self._join
        if join is None:
            return rendered_spans

        # The prompt begins with the text of the earlier turns, so their spans are found in that text.
        history = self._messages[: join.answer_index]
        history_text = self._template.text(history, self._tools)
        history_end = len(commonprefix([history_text, join.prompt]))
        history_spans = find_spans(history, self._tools, history_text)
        spans = [(start, min(end, history_end)) for start, end in history_spans if start < history_end]

        shift = len(self.text) - len(self.rendered)
        content_start = max(join.answer_start, self._find_last_answer(join.answer_index) or 0)
        for start, end in rendered_spans:
            if end > join.answer_start:
                # The last answer's span takes in all between the prompt and its content, since the model writes that.
                new_start = len(join.prompt) if start <= content_start else start + shift
                spans.append((new_start, end + shift))
        return spans

    def _plan_join(self) -> _Join | None:
        """Decides how the last answer is joined to its prompt, or returns None if the template's own text will do."""
        answer_indices = [index for index, message in enumerate(self._messages) if message["role"] == "assistant"]
        answer_index = max(answer_indices, default=0)
        history = self._messages[:answer_index]
        prompt = self._template.text_if_accepted(history, self._tools, is_prompt=True)
        if prompt is None or self.rendered.startswith(prompt):
            return None

        # "<think>" and "</think>" both begin with "<", but the two texts part before that character.
        shared_text = _UNFINISHED_TAG.sub("", commonprefix([prompt, self.rendered]))
        history_text = self._template.text(history, self._tools)
        history_end = len(_UNFINISHED_TAG.sub("", commonprefix([history_text, prompt])))
        if len(shared_text) >= history_end:
            answer_start = self._skip_end_of_prompt(prompt.removeprefix(shared_text), len(shared_text))
        else:
            # The template writes an earlier turn differently in a prompt, for example with its reasoning.
            found_start = self._find_last_answer(answer_index)
            if found_start is None:  # The text has no place for this answer, which `ChatTemplate.dropped` reports.
                return None
            answer_start = found_start

        opening_tag = _FINAL_OPENING_TAG.search(prompt, history_end)
        closing_tag = f"</{opening_tag[1]}>" if opening_tag else ""
        if closing_tag in self.rendered[answer_start:]:
            closing_tag = ""
        return _Join(answer_index, prompt, closing_tag, answer_start)

    def _skip_end_of_prompt(self, prompt_end: str, position: int) -> int:
        """Returns where the answer starts in `rendered`, which parts from the prompt at `position`.

        `prompt_end` is the rest of the prompt. If the answer begins with it but for white space, that copy is skipped.
        If it comes later in the answer, the prompt has closed a thought that the answer fills, and this raises.
        """
        markup = prompt_end.strip()
        markup_start = self.rendered.find(markup, position)
        if not markup or markup_start < 0:
            return position
        if self.rendered[position:markup_start].strip():
            quoted_answer = self.rendered[position:markup_start].strip()[:_MAX_QUOTED_CHARACTERS]
            raise ValueError(
                f"The chat template ends a prompt with {markup!r}, so the model could never write the reasoning "
                f"{quoted_answer!r}, which comes before that. Remove the reasoning from the data, or save the "
                "tokenizer with a chat_template that lets the model think, and name that with --tokenizer. For most "
                "templates, put {%- set enable_thinking = true %} at the start."
            )
        return markup_start + len(markup)

    def _find_last_answer(self, answer_index: int) -> int | None:
        """Returns where `rendered` first changes when a placeholder replaces the last answer, if the text shows it."""
        probe = list(self._messages)
        probe[answer_index] = {"role": "assistant", "content": PLACEHOLDER}
        probe_text = self._template.text_if_accepted(probe, self._tools) or ""
        before, placeholder, _ = probe_text.partition(PLACEHOLDER)
        if not placeholder:
            return None
        return len(commonprefix([before, self.rendered]))
