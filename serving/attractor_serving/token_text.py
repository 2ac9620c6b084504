"""Spells out a single token, as the OpenAI protocol shows it beside its log-probability.

A token may be only a part of a character, such as the first byte of "é". Decoding it gives a replacement character, so
its bytes are then read from its name in the vocabulary.
"""

import re
from typing import Any

from transformers.convert_slow_tokenizer import bytes_to_unicode

_REPLACEMENT_CHARACTER = "\ufffd"
# SentencePiece writes this mark for a space, and names the token of a single byte like `<0xC3>`.
_SPACE_MARK = "▁"
_BYTE_TOKEN_NAME = re.compile(r"<0x(..)>")
# Byte-level BPE writes each byte as one printable character.
_BYTE_OF_CHARACTER = {character: byte for byte, character in bytes_to_unicode().items()}


def token_bytes(tokenizer: Any, token_id: int) -> bytes:
    """Returns the bytes of UTF-8 text that a token stands for.

    Args:
        tokenizer: The model's tokenizer.
        token_id: The token.

    Returns:
        The bytes, which may be only a part of a character.
    """
    text = tokenizer.decode([token_id], clean_up_tokenization_spaces=False)
    name = tokenizer.convert_ids_to_tokens(token_id) or ""

    if _REPLACEMENT_CHARACTER not in text:
        # SentencePiece drops the space at the start of a text, and here the token is a text of its own.
        if name.startswith(_SPACE_MARK) and not text.startswith(" "):
            text = " " + text
        return text.encode()

    byte_token = _BYTE_TOKEN_NAME.fullmatch(name)
    if byte_token:
        return bytes.fromhex(byte_token[1])
    if all(character in _BYTE_OF_CHARACTER for character in name):
        return bytes(_BYTE_OF_CHARACTER[character] for character in name)
    return text.encode()


def token_text(tokenizer: Any, token_id: int) -> str:
    r"""Returns a token's text. A token that is not made of whole characters is written like `bytes:\xc3`.

    Args:
        tokenizer: The model's tokenizer.
        token_id: The token.

    Returns:
        The text to show in a reply's log-probabilities.
    """
    content = token_bytes(tokenizer, token_id)
    try:
        return content.decode()
    except UnicodeDecodeError:
        return "bytes:" + "".join(f"\\x{byte:02x}" for byte in content)
