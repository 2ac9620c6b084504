"""Cuts a file of plain text into documents.

If the file has `<|endoftext|>` marks, a document is the text between two of them. Otherwise lines are gathered into
documents of about 4,000 characters. The file is streamed, so it may have any size, even on a single line.

A *document* is the unit of text that training shuffles, and that validation holds out.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..files.lines import binary_data_error, line_pieces

END_OF_TEXT = "<|endoftext|>"
# In a file without marks, lines are gathered until they reach this many characters.
TEXT_DOCUMENT_CHARACTERS = 4000
# Tokenizing takes about 60 bytes of memory for each character. So even a marked document, or a cell of a table, is cut
# into parts of about this many characters.
MAX_DOCUMENT_CHARACTERS = 2**20

# This matches any character after which a text can be cut without splitting a word, such as a space.
_WHITE_SPACE = re.compile(r"\s")


def plain_text_documents(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Reads a text file as documents. Blank lines are kept, and spaces at the ends of lines are dropped.

    Args:
        path: The file, which may be compressed.
        encoding: The file's encoding, or None for UTF-8.

    Returns:
        An iterator over the documents, of which some may be empty.

    Raises:
        ValueError: The file holds binary data, is damaged, or cannot be decoded.
    """
    has_marks = any(END_OF_TEXT in line for line in _short_lines(path, encoding))
    target_characters = MAX_DOCUMENT_CHARACTERS if has_marks else TEXT_DOCUMENT_CHARACTERS
    return _gather_documents(_short_lines(path, encoding), target_characters)


def cut_into_parts(text: str, size: int) -> Iterator[str]:
    """Cuts a long text into parts, after white space where that is possible, and never inside `<|endoftext|>`.

    Args:
        text: The text. It stays in one piece if it has no more than `2 * size` characters.
        size: The number of characters to aim for in each part.

    Yields:
        At least one part, each of at most `2 * size` characters. Joined together, the parts are the text.
    """
    start = 0
    while len(text) - start > 2 * size:
        end = _find_cut(text, start, size)
        yield text[start:end]
        start = end
    yield text[start:]


def _find_cut(text: str, start: int, size: int) -> int:
    """Returns the index at which to end the part that begins at `start`.

    That is after the first white space once the part has `size` characters. If none comes within half as many again, it
    is at `size` characters, or just before a "<" that may open an `<|endoftext|>` mark there.
    """
    end = start + size
    space = _WHITE_SPACE.search(text, end, end + size // 2)
    if space:
        return space.end()
    possible_mark = text.rfind("<", end - len(END_OF_TEXT), end)
    return possible_mark if possible_mark > 0 else end


def _short_lines(path: Path, encoding: str | None) -> Iterator[str]:
    """Yields a file's lines without their trailing spaces, and a very long line in several parts."""
    unfinished = ""
    # A piece is a whole line, or about a million characters of a longer one.
    for piece in line_pieces(path, encoding):
        if "\0" in piece:
            raise binary_data_error(path)
        *parts, unfinished = cut_into_parts(unfinished + piece, TEXT_DOCUMENT_CHARACTERS)
        yield from parts
        if unfinished.endswith("\n"):
            yield unfinished.rstrip() + "\n"
            unfinished = ""
    yield unfinished


def _gather_documents(lines: Iterable[str], target_characters: int) -> Iterator[str]:
    """Joins lines into documents, each of which ends at a mark or once it has `target_characters`."""
    gathered: list[str] = []
    characters = 0
    for line in lines:
        before_marks, *after_marks = line.split(END_OF_TEXT)
        # A full document ends only before a line with text, so a paragraph break stays with the document that it ends.
        if characters >= target_characters and before_marks.strip():
            document = "".join(gathered).lstrip("\n")
            yield document if document.endswith("\n\n") else document.removesuffix("\n")
            gathered = []
            characters = 0
        gathered.append(before_marks)
        characters += len(before_marks)

        for after_mark in after_marks:
            yield "".join(gathered).lstrip("\n").rstrip()
            gathered = [after_mark.lstrip(" ")]
            characters = len(after_mark)
    yield "".join(gathered).lstrip("\n").rstrip()
