"""Lets transformers' own client of a model's process reach our engine. Its handler of `/v1/responses` uses that."""

from queue import Queue
from typing import Any

from .engine import Engine
from .jobs import Event, Job, Token


class Relay:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._results, self._jobs = engine, Queue[Any](), dict[int, Job]()
        self.connection = self, self._results, 0

    def put(self, message: tuple[Any, ...]) -> None:
        method, number, *arguments = message
        if method == "cancel":
            if job := self._jobs.pop(number, None):
                job.is_over = True
            return
        _, settings, streams = arguments
        job = self._jobs[number] = settings["job"]

        def send(event: Event) -> None:
            if isinstance(event, Token):
                return self._results.put(([number], [event.id], [])) if streams else None
            self._jobs.pop(number, None)
            self._results.put(([], [], [(number, event if isinstance(event, Exception) else job.tokens)]))

        job.send = send
        self._engine.submit(job)
