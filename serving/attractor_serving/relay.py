"""Connects transformers' handler of `/v1/responses` to our engine.

transformers runs each model in a process of its own, and its `EngineClient` talks to that process through two queues.
The `Relay` plays the part of that process. It takes the place of the queue of requests, submits each request's job to
our engine, and puts the job's events into the queue of results in the form that `EngineClient` expects.

A job is our engine's task of generating one sequence. Its events are its tokens, and then a finish reason or an error.
"""

from functools import partial
from queue import Queue
from typing import Any, NamedTuple

from .engine import Engine
from .jobs import Event, Job, Token

# transformers can have several API servers that share a model, and numbers them. We have one.
_API_SERVER_ID = 0


class _Results(NamedTuple):
    """Holds one message for transformers' queue of results.

    Attributes:
        request_ids: The request that each of `token_ids` belongs to.
        token_ids: The new tokens of requests that stream.
        finished: The id of each request that has ended, with all its token ids or with the error that ended it.
    """

    request_ids: list[int]
    token_ids: list[int]
    finished: list[tuple[int, list[int] | Exception]]


class Relay:
    """Stands in for the process in which transformers would run the model.

    Args:
        engine: The engine that runs the jobs.

    Attributes:
        connection: The value for the `engine_connection` of transformers' `ModelManager`. It consists of the queue of
            requests, which is this object, the queue of results, and the id of the API server.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._results: Queue[_Results] = Queue()
        self._open_jobs: dict[int, Job] = {}
        self.connection = (self, self._results, _API_SERVER_ID)

    def put(self, message: tuple[Any, ...]) -> None:
        """Starts or cancels a job. transformers calls this where it would put a message into the queue of requests.

        Args:
            message: Either `("cancel", request_id)`, or `("generate", request_id, inputs, generation_kwargs, stream)`.
                The job is the entry "job" of `generation_kwargs`.
        """
        method, request_id, *arguments = message
        if method == "cancel":
            cancelled_job = self._open_jobs.pop(request_id, None)
            if cancelled_job is not None:
                cancelled_job.is_over = True
            return

        _inputs, generation_kwargs, stream = arguments
        job = generation_kwargs["job"]
        job.send = partial(self._report, request_id, job, stream)
        self._open_jobs[request_id] = job
        self._engine.submit(job)

    def _report(self, request_id: int, job: Job, stream: bool, event: Event) -> None:
        """Puts one event of a job into the queue of results. A request that does not stream gets only the last."""
        if isinstance(event, Token):
            if stream:
                self._results.put(_Results([request_id], [event.id], finished=[]))
            return
        self._open_jobs.pop(request_id, None)
        outcome = event if isinstance(event, Exception) else job.tokens
        self._results.put(_Results([], [], finished=[(request_id, outcome)]))
