"""`/v1/responses`."""

import json
from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import Any

from starlette.responses import JSONResponse, Response
from transformers.cli.serving.response import ResponseHandler
from transformers.cli.serving.utils import BaseHandler, EventStream

from .handler import Handler, check_model
from .jobs import Job
from .refusals import Refusal
from .request_fields import ResponseFields


class ResponsesHandler(Handler, ResponseHandler):
    """transformers' own, with our fields and limits."""

    async def handle_request(self, body: dict[str, Any], request_id: str) -> Response:
        check_model((fields := ResponseFields.of(body)).model, self._name)
        try:
            messages = self._normalize_input(body)
        except (KeyError, IndexError, TypeError, AttributeError) as error:
            raise Refusal(f"input lacks a field, or has one of the wrong type ({error!r}).", "input") from error
        inputs = await self.run_in_thread(self.render_messages, self._client, messages, body)
        (job,) = self._jobs(fields, [inputs["input_ids"]], fields.max_output_tokens)
        arguments = request_id, self._client, body, inputs, {"job": job, "max_new_tokens": job.max_tokens}
        if not fields.stream:
            return JSONResponse(_with_status(json.loads((await self._non_streaming(*arguments)).body), job))
        return EventStream(
            _with_last_status(self._streaming(*arguments).body_iterator, job), media_type="text/event-stream"
        )


def _with_status(response: dict[str, Any], job: Job) -> dict[str, Any]:
    """transformers calls every response completed."""
    cut = {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}
    return response if job.tokens[-1] in job.ends else response | cut


async def _with_last_status(chunks: Any, job: Job) -> AsyncIterator[str]:
    async with aclosing(chunks):
        async for chunk in chunks:
            if '"type":"response.completed"' in chunk:
                event = json.loads(chunk.partition("data: ")[2])
                response = _with_status(event["response"], job)
                chunk = BaseHandler.chunk_to_sse(
                    json.dumps(event | {"type": f"response.{response['status']}", "response": response})
                )
            yield chunk
