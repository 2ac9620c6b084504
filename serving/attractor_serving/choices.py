"""Turns a job's tokens into the pieces of one choice. A reply is the same pieces, streamed or joined."""

import asyncio
import re
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any

from transformers.cli.serving.utils import Detokenizer, ReasoningText, ToolCall
from transformers.convert_slow_tokenizer import bytes_to_unicode

from .engine import Engine
from .jobs import Event, Job, Token
from .request_limits import CHOICES_AT_ONCE

_BYTE_OF = {letter: byte for byte, letter in bytes_to_unicode().items()}


def token_bytes(tokenizer: Any, token: int) -> bytes:
    """A token may be part of a character."""
    text, name = (
        tokenizer.decode([token], clean_up_tokenization_spaces=False),
        tokenizer.convert_ids_to_tokens(token) or "",
    )
    if "\ufffd" not in text:
        return (" " * (name.startswith("▁") and not text.startswith(" ")) + text).encode()
    if byte := re.fullmatch(r"<0x(..)>", name):
        return bytes.fromhex(byte[1])
    return bytes(map(_BYTE_OF.__getitem__, name)) if set(name) <= _BYTE_OF.keys() else text.encode()


def token_text(tokenizer: Any, token: int) -> str:
    try:
        return (content := token_bytes(tokenizer, token)).decode()
    except UnicodeDecodeError:
        return "bytes:" + "".join(f"\\x{byte:02x}" for byte in content)


class StopStrings:
    """Holds back text for as long as it may be the start of one."""

    def __init__(self, stops: list[str]) -> None:
        self._stops, self.held, self.is_hit = stops, "", False

    def passed(self, text: str) -> str:
        if self.is_hit:
            return ""
        text, self.held = self.held + text, ""
        if hits := [(at + len(stop), at) for stop in self._stops if (at := text.find(stop)) >= 0]:
            self.is_hit = True
            return text[: min(hits)[1]]  # the first to be complete, however the text was cut into tokens
        end = next(
            (at for at in range(len(text)) if any(stop.startswith(text[at:]) for stop in self._stops)), len(text)
        )
        self.held = text[end:]
        return text[:end]


@dataclass
class Piece:
    index: int
    text: str = ""
    reasoning: str = ""
    calls: list[ToolCall] = field(default_factory=list)
    tokens: list[tuple[Token, int]] = field(default_factory=list)  # each with where it starts in the choice's text
    finish_reason: str | None = None

    def add(self, other: "Piece") -> None:
        self.text, self.reasoning = self.text + other.text, self.reasoning + other.reasoning
        self.calls += other.calls
        self.tokens += other.tokens
        self.finish_reason = other.finish_reason


class Choice:
    """`echo` is the prompt's text, if the choice is to begin with it."""

    def __init__(
        self, index: int, job: Job, tokenizer: Any, stops: list[str], parser: Any = None, echo: str | None = None
    ) -> None:
        self.index, self.job, self._stops, self._echo = index, job, StopStrings(stops), echo
        self._decoded: asyncio.Queue[Any] = asyncio.Queue()
        self._decoder = Detokenizer(tokenizer.backend_tokenizer, self._decoded, parser)
        self._offset = self.completion_tokens = self.passes = 0
        self._has_called = self.has_ended = False
        self._prompt_left = len(job.prompt) - 1 if job.scores_prompt else 0

    def _decode(self, token: Token) -> tuple[tuple[Token, int], list[Any]]:
        self._decoder.put_token(token.id)
        placed, items = (token, self._offset), self._drained()
        self._offset += sum(len(item) for item in items if isinstance(item, str))
        return placed, items

    def _drained(self) -> list[Any]:
        return [self._decoded.get_nowait() for _ in range(self._decoded.qsize())]

    def _opening(self, piece: Piece) -> None:
        if self._echo is not None:
            known = self.job.prompt[: len(self.job.prompt) - self._prompt_left]
            piece.text, self._echo = self._echo, None
            piece.tokens += [self._decode(Token(each, in_prompt=True))[0] for each in known]

    def take(self, event: Token | str) -> Piece:
        self._opening(piece := Piece(self.index))
        if isinstance(event, str):
            self._decoder.end()
            items = self._drained()
        else:
            placed, items = self._decode(event)
            piece.tokens.append(placed)
            if event.in_prompt:
                return piece
            self.completion_tokens, self.passes = self.completion_tokens + 1, self.passes + event.passes
        for item in items:
            if isinstance(item, ToolCall):
                piece.calls.append(item)
                self._has_called = True
            elif isinstance(item, ReasoningText):
                piece.reasoning += item
            elif item:
                piece.text += self._stops.passed(item)
        if self._stops.is_hit or isinstance(event, str):
            self.has_ended = self.job.is_over = True
            piece.text += self._stops.held
            piece.finish_reason = "tool_calls" if self._has_called else "stop" if self._stops.is_hit else str(event)
        return piece


async def pieces(engine: Engine, choices: list[Choice]) -> AsyncIterator[Piece]:
    """A few choices run at a time, so that no request fills the batch. Leaving early cancels them."""
    loop, events, waiting, left = (
        asyncio.get_running_loop(),
        asyncio.Queue[tuple[Choice, Event]](),
        iter(choices),
        len(choices),
    )

    def start_one() -> None:
        if choice := next(waiting, None):
            choice.job.send = lambda event: loop.call_soon_threadsafe(events.put_nowait, (choice, event))  # type: ignore[assignment]
            engine.submit(choice.job)

    try:
        for _ in range(CHOICES_AT_ONCE):
            start_one()
        while left:
            choice, event = await events.get()
            if choice.has_ended:
                continue
            if isinstance(event, Exception):
                raise event
            yield choice.take(event)
            if choice.has_ended:
                left -= 1
                start_one()
    finally:
        for choice in choices:
            choice.job.is_over = True
