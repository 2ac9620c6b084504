"""Defines the error that refuses a request, and gives every error the form that the OpenAI protocol prescribes."""

from http import HTTPStatus
from typing import Any

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse

# An error can quote what the client sent, which may be of any length.
_MAX_MESSAGE_CHARACTERS = 1000
MAX_FIELD_NAME_CHARACTERS = 100

_HEADERS_BY_STATUS: dict[int, dict[str, str]] = {
    HTTPStatus.UNAUTHORIZED: {"WWW-Authenticate": "Bearer"},
    HTTPStatus.REQUEST_TIMEOUT: {"Connection": "close"},
    HTTPStatus.TOO_MANY_REQUESTS: {"Retry-After": "1"},
}


class Refusal(ValueError):
    """Tells a client why its request is not answered.

    Args:
        message: The cause, and what the client can do about it.
        param: The field of the request that is at fault, if there is one.
        status: The HTTP status of the reply.
        code: The protocol's name for this kind of error, such as "invalid_api_key", if it has one.
    """

    def __init__(self, message: str, param: str | None = None, status: int = 400, code: str | None = None) -> None:
        super().__init__(message)
        self.param = param
        self.status = status
        self.code = code


def error_response(_request: Any, error: BaseException) -> JSONResponse:
    """Builds the HTTP reply for an error. The signature is that of Starlette's exception handlers.

    Args:
        _request: The request, which is not used.
        error: Any error.

    Returns:
        A reply with the status, the headers and the body for that error.
    """
    status = _as_refusal(error).status
    return JSONResponse(error_body(error), status, _HEADERS_BY_STATUS.get(status))


def error_body(error: BaseException) -> dict[str, Any]:
    """Describes an error in the protocol's form.

    Args:
        error: Any error. A ValueError counts as the client's fault, and an unexpected error as the server's.

    Returns:
        The JSON object for the body of a reply, or for an event of a stream.
    """
    refusal = _as_refusal(error)
    is_servers_fault = refusal.status >= HTTPStatus.INTERNAL_SERVER_ERROR
    param = None if refusal.param is None else _sendable(refusal.param, MAX_FIELD_NAME_CHARACTERS)
    return {
        "error": {
            "message": _sendable(str(refusal), _MAX_MESSAGE_CHARACTERS),
            "type": "server_error" if is_servers_fault else "invalid_request_error",
            "param": param,
            "code": refusal.code,
        }
    }


def _as_refusal(error: BaseException) -> Refusal:
    """Returns the refusal that stands for an error of ours, of FastAPI or of transformers."""
    if isinstance(error, Refusal):
        return error
    if isinstance(error, HTTPException):
        # FastAPI and transformers answer a bad field with 422, where the protocol has 400.
        status = 400 if error.status_code == 422 else error.status_code
        return Refusal(str(error.detail), status=status)
    if isinstance(error, RequestValidationError):
        return Refusal("The body must be one JSON object, sent as application/json.")
    if isinstance(error, ValueError):
        return Refusal(str(error))
    return Refusal(f"The server failed: {error}", status=500)


def _sendable(text: str, max_characters: int) -> str:
    """Shortens a text, and replaces any half of a surrogate pair in it, which UTF-8 cannot encode."""
    return text[:max_characters].encode("utf-8", "replace").decode()
