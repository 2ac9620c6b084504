"""Recognizes near copies: documents that differ only in spacing, letter case or punctuation.

A model that has trained on "Where is the dill?" knows the answer to "where is the dill". So validation would look
better than it is unless both are held out together.
"""

import re
import string

from .document_types import Tokens, readable_text

# Brackets and operators are not among these, because in code and in sums they are the content.
_IGNORED_ASCII = (string.whitespace + ".,;:!?'\"`-_").encode()
# This matches the other spaces, dashes and quotation marks, and the stops of Arabic, Indic and East Asian scripts.
_IGNORED_BEYOND_ASCII = re.compile(
    "[\u00a0\u00a1\u00ab\u00bb\u00bf\u060c\u061b\u061f\u0964\u2000-\u2027\u202f\u2039\u203a"
    "\u3000-\u3002\u300c-\u300f\uff01\uff0c\uff0e\uff1a\uff1b\uff1f]"
)


def near_copy_key(document: str) -> str:
    """Reduces a document to what it shares with its near copies.

    Args:
        document: A document of any type.

    Returns:
        Its text in lower case, without spacing and punctuation. Token ids, and a text of only spacing and
        punctuation, are returned as they are.
    """
    if isinstance(document, Tokens):
        return document
    text = readable_text(document).casefold()
    if not text.isascii():
        text = _IGNORED_BEYOND_ASCII.sub("", text)
    # Every training document passes through here, and this is many times faster than a regular expression.
    return text.encode().translate(None, _IGNORED_ASCII).decode() or document
