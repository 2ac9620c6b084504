"""Handles `/v1/completions`, which continues a text or a list of token ids.

No chat template is applied here, so a control token in a prompt is parsed as one. With `echo` and `logprobs`, the
endpoint also scores the prompt's own tokens, which is how lm-eval uses it.

A *choice* is the OpenAI protocol's word for one of a request's answers. A *piece* is the text and the tokens that a
choice has gained. A streamed reply sends many pieces, and any other reply joins them into one for each choice.

A *job* is the engine's work of generating one choice. `echo` asks that the reply repeat the prompt before the answer. A
`Refusal` is the error that the client receives as an HTTP error in the OpenAI protocol's form.
"""

from functools import partial
from typing import Any, NamedTuple

from starlette.responses import Response

from .choices import Choice, Piece
from .handler import Handler, check_model_name
from .jobs import Token
from .refusals import Refusal
from .replies import CompletionReply
from .request_fields import TextFields
from .request_limits import check_prompt_size, too_long
from .token_text import token_text

# One request may have this many choices over all its prompts.
_MAX_CHOICES = 256


class _Prompt(NamedTuple):
    """Holds a prompt in both forms: as token ids for the model, and as text for `echo`."""

    token_ids: list[int]
    text: str


class TextHandler(Handler):
    """Answers the requests to `/v1/completions`."""

    async def handle_request(self, body: dict[str, Any], request_id: str) -> Response:
        """Answers one request.

        Args:
            body: The request's JSON object, which `TextFields` describes.
            request_id: The id that the server gave the request.

        Returns:
            The completion, or a stream of its pieces.

        Raises:
            ValueError: If the request is not valid, or is over one of the server's limits.
        """
        fields = TextFields.from_body(body)
        check_model_name(fields.model, self.model_name)
        _check_fields(fields)

        prompts: list[_Prompt] = []  # A prompt stands here once for each of its choices.
        for raw_prompt in _split_prompts(fields.prompt):
            prompt = await self.run_in_thread(self._read_prompt, raw_prompt)
            prompts += [prompt] * fields.n
        jobs = self.make_jobs(
            fields,
            [prompt.token_ids for prompt in prompts],
            fields.max_tokens,
            num_alternatives=fields.logprobs,
            scores_prompt=fields.echo and fields.logprobs is not None,
        )

        choices = []
        for index, job in enumerate(jobs):
            echo = prompts[index].text if fields.echo else None
            choices.append(Choice(index, job, self.tokenizer, fields.stop_strings, echo=echo))
        format_piece = partial(self._format_piece, with_logprobs=fields.logprobs is not None)
        reply = CompletionReply(self, fields, choices, format_piece, f"cmpl-{request_id}", "text_completion")
        return await reply.respond()

    def _read_prompt(self, prompt: Any) -> _Prompt:
        """Checks one prompt, which is a string or a list of token ids, and returns it in both forms."""
        if isinstance(prompt, str):
            check_prompt_size(self.tokenizer, prompt, self.context_length)
            # An empty prompt gets no BOS token, so that it is refused as empty.
            token_ids = self.tokenizer(prompt, verbose=False).input_ids if prompt else []
        elif isinstance(prompt, list) and all(self._is_token_id(item) for item in prompt):
            token_ids = prompt
        else:
            raise Refusal(f"A prompt must be a string, or a list of token ids below {self.vocab_size:,}.", "prompt")

        if len(token_ids) > self.context_length:
            raise too_long(f"{len(token_ids):,} tokens", self.context_length)
        text = prompt if isinstance(prompt, str) else self.tokenizer.decode(token_ids, skip_special_tokens=True)
        return _Prompt(token_ids, text)

    def _is_token_id(self, value: Any) -> bool:
        """Returns whether a value is the id of a token. `isinstance` would also accept JSON's true and false."""
        return type(value) is int and 0 <= value < self.vocab_size

    def _format_piece(self, piece: Piece, with_logprobs: bool) -> dict[str, Any]:
        """Returns a piece as an entry of the reply's `choices`."""
        return {
            "index": piece.index,
            "text": piece.text,
            "logprobs": self._format_logprobs(piece) if with_logprobs else None,
            "finish_reason": piece.finish_reason,
        }

    def _format_logprobs(self, piece: Piece) -> dict[str, list[Any]]:
        """Returns this endpoint's form of log-probabilities: four lists, each with an entry for every token.

        `piece.tokens` pairs each token with the offset at which its text begins.
        """
        tokens = [placed.token for placed in piece.tokens]
        return {
            "tokens": [token_text(self.tokenizer, token.id) for token in tokens],
            "token_logprobs": [token.logprob for token in tokens],
            "top_logprobs": [self._top_logprobs(token) for token in tokens],
            "text_offset": [placed.text_offset for placed in piece.tokens],
        }

    def _top_logprobs(self, token: Token) -> dict[str, float] | None:
        """Returns the log-probabilities of a token's alternatives and of the token itself, by their text.

        The alternatives are the likeliest tokens at its position. The first token of an echoed prompt gets None, since
        nothing predicts it.
        """
        if token.logprob is None:
            return None
        logprobs: dict[str, float] = {}
        for token_id, logprob in [*token.alternatives, (token.id, token.logprob)]:
            # If two tokens have the same text, the likelier one comes first and is kept.
            logprobs.setdefault(token_text(self.tokenizer, token_id), logprob)
        return logprobs


def _check_fields(fields: TextFields) -> None:
    """Raises a `Refusal` for fields that are valid one by one, but not together."""
    if fields.best_of not in (None, 1, fields.n):
        raise Refusal("best_of is not implemented here. Leave it out.", "best_of")
    if fields.max_tokens == 0 and not fields.echo:
        raise Refusal("max_tokens must be 1 or more, unless echo is set.", "max_tokens")
    if len(_split_prompts(fields.prompt)) * fields.n > _MAX_CHOICES:
        raise Refusal(f"The prompts times n are over this server's limit of {_MAX_CHOICES}. Send fewer.", "prompt")


def _split_prompts(prompt_field: Any) -> list[Any]:
    """Returns the prompts in the field `prompt`. A list of integers is one prompt, and any other list has several."""
    if isinstance(prompt_field, list) and prompt_field and not isinstance(prompt_field[0], int):
        return prompt_field
    return [prompt_field]
