"""Sends the choices of a text or chat completion to the client, as one JSON object or as a stream of events.

A *choice* is the OpenAI protocol's word for one of a request's answers. It is generated in *pieces*, each of which
holds what one token adds: text, reasoning or tool calls. The last piece has the finish reason. A stream sends each
piece as an event, and any other reply joins a choice's pieces into one.

The two endpoints differ only in the JSON form of a choice, which each passes in as a function.
"""

import json
import time
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing
from typing import Any

from starlette.responses import JSONResponse, Response
from transformers.cli.serving.utils import BaseHandler, EventStream

from .choices import Choice, Piece, generate_pieces
from .handler import Handler
from .refusals import error_body
from .request_fields import CompletionFields


class CompletionReply:
    """Generates the choices of one request, and builds the reply from them.

    Args:
        handler: The endpoint's handler, which has the engine and the model's name.
        fields: The request's fields.
        choices: The choices, with the `fields.n` choices of each prompt next to one another.
        format_piece: A function that turns a piece into an entry of the reply's `choices`.
        reply_id: The reply's `id`.
        object_type: The reply's `object`, such as "text_completion".
    """

    def __init__(
        self,
        handler: Handler,
        fields: CompletionFields,
        choices: list[Choice],
        format_piece: Callable[[Piece], dict[str, Any]],
        reply_id: str,
        object_type: str,
    ) -> None:
        self._handler = handler
        self._fields = fields
        self._choices = choices
        self._format_piece = format_piece
        # Every event of a stream repeats these fields.
        self._header = {"id": reply_id, "object": object_type, "created": int(time.time()), "model": handler.model_name}

    async def respond(self) -> Response:
        """Returns the HTTP response: a stream at once if the request asks for one, and else the finished answer."""
        if self._fields.stream:
            return EventStream(self._stream_events(), media_type="text/event-stream")

        answers = [Piece(choice.index) for choice in self._choices]
        async with aclosing(generate_pieces(self._handler.engine, self._choices)) as pieces:
            async for piece in pieces:
                answers[piece.index].extend(piece)
        # Spelling out the log-probabilities of a long answer would hold up the event loop.
        formatted_choices = [await self._handler.run_in_thread(self._format_piece, answer) for answer in answers]
        return JSONResponse(self._header | {"choices": formatted_choices, "usage": self._usage()})

    async def _stream_events(self) -> AsyncIterator[str]:
        """Yields a server-sent event for each piece that tells the client something, and then the closing events."""
        # `num_alternatives` is None unless the request asks for log-probabilities. If it does, even a piece without
        # text is sent, because its token has a log-probability.
        reports_logprobs = self._choices[0].job.num_alternatives is not None
        try:
            async with aclosing(generate_pieces(self._handler.engine, self._choices)) as pieces:
                async for piece in pieces:
                    has_content = piece.text or piece.reasoning or piece.tool_calls
                    if has_content or piece.finish_reason or reports_logprobs:
                        yield _event(self._header | {"choices": [self._format_piece(piece)]})
            if self._fields.stream_options.get("include_usage"):
                yield _event(self._header | {"choices": [], "usage": self._usage()})
        except Exception as error:
            # The status 200 has been sent already, so the error can only go out as an event.
            yield _event(error_body(error))
        yield BaseHandler.chunk_to_sse("[DONE]")

    def _usage(self) -> dict[str, int]:
        """Counts the tokens and the solver's iterations. A prompt counts once, however many choices it has."""
        first_choice_of_each_prompt = self._choices[:: self._fields.n]
        prompt_tokens = sum(len(choice.job.prompt) for choice in first_choice_of_each_prompt)
        completion_tokens = sum(choice.completion_tokens for choice in self._choices)
        return {
            "prompt_tokens": prompt_tokens,
            "completion_tokens": completion_tokens,
            "total_tokens": prompt_tokens + completion_tokens,
            # This field is our addition to the protocol. It counts the solver's iterations over all generated tokens.
            "solver_passes": sum(choice.solver_iterations for choice in self._choices),
        }


def _event(content: dict[str, Any]) -> str:
    """Formats a JSON object as a server-sent event."""
    return BaseHandler.chunk_to_sse(json.dumps(content))
