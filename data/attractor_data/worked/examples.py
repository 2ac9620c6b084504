"""Defines a worked example, and cuts a question into the sentences that its steps belong to."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

# A sentence ends at a stop with white space after it, at an East Asian stop, or at the end of a line.
_SENTENCE = re.compile(
    r"""
    \s* \S .*?
    (?: [.!?]+ ["'”’)\]]* (?=\s) | [。！？]+ | (?=[ \t]*\n) | \Z )
    """,
    re.VERBOSE,
)


class PlacedStep(NamedTuple):
    """Holds a step, and where its piece of the question is in a text.

    Attributes:
        text: The step.
        piece_start: The index of the piece's first character.
        piece_end: The index after its last character.
    """

    text: str
    piece_start: int
    piece_end: int


class WorkedExample(NamedTuple):
    """Holds a question, what is known after each piece of it, and its answer.

    Attributes:
        pieces: The parts of the question, which are usually its sentences. Each has the white space before it.
        steps: For each piece, what is known after it, or None.
        answer: The answer.
    """

    pieces: list[str]
    steps: list[str | None]
    answer: str

    @classmethod
    def of(cls, pieces: Sequence[str], steps: Sequence[str | None], answer: str) -> "WorkedExample":
        """Builds an example from pieces that need not have any white space between them.

        Args:
            pieces: The parts of the question. A space is put between two that have no white space there.
            steps: The step of each piece. The last piece, which asks the question, need not have one.
            answer: The answer.

        Returns:
            The example.
        """
        spaced_pieces = [pieces[0].lstrip()]
        for piece in pieces[1:]:
            has_gap = spaced_pieces[-1][-1].isspace() or piece[0].isspace()
            spaced_pieces.append(piece if has_gap else f" {piece}")
        missing_steps = [None] * (len(pieces) - len(steps))
        return cls(spaced_pieces, [*steps, *missing_steps], answer)

    @property
    def question(self) -> str:
        """Returns the whole question."""
        return "".join(self.pieces)

    @property
    def num_steps(self) -> int:
        """Returns the number of steps that are not None."""
        return sum(step is not None for step in self.steps)

    def steps_by_token(self, offsets: Sequence[tuple[int, int]], question_start: int = 0) -> dict[int, PlacedStep]:
        """Gives each step to the last token of its piece.

        Args:
            offsets: The range of characters of each token, in a text that contains the question.
            question_start: The index in that text of the question's first character.

        Returns:
            The steps, by the position of the token that holds each one.
        """
        token_starts = [start for start, _ in offsets]
        edges = pairwise(accumulate(map(len, self.pieces), initial=question_start))
        return {
            bisect_left(token_starts, end) - 1: PlacedStep(step, start, end)
            for step, (start, end) in zip(self.steps, edges, strict=True)
            if step is not None
        }

    def first_steps(self, count: int) -> "WorkedExample":
        """Returns the example cut off after `count` steps, with an empty answer. A shorter one is returned whole."""
        if self.num_steps <= count:
            return self
        indices = [index for index, step in enumerate(self.steps) if step is not None]
        end = indices[count - 1] + 1
        return WorkedExample(self.pieces[:end], self.steps[:end], answer="")


def split_sentences(text: str) -> list[str]:
    """Cuts a text into sentences.

    Args:
        text: Any text. An abbreviation such as "Dr." ends a sentence too, and a number such as "3.5" does not.

    Returns:
        The sentences, each with the white space before it. Joined, they are the text without white space at its ends.
    """
    return _SENTENCE.findall(text.strip())
