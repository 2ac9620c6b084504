"""Turns documents into tokens, the same way for training and for evaluation."""

import logging
from bisect import bisect_left, bisect_right
from itertools import compress, dropwhile, takewhile
from operator import eq
from typing import Any, NamedTuple

from transformers import PreTrainedTokenizerFast

from ..text.document_types import Chat, Completion, Conversation, Example, LabelledTokens, Tokens
from .chat_templates import ChatTemplate, Messages, Tools
from .control_tokens import ChatTokenizer, control_token_pattern, unlimited_backend

logger = logging.getLogger(__name__)


class Encoded(NamedTuple):
    ids: list[int]
    scored: list[bool]  # whether each is predicted

    def start(self, length: int | None) -> "Encoded":
        return Encoded(self.ids[:length], self.scored[:length])


class DocumentEncoder:
    """Safe to share between threads.

    `train_on="answers"` scores only those of a conversation. `<|eos|>` typed in a document is text, unless
    `special_tokens` is "parse"; with "text" that is pointed out.
    """

    keeps_padding = False  # A run that began with a reader before the fourth goes on with its padding.

    def __init__(
        self, tokenizer: PreTrainedTokenizerFast, train_on: str = "all", special_tokens: str | None = None
    ) -> None:
        if not hasattr(tokenizer, "backend_tokenizer"):
            raise ValueError("This needs a tokenizer that has a tokenizer.json. Convert yours to a fast tokenizer.")
        if train_on not in ("answers", "all") or special_tokens not in ("text", "parse", None):
            raise ValueError("train_on must be answers or all, and special_tokens must be text or parse.")
        self._tokenizer, self._vocab_size, self.template = tokenizer, len(tokenizer), ChatTemplate(tokenizer)
        self.train_on, self._special_tokens, self._marks = train_on, special_tokens, control_token_pattern(tokenizer)
        self._backend = unlimited_backend(tokenizer.backend_tokenizer.to_str())
        self._chat_tokenizer = ChatTokenizer(tokenizer)
        self._backend.encode_special_tokens = special_tokens != "parse"
        bos, eos = tokenizer.bos_token_id, tokenizer.eos_token_id
        # Training opens a document with BOS exactly when the tokenizer opens a prompt with it.
        self.opening: list[int] = [bos] if tokenizer("a").input_ids[:1] == [bos] else []
        self.closing: list[int] = [] if eos is None else [eos]
        # What a document's first token follows in training, and so is predicted from.
        self.boundary: list[int] = self.opening or self.closing
        self.warned: set[str] = set()  # each kind of warning is given once

    def encode(self, texts: list[str]) -> list[list[int]]:
        """Without an opening token, and text without a closing one. Other threads run meanwhile."""
        plain = [text for text in texts if not isinstance(text, Example | Tokens)]
        self._note_marks(*plain)
        encodings = iter(self._backend.encode_batch_fast(plain, add_special_tokens=False))
        rows = [self.example(text).ids if isinstance(text, Example | Tokens) else next(encodings).ids for text in texts]
        return list(map(self._unopened, rows))

    def framed(self, text: str) -> list[int]:
        """As a packed stream has it. Token ids only lose their padding, and a text may have closed itself."""
        if isinstance(text, Tokens):
            return self._given_ids(text)
        if isinstance(text, Chat):  # only in a run that an earlier release began
            ids = self._unopened(self._chat_tokenizer.encode(self.template.text(text.messages)).ids)
        else:
            (ids,) = self.encode([text])
        return self.opening + ids + ([] if ids[-1:] == self.closing else self.closing)

    def example(self, text: str) -> Encoded:
        """The whole of a document, as training sees it."""
        if isinstance(text, LabelledTokens):
            ids, scored = self._given_ids(text), text.scored
        elif isinstance(text, Conversation):
            ids, scored = self._chat(text) if isinstance(text, Chat) else self._completion(text)
        else:
            return Encoded(ids := self.framed(text), [True] * len(ids))
        return Encoded(ids, [False, *scored[1:]])  # nothing comes before the first

    def prompt(self, messages: Messages, tools: Tools = None) -> list[int]:
        """The tokens that an assistant's turn follows."""
        text = self.template.text(self._escaped(messages), self._escaped(tools), is_prompt=True)
        return self._chat_tokenizer.encode(text).ids

    def plain_prompt(self, text: str) -> list[int]:
        return self.opening + self.encode([text])[0]

    def decode(self, ids: list[int]) -> str:
        return self._backend.decode(ids, skip_special_tokens=False)

    def text_bytes(self, text: str) -> int:
        return self.scored_bytes(self.example(text)) if isinstance(text, Example | Tokens) else len(text.encode())

    def scored_bytes(self, encoded: Encoded) -> int:
        return len(self._backend.decode(list(compress(*encoded))).encode())

    def check_token(self, largest: int) -> None:
        if largest >= self._vocab_size:
            raise ValueError(
                f"The data has the token id {largest:,}, and the tokenizer only {self._vocab_size:,} tokens. "
                "Use the tokenizer that made the ids."
            )

    def _given_ids(self, text: Tokens) -> list[int]:
        self.check_token(max(ids := text.ids, default=0))
        if isinstance(text, LabelledTokens) or self.keeps_padding:
            return ids
        if ids[:1] == ids[1:2]:  # a lone pad token may be how a model opens a text, as T5's does
            ids = self._without_leading_padding(ids)
        return self._without_leading_padding(ids[::-1])[::-1]

    def _without_leading_padding(self, ids: list[int]) -> list[int]:
        """Rows are padded with the pad token or the end token. Where that also frames a document, one is kept."""
        if not ids or ids[0] not in (self._tokenizer.pad_token_id, *self.closing):
            return ids
        rest = list(dropwhile(lambda token: token == ids[0], ids))
        return [ids[0], *rest] if ids[0] in self.opening + self.closing else rest

    def _unopened(self, ids: list[int]) -> list[int]:
        return ids[1:] if ids[:1] == self.boundary else ids

    def _completion(self, text: Completion) -> Encoded:
        prompt, completion = text.parts
        ids = self.framed(prompt + completion.removesuffix(self._tokenizer.eos_token or ""))
        return self._after(self.plain_prompt(prompt), ids)

    def _after(self, prompt: list[int], ids: list[int]) -> Encoded:
        """A token that joins the prompt's end to the completion's start belongs to the completion."""
        first = shared_length(prompt, ids) if self.train_on == "answers" else 0
        return Encoded(ids, [index >= first for index in range(len(ids))])

    def _chat(self, chat: Chat) -> Encoded:
        messages, tools, prompt_turns = chat.parts
        turns, given_tools = self._escaped([messages, tools])
        text = self.template.text(turns, given_tools)
        for kind in self.template.dropped(turns, given_tools, text):
            advice = "To keep it, save the tokenizer with another chat_template, and name that with --tokenizer."
            self._warn(kind, f"The chat template drops {kind}, so the model will not see that. {advice}")
        encoding = self._chat_tokenizer.encode(text)
        if prompt_turns or self.train_on == "all":
            ids, scored = self._after(self.prompt(messages[:prompt_turns], tools) if prompt_turns else [], encoding.ids)
        else:
            ids, scored = encoding.ids, [False] * len(encoding)
            starts, ends = zip(*encoding.offsets, strict=True) if ids else ((), ())
            for start, end in self.template.answers(turns, given_tools, text):
                first, last = bisect_right(ends, start), bisect_left(starts, end)
                scored[first:last] = [True] * (last - first)
        if self.template.end_of_turn is None and messages[-1]["role"] == "assistant" and ids[-1:] != self.closing:
            return Encoded(ids + self.closing, scored + [any(scored)] * len(self.closing))  # or it would never stop
        return Encoded(ids, scored)

    def _escaped(self, value: Any) -> Any:
        """The template's own control tokens are parsed, and those in the turns must stay text."""
        if self._special_tokens == "parse":
            return value
        escaped = self._chat_tokenizer.escape(value)
        if escaped != value:
            self._note_marks(str(value))
        return escaped

    def _note_marks(self, *texts: str) -> None:
        is_watched = self._special_tokens == "text" and "marks" not in self.warned
        if is_watched and (mark := next(filter(None, map(self._marks.search, texts)), None)):
            self._warn(
                "marks",
                f"The data holds {mark[0]!r}, one of the tokenizer's special tokens, and it is spelt out as text. "
                "To read it as that token, pass --special_tokens parse.",
            )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self.warned:
            self.warned.add(kind)
            logger.warning("%s", message)


def shared_length(one: list[int], other: list[int]) -> int:
    return sum(takewhile(bool, map(eq, one, other)))
