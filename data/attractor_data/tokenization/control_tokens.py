"""Keeps control tokens, such as `<|im_end|>`, as plain text when they are typed inside a conversation.

A chat template writes its own control tokens and the turns into one string, and a tokenizer cannot tell them apart
there. So the turns are escaped before the template sees them: a break is put inside each control token, which keeps it
from matching. The tokenizer removes the break after it has matched the template's tokens. Training, evaluation, `chat`
and the server all use this, so a model reads such text in the same way everywhere.
"""

import json
import re
from functools import cached_property
from typing import Any

from tokenizers import Encoding, Tokenizer, normalizers
from transformers import PreTrainedTokenizerFast

_BREAK = "\ufdd0"  # a non-character, which Unicode reserves for a program's own use


def control_token_pattern(tokenizer: PreTrainedTokenizerFast) -> re.Pattern[str]:
    """Returns a pattern that matches any special token of the tokenizer, the longest first."""
    tokens = {token.content for token in tokenizer.added_tokens_decoder.values() if token.special}
    return re.compile("|".join(map(re.escape, sorted(tokens, key=len, reverse=True))) or "(?!)")


def unlimited_backend(stored: str) -> Tokenizer:
    """Builds a tokenizer from the text of its tokenizer.json, without any truncation or padding that was saved."""
    backend = Tokenizer.from_str(stored)
    backend.no_truncation()
    backend.no_padding()
    return backend


class ChatTokenizer:
    """Tokenizes conversations so that only the template's own control tokens are parsed. Threads may share it.

    Args:
        tokenizer: The model's tokenizer, which is left unchanged.
    """

    def __init__(self, tokenizer: PreTrainedTokenizerFast) -> None:
        self._control_token = control_token_pattern(tokenizer)
        self._backend = unlimited_backend(tokenizer.backend_tokenizer.to_str())

    def escape(self, value: Any) -> Any:
        """Escapes the control tokens in what a chat template is about to be given.

        Args:
            value: Messages, tools or the template's variables: any nesting of lists, dictionaries and strings.

        Returns:
            A copy in which every string is escaped. That includes the keys, which a template prints for a tool.
        """
        if isinstance(value, dict):
            return {self.escape(key): self.escape(each) for key, each in value.items()}
        if isinstance(value, list):
            return [self.escape(each) for each in value]
        if isinstance(value, str):
            return self._control_token.sub(lambda token: token[0][0] + _BREAK + token[0][1:], value)
        return value

    def encode(self, text: str) -> Encoding:
        """Tokenizes the text that a chat template has made of escaped values, and adds no token to it."""
        backend = self._backend_without_breaks if _BREAK in text else self._backend
        return backend.encode(text, add_special_tokens=False)

    @cached_property
    def _backend_without_breaks(self) -> Tokenizer:
        stored = json.loads(self._backend.to_str())
        for token in stored["added_tokens"]:
            if token["special"]:
                token["normalized"] = False  # or it would be matched once the break is gone
        backend = unlimited_backend(json.dumps(stored))
        own_normalizers = [backend.normalizer] if backend.normalizer else []
        backend.normalizer = normalizers.Sequence([normalizers.Replace(_BREAK, ""), *own_normalizers])
        return backend
