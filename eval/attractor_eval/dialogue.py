"""A conversation with a model: its history, and replies that arrive piece by piece."""

import logging
from collections.abc import Callable

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.tokenization.encoder import DocumentEncoder

from .perplexity import context_length
from .sampling import Piece, Pieces, check_known, continued, end_tokens, gives_answers

logger = logging.getLogger(__name__)

_DEFAULT_NEW_TOKENS = 256


class Dialogue:
    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerFast,
        system: str | None = None,
        max_new_tokens: int | None = None,
        temperature: float | None = None,
    ) -> None:
        self._model, self._tokenizer, self._temperature = model, tokenizer, temperature
        self._encoder, self._ends = DocumentEncoder(tokenizer), end_tokens(model, tokenizer)
        self._most = max_new_tokens or (1 if gives_answers(model) else _DEFAULT_NEW_TOKENS)
        self._opening = [{"role": "system", "content": system}] if system else []
        self.history: list[dict[str, str]] = []
        first = [*self._opening, {"role": "user", "content": "a"}]
        if any(self._encoder.template.dropped(first, None, self._encoder.template.text(first, is_prompt=True))):
            raise ValueError("This model's chat template drops a system prompt. Leave out --system.")

    def _prompt(self, asked: dict[str, str]) -> list[int]:
        """Forgets the oldest turns, until a reply has room."""
        context, history = context_length(self._model), self.history
        while len(ids := self._encoder.prompt([*self._opening, *history, asked])) > context - min(
            self._most, context // 4
        ):
            if not history:
                break
            history = history[2:]
        if len(ids) >= context:
            raise ValueError(f"That makes {len(ids):,} tokens, and the model's context is {context:,}. Say less.")
        if forgotten := (len(self.history) - len(history)) // 2:
            logger.warning("The context is full, so the model forgets the oldest %d exchange(s).", forgotten)
        self.history = history
        return ids

    def reply(self, message: str, show: Callable[[Piece], None]) -> str:
        """`show` gets the pieces that add up to it."""
        ids = self._prompt(asked := {"role": "user", "content": message})
        if gives_answers(self._model):
            check_known(self._tokenizer, message, ids, "The message")
        room = min(self._most, context_length(self._model) - len(ids))
        prompt, pieces = torch.tensor([ids], device=self._model.device), Pieces(self._tokenizer, show, self._ends)
        tokens, _ = continued(self._model, prompt, room, self._temperature, pieces, eos_token_id=self._ends or None)
        if int(tokens[-1]) not in self._ends and not gives_answers(self._model):
            logger.warning("\nThe reply was cut off after %d tokens.", room)
        self.history += [asked, {"role": "assistant", "content": pieces.text}]
        return pieces.text
