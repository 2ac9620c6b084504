"""Passes on the text of `generate` piece by piece as it is written, with what the solver spent on each piece.

An Attractor model computes each token with a *solver*, which repeats a small network until its output stops changing.
`generate` does not tell a streamer how many iterations that took, so the caller reports them with `note_iterations`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor
from transformers import PreTrainedTokenizerFast

# A tokenizer decodes the first bytes of a character to this, until a later token brings the rest.
INCOMPLETE_CHARACTER = "\ufffd"


class Piece(NamedTuple):
    """Holds the text that one or more new tokens added.

    Args:
        text: The text.
        iterations: The most solver iterations that one of those tokens took, or 0 if the model has no solver.
    """

    text: str
    iterations: int


class PieceStreamer:
    """Serves as the `streamer` of `generate`, for one prompt.

    It shows only whole characters, and no white space at either end of the text. So white space waits for the text that
    follows it.

    Args:
        tokenizer: The model's tokenizer.
        show: Is called with each new piece.
        end_ids: The tokens that end the text, which are never shown.
        continues_prompt: Whether the prompt is the start of the text, so that a space after it is kept. Otherwise the
            text is a reply. The prompt itself is never shown.

    Attributes:
        text: The text so far, which includes the prompt if it is continued.
    """

    def __init__(
        self,
        tokenizer: PreTrainedTokenizerFast,
        show: Callable[[Piece], None],
        end_ids: Sequence[int] = (),
        continues_prompt: bool = False,
    ) -> None:
        self._tokenizer = tokenizer
        self._show = show
        self._end_ids = end_ids
        self._continues_prompt = continues_prompt
        self._has_seen_prompt = False
        self._ids: list[int] = []
        self._iterations = 0
        self.text = ""

    def note_iterations(self, iterations: int) -> None:
        """Records the iterations of the token that `put` gets next. A piece keeps the most of any of its tokens.

        Args:
            iterations: The number of iterations.
        """
        self._iterations = max(self._iterations, iterations)

    def put(self, tokens: Tensor) -> None:
        """Takes tokens from `generate`, and shows the text that they complete.

        Args:
            tokens: The whole prompt in the first call, and new tokens in each later call.
        """
        ids = tokens.flatten().tolist()
        if self._has_seen_prompt:
            self._ids += [token for token in ids if token not in self._end_ids]
            self._show_new_text(self._decode().rstrip(INCOMPLETE_CHARACTER))
            return
        self._has_seen_prompt = True
        if self._continues_prompt:
            self._ids = ids
            self.text = self._decode().strip()

    def end(self) -> None:
        """Shows what is left when `generate` ends, even if that is an incomplete character."""
        self._show_new_text(self._decode())

    def _decode(self) -> str:
        """Returns the text of all tokens so far."""
        return self._tokenizer.decode(self._ids, skip_special_tokens=True, clean_up_tokenization_spaces=False)

    def _show_new_text(self, text: str) -> None:
        """Shows the part of `text` that has not been shown yet, if there is any."""
        text = text.strip()
        if len(text) > len(self.text):
            self._show(Piece(text[len(self.text) :], self._iterations))
            self.text = text
            self._iterations = 0
