"""Tokenizes a text of any length with little memory.

The `tokenizers` library needs about 400 bytes for each character of the text that it is given. So a long text is
tokenized in windows that overlap. Only the tokens near the edge of a window can differ from those of the whole text,
so two windows are joined in the middle of their overlap, at a place where both have the same tokens.
"""

from array import array
from bisect import bisect_left
from typing import NamedTuple

from tokenizers import Tokenizer

WINDOW_CHARACTERS = 2**16
# A window starts this many tokens before the end of the one before it.
_OVERLAP_TOKENS = 128
# Two windows are joined only if they agree on this many tokens, in the middle of their overlap.
_COMPARED_TOKENS = 16


class TextTokens(NamedTuple):
    """Holds the tokens of a text.

    Attributes:
        ids: The token ids.
        starts: The index in the text of each token's first character.
        ends: The index after each token's last character.
    """

    ids: list[int]
    starts: "array[int]"
    ends: "array[int]"


def tokenize_in_windows(backend: Tokenizer, text: str) -> TextTokens:
    """Tokenizes a text, and adds no token to it.

    Args:
        backend: The tokenizer, as the `tokenizers` library has it.
        text: The text.

    Returns:
        The tokens that the tokenizer gives the whole text.
    """
    stop = WINDOW_CHARACTERS
    tokens = _tokenize_window(backend, text, 0, stop)
    while stop < len(text):
        stop += WINDOW_CHARACTERS
        if not _append_window(tokens, backend, text, stop):
            # A word or a run of spaces is longer than the overlap, so the text is tokenized again from its start, in
            # one window. Doubling its length keeps the total cost of such restarts linear.
            stop *= 2
            tokens = _tokenize_window(backend, text, 0, stop)
    return tokens


def _append_window(tokens: TextTokens, backend: Tokenizer, text: str, stop: int) -> bool:
    """Extends `tokens` to the character `stop`. It returns False, and changes nothing, if the windows disagree."""
    if len(tokens.ids) < _OVERLAP_TOKENS:
        return False
    window = _tokenize_window(backend, text, tokens.starts[-_OVERLAP_TOKENS], stop)
    # The windows are joined at the character `joint`. The first `kept` known tokens lie before it and stay. The first
    # `skipped` tokens of the new window lie before it too, and are dropped.
    joint = tokens.starts[-_OVERLAP_TOKENS // 2]
    kept = bisect_left(tokens.starts, joint)
    skipped = bisect_left(window.starts, joint)
    # This compares the ids, then the starts, and then the ends.
    for known, new in zip(tokens, window, strict=True):
        if known[kept : kept + _COMPARED_TOKENS] != new[skipped : skipped + _COMPARED_TOKENS]:
            return False
    tokens.ids[kept:] = window.ids[skipped:]
    tokens.starts[kept:] = window.starts[skipped:]
    tokens.ends[kept:] = window.ends[skipped:]
    return True


def _tokenize_window(backend: Tokenizer, text: str, start: int, stop: int) -> TextTokens:
    """Tokenizes `text[start:stop]`, with offsets that count from the start of the whole text."""
    encoding = backend.encode(text[start:stop], add_special_tokens=False)
    offsets = encoding.offsets
    starts = array("q", [start + token_start for token_start, _ in offsets])
    ends = array("q", [start + token_end for _, token_end in offsets])
    return TextTokens(encoding.ids, starts, ends)
