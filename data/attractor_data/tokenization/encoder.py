"""Turns documents into token ids, in the same way for training and for evaluation.

`DocumentEncoder` takes every type of document: plain text, a `Chat`, a `Completion`, or `Tokens` that are ids already.
Its methods differ in what they put around a document:

- `encode` gives the ids alone.
- `framed` adds the opening and closing tokens, as they stand in a packed stream of documents.
- `example` gives the ids as training sees them, and also says which are scored.
- `prompt` and `plain_prompt` give the ids that a model should continue.

The types other than plain text are subclasses of `str`. A `Chat` is a conversation for the chat template, and a
`Completion` is a prompt with its continuation, joined with no template. `LabelledTokens` are `Tokens` that record which
of them are *scored*, which means that they count in the loss. These three are an `Example`, which training gives a row
of the batch by itself. Other documents are *packed*: laid end to end in a stream that is cut into rows.
"""

import logging
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import compress, dropwhile
from typing import Any, NamedTuple

from transformers import PreTrainedTokenizerFast

from ..text.document_types import Chat, Completion, Example, LabelledTokens, Tokens
from ..text.turn_marks import is_marked_unscored, unsupported_mark
from .chat_templates import ChatTemplate, Messages, Span, Tools
from .control_tokens import ChatTokenizer, backend_without_limits, control_token_pattern
from .long_texts import TextTokens, tokenize_in_windows
from .tool_results import has_tool_result
from .training_text import TrainingText

logger = logging.getLogger(__name__)

# This is the subject under which `_warn_once` remembers the warning about a special token in a document's text.
_TYPED_TOKEN_WARNING = "typed special token"
_OTHER_TEMPLATE_ADVICE = "To keep it, save the tokenizer with another chat_template, and name that with --tokenizer."
_MAX_QUOTED_CHARACTERS = 80


class Encoded(NamedTuple):
    """Holds the tokens of one document.

    Attributes:
        ids: The token ids.
        scored: For each token, whether the model's prediction of it counts in the loss.
    """

    ids: list[int]
    scored: list[bool]

    def start(self, length: int | None) -> "Encoded":
        """Truncates the document.

        Args:
            length: The most tokens to keep, or None for all.

        Returns:
            The first tokens.
        """
        return Encoded(self.ids[:length], self.scored[:length])


class DocumentEncoder:
    """Tokenizes documents for one tokenizer. Threads may share it.

    Args:
        tokenizer: The model's tokenizer, which must be a fast one. It is left unchanged.
        train_on: "answers" scores only the assistant's turns of a conversation, and "all" scores every token.
        special_tokens: What to do with a special token that is typed in a document, such as `<|eos|>`. "parse" reads it
            as that token. "text" spells it out as text and warns once, and None does so without a warning.

    Attributes:
        tokenizer: The tokenizer that it was given.
        template: The tokenizer's chat template.
        opening: The ids before each document. That is BOS if the tokenizer opens a prompt with it, and else nothing.
        closing: The ids after each document. That is EOS if the tokenizer has one.
        boundary: The ids that a document's first token follows in training, and so is predicted from. That is
            `opening`, or if that is empty, the `closing` of the document before.
        keeps_padding: Whether rows of token ids keep their padding. It is set only to resume a run that began
            with the padding kept, so that the run goes on with the same tokens.
        refuses_lost_parts: Whether a conversation is refused if the chat template has no place for one of its turns,
            its tools or their calls. It is cleared for a stopped run that began with only a warning. Such a run
            also took the template's text and answers as they were. So only if this is set does the text begin with the
            prompt that generation uses, and are the results of tools cut out of the answers.

    Raises:
        ValueError: The tokenizer is not a fast one, or an option has an unknown value.
    """

    keeps_padding = False
    refuses_lost_parts = True

    def __init__(
        self, tokenizer: PreTrainedTokenizerFast, train_on: str = "all", special_tokens: str | None = None
    ) -> None:
        if not hasattr(tokenizer, "backend_tokenizer"):
            raise ValueError("This needs a tokenizer that has a tokenizer.json. Convert yours to a fast tokenizer.")
        if train_on not in ("answers", "all") or special_tokens not in ("text", "parse", None):
            raise ValueError("train_on must be answers or all, and special_tokens must be text or parse.")
        self.train_on = train_on
        self.template = ChatTemplate(tokenizer)
        self.tokenizer = tokenizer
        self._vocab_size = len(tokenizer)
        self._special_tokens = special_tokens
        self._control_token = control_token_pattern(tokenizer)
        self._chat_tokenizer = ChatTokenizer(tokenizer)
        self._backend = backend_without_limits(tokenizer.backend_tokenizer.to_str())
        # Despite its name, this setting makes the backend spell special tokens out as ordinary text.
        self._backend.encode_special_tokens = special_tokens != "parse"
        self._given_warnings: set[str] = set()

        opens_with_bos = tokenizer("a").input_ids[:1] == [tokenizer.bos_token_id]
        self.opening: list[int] = [tokenizer.bos_token_id] if opens_with_bos else []
        self.closing: list[int] = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
        self.boundary: list[int] = self.opening or self.closing

    def encode(self, texts: list[str]) -> list[list[int]]:
        """Tokenizes documents without an opening token. Other threads can run while plain text is being tokenized.

        Args:
            texts: Documents of any type.

        Returns:
            The ids of each document. Plain text gets no closing token, and the other types keep any that they have.

        Raises:
            ValueError: The chat template refuses a conversation, or a token id is outside the vocabulary.
        """
        plain_texts = [text for text in texts if not isinstance(text, Example | Tokens)]
        self._warn_of_typed_special_tokens(plain_texts)
        plain_encodings = iter(self._backend.encode_batch_fast(plain_texts, add_special_tokens=False))
        rows = []
        for text in texts:
            ids = self.example(text).ids if isinstance(text, Example | Tokens) else next(plain_encodings).ids
            # Callers put the opening or boundary token first themselves, so a document's own copy of it is dropped.
            rows.append(ids[1:] if ids[:1] == self.boundary else ids)
        return rows

    def framed(self, text: str) -> list[int]:
        """Tokenizes a document as it stands in a packed stream, between the opening and the closing token.

        Args:
            text: A document of any type. Token ids get nothing added, and only lose their padding.

        Returns:
            The ids. A text that already ends in the closing token does not get a second one.

        Raises:
            ValueError: A token id is outside the vocabulary.
        """
        if isinstance(text, Tokens):
            return self._ids_of(text)
        (ids,) = self.encode([text])
        if ids[-1:] == self.closing:
            return self.opening + ids
        return self.opening + ids + self.closing

    def example(self, text: str) -> Encoded:
        """Tokenizes all of a document as training sees it, and says which tokens are scored.

        Args:
            text: A document of any type.

        Returns:
            The tokens. In plain text and in `Tokens` without labels, all are scored.

        Raises:
            ValueError: The chat template refuses a conversation, or a token id is outside the vocabulary.
        """
        if isinstance(text, LabelledTokens):
            encoded = Encoded(self._ids_of(text), text.scored)
        elif isinstance(text, Chat):
            encoded = self._encode_chat(text)
        elif isinstance(text, Completion):
            encoded = self._encode_completion(text)
        else:
            ids = self.framed(text)
            return Encoded(ids, [True] * len(ids))
        # An example has a row of its own, so there is nothing to predict its first token from.
        return Encoded(encoded.ids, [False, *encoded.scored[1:]])

    def prompt(self, messages: Messages, tools: Tools = None) -> list[int]:
        """Tokenizes a conversation for the assistant to answer.

        Args:
            messages: The turns so far.
            tools: The tools that the assistant may call.

        Returns:
            The ids, up to and including those that open the assistant's turn.

        Raises:
            ValueError: The chat template refuses the conversation.
        """
        text = self.template.text(self._escape(messages), self._escape(tools), is_prompt=True)
        return self._chat_tokenizer.encode(text).ids

    def check_nothing_is_lost(self, messages: Messages, tools: Tools = None) -> None:
        """Checks that the chat template has a place for all of a prompt, as `example` does for a whole conversation.

        Args:
            messages: The turns so far.
            tools: The tools that the assistant may call.

        Raises:
            ValueError: The template drops a turn, a tool or a call, and `refuses_lost_parts` is set.
        """
        self._report_lost_parts(messages, tools, self.template.text(messages, tools))

    def plain_prompt(self, text: str) -> list[int]:
        """Tokenizes a text for the model to continue, with no chat template.

        Args:
            text: The prompt.

        Returns:
            The opening token, if there is one, and the ids of the text.
        """
        return self.opening + self.encode([text])[0]

    def decode(self, ids: list[int]) -> str:
        """Converts token ids back to text.

        Args:
            ids: The ids.

        Returns:
            The text, including its special tokens.
        """
        return self._backend.decode(ids, skip_special_tokens=False)

    def text_bytes(self, text: str) -> int:
        """Measures how much text of a document is scored, for bits per byte.

        Args:
            text: A document of any type.

        Returns:
            The number of bytes in UTF-8.
        """
        if isinstance(text, Example | Tokens):
            return self.scored_bytes(self.example(text))
        return len(text.encode())

    def scored_bytes(self, encoded: Encoded) -> int:
        """Measures the text of the scored tokens, for bits per byte.

        Args:
            encoded: The tokens of a document.

        Returns:
            The number of bytes in UTF-8. Special tokens count for none.
        """
        scored_ids = list(compress(encoded.ids, encoded.scored))
        return len(self._backend.decode(scored_ids).encode())

    def check_token(self, largest: int) -> None:
        """Checks that token ids from a user's file fit the tokenizer.

        Args:
            largest: The largest of the ids.

        Raises:
            ValueError: The id is outside the vocabulary.
        """
        if largest >= self._vocab_size:
            raise ValueError(
                f"The data has the token id {largest:,}, and the tokenizer only {self._vocab_size:,} tokens. "
                "Use the tokenizer that made the ids."
            )

    def _ids_of(self, document: Tokens) -> list[int]:
        """Returns a document's ids without padding at either end, and checks that they fit the vocabulary.

        `LabelledTokens` are left whole, because their labels already show which tokens are padding.
        """
        ids = document.ids
        self.check_token(max(ids, default=0))
        if isinstance(document, LabelledTokens) or self.keeps_padding:
            return ids
        # A lone pad token at the start may be how a model opens a text, as T5 does. So only a run of them is padding.
        if ids[:1] == ids[1:2]:
            ids = self._without_leading_padding(ids)
        reversed_ids = self._without_leading_padding(ids[::-1])
        return reversed_ids[::-1]

    def _without_leading_padding(self, ids: list[int]) -> list[int]:
        """Removes a first run of pad tokens or end tokens. If that token also frames documents, one of it is kept."""
        if not ids or ids[0] not in (self.tokenizer.pad_token_id, *self.closing):
            return ids
        padding = ids[0]
        rest = list(dropwhile(lambda token: token == padding, ids))
        return [padding, *rest] if padding in self.opening + self.closing else rest

    def _encode_completion(self, document: Completion) -> Encoded:
        """Tokenizes a prompt and its completion as one text."""
        prompt, completion = document.parts
        # The closing token is added in any case. One that is typed at the end would be spelt out before it.
        completion = completion.removesuffix(self.tokenizer.eos_token or "")
        self._warn_of_typed_special_tokens([prompt + completion])
        ids = self._opened_ids(prompt + completion)
        if ids[-1:] != self.closing:
            ids += self.closing
        return Encoded(ids, self._score_after_prompt(self._opened_ids(prompt), ids))

    def _opened_ids(self, text: str) -> list[int]:
        """Returns the opening token and a text's ids, like `plain_prompt`, but with little memory for a long text."""
        ids = tokenize_in_windows(self._backend, text).ids
        return self.opening + (ids[1:] if ids[:1] == self.boundary else ids)

    def _encode_chat(self, document: Chat) -> Encoded:
        """Tokenizes a conversation through the chat template, and decides which of its tokens are scored.

        A turn that is marked as not for training, by a key such as `"weight": 0`, is never scored. Apart from that,
        "all" scores every token. "answers" scores all that follows the prompt if the document says how many turns are
        the prompt, no later turn has such a mark, and no turn is a tool's result. Otherwise it scores the assistant's
        turns after the prompt.
        """
        messages, tools, prompt_turns = document.parts
        escaped_messages = self._escape(messages)
        escaped_tools = self._escape(tools)
        matches_generation = self.refuses_lost_parts  # Both are off only for a run that an earlier release began.
        training_text = TrainingText(self.template, escaped_messages, escaped_tools, matches_generation)
        self._report_lost_parts(escaped_messages, escaped_tools, training_text.rendered)

        tokens = self._chat_tokenizer.encode(training_text.text)
        ids = tokens.ids
        has_marked_answer = any(map(is_marked_unscored, messages[prompt_turns:]))
        may_score_result = matches_generation and has_tool_result(messages)
        if self.train_on == "all":
            unscored_spans = training_text.unscored_spans()
            scored = [not is_unscored for is_unscored in _tokens_in_spans(tokens, unscored_spans)]
        elif prompt_turns and not has_marked_answer and not may_score_result:
            scored = self._score_after_prompt(self.prompt(messages[:prompt_turns], tools), ids)
        else:
            scored = _tokens_in_spans(tokens, training_text.scored_spans(first_turn=prompt_turns))

        # If the template has no token that ends an answer, the model would never learn to stop.
        if self.template.end_of_turn is None and messages[-1]["role"] == "assistant" and ids[-1:] != self.closing:
            is_end_scored = any(scored) and not is_marked_unscored(messages[-1])
            return Encoded(ids + self.closing, scored + [is_end_scored] * len(self.closing))
        return Encoded(ids, scored)

    def _report_lost_parts(self, messages: Messages, tools: Tools, text: str) -> None:
        """Raises or warns if the template drops a part of the conversation, or a turn's mark cannot be followed.

        Such a mark is one like `"weight": 0.5`, which says more than whether the whole turn is scored. It raises only
        if `refuses_lost_parts` is set, and never for a part that the rest makes sense without, such as reasoning.
        """
        for part in self.template.dropped(messages, tools, text):
            if part.is_essential and self.refuses_lost_parts:
                raise ValueError(
                    f"The chat template has no place for {part.phrase}, in the conversation {_quote(messages)}. Remove "
                    f"such conversations, or use a model whose template has one. {_OTHER_TEMPLATE_ADVICE}"
                )
            warning = f"The chat template drops {part.phrase}, so the model will not see that."
            self._warn_once(part.phrase, f"{warning} {_OTHER_TEMPLATE_ADVICE}")

        for key in filter(None, map(unsupported_mark, messages)):
            problem = f"A turn is scored whole or not at all, so {key!r} cannot be followed"
            advice = 'Replace it with "weight": 0 or "weight": 1.'
            if self.refuses_lost_parts:
                raise ValueError(f"{problem} in the conversation {_quote(messages)}. {advice}")
            self._warn_once(key, f"{problem}. {advice}")

    def _score_after_prompt(self, prompt_ids: list[int], ids: list[int]) -> list[bool]:
        """Says for each of `ids` whether it is scored: all of them under "all", and those after the prompt otherwise.

        The prompt ends where `ids` first differ from `prompt_ids`. So a token that joins the prompt's end to the
        completion's start is scored.
        """
        first_scored = common_prefix_length(prompt_ids, ids) if self.train_on == "answers" else 0
        return [index >= first_scored for index in range(len(ids))]

    def _escape(self, value: Any) -> Any:
        """Keeps the special tokens that are typed in messages or tools as text, unless they should be parsed."""
        if self._special_tokens == "parse":
            return value
        escaped = self._chat_tokenizer.escape(value)
        if escaped != value:
            self._warn_of_typed_special_tokens([str(value)])
        return escaped

    def _warn_of_typed_special_tokens(self, texts: Iterable[str]) -> None:
        """Warns of the first special token that is spelt out as text. After that, no more texts are searched."""
        if self._special_tokens != "text" or _TYPED_TOKEN_WARNING in self._given_warnings:
            return
        for text in texts:
            token = self._control_token.search(text)
            if token:
                self._warn_once(
                    _TYPED_TOKEN_WARNING,
                    f"The data holds {token[0]!r}, one of the tokenizer's special tokens, and it is spelt out as text. "
                    "To read it as that token, pass --special_tokens parse.",
                )
                return

    def _warn_once(self, subject: str, message: str) -> None:
        """Logs a warning, unless one on the same subject has been logged."""
        if subject not in self._given_warnings:
            self._given_warnings.add(subject)
            logger.warning("%s", message)


def common_prefix_length(*sequences: Sequence[int]) -> int:
    """Counts the tokens that some sequences all share at their start.

    Args:
        *sequences: One or more sequences of token ids.

    Returns:
        The index at which they first differ, or the length of the shortest if they do not.
    """
    for index, tokens in enumerate(zip(*sequences, strict=False)):
        if len(set(tokens)) > 1:
            return index
    return min(map(len, sequences))


def _tokens_in_spans(tokens: TextTokens, spans: list[Span]) -> list[bool]:
    """Tells for each token whether it overlaps any of the spans of characters."""
    overlaps = [False] * len(tokens.ids)
    for start, end in spans:
        first_token = bisect_right(tokens.ends, start)
        stop_token = bisect_left(tokens.starts, end)
        overlaps[first_token:stop_token] = [True] * (stop_token - first_token)
    return overlaps


def _quote(messages: Messages) -> str:
    """Quotes the start of what the user says first, so that a person can find the conversation in its file."""
    first_question = next((message for message in messages if message["role"] == "user"), messages[0])
    return f"that has {first_question['content'][:_MAX_QUOTED_CHARACTERS]!r}"
