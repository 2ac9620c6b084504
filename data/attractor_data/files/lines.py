"""Reads text files as people save them: compressed or not, in any encoding, and with any line ends.

`text_chunks` does the work, and holds little in memory however long a line is. The other functions cut its chunks into
lines, or join them into the text of a small file.

A *chunk* is a stretch of the decoded text, paired with the number of its first line. A *record* is one row of a table
or one JSON value. It must be held whole, so its length has a limit.
"""

import io
import lzma
import re
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from fsspec.implementations.local import LocalFileSystem

from ..errors import require
from .encodings import AS_FIRST_GUESSED, decode_chunks, encoding_first_guessed
from .formats import COMPRESSION_SUFFIXES
from .limits import MAX_RECORD_CHARACTERS

Chunks = Iterator[tuple[int, str]]
"""Yields the number of the line on which each chunk of a file's text starts, counted from 1, and the chunk."""

_READ_BYTES = 2**18
_MAX_UNCUT_LINE_CHARACTERS = 2**20

# This matches what `decode_chunks` leaves for a byte that does not decode.
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
# A byte-order mark can start any line of files that were joined, and Ctrl-Z ends a file from DOS.
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"


def text_chunks(path: Path, encoding: str | None = None) -> Chunks:
    """Reads a file in chunks of whole lines. Only a line of more than about a million characters is cut.

    Args:
        path: The file. It is decompressed if its name ends in .gz, .bz2, .xz or .zst.
        encoding: The file's encoding, or None for UTF-8. A byte-order mark overrides it. `AS_FIRST_GUESSED` guesses
            it as earlier releases did, and `ONLY_ASCII_MATTERS` replaces any bytes that are not UTF-8.

    Yields:
        The number of the line on which a chunk starts, counted from 1, and the chunk. Every line end becomes a plain
        newline, and byte-order marks are removed.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file is damaged, or it cannot be decoded.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    if encoding == AS_FIRST_GUESSED:
        encoding = encoding_first_guessed(_byte_chunks(path))
    number = 1
    try:
        for chunk in _cut_at_line_ends(decode_chunks(_byte_chunks(path), encoding)):
            # UTF-16 and UTF-32 can pass for another encoding, but then their first characters hold zeros.
            if number == 1 and "\0" in chunk[:4]:
                raise binary_data_error(path)
            undecoded = None if chunk.isascii() else _UNDECODED_BYTE.search(chunk)
            if undecoded:
                number += chunk.count("\n", 0, undecoded.start())
                raise _wrong_encoding_error(f"{path}, line {number}", encoding)
            yield number, chunk.removeprefix(_BYTE_ORDER_MARK).replace(f"\n{_BYTE_ORDER_MARK}", "\n")
            number += chunk.count("\n")
    except UnicodeError as error:
        raise _wrong_encoding_error(f"{path}, line {number} or below", getattr(error, "encoding", encoding)) from error


def uncut_chunks(path: Path, encoding: str | None = None) -> Chunks:
    """Reads a file in chunks of whole lines. Unlike `text_chunks` it never cuts a line, which may be a record.

    Args:
        path: The file, which may be compressed.
        encoding: The file's encoding, or None for UTF-8.

    Yields:
        The number of each chunk's first line, and its text.

    Raises:
        ValueError: If a line is longer than `MAX_RECORD_CHARACTERS`.
    """
    unfinished = ""
    for number, chunk in text_chunks(path, encoding):
        first_line, _, _ = chunk.partition("\n")
        if len(unfinished) + len(first_line) > MAX_RECORD_CHARACTERS:
            raise record_too_long_error(f"{path}, line {number}")
        unfinished += chunk
        if chunk.endswith("\n"):
            yield number, unfinished
            unfinished = ""
    yield number, unfinished


def lines_in(chunks: Chunks) -> Iterator[str]:
    """Cuts chunks into lines, each with its newline.

    Args:
        chunks: The text of a file, as `text_chunks` or `uncut_chunks` reads it.

    Returns:
        An iterator over the lines, without their numbers.
    """
    return chain.from_iterable(io.StringIO(chunk) for _, chunk in chunks)


def line_pieces(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Reads the lines of a file. A line of more than about a million characters comes in several pieces.

    Args:
        path: The file, which may be compressed.
        encoding: The file's encoding, or None for UTF-8.

    Returns:
        An iterator over the lines and the pieces. Only the last piece of a line has its newline.
    """
    return lines_in(text_chunks(path, encoding))


def numbered_lines(path: Path, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Reads the lines of a file that has a record on each line.

    Args:
        path: The file, which may be compressed.
        encoding: The file's encoding, or None for UTF-8.

    Returns:
        An iterator over the number of each line, counted from 1, and the line with its newline.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file is damaged or cannot be decoded, or a line is over the limit for a record.
    """
    return enumerate(lines_in(uncut_chunks(path, encoding)), 1)


def read_text(path: Path, max_characters: int, encoding: str | None = None) -> str:
    """Reads all of a small file, such as a configuration. It must be UTF-8, or have a byte-order mark.

    Args:
        path: The file, which may be compressed.
        max_characters: The length past which the file is refused.
        encoding: None, or `ONLY_ASCII_MATTERS` to replace the bytes that are not UTF-8 in place of refusing them.

    Returns:
        The text, with plain newlines.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file is too long or damaged, or it cannot be decoded.
    """
    text = ""
    for _, chunk in text_chunks(path, encoding):
        text += chunk
        if len(text) > max_characters:
            raise ValueError(f"{path} is longer than the limit of {max_characters:,} characters for such a file.")
    return text


def record_too_long_error(place: str) -> ValueError:
    """Builds the error for a record that is over the limit.

    Args:
        place: Where the record is, such as "a.csv, line 3".

    Returns:
        The error, for the caller to raise.
    """
    return ValueError(f"{place}: longer than the limit of {MAX_RECORD_CHARACTERS:,} characters for a record. Split it.")


def binary_data_error(path: Path) -> ValueError:
    """Builds the error for a file whose text holds zero bytes.

    Args:
        path: The file.

    Returns:
        The error, for the caller to raise.
    """
    return ValueError(
        f"{path} holds binary data, not text. Give it its real suffix, or leave it out. If it is UTF-32, or UTF-16 "
        "without a byte-order mark, say so with --encoding, as in utf-32 or utf-16-le."
    )


def _wrong_encoding_error(place: str, encoding: str | None) -> ValueError:
    """Builds the error for a file that does not decode."""
    return ValueError(
        f"{place}: this is not valid {encoding or 'UTF-8'}. Save the file as UTF-8. For data, you can instead name "
        "its encoding with --encoding: Windows uses cp1252 for Western European languages, cp1250 for Central European "
        "ones, cp1251 for Cyrillic and cp1254 for Turkish. That flag applies to every file that the command reads."
    )


def _byte_chunks(path: Path) -> Iterator[bytes]:
    """Reads a file's bytes. `fsspec`, through which `datasets` also opens files, decompresses them."""
    suffix = path.suffix.lower()
    if suffix == ".zst":
        require("zstandard", "zstd")
    compression = "infer" if suffix in COMPRESSION_SUFFIXES else None
    try:
        with LocalFileSystem().open(str(path.absolute()), "rb", compression=compression) as file:
            while chunk := file.read(_READ_BYTES):
                yield chunk
    except Exception as error:
        if _is_decompression_error(error):
            raise ValueError(f"{path} is damaged or cut short ({error}). Copy or compress it again.") from error
        raise


def _is_decompression_error(error: Exception) -> bool:
    """Tells whether an error means that compressed data is damaged or cut short."""
    if isinstance(error, OSError):
        # gzip and bz2 raise an OSError for bad data. Unlike an error of the system, it has no number.
        return error.errno is None
    # zstandard is optional, so its error is known by name only.
    return isinstance(error, EOFError | zlib.error | lzma.LZMAError) or type(error).__name__ == "ZstdError"


def _cut_at_line_ends(texts: Iterator[str]) -> Iterator[str]:
    """Turns every line end into a plain newline, and regroups the texts into chunks that end at the end of a line.

    A line longer than `_MAX_UNCUT_LINE_CHARACTERS` is yielded in pieces, so that it is never held whole.
    """
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    unfinished = ""
    for text in texts:
        lines, newline, unfinished = (unfinished + newlines.decode(text)).rpartition("\n")
        if newline:
            yield lines + newline
        if len(unfinished) > _MAX_UNCUT_LINE_CHARACTERS:
            yield unfinished
            unfinished = ""
    yield (unfinished + newlines.decode("", final=True)).removesuffix(_DOS_END_OF_FILE)
