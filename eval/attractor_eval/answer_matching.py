"""Compares the text of a model's reply with the references, which are the replies that count as right.

Two parts of a reply have names here:

- Its *answer* is what follows a thinking block, such as `<think>...</think>`. A reply without one is all answer.
- Its *final answer* is the result that a worked solution marks, after `####` as in GSM8K or in `\\boxed{}` as in MATH.
  An answer without such a mark is its own final answer.
"""

import re
from collections.abc import Sequence

# This maps each mark that opens a thinking block to the one that closes it.
_THINKING_MARKS = {
    "<think>": "</think>",
    "<thinking>": "</thinking>",
    "<reasoning>": "</reasoning>",
    "<seed:think>": "</seed:think>",
    "[THINK]": "[/THINK]",
    "◁think▷": "◁/think▷",
    "<|begin_of_thought|>": "<|end_of_thought|>",
    "<|channel>thought": "<channel|>",
    "<|channel|>analysis<|message|>": "<|channel|>final<|message|>",
}
# This matches a last line that ends as "#### 72" does. A Markdown heading has more lines after it.
_AFTER_HASHES = re.compile(r"(?<!#)####(?!#)\s*(\S[^\n]*)\Z")
_BOX_OPENING = re.compile(r"\\boxed\s*\{")
# This matches a brace, or an escaped character such as "\{", which opens no group.
_BRACE_OR_ESCAPE = re.compile(r"\\.|[{}]")
_NUMBER_WITH_COMMAS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")


class AnswerKey:
    """Judges the replies to one question.

    Args:
        references: The replies that count as right. Any thinking block in them is set aside.
        prompt: The text that the model continues. Some chat templates end it by opening a thinking block.
    """

    def __init__(self, references: Sequence[str], prompt: str = "") -> None:
        prompt_end = prompt.rstrip()
        self._opened_by_prompt = next((mark for mark in _THINKING_MARKS if prompt_end.endswith(mark)), "")
        # A reference's answer is the first of these that is not empty: what follows the block that the prompt opened,
        # what follows its own thinking (it need not close the prompt's block), or the whole reference.
        self._answers = [
            self._answer_in(reference) or _after_thinking(reference) or reference.strip() for reference in references
        ]

    def is_exact_match(self, reply: str) -> bool:
        """Tells whether the answer in a whole reply is that of a reference, apart from white space at either end.

        Args:
            reply: All that the model wrote, without its end token.
        """
        return self._answer_in(reply) in self._answers or reply.strip() in self._answers

    def is_final_answer_match(self, reply: str) -> bool:
        """Tells whether the final answer in a whole reply is that of a reference. An exact match always is.

        Args:
            reply: All that the model wrote, without its end token.
        """
        if self.is_exact_match(reply):
            return True
        answer = self._answer_in(reply)
        return answer is not None and _final_answer(answer) in map(_final_answer, self._answers)

    def may_become_exact_match(self, reply: str) -> bool:
        """Tells whether more tokens could still turn the start of a reply into an exact match.

        Args:
            reply: What the model has written so far.
        """
        answer = self._answer_in(reply)
        if answer is None:  # The model is still thinking.
            return True
        # The start of an opening mark, such as "<thi", is not wrong yet, because an answer may follow the thinking.
        right_beginnings = [*self._answers, *_THINKING_MARKS]
        return any(text.startswith((answer, reply.strip())) for text in right_beginnings)

    def _answer_in(self, reply: str) -> str | None:
        """Returns what follows the thinking in a reply to this prompt, or None if the thinking has not ended."""
        return _after_thinking(self._opened_by_prompt + reply)


def _after_thinking(text: str) -> str | None:
    """Returns what follows the thinking blocks with which a text begins, or None if one of them is not closed."""
    text = text.strip()
    while text.startswith(tuple(_THINKING_MARKS)):
        opening = next(mark for mark in _THINKING_MARKS if text.startswith(mark))
        _, closing, rest = text.partition(_THINKING_MARKS[opening])
        if not closing:
            return None
        text = rest.strip()
    return text


def _final_answer(answer: str) -> str:
    """Returns the result that an answer marks, or else all of it. A number loses the commas between its thousands."""
    after_hashes = _AFTER_HASHES.search(answer)
    result = after_hashes[1] if after_hashes else answer
    result = _last_box(result) or result
    return result.replace(",", "") if _NUMBER_WITH_COMMAS.fullmatch(result) else result


def _last_box(text: str) -> str | None:
    """Returns what is in the last `\\boxed{}` of a text, or None if there is none or it is not closed."""
    openings = list(_BOX_OPENING.finditer(text))
    if not openings:
        return None
    start = openings[-1].end()
    depth = 1
    for mark in _BRACE_OR_ESCAPE.finditer(text, start):
        if mark[0] == "{":
            depth += 1
        elif mark[0] == "}":
            depth -= 1
        if depth == 0:
            return text[start : mark.start()].strip()
    return None
