"""Reads a request's whole body before the request takes a place in the queue, so that a slow client blocks no other."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from starlette.requests import ClientDisconnect

from .refusals import Refusal

MAX_REQUEST_BYTES = 2**22
MAX_UPLOAD_SECONDS = 60

Receive = Callable[[], Awaitable[dict[str, Any]]]


def check_request_size(size: int) -> None:
    """Raises a `Refusal` if a body of this many bytes is over the limit."""
    if size > MAX_REQUEST_BYTES:
        raise Refusal(f"The request is over the limit of {MAX_REQUEST_BYTES:,} bytes. Send less.", status=413)


class Uploads:
    """The request bodies that are still arriving.

    Args:
        max_bytes: The most memory that all of them may hold together.
    """

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._bytes_held = 0
        self._deadlines: set[asyncio.Timeout] = set()

    async def read(self, receive: Receive) -> Receive:
        """Waits for the whole body of one request.

        Args:
            receive: The request's ASGI `receive`.

        Returns:
            A `receive` that gives the body in one message, and then passes on what the client does next.

        Raises:
            Refusal: The body is too large or too slow, or there is no room for it.
            ClientDisconnect: The client has left.
        """
        deadline = asyncio.timeout(MAX_UPLOAD_SECONDS)
        self._deadlines.add(deadline)
        try:
            async with deadline:
                body = await self._read_body(receive)
        except TimeoutError:
            raise Refusal("The request's body did not arrive in time. Send it again.", status=408) from None
        finally:
            self._deadlines.remove(deadline)
        unread = [{"type": "http.request", "body": body}]

        async def receive_again() -> dict[str, Any]:
            return unread.pop() if unread else await receive()

        return receive_again

    def end_all(self) -> None:
        """Stops waiting for every body, so that the server can shut down."""
        for deadline in self._deadlines:
            if not deadline.expired():
                deadline.reschedule(0)

    async def _read_body(self, receive: Receive) -> bytes:
        body = bytearray()
        try:
            while True:
                message = await receive()
                if message["type"] == "http.disconnect":
                    raise ClientDisconnect
                chunk = message.get("body", b"")
                body += chunk
                self._bytes_held += len(chunk)
                check_request_size(len(body))
                if not message.get("more_body"):
                    return bytes(body)
                if self._bytes_held > self._max_bytes:
                    advice = "The server is receiving all that it can hold. Try again shortly."
                    raise Refusal(advice, status=429, code="rate_limit_exceeded")
        finally:
            self._bytes_held -= len(body)
