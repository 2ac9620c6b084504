"""Cuts plain text into documents."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..files.lines import line_pieces

END_OF_TEXT = "<|endoftext|>"
# Without marks between documents, lines are gathered until they reach this many characters.
TEXT_DOCUMENT_CHARACTERS = 4000
# Tokenizing takes about 60 bytes a character, so even a marked document or a table's cell is cut at this many.
LONGEST_DOCUMENT = 2**20
_SPACE = re.compile(r"\s")


def _cut(text: str, start: int, size: int) -> int:
    """After a space if there is one near, and never inside the mark."""
    end = start + size
    if space := _SPACE.search(text, end, end + size // 2):
        return space.end()
    return mark if (mark := text.rfind("<", end - len(END_OF_TEXT), end)) > 0 else end


def in_parts(text: str, size: int) -> Iterator[str]:
    """Of at most twice `size`. Joined, they are the text."""
    start = 0
    while len(text) - start > 2 * size:
        yield text[start : (start := _cut(text, start, size))]
    yield text[start:]


def _short_lines(path: Path, encoding: str | None) -> Iterator[str]:
    """Lines without trailing spaces, and very long ones in parts."""
    rest = ""
    for _, piece in line_pieces(path, encoding):
        if "\0" in piece:
            raise ValueError(f"{path} holds binary data, not text. Give it its real suffix, or leave it out.")
        *parts, rest = in_parts(rest + piece, TEXT_DOCUMENT_CHARACTERS)
        yield from parts
        if rest.endswith("\n"):
            yield rest.rstrip() + "\n"
            rest = ""
    yield rest


def _gathered(lines: Iterable[str], characters: int) -> Iterator[str]:
    gathered, size = list[str](), 0
    for line in lines:
        first, *after_marks = line.split(END_OF_TEXT)
        if size >= characters and first.strip():
            # A paragraph break stays with the document that it ends.
            text = "".join(gathered).lstrip("\n")
            yield text if text.endswith("\n\n") else text.removesuffix("\n")
            gathered, size = [], 0
        gathered.append(first)
        size += len(first)
        for part in after_marks:
            yield "".join(gathered).lstrip("\n").rstrip()
            gathered, size = [part.lstrip(" ")], len(part)
    yield "".join(gathered).lstrip("\n").rstrip()


def plain_documents(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Some may be empty."""
    marked = any(END_OF_TEXT in line for line in _short_lines(path, encoding))
    return _gathered(_short_lines(path, encoding), LONGEST_DOCUMENT if marked else TEXT_DOCUMENT_CHARACTERS)
