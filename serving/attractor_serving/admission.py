"""What a request meets before its handler: the key, the upload of its body, and the queue."""

import hmac
from typing import Any

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from .refusals import Refusal, error_response
from .uploads import Uploads, check_request_size

USUAL_QUEUE = 256


class _Gate:
    def __init__(self, app: Any, api_key: str | None, max_queue: int, uploads: Uploads) -> None:
        self._app = app
        self._api_key = api_key
        self._max_queue = max_queue
        self._uploads = uploads
        self._open = 0

    def _check_headers(self, headers: Headers) -> None:
        scheme, _, key = headers.get("authorization", "").partition(" ")
        if self._api_key and not (
            scheme.lower() == "bearer" and hmac.compare_digest(key.strip().encode("latin-1"), self._api_key.encode())
        ):
            raise Refusal("The API key is missing or wrong.", status=401, code="invalid_api_key")
        check_request_size(int(headers.get("content-length", 0)))

    def _check_queue(self, method: str) -> None:
        if method == "POST" and self._open >= self._max_queue:
            message = f"The server holds {self._max_queue} request(s), which is its limit. Try again shortly."
            raise Refusal(message, status=429, code="rate_limit_exceeded")

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] != "http" or scope["path"] == "/health":
            return await self._app(scope, receive, send)
        try:
            self._check_headers(Headers(scope=scope))
            receive = await self._uploads.read(receive)
            self._check_queue(scope["method"])
        except Refusal as refusal:
            return await error_response(None, refusal)(scope, receive, send)
        except ClientDisconnect:
            return
        self._open += 1
        try:
            await self._app(scope, receive, send)
        finally:
            self._open -= 1


def guard(app: FastAPI, api_key: str | None, max_queue: int, uploads: Uploads) -> None:
    """Puts the gate in front of an app, and gives all of its errors the protocol's form.

    Args:
        app: The server's app.
        api_key: The bearer token that requests need, if any.
        max_queue: The most requests that may be open at once. One is open from when its whole body has arrived.
        uploads: Reads the bodies.
    """
    for kind in (ValueError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, error_response)
    app.add_middleware(_Gate, api_key=api_key, max_queue=max_queue, uploads=uploads)
