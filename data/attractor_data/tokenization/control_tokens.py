"""Keeps control tokens, such as `<|im_end|>`, as plain text when they are typed inside a conversation.

A chat template writes its own control tokens and the turns into one string, and a tokenizer cannot tell them apart
there. So the turns are escaped before the template sees them: a break is put inside each control token, which keeps it
from matching. The tokenizer removes the break after it has matched the template's tokens. Training, evaluation, `chat`
and the server all use this, so a model reads such text in the same way everywhere.

A *control token* is any of the tokenizer's special tokens. The *break* is the invisible character U+FDD0. A *backend*
is the `tokenizers.Tokenizer` inside a fast tokenizer of transformers.
"""

import json
import re
from functools import cached_property
from typing import Any

from tokenizers import Tokenizer, normalizers
from transformers import PreTrainedTokenizerFast

from .long_texts import TextTokens, tokenize_in_windows

# The break is a non-character, which Unicode reserves for a program's own use.
_BREAK = "\ufdd0"
# This empty negative lookahead fails everywhere. An empty pattern would match everywhere.
_MATCHES_NOTHING = "(?!)"


class ChatTokenizer:
    """Tokenizes conversations so that only the template's own control tokens are parsed. Threads may share it.

    Args:
        tokenizer: The model's tokenizer, which is left unchanged.
    """

    def __init__(self, tokenizer: PreTrainedTokenizerFast) -> None:
        self._control_token = control_token_pattern(tokenizer)
        self._backend = backend_without_limits(tokenizer.backend_tokenizer.to_str())

    def escape(self, value: Any) -> Any:
        """Escapes the control tokens in what a chat template is about to be given.

        Args:
            value: Messages, tools or the template's variables: any nesting of lists, dictionaries and strings.

        Returns:
            A copy in which every string is escaped. That includes the keys, which a template prints for a tool.
        """
        if isinstance(value, dict):
            return {self.escape(key): self.escape(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.escape(item) for item in value]
        if isinstance(value, str):
            return self._control_token.sub(_insert_break, value)
        return value

    def encode(self, text: str) -> TextTokens:
        """Tokenizes a conversation, and adds no token to it.

        Args:
            text: The text that a chat template has made of escaped values.

        Returns:
            The token ids, with the offset of each token in `text`.
        """
        backend = self._backend_that_removes_breaks if _BREAK in text else self._backend
        return tokenize_in_windows(backend, text)

    @cached_property
    def _backend_that_removes_breaks(self) -> Tokenizer:
        """Builds a second tokenizer when it is first needed, whose normalizer begins by removing the breaks."""
        settings = json.loads(self._backend.to_str())
        for token in settings["added_tokens"]:
            if token["special"]:
                token["normalized"] = False  # Otherwise the token would be matched once the break is gone.
        backend = backend_without_limits(json.dumps(settings))
        steps = [normalizers.Replace(_BREAK, "")]
        if backend.normalizer:
            steps.append(backend.normalizer)
        backend.normalizer = normalizers.Sequence(steps)
        return backend


def control_token_pattern(tokenizer: PreTrainedTokenizerFast) -> re.Pattern[str]:
    """Builds a pattern for a tokenizer's special tokens.

    Args:
        tokenizer: The tokenizer.

    Returns:
        A pattern that matches any of its special tokens, and prefers the longest.
    """
    tokens = {token.content for token in tokenizer.added_tokens_decoder.values() if token.special}
    longest_first = sorted(tokens, key=len, reverse=True)
    return re.compile("|".join(map(re.escape, longest_first)) or _MATCHES_NOTHING)


def backend_without_limits(tokenizer_json: str) -> Tokenizer:
    """Builds a private copy of a tokenizer, without any truncation or padding that was saved with it.

    Args:
        tokenizer_json: The text of its tokenizer.json.

    Returns:
        The tokenizer, as the `tokenizers` library has it.
    """
    backend = Tokenizer.from_str(tokenizer_json)
    backend.no_truncation()
    backend.no_padding()
    return backend


def _insert_break(match: re.Match[str]) -> str:
    """Puts the break after the first character of a control token."""
    token = match[0]
    return token[0] + _BREAK + token[1:]
