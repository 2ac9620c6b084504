"""What a request meets before its handler: the key, its size and the queue. And the protocol's form of an error."""

import hmac
from typing import Any

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.body_limit import RequestBodyLimitMiddleware
from starlette.responses import JSONResponse

MAX_REQUEST_BYTES, USUAL_QUEUE = 2**22, 256


class Refusal(ValueError):
    def __init__(self, message: str, param: str | None = None, status: int = 400, code: str | None = None) -> None:
        super().__init__(message)
        self.param, self.status, self.code = param, status, code


def as_refusal(error: BaseException) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, HTTPException):
        return Refusal(str(error.detail), status=400 if error.status_code == 422 else error.status_code)
    if isinstance(error, RequestValidationError):
        return Refusal("The body must be one JSON object, sent as application/json.")
    return Refusal(str(error)) if isinstance(error, ValueError) else Refusal(f"The server failed: {error}", status=500)


def error_body(error: BaseException) -> dict[str, Any]:
    refusal = as_refusal(error)
    kind = "server_error" if refusal.status >= 500 else "invalid_request_error"
    message = str(refusal)[:1000].encode("utf-8", "replace").decode()
    param = refusal.param and refusal.param[:100].encode("utf-8", "replace").decode()
    return {"error": {"message": message, "type": kind, "param": param, "code": refusal.code}}


def _response(_request: Any, error: BaseException) -> JSONResponse:
    status = as_refusal(error).status
    return JSONResponse(
        error_body(error), status, {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}.get(status)
    )


class _Gate:
    def __init__(self, app: Any, api_key: str | None, max_queue: int) -> None:
        self._app, self._api_key, self._max_queue, self._open = app, api_key, max_queue, 0

    def _refusal(self, scope: Any) -> Refusal | None:
        headers = Headers(scope=scope)
        scheme, _, key = headers.get("authorization", "").partition(" ")
        if self._api_key and not (
            scheme.lower() == "bearer" and hmac.compare_digest(key.strip().encode("latin-1"), self._api_key.encode())
        ):
            return Refusal("The API key is missing or wrong.", status=401, code="invalid_api_key")
        if int(headers.get("content-length", 0)) > MAX_REQUEST_BYTES:
            return Refusal(f"The request is over the limit of {MAX_REQUEST_BYTES:,} bytes. Send less.", status=413)
        if scope["method"] == "POST" and self._open >= self._max_queue:
            message = f"The server holds {self._max_queue} request(s), which is its limit. Try again shortly."
            return Refusal(message, status=429, code="rate_limit_exceeded")
        return None

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] != "http" or scope["path"] == "/health":
            return await self._app(scope, receive, send)
        if refusal := self._refusal(scope):
            return await _response(None, refusal)(scope, receive, send)
        self._open += 1
        try:
            await self._app(scope, receive, send)
        finally:
            self._open -= 1


def guard(app: FastAPI, api_key: str | None, max_queue: int) -> None:
    for kind in (ValueError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, _response)
    app.add_middleware(_Gate, api_key=api_key, max_queue=max_queue)
    # For a body of no stated length. Innermost: the server reads in a task of its own, where a refusal would be lost.
    app.user_middleware.append(Middleware(RequestBodyLimitMiddleware, max_body_size=MAX_REQUEST_BYTES))
