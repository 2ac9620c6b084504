"""Reads the lines of text files as people save them: compressed or not, in any encoding, with any line ends."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

from ..errors import require
from .encodings import UNDECODED, UNICODE_OR_WESTERN, check_encoding, detect_encoding
from .limits import MAX_LINE_CHARACTERS

COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst")
_PIECE_CHARACTERS = 2**20


def plain_suffix(path: Path) -> str:
    """The file's suffix, in lower case, under any compression."""
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path).suffix.lower()


def _open_bytes(path: Path) -> IO[bytes]:
    suffix = path.suffix.lower()
    if suffix == ".zst":
        return io.BufferedReader(require("zstandard", "zstd").open(path, "rb"))
    openers: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
    return openers.get(suffix, open)(path, "rb")


def _raw_pieces(path: Path, encoding: str) -> Iterator[tuple[int, str]]:
    """Bytes that do not decode come through as lone surrogates."""
    with io.TextIOWrapper(_open_bytes(path), encoding=encoding, errors="surrogateescape") as file:
        number = 1
        while piece := file.readline(_PIECE_CHARACTERS):
            yield number, piece
            number += piece.endswith("\n")


def _encoding_of(path: Path, given: str | None) -> str:
    if given not in (None, UNICODE_OR_WESTERN):
        check_encoding(given)
        return given
    with _open_bytes(path) as file:
        head = file.read(4096)
    return detect_encoding(path, head, partial(_raw_pieces, path, "utf-8"), strict=given is None)


def line_pieces(path: Path, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """As `numbered_lines`, but a very long line comes in several pieces, and may have any length."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    number = 0
    try:
        encoding = _encoding_of(path, encoding)
        for number, piece in _raw_pieces(path, encoding):
            if not piece.isascii() and UNDECODED.search(piece):
                raise _undecodable(path, number, encoding)
            # A mark can start any line of files that were joined; Ctrl-Z ends files from DOS.
            yield number, piece.removeprefix("\ufeff").removesuffix("\x1a")
    except UnicodeError as error:
        raise _undecodable(path, number + 1, encoding) from error
    except Exception as error:
        damaged = isinstance(error, EOFError | zlib.error | lzma.LZMAError) or type(error).__name__ == "ZstdError"
        if damaged or (isinstance(error, OSError) and error.errno is None):
            raise ValueError(f"{path} is damaged or cut short ({error}). Copy or compress it again.") from error
        raise


def _undecodable(path: Path, number: int, encoding: str | None) -> ValueError:
    return ValueError(f"{path}, line {number}: this is not valid {encoding}. Name the right encoding with --encoding.")


def numbered_lines(path: Path, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Lines counted from 1, each ending in a plain newline (but perhaps the last), without byte-order marks."""
    pieces, size = [], 0
    for number, piece in line_pieces(path, encoding):
        pieces.append(piece)
        if (size := size + len(piece)) > MAX_LINE_CHARACTERS:
            raise too_long(f"{path}, line {number}")
        if piece.endswith("\n"):
            yield number, "".join(pieces)
            pieces, size = [], 0
    if pieces:
        yield number, "".join(pieces)


def too_long(place: str) -> ValueError:
    return ValueError(f"{place}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters for a record. Split it.")


def read_text(path: Path, max_characters: int) -> str:
    pieces, size = [], 0
    for _, piece in line_pieces(path, UNICODE_OR_WESTERN):
        pieces.append(piece)
        if (size := size + len(piece)) > max_characters:
            raise ValueError(f"{path} is longer than the limit of {max_characters:,} characters for such a file.")
    return "".join(pieces)
