"""The error that refuses a request, and the protocol's form of any error."""

from typing import Any

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse

_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 408: {"Connection": "close"}, 429: {"Retry-After": "1"}}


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


def error_response(_request: Any, error: BaseException) -> JSONResponse:
    """Returns the reply for an error. It has the signature of Starlette's exception handlers."""
    status = as_refusal(error).status
    return JSONResponse(error_body(error), status, _HEADERS.get(status))
