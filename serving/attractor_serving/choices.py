"""Turns the tokens of a job into the text of a choice, the OpenAI protocol's word for one of a request's answers.

A job generates one sequence, and reports *events*: each token, and then a finish reason or an error. A `Choice` decodes
each event into a `Piece`, which holds the new text, and ends the job at a stop string. `generate_pieces` runs the
choices of one request, and yields their pieces as they come. A streamed reply sends each piece, and any other reply
joins them, so the two always have the same text.
"""

import asyncio
from collections.abc import AsyncGenerator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from transformers.cli.serving.utils import Detokenizer, ReasoningText, ToolCall

from .engine import Engine
from .jobs import Event, Job, Token

# Only this many choices of one request run at a time, so that no request fills the batch.
_CHOICES_AT_ONCE = 8


class PlacedToken(NamedTuple):
    """Holds a token with its place in a choice.

    Attributes:
        token: The token.
        text_offset: The index of the token's first character in the choice's text.
    """

    token: Token
    text_offset: int


@dataclass
class Piece:
    """Holds what a choice has gained from one event, or from several that have been joined.

    Attributes:
        index: The choice's index in the reply.
        text: The new text of the answer.
        reasoning: The new text of the model's reasoning, if its chat template has a place for that.
        tool_calls: The tool calls that are now complete.
        tokens: The new tokens. Their text may come in a later piece, since some text is held back.
        finish_reason: In a choice's last piece, "stop", "length" or "tool_calls". In the others it is None.
    """

    index: int
    text: str = ""
    reasoning: str = ""
    tool_calls: list[ToolCall] = field(default_factory=list)
    tokens: list[PlacedToken] = field(default_factory=list)
    finish_reason: str | None = None

    def extend(self, piece: "Piece") -> None:
        """Joins a piece to the end of this one.

        Args:
            piece: The next piece of the same choice.
        """
        self.text += piece.text
        self.reasoning += piece.reasoning
        self.tool_calls += piece.tool_calls
        self.tokens += piece.tokens
        self.finish_reason = piece.finish_reason


class StopStrings:
    """Cuts a text before its first stop string, while the text arrives in parts.

    A stop string can span several parts. So text is held back for as long as it may be the start of one.

    Args:
        stop_strings: The strings that end the text. None of them may be empty.

    Attributes:
        held_back: The text that has arrived and has not been released. It belongs to the answer if no more arrives.
        was_found: Whether a stop string has been found.
    """

    def __init__(self, stop_strings: list[str]) -> None:
        self._stop_strings = stop_strings
        self.held_back = ""
        self.was_found = False

    def feed(self, part: str) -> str:
        """Takes the next part of the text.

        Args:
            part: The text that has just arrived.

        Returns:
            The text that is now certain to lie before any stop string, and that was not returned before.
        """
        if self.was_found:
            return ""
        text = self.held_back + part
        self.held_back = ""

        stop_start = self._find_stop_string(text)
        if stop_start is not None:
            self.was_found = True
            return text[:stop_start]

        for start in range(len(text)):
            ending = text[start:]
            if any(stop_string.startswith(ending) for stop_string in self._stop_strings):
                self.held_back = ending
                return text[:start]
        return text

    def _find_stop_string(self, text: str) -> int | None:
        """Returns the start of the stop string that ends first, so that the way the text was split does not matter."""
        spans = []
        for stop_string in self._stop_strings:
            start = text.find(stop_string)
            if start >= 0:
                spans.append((start + len(stop_string), start))
        if not spans:
            return None
        _end, start = min(spans)
        return start


class Choice:
    """Decodes the events of one job into pieces.

    Args:
        index: The choice's index in the reply.
        job: The job that generates the choice. It must not have been submitted yet.
        tokenizer: The model's tokenizer.
        stop_strings: The strings that end the choice.
        response_parser: transformers' parser for the model's reasoning and tool calls, if it has one.
        echo: The prompt's text, if the choice is to begin with it.

    Attributes:
        completion_tokens: The number of tokens that have been generated so far.
        solver_iterations: How many iterations the model's fixed-point solver took for those tokens, in all.
        has_ended: Whether the last piece has been returned.
    """

    def __init__(
        self,
        index: int,
        job: Job,
        tokenizer: Any,
        stop_strings: list[str],
        response_parser: Any = None,
        echo: str | None = None,
    ) -> None:
        self.index = index
        self.job = job
        self.completion_tokens = 0
        self.solver_iterations = 0
        self.has_ended = False

        self._stop_strings = StopStrings(stop_strings)
        self._has_called_tool = False
        # A chat template puts line breaks between a thought and the answer, and the parser passes them on as text.
        self._skips_line_breaks = response_parser is not None
        self._text_offset = 0
        # The detokenizer puts text, reasoning and tool calls into this queue as soon as each is complete.
        self._decoded: asyncio.Queue[Any] = asyncio.Queue()
        self._detokenizer = Detokenizer(tokenizer.backend_tokenizer, self._decoded, response_parser)

        self._pending_echo = echo
        # A job that scores its prompt sends each of the prompt's tokens but the first, with its log-probability. Any
        # other job sends none of them.
        self._unsent_prompt_ids = job.prompt[:1] if job.scores_prompt else job.prompt

    def next_piece(self, event: Token | str) -> Piece:
        """Decodes the job's next event. If the text reaches a stop string, the job is cancelled.

        Args:
            event: A token, or the job's finish reason.

        Returns:
            What the choice gains from the event. That may be no text, as when a character is not complete yet.
        """
        piece = Piece(self.index)
        self._add_echo(piece)

        if isinstance(event, str):
            self._detokenizer.end()
            self._add_outputs(piece, self._take_outputs())
            self._finish(piece, event)
            return piece

        outputs = self._decode_token(piece, event)
        if event.in_prompt:  # The echo has this token's text already.
            return piece
        self.completion_tokens += 1
        self.solver_iterations += event.iterations
        self._add_outputs(piece, outputs)
        if self._stop_strings.was_found:
            self._finish(piece, "stop")
        return piece

    def _add_echo(self, piece: Piece) -> None:
        """Begins the first piece with the prompt's text, and with those of its tokens that the job will not send."""
        if self._pending_echo is None:
            return
        piece.text = self._pending_echo
        self._pending_echo = None
        for token_id in self._unsent_prompt_ids:
            self._decode_token(piece, Token(token_id, in_prompt=True))

    def _decode_token(self, piece: Piece, token: Token) -> list[Any]:
        """Adds a token to the piece's tokens, and returns the detokenizer's outputs that the token completes."""
        piece.tokens.append(PlacedToken(token, self._text_offset))
        self._detokenizer.put_token(token.id)
        outputs = self._take_outputs()
        self._text_offset += sum(len(output) for output in outputs if isinstance(output, str))
        return outputs

    def _take_outputs(self) -> list[Any]:
        """Empties the detokenizer's queue."""
        return [self._decoded.get_nowait() for _ in range(self._decoded.qsize())]

    def _add_outputs(self, piece: Piece, outputs: list[Any]) -> None:
        """Sorts the detokenizer's outputs into the piece's tool calls, reasoning and text."""
        for output in outputs:
            if isinstance(output, ToolCall):
                piece.tool_calls.append(output)
                self._has_called_tool = True
            elif isinstance(output, ReasoningText):
                piece.reasoning += output
            elif output:  # The detokenizer marks its end with None.
                text = output.lstrip("\n") if self._skips_line_breaks else output
                if text:
                    self._skips_line_breaks = False
                piece.text += self._stop_strings.feed(text)

    def _finish(self, piece: Piece, finish_reason: str) -> None:
        """Makes the piece the choice's last, and cancels the job if it is still running."""
        self.has_ended = True
        self.job.is_over = True
        piece.text += self._stop_strings.held_back
        if self._has_called_tool:
            piece.finish_reason = "tool_calls"
        elif self._stop_strings.was_found:
            piece.finish_reason = "stop"
        else:
            piece.finish_reason = finish_reason


async def generate_pieces(engine: Engine, choices: list[Choice]) -> AsyncGenerator[Piece, None]:
    """Runs the choices of one request, a few at a time. Closing the generator early cancels all their jobs.

    Args:
        engine: The engine that runs the jobs.
        choices: The request's choices.

    Yields:
        The pieces of all choices, as they come. The pieces of one choice are in order.

    Raises:
        Exception: The error that ended one of the jobs.
    """
    loop = asyncio.get_running_loop()
    events: asyncio.Queue[tuple[Choice, Event]] = asyncio.Queue()

    def deliver(choice: Choice, event: Event) -> None:
        # Jobs send from the engine's threads, and only the event loop's own thread may touch the queue.
        loop.call_soon_threadsafe(events.put_nowait, (choice, event))

    for choice in choices:
        choice.job.send = partial(deliver, choice)
    waiting_choices = choices[_CHOICES_AT_ONCE:]
    num_unfinished = len(choices)
    try:
        for choice in choices[:_CHOICES_AT_ONCE]:
            engine.submit(choice.job)
        while num_unfinished:
            choice, event = await events.get()
            if choice.has_ended:  # Its job had sent more before it was cancelled at a stop string.
                continue
            if isinstance(event, Exception):
                raise event
            yield choice.next_piece(event)
            if choice.has_ended:
                num_unfinished -= 1
                if waiting_choices:
                    engine.submit(waiting_choices.pop(0).job)
    finally:
        for choice in choices:
            choice.job.is_over = True
