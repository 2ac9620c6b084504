"""Holds a conversation with a model, as `attractor chat` does: it keeps the history, and streams each reply.

An *exchange* is one message of the user's and the model's reply to it. A *model of labelled sequences* was trained on a
task such as parity, where the whole answer is one token, the label. `answers_with_one_token` recognizes such a model.
"""

import logging
from collections.abc import Callable

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_hub.loading import answers_with_one_token

from .model_properties import context_length, end_tokens
from .prompts import check_words_are_known
from .sampling import continue_tokens
from .streaming import Piece, PieceStreamer

logger = logging.getLogger(__name__)

_DEFAULT_NEW_TOKENS = 256
_MESSAGES_PER_EXCHANGE = 2


class Dialogue:
    """Keeps the history of one conversation, and asks the model for each reply.

    When the context is full, the oldest exchanges are forgotten. The system prompt always stays.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer, whose chat template formats the conversation.
        system: A system prompt.
        max_new_tokens: The most tokens in a reply. By default it is 256, or 1 for a model of labelled sequences.
        temperature: The temperature, where 0 is greedy decoding. By default it is 0.7, or 0 for a model of labelled
            sequences and for one that was saved with `do_sample=False`.

    Attributes:
        history: The messages so far, without the system prompt. Clear the list to start a new conversation.

    Raises:
        ValueError: If there is a system prompt, and the chat template would drop it.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerFast,
        system: str | None = None,
        max_new_tokens: int | None = None,
        temperature: float | None = None,
    ) -> None:
        self._model = model
        self._tokenizer = tokenizer
        self._temperature = temperature
        self._encoder = DocumentEncoder(tokenizer)
        self._end_ids = end_tokens(model, tokenizer)
        self._max_new_tokens = max_new_tokens or (1 if answers_with_one_token(model) else _DEFAULT_NEW_TOKENS)
        self._system_messages = [{"role": "system", "content": system}] if system else []
        self.history: list[dict[str, str]] = []
        self._check_template_keeps_system_prompt()

    def reply(self, message: str, show: Callable[[Piece], None]) -> str:
        """Answers the user's next message, and adds both to the history.

        Args:
            message: The user's message.
            show: Is called as the reply is written, with each `Piece`: some new text, and its solver iterations.

        Returns:
            The whole reply.

        Raises:
            ValueError: If the message alone fills the context, or has a word that a model of labelled sequences does
                not know.
        """
        user_message = {"role": "user", "content": message}
        if answers_with_one_token(self._model):
            check_words_are_known(self._tokenizer, message, self._encoder.prompt([user_message]), "The message")
        prompt_ids = self._fit_prompt(user_message)

        room = min(self._max_new_tokens, context_length(self._model) - len(prompt_ids))
        input_ids = torch.tensor([prompt_ids], device=self._model.device)
        streamer = PieceStreamer(self._tokenizer, show, self._end_ids)
        continuation = continue_tokens(
            self._model, input_ids, room, self._temperature, streamer, eos_token_id=self._end_ids or None
        )
        has_ended = int(continuation.ids[-1]) in self._end_ids
        if not has_ended and not answers_with_one_token(self._model):
            logger.warning("\nThe reply was cut off after %d tokens.", room)
        self.history += [user_message, {"role": "assistant", "content": streamer.text}]
        return streamer.text

    def _check_template_keeps_system_prompt(self) -> None:
        """Formats a trial conversation, and raises if the template leaves any of it out."""
        template = self._encoder.template
        messages = [*self._system_messages, {"role": "user", "content": "a"}]
        text = template.text(messages, is_prompt=True)
        if any(template.dropped(messages, None, text)):
            raise ValueError("This model's chat template drops a system prompt. Leave out --system.")

    def _fit_prompt(self, user_message: dict[str, str]) -> list[int]:
        """Returns the tokens of the next prompt, after forgetting old exchanges until the reply has room."""
        context = context_length(self._model)
        # Room is kept free for the reply, but at most a quarter of the context, so that most of it can hold history.
        max_prompt_length = context - min(self._max_new_tokens, context // 4)
        history = self.history
        while True:
            ids = self._encoder.prompt([*self._system_messages, *history, user_message])
            if len(ids) <= max_prompt_length or not history:
                break
            history = history[_MESSAGES_PER_EXCHANGE:]
        if len(ids) >= context:
            raise ValueError(f"That makes {len(ids):,} tokens, and the model's context is {context:,}. Say less.")

        num_forgotten = (len(self.history) - len(history)) // _MESSAGES_PER_EXCHANGE
        if num_forgotten:
            logger.warning("The context is full, so the model forgets the oldest %d exchange(s).", num_forgotten)
        self.history = history
        return ids
