"""Turns worked examples into the rows of tokens that a steps model is trained on.

A worked example is a question with a *step* after each sentence, which says what is known there, and an answer. A row
puts a *frame* around the question, such as "Q: " before it and "A:" after it, or a chat template. Frames vary, so that
the model answers however it is asked. Rows of other text teach it to leave that to its backbone.
"""

import re
from collections.abc import Sequence
from functools import cached_property, lru_cache
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedTokenizerFast

from attractor_data.text.corpus import PYTHON_REFERENCE, open_corpus
from attractor_data.tokenization.control_tokens import control_token_pattern
from attractor_data.worked.examples import PlacedStep, WorkedExample
from modeling_attractor.losses import IGNORE_INDEX
from modeling_attractor.step_layers import NO_TOKEN

# A frame has one of each of these. An entry that is repeated is drawn more often.
_OPENINGS = ("", "", "", "Q: ", "Question: ")
_CUES = (
    *("", "", "", " ", "\n"),
    *("\nA:", "\nA:", "\nA: ", " A:", " A: ", "\n\nA:"),
    *("\nAnswer:", "\nAnswer: ", " Answer:", "\nThe answer is", "\n### Response:\n"),
)
_BREAKS = ("\n\n", "\n\n", "\n", " ", "")
# These shares of the rows are a chat, follow some prose, or follow another example with its answer.
_CHAT_SHARE = 0.25
_PREAMBLE_SHARE = 0.1
_FEW_SHOT_SHARE = 0.1
# This share of the rows has line breaks between its sentences in place of spaces, or the reverse.
_RESPACED_SHARE = 0.12
_PREAMBLE_CHARACTERS = (20, 80)
_OTHER_TEXT_CHARACTERS = (15, 120)
_MOST_RANDOM_TOKENS = 8
_CACHED_TEXTS = 2**16
_FIRST_WORD = re.compile(r"\w+")


class WorkedRow(NamedTuple):
    """Holds the tokens of one training row.

    Attributes:
        token_ids: The text, which ends with the answer if there is one.
        steps: The tokens of each step, by the position of the token that holds it.
        answers: The token that should come next, by position, wherever an answer or its end is due.
    """

    token_ids: list[int]
    steps: dict[int, Sequence[int]]
    answers: dict[int, int]

    @property
    def num_elements(self) -> int:
        """Returns the number of tokens in the text and its steps together, which is what the layers read."""
        return len(self.token_ids) + sum(map(len, self.steps.values()))

    def followed_by(self, later: "WorkedRow") -> "WorkedRow":
        """Returns this row with another after it."""
        offset = len(self.token_ids)
        steps = self.steps | {offset + position: step for position, step in later.steps.items()}
        answers = self.answers | {offset + position: token for position, token in later.answers.items()}
        return WorkedRow(self.token_ids + later.token_ids, steps, answers)


def as_tensors(rows: Sequence[WorkedRow], num_slots: int) -> dict[str, Tensor]:
    """Pads rows into a batch.

    Args:
        rows: The rows.
        num_slots: The most tokens in a step.

    Returns:
        `text_ids`, `step_ids` and `answer_ids`, as a steps model takes them in training.
    """
    text_ids = pad_sequence([torch.tensor(row.token_ids) for row in rows], batch_first=True, padding_value=NO_TOKEN)
    step_ids = torch.full((*text_ids.shape, num_slots), NO_TOKEN)
    answer_ids = torch.full_like(text_ids, IGNORE_INDEX)
    for index, row in enumerate(rows):
        padded_steps = [[*step, *[NO_TOKEN] * (num_slots - len(step))] for step in row.steps.values()]
        step_ids[index, list(row.steps)] = torch.tensor(padded_steps, dtype=torch.long).view(-1, num_slots)
        answer_ids[index, list(row.answers)] = torch.tensor(list(row.answers.values()), dtype=torch.long)
    return {"text_ids": text_ids, "step_ids": step_ids, "answer_ids": answer_ids}


class RowWriter:
    """Writes the rows for one tokenizer.

    Args:
        tokenizer: The backbone's tokenizer, with a chat template.

    Attributes:
        vocabulary: The tokens that the model can write without copying them from the text.
        tokens_of: Tokenizes a step or an answer, and remembers the result.

    Raises:
        ValueError: The tokenizer has no end token.
    """

    def __init__(self, tokenizer: PreTrainedTokenizerFast) -> None:
        if tokenizer.eos_token_id is None:
            raise ValueError("The tokenizer has no token with which to end an answer. Choose another --backbone.")
        self._tokenizer = tokenizer
        self._control_token = control_token_pattern(tokenizer)
        self.vocabulary: set[int] = set()
        self.tokens_of = lru_cache(_CACHED_TEXTS)(self._tokens_of)

        # Rendering a placeholder shows what the chat template puts before and after a user's words.
        placeholder = "\0"
        chat = [{"role": "user", "content": placeholder}]
        rendered = str(tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True))
        self._chat_opening, _, self._chat_cue = rendered.partition(placeholder)

    def plain(self, example: WorkedExample) -> WorkedRow:
        """Returns the row of an example with no frame, as a user would first try it."""
        return self._row(example, opening="", cue="")

    def framed(self, rng: Random, example: WorkedExample, earlier: WorkedExample) -> WorkedRow:
        """Returns the row of an example in a random frame. `earlier` is a short example that may come before it."""
        if rng.random() < _RESPACED_SHARE:
            example = self._respaced(example)
        if rng.random() < _CHAT_SHARE and not self._control_token.search(example.question):
            return self._row(example, self._chat_opening, self._chat_cue, is_chat=True)
        opening = rng.choice(_OPENINGS)
        cue = rng.choice(_CUES)
        # Something has to mark where a question begins that follows other text.
        after_text = rng.choice(_BREAKS) + (opening or _OPENINGS[-1])
        if rng.random() < _PREAMBLE_SHARE:
            preamble = self._draw_prose(rng, _PREAMBLE_CHARACTERS).strip().capitalize()
            return self._row(example, f"{preamble}.{after_text}", cue)
        if rng.random() < _FEW_SHOT_SHARE:
            second = self._row(example, f"\n{after_text}", cue, begins_text=False)
            return self._row(earlier, opening, cue).followed_by(second)
        return self._row(example, opening, cue)

    def other_text(self, rng: Random, length: int) -> WorkedRow:
        """Returns `length` tokens of prose and random words, with much that looks like the end of a question."""
        token_ids: list[int] = []
        while len(token_ids) < length:
            if rng.random() < 0.5:
                text = self._draw_prose(rng, _OTHER_TEXT_CHARACTERS)
            else:
                # Cubing favours the low ids, which are a tokenizer's common words.
                count = rng.randint(1, _MOST_RANDOM_TOKENS)
                text = self._tokenizer.decode([int(len(self._tokenizer) * rng.random() ** 3) for _ in range(count)])
            ending = rng.choice("??.") + rng.choice((*_CUES, self._chat_cue))
            token_ids += self._tokenizer.encode(f" {text}{ending}", add_special_tokens=False)
        return WorkedRow(token_ids[:length], steps={}, answers={})

    def _respaced(self, example: WorkedExample) -> WorkedExample:
        """Swaps the spaces between an example's pieces for line breaks, and the reverse.

        A name at the start of a line has other tokens. The model can learn that for each of the names in its
        vocabulary. So an example with any other name, which the model has to copy, is left as it is.
        """
        if not all(self.vocabulary.issuperset(self.tokens_of(f" {step}")) for step in filter(None, example.steps)):
            return example
        other_gap = {" ": "\n", "\n": " "}
        return example._replace(pieces=[other_gap.get(piece[0], piece[0]) + piece[1:] for piece in example.pieces])

    def _row(
        self, example: WorkedExample, opening: str, cue: str, is_chat: bool = False, begins_text: bool = True
    ) -> WorkedRow:
        """Tokenizes a question between an `opening` and a `cue`, and appends its answer.

        An example that was cut short has no answer, and gets no cue. A chat template writes its own special tokens.
        """
        text = opening + example.question + (cue if example.answer else "")
        encoding = self._tokenizer(
            text,
            add_special_tokens=begins_text and not is_chat,
            split_special_tokens=not is_chat,
            return_offsets_mapping=True,
            verbose=False,
        )
        placed_steps = example.steps_by_token(encoding.offset_mapping, question_start=len(opening))
        steps: dict[int, Sequence[int]] = {
            position: self._step_tokens(step, text) for position, step in placed_steps.items()
        }

        # The answer has the same tokens after every cue. They are those of a word in mid-sentence, which can be copied.
        token_ids = list(encoding.input_ids)
        if not example.answer:
            return WorkedRow(token_ids, steps, answers={})
        answer = self.tokens_of(f" {example.answer}")
        if cue.endswith(" ") and token_ids[-1] == answer[0]:
            token_ids.pop()  # A number begins with a token that is just a space, and the cue has given that.
        # The answer is also due wherever a shorter cue would have ended.
        question_end = len(opening) + len(example.question)
        answers = {
            position: answer[0]
            for position, (token, (_, end)) in enumerate(zip(token_ids, encoding.offset_mapping, strict=False))
            if end >= question_end and text[question_end:end] in _CUES and token != answer[0]
        }
        answers.update(enumerate([*answer, self._tokenizer.eos_token_id], start=len(token_ids) - 1))
        return WorkedRow([*token_ids, *answer], steps, answers)

    def _step_tokens(self, step: PlacedStep, text: str) -> tuple[int, ...]:
        """Tokenizes the step of a piece of `text`, usually with a space before it.

        A word at the start of a line has other tokens than the same word after a space. So a step that has to copy
        such a word from the start of its piece gets no space.
        """
        spaced = self.tokens_of(f" {step.text}")
        if self.vocabulary.issuperset(spaced):
            return spaced
        piece_word = _FIRST_WORD.search(text, step.piece_start, step.piece_end)
        step_word = _FIRST_WORD.match(step.text)
        if piece_word and step_word and piece_word[0] == step_word[0] and not text.endswith(" ", 0, piece_word.start()):
            return self.tokens_of(step.text)
        return spaced

    def _tokens_of(self, text: str) -> tuple[int, ...]:
        """Tokenizes a step or an answer, in which a special token's spelling is only text."""
        return tuple(self._tokenizer.encode(text, add_special_tokens=False, split_special_tokens=True, verbose=False))

    @cached_property
    def _prose(self) -> str:
        """This is Python's language reference, which needs no download."""
        return re.sub(r" +", " ", "\n".join(open_corpus(PYTHON_REFERENCE)))

    def _draw_prose(self, rng: Random, character_range: tuple[int, int]) -> str:
        """Draws a passage that starts with a whole word, with a number of characters from the range."""
        characters = rng.randint(*character_range)
        start = rng.randrange(len(self._prose) - characters)
        _cut_word, _, passage = self._prose[start : start + characters].partition(" ")
        return passage
