"""Turns bytes into text. The encoding is the one that a byte-order mark shows, else the user's, else UTF-8.

A byte-order mark is a few bytes at the start of a file, which Windows programs write to say that the file is UTF-8 or
UTF-16. Nothing is guessed, because a wrong guess garbles text in silence. The one exception is a training run that
began under a release that did guess: `encoding_first_guessed` repeats that guess when the run resumes.
"""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain

import webencodings

# Pass this in place of an encoding for a file in which only ASCII matters, such as puzzles under a title. It is UTF-8,
# but a byte that does not decode becomes `REPLACEMENT_CHARACTER` and is no fault.
ONLY_ASCII_MATTERS = "only-ascii-matters"
REPLACEMENT_CHARACTER = "\ufffd"
# Earlier releases guessed the encoding of each file. A run that one of them began passes this in place of an encoding,
# so that it resumes on the same text.
AS_FIRST_GUESSED = "as-first-guessed"


def decode_chunks(chunks: Iterable[bytes], encoding: str | None) -> Iterator[str]:
    """Decodes the bytes of a file as they come.

    Args:
        chunks: The bytes, cut anywhere.
        encoding: The encoding to use if there is no byte-order mark, by Python's name for it. None means UTF-8.
            It may also be `ONLY_ASCII_MATTERS`.

    Returns:
        An iterator over the text. A byte that does not decode is in it as a lone surrogate: 0xE9 becomes U+DCE9.

    Raises:
        ValueError: Python knows no such text encoding, or UTF-16 or UTF-32 is broken.
    """
    errors = "replace" if encoding == ONLY_ASCII_MATTERS else "surrogateescape"
    if not encoding or encoding == ONLY_ASCII_MATTERS:
        encoding = "utf-8"
    try:
        # Unlike `codecs.lookup`, this also refuses a codec that is not for text, such as "base64".
        "".encode(encoding)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Give one such as utf-8, cp1252 or cp1251.") from None
    codec = codecs.lookup(encoding)
    if codec.name.startswith("utf-32"):  # `webencodings` would take its mark for that of UTF-16.
        return codecs.iterdecode(chunks, codec.name)
    text, _ = webencodings.iter_decode(chunks, webencodings.Encoding(codec.name, codec), errors)
    return text


def is_named_by_user(encoding: str | None) -> bool:
    """Tells whether the user has named an encoding, so that a reader of a binary format can refuse it as a mistake.

    Args:
        encoding: The encoding that a reader was given.

    Returns:
        False for None, for an empty name and for `AS_FIRST_GUESSED`, and otherwise True.
    """
    return bool(encoding) and encoding != AS_FIRST_GUESSED


def encoding_first_guessed(chunks: Iterator[bytes]) -> str:
    """Returns the encoding in which earlier releases read a file, given that they did not refuse it.

    That is UTF-16 or UTF-32 if the file's start looks like one, else UTF-8 if all of the file is valid in it, and else
    cp1252.

    Args:
        chunks: All the bytes of the file, with at least 4,096 in the first chunk.

    Returns:
        The encoding to pass to `decode_chunks`.
    """
    first_chunk = next(chunks, b"")
    head = first_chunk[:4096]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    # UTF-16 and UTF-32 write ASCII characters with zero bytes, whose positions show the width and the byte order.
    if head.count(0) > len(head) // 8:
        zeros = [head[position::4].count(0) for position in range(4)]
        if zeros[1] + zeros[2] >= len(head) // 2 and zeros[0] != zeros[3]:
            return "utf-32-le" if zeros[3] > zeros[0] else "utf-32-be"
        return "utf-16-le" if zeros[1] + zeros[3] > zeros[0] + zeros[2] else "utf-16-be"
    try:
        for _ in codecs.iterdecode(chain([first_chunk], chunks), "utf-8"):
            pass
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
