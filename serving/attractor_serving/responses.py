"""Handles `/v1/responses`, the OpenAI protocol's newer endpoint for conversations.

Its replies have many kinds of items and events, which transformers' own handler builds. We validate the request and
make its job, the sequence for our engine to generate, as for the other endpoints. We then pass the job to that handler
among its generation settings. The handler sends those to `engine_client`, from which `relay.py` takes the job and
submits it to our engine.
"""

import json
from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import Any

from starlette.responses import JSONResponse, Response
from transformers.cli.serving.response import ResponseHandler
from transformers.cli.serving.utils import BaseHandler, EventStream

from .handler import Handler, check_model_name
from .jobs import Job
from .refusals import Refusal
from .request_fields import ResponseFields


class ResponsesHandler(Handler, ResponseHandler):
    """Answers the requests to `/v1/responses` with transformers' handler, under our own fields and limits."""

    async def handle_request(self, body: dict[str, Any], request_id: str) -> Response:
        """Answers one request.

        Args:
            body: The request's JSON object, which `ResponseFields` describes.
            request_id: The id that the server gave the request.

        Returns:
            The response, or a stream of its events.

        Raises:
            ValueError: If the request is not valid, or is over one of the server's limits.
        """
        fields = ResponseFields.from_body(body)
        check_model_name(fields.model, self.model_name)
        # `_normalize_input`, `_streaming` and `_non_streaming` are inherited from transformers. The first turns the
        # request's `input` into chat messages, and the other two generate and build the reply.
        try:
            messages = self._normalize_input(body)
        except (KeyError, IndexError, TypeError, AttributeError) as error:
            raise Refusal(f"input lacks a field, or has one of the wrong type ({error!r}).", "input") from error
        tools = body.get("tools")
        prompt = await self.run_in_thread(self.chat_encoder.encode, messages, tools, fields.chat_template_kwargs)
        (job,) = self.make_jobs(fields, [prompt], fields.max_output_tokens)

        inputs = {"input_ids": prompt}
        generation_kwargs = {"job": job, "max_new_tokens": job.max_tokens}
        if fields.stream:
            stream = self._streaming(request_id, self.engine_client, body, inputs, generation_kwargs)
            return EventStream(_stream_with_true_status(stream.body_iterator, job), media_type="text/event-stream")
        reply = await self._non_streaming(request_id, self.engine_client, body, inputs, generation_kwargs)
        return JSONResponse(_with_true_status(json.loads(reply.body), job))


def _with_true_status(response: dict[str, Any], job: Job) -> dict[str, Any]:
    """Marks a response that ran out of tokens as incomplete. transformers calls every response completed."""
    if job.tokens[-1] in job.eos_token_ids:
        return response
    return response | {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}


async def _stream_with_true_status(chunks: Any, job: Job) -> AsyncIterator[str]:
    """Passes on transformers' server-sent events, and corrects the status in the one that closes the response."""
    async with aclosing(chunks):
        async for chunk in chunks:
            if '"type":"response.completed"' not in chunk:
                yield chunk
                continue
            _, _, event_json = chunk.partition("data: ")
            event = json.loads(event_json)
            event["response"] = _with_true_status(event["response"], job)
            event["type"] = f"response.{event['response']['status']}"
            yield BaseHandler.chunk_to_sse(json.dumps(event))
