"""Handles `/v1/chat/completions`, which generates the assistant's next message in a conversation.

Where transformers knows how a model writes its reasoning and its tool calls, those are parsed out of the text, and the
message has them in fields of their own.

A *choice* is the OpenAI protocol's word for one of a request's answers. A *piece* is what a choice gains from one
token, or from several: text, reasoning, tool calls or a finish reason. A *job* is the engine's task of generating one
choice. A `Refusal` is an error that goes back to the client, with the name of the field at fault.
"""

from typing import Any

from starlette.responses import Response
from transformers.cli.serving.utils import ToolCall, build_response_parser

from .choices import Choice, Piece
from .handler import Handler, check_model_name
from .refusals import Refusal
from .replies import CompletionReply
from .request_fields import ChatFields
from .token_text import token_bytes, token_text


class ChatHandler(Handler):
    """Answers the requests to `/v1/chat/completions`."""

    async def handle_request(self, body: dict[str, Any], request_id: str) -> Response:
        """Answers one request.

        Args:
            body: The request's JSON object, which `ChatFields` describes.
            request_id: The id that the server gave the request.

        Returns:
            The completion, or a stream of its pieces.

        Raises:
            ValueError: If the request is not valid, or is over one of the server's limits.
        """
        fields = ChatFields.from_body(body)
        check_model_name(fields.model, self.model_name)
        if fields.top_logprobs and not fields.logprobs:
            raise Refusal("top_logprobs needs logprobs to be true.", "top_logprobs")
        max_tokens = _max_tokens(fields)
        tools = fields.tools if fields.tools and fields.tool_choice == "auto" else None

        prompt = await self.run_in_thread(self.chat_encoder.encode, fields.messages, tools, fields.chat_template_kwargs)
        num_alternatives = fields.top_logprobs if fields.logprobs else None
        jobs = self.make_jobs(fields, [prompt] * fields.n, max_tokens, num_alternatives)

        choices = []
        for index, job in enumerate(jobs):
            # A parser remembers what it has read, so each choice needs its own.
            parser = build_response_parser(self.tokenizer, self.engine_client.model_config, prompt, tools)
            choices.append(Choice(index, job, self.tokenizer, fields.stop_strings, parser))

        formatter = _ChatFormatter(self.tokenizer, fields, request_id, jobs[0].eos_token_ids)
        object_type = "chat.completion.chunk" if fields.stream else "chat.completion"
        reply = CompletionReply(self, fields, choices, formatter.format_piece, f"chatcmpl-{request_id}", object_type)
        return await reply.respond()


def _max_tokens(fields: ChatFields) -> int | None:
    """Returns the limit on an answer's tokens, which the protocol has under two names, or None if neither is given."""
    if fields.max_completion_tokens is None:
        if fields.max_tokens == 0:
            raise Refusal("max_tokens must be 1 or more.", "max_tokens")
        return fields.max_tokens
    if fields.max_tokens not in (None, fields.max_completion_tokens):
        raise Refusal("max_tokens and max_completion_tokens differ. Give one.", "max_completion_tokens")
    return fields.max_completion_tokens


class _ChatFormatter:
    """Turns the pieces of one request into entries of the reply's `choices`.

    It remembers what it has formatted, because only a choice's first piece names the role, and because a choice's tool
    calls are numbered across its pieces.
    """

    def __init__(self, tokenizer: Any, fields: ChatFields, request_id: str, eos_token_ids: list[int]) -> None:
        self._tokenizer = tokenizer
        self._fields = fields
        self._request_id = request_id
        self._eos_token_ids = eos_token_ids
        self._num_tool_calls: dict[int, int] = {}  # There is an entry for each choice that has begun, by its index.

    def format_piece(self, piece: Piece) -> dict[str, Any]:
        """Returns a piece as an entry of `choices`, with a `delta` in a stream and a `message` otherwise."""
        message_key = "delta" if self._fields.stream else "message"
        return {
            "index": piece.index,
            "logprobs": self._format_logprobs(piece) if self._fields.logprobs else None,
            "finish_reason": piece.finish_reason,
            message_key: self._format_message(piece),
        }

    def _format_message(self, piece: Piece) -> dict[str, Any]:
        """Returns the part of the assistant's message that a piece holds."""
        message: dict[str, Any] = {}
        if piece.index not in self._num_tool_calls:
            self._num_tool_calls[piece.index] = 0
            message["role"] = "assistant"
        message["content"] = piece.text
        if piece.reasoning:
            message["reasoning_content"] = piece.reasoning
        if piece.tool_calls:
            message["tool_calls"] = [self._format_tool_call(call, piece.index) for call in piece.tool_calls]
        return message

    def _format_tool_call(self, call: ToolCall, choice_index: int) -> dict[str, Any]:
        """Returns a tool call with the next number of its choice, and an id that is unique to it."""
        number = self._num_tool_calls[choice_index]
        self._num_tool_calls[choice_index] += 1
        return {
            "index": number,
            "id": f"call-{self._request_id}-{choice_index}-{number}",
            "type": "function",
            "function": vars(call),
        }

    def _format_logprobs(self, piece: Piece) -> dict[str, Any]:
        """Returns this endpoint's form of log-probabilities: an entry for each token but the one that ends the turn."""
        entries = []
        for token, _text_offset in piece.tokens:
            if token.id in self._eos_token_ids:
                continue
            entry = self._format_token(token.id, token.logprob)
            entry["top_logprobs"] = [self._format_token(token_id, logprob) for token_id, logprob in token.alternatives]
            entries.append(entry)
        return {"content": entries, "refusal": None}

    def _format_token(self, token_id: int, logprob: float | None) -> dict[str, Any]:
        """Returns a token's text, log-probability and bytes."""
        return {
            "token": token_text(self._tokenizer, token_id),
            "logprob": logprob,
            "bytes": list(token_bytes(self._tokenizer, token_id)),
        }
