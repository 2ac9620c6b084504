"""Reads text files as people save them: compressed or not, in any encoding, and with any line ends.

`line_pieces` does the work, and holds little in memory however long a line is. `numbered_lines` joins the pieces into
lines, and `read_text` joins them into the text of a small file.
"""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from ..errors import require
from .encodings import UNDECODED_BYTE, UNICODE_OR_WESTERN, check_encoding, detect_encoding
from .limits import MAX_RECORD_CHARACTERS

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_PIECE_CHARACTERS = 2**20
_HEAD_BYTES = 4096

# A byte-order mark can start any line of files that were joined, and Ctrl-Z ends a file from DOS.
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"


def line_pieces(path: Path, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Reads a file's lines, and cuts a line of more than about a million characters into several pieces.

    Args:
        path: The file. It is decompressed if its name ends in .gz, .bz2, .xz or .zst.
        encoding: The file's encoding, `UNICODE_OR_WESTERN`, or None to detect it.

    Yields:
        The number of the line, counted from 1, and a piece of it. Every line end becomes a plain newline, and
        byte-order marks are removed.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file is damaged, or it cannot be decoded.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    number = 0
    try:
        encoding = _resolve_encoding(path, encoding)
        for number, piece in _decoded_pieces(path, encoding):
            if not piece.isascii() and UNDECODED_BYTE.search(piece):
                raise _wrong_encoding_error(path, number, encoding)
            yield number, piece.removeprefix(_BYTE_ORDER_MARK).removesuffix(_DOS_END_OF_FILE)
    except UnicodeError as error:
        raise _wrong_encoding_error(path, number + 1, encoding) from error
    except Exception as error:
        if _is_decompression_error(error):
            raise ValueError(f"{path} is damaged or cut short ({error}). Copy or compress it again.") from error
        raise


def numbered_lines(path: Path, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Reads the lines of a file that has a record on each line.

    Args:
        path: The file, which may be compressed.
        encoding: The file's encoding, `UNICODE_OR_WESTERN`, or None to detect it.

    Yields:
        The number of each line, counted from 1, and the line. Each but perhaps the last ends in a plain newline.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file is damaged or cannot be decoded, or a line is over the limit for a record.
    """
    pieces = []
    characters = 0
    for number, piece in line_pieces(path, encoding):
        pieces.append(piece)
        characters += len(piece)
        if characters > MAX_RECORD_CHARACTERS:
            raise record_too_long_error(f"{path}, line {number}")
        if piece.endswith("\n"):
            yield number, "".join(pieces)
            pieces = []
            characters = 0
    if pieces:
        yield number, "".join(pieces)


def read_text(path: Path, max_characters: int) -> str:
    """Reads all of a small file, such as a configuration. A file that is not Unicode is read as Windows-1252.

    Args:
        path: The file, which may be compressed.
        max_characters: The length past which the file is refused.

    Returns:
        The text, with plain newlines.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file is too long or damaged, or it cannot be decoded.
    """
    pieces = []
    characters = 0
    for _, piece in line_pieces(path, UNICODE_OR_WESTERN):
        pieces.append(piece)
        characters += len(piece)
        if characters > max_characters:
            raise ValueError(f"{path} is longer than the limit of {max_characters:,} characters for such a file.")
    return "".join(pieces)


def record_too_long_error(place: str) -> ValueError:
    """Builds the error for a record that is over the limit.

    Args:
        place: Where the record is, such as "a.csv, line 3".

    Returns:
        The error, for the caller to raise.
    """
    return ValueError(f"{place}: longer than the limit of {MAX_RECORD_CHARACTERS:,} characters for a record. Split it.")


def _resolve_encoding(path: Path, encoding: str | None) -> str:
    """Returns the encoding that the caller named, or else detects it."""
    if encoding is not None and encoding != UNICODE_OR_WESTERN:
        check_encoding(encoding)
        return encoding
    with _open_decompressed(path) as file:
        head = file.read(_HEAD_BYTES)
    return detect_encoding(path, head, _decoded_pieces(path, "utf-8"), strict=encoding is None)


def _decoded_pieces(path: Path, encoding: str) -> Iterator[tuple[int, str]]:
    """Yields numbered pieces of lines, in which a byte that does not decode is a lone surrogate."""
    with io.TextIOWrapper(_open_decompressed(path), encoding=encoding, errors="surrogateescape") as file:
        number = 1
        while piece := file.readline(_PIECE_CHARACTERS):
            yield number, piece
            if piece.endswith("\n"):
                number += 1


def _open_decompressed(path: Path) -> IO[bytes]:
    """Opens a file's bytes, and decompresses them if its suffix says so."""
    suffix = path.suffix.lower()
    if suffix == ".zst":
        return io.BufferedReader(require("zstandard", "zstd").open(path, "rb"))
    opener = _OPENERS.get(suffix, open)
    return opener(path, "rb")


def _is_decompression_error(error: Exception) -> bool:
    """Tells whether an error means that compressed data is damaged or cut short."""
    if isinstance(error, OSError):
        # gzip and bz2 raise an OSError for bad data. Unlike an error of the system, it has no number.
        return error.errno is None
    # zstandard is optional, so its error is known by name only.
    return isinstance(error, EOFError | zlib.error | lzma.LZMAError) or type(error).__name__ == "ZstdError"


def _wrong_encoding_error(path: Path, number: int, encoding: str | None) -> ValueError:
    """Builds the error for a line that does not decode."""
    return ValueError(f"{path}, line {number}: this is not valid {encoding}. Name the right encoding with --encoding.")
