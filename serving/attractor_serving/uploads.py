"""Reads a request's whole body before the request takes a place in the queue, so that a slow client blocks no other.

The queue is the server's limit on open requests. It does not count the uploads that are under way, so they have limits
of their own: on the size of each, on the time that each may take, and on the memory that all of them hold together.

A `Refusal` is the error that the client receives as an HTTP error in the OpenAI protocol's form.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from starlette.requests import ClientDisconnect

from .refusals import Refusal

MAX_REQUEST_BYTES = 4 * 2**20
MAX_UPLOAD_SECONDS = 60

# In ASGI, an app awaits this function for each message from the client: a chunk of the body, or a disconnect.
Receive = Callable[[], Awaitable[dict[str, Any]]]


def check_request_size(num_bytes: int) -> None:
    """Checks the size of a request's body.

    Args:
        num_bytes: The size that the client has announced, or what has arrived so far.

    Raises:
        Refusal: If that is over `MAX_REQUEST_BYTES`.
    """
    if num_bytes > MAX_REQUEST_BYTES:
        raise Refusal(f"The request is over the limit of {MAX_REQUEST_BYTES:,} bytes. Send less.", status=413)


class Uploads:
    """Reads the bodies of requests, and keeps track of those that are still arriving.

    Args:
        max_bytes: The most memory that all unfinished uploads may hold together.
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
            A `receive` for the app. It gives the body in one message, and then passes on what the client does next.

        Raises:
            Refusal: If the body is too large or too slow, or there is no room for it.
            ClientDisconnect: If the client has left.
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

        unread_messages = [{"type": "http.request", "body": body}]

        async def receive_again() -> dict[str, Any]:
            """Returns the body that was read on the first call, and the client's next message on any later call."""
            if unread_messages:
                return unread_messages.pop()
            return await receive()

        return receive_again

    def end_all(self) -> None:
        """Makes every unfinished upload time out now, so that the server can shut down."""
        for deadline in self._deadlines:
            if not deadline.expired():
                deadline.reschedule(0)

    async def _read_body(self, receive: Receive) -> bytes:
        """Collects the chunks of one body, which count towards the shared memory limit until the last has arrived."""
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
