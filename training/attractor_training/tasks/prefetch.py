"""Provides the background threads in which a feed reads and tokenizes its next batches while the model trains.

A feed is the object that turns the documents of a text run into batches.
"""

from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

# A feed keeps this many batches in the making.
BATCHES_AHEAD = 4


def background_threads(count: int) -> Executor:
    """Returns an executor with `count` threads. With 0, it does its work at once in the thread that submits it."""
    return ThreadPoolExecutor(count) if count else _ImmediateExecutor()


class _ImmediateExecutor(Executor):
    """Stands in for a pool of threads, so that a feed has one code path with threads and without."""

    def submit(self, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Calls `work`, and returns a future that already holds the result."""
        future: Future[Any] = Future()
        future.set_result(work(*args, **kwargs))
        return future
