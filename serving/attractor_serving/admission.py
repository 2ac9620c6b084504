"""Decides whether a request reaches its handler, by checking its API key, its body and the length of the queue.

The order matters. The key is checked first, so that no body is read from a stranger. The request takes a place in the
queue last, once its whole body has arrived, so that a stalled upload blocks no other client.

The queue is only a count of the open requests, whether they are waiting or generating. A request that finds it full is
refused, and does not wait.

A failed check raises a `Refusal`, which is an error with an HTTP status and a message for the client.
"""

import hmac
from typing import Any

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from .refusals import Refusal, error_response
from .uploads import Uploads, check_request_size

DEFAULT_MAX_QUEUE = 256


def add_admission_checks(app: FastAPI, api_key: str | None, max_queue: int, uploads: Uploads) -> None:
    """Puts the checks in front of every endpoint but `/health`, and gives all of an app's errors the OpenAI form.

    Args:
        app: The server's app.
        api_key: The bearer token that requests need, if any.
        max_queue: The most requests that may be open at once. A request is open from when its body has arrived.
        uploads: The reader of the requests' bodies.
    """
    for error_class in (ValueError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(error_class, error_response)
    app.add_middleware(_AdmissionMiddleware, api_key=api_key, max_queue=max_queue, uploads=uploads)


class _AdmissionMiddleware:
    """Makes the checks as ASGI middleware, and counts the open requests."""

    def __init__(self, app: Any, api_key: str | None, max_queue: int, uploads: Uploads) -> None:
        self._app = app
        self._api_key = api_key
        self._max_queue = max_queue
        self._uploads = uploads
        self._num_open_requests = 0

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        """Passes a request on to the app, or answers it with a refusal."""
        if scope["type"] != "http" or scope["path"] == "/health":
            await self._app(scope, receive, send)
            return

        headers = Headers(scope=scope)
        try:
            self._check_api_key(headers)
            check_request_size(int(headers.get("content-length", 0)))
            # This waits for the whole body, and returns a `receive` from which the app can read it again.
            receive = await self._uploads.read(receive)
            self._check_queue(scope["method"])
        except Refusal as refusal:
            # The app's exception handlers do not cover middleware, so the reply is sent from here.
            response = error_response(None, refusal)
            await response(scope, receive, send)
            return
        except ClientDisconnect:
            return

        self._num_open_requests += 1
        try:
            await self._app(scope, receive, send)
        finally:
            self._num_open_requests -= 1

    def _check_api_key(self, headers: Headers) -> None:
        """Raises a `Refusal` if the server has a key, and the request does not have it as its bearer token."""
        if not self._api_key:
            return
        scheme, _, token = headers.get("authorization", "").partition(" ")
        # Starlette decodes a header as Latin-1, so this restores the bytes that the client sent.
        token_bytes = token.strip().encode("latin-1")
        # `compare_digest` takes the same time wherever the two differ, so its timing does not reveal the key.
        is_right_key = hmac.compare_digest(token_bytes, self._api_key.encode())
        if scheme.lower() != "bearer" or not is_right_key:
            raise Refusal("The API key is missing or wrong.", status=401, code="invalid_api_key")

    def _check_queue(self, method: str) -> None:
        """Raises a `Refusal` for a request to generate if the queue is full. Listing the models always works."""
        if method == "POST" and self._num_open_requests >= self._max_queue:
            message = f"The server holds {self._max_queue} request(s), which is its limit. Try again shortly."
            raise Refusal(message, status=429, code="rate_limit_exceeded")
