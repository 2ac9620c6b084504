"""Reads text files as people save them: compressed or not, in any common encoding, with any line ends."""

import bz2
import codecs
import gzip
import io
import json
import logging
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..errors import require

logger = logging.getLogger(__name__)

COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst")
MAX_LINE_CHARACTERS = 2**26

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_DECODED_NON_ASCII = re.compile("[^\x00-\x7f\udc80-\udcff]")
# Windows-1252 letters and punctuation that Western text is unlikely to put where these are.
_NOT_WESTERN = re.compile(r"[À-ÿ]{5}|[a-z][ŠŒŽŸƒˆ‰‹‚„†‡¤¥£¢¹³][a-z]|[a-z][À-Þ][a-z]")


def plain_suffix(path: Path) -> str:
    """The file's suffix, in lower case, under any compression."""
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path).suffix.lower()


def _open_bytes(path: Path) -> IO[bytes]:
    suffix = path.suffix.lower()
    if suffix == ".zst":
        return io.BufferedReader(require("zstandard", "zstd").open(path, "rb"))
    openers: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
    return openers.get(suffix, open)(path, "rb")


def _raw_lines(path: Path, encoding: str) -> Iterator[tuple[int, str]]:
    """Bytes that do not decode come through as lone surrogates."""
    with io.TextIOWrapper(_open_bytes(path), encoding=encoding, errors="surrogateescape") as file:
        number = 0
        while line := file.readline(MAX_LINE_CHARACTERS + 1):
            number += 1
            if len(line) > MAX_LINE_CHARACTERS:
                raise ValueError(
                    f"{path}, line {number}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters. Split it."
                )
            yield number, line


def _detect_encoding(path: Path) -> str:
    with _open_bytes(path) as file:
        head = file.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"

    first_bad, has_utf8 = 0, False
    for number, line in _raw_lines(path, "utf-8"):
        if line.isascii():
            continue
        has_utf8 = has_utf8 or bool(_DECODED_NON_ASCII.search(line))
        if _UNDECODED.search(line):
            first_bad = first_bad or number
            if _NOT_WESTERN.search(line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")):
                raise _undecodable(path, number, "UTF-8, and does not look like Windows-1252")
        if first_bad and has_utf8:
            raise _undecodable(path, first_bad, "UTF-8, though other text in the file is")
    if first_bad:
        logger.warning("%s, line %d: not UTF-8. Reading the file as Windows-1252.", path, first_bad)
    return "cp1252" if first_bad else "utf-8"


def _undecodable(path: Path, number: int, expected: str) -> ValueError:
    return ValueError(f"{path}, line {number}: this is not {expected}. Save the file as UTF-8.")


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Lines counted from 1, each ending in a plain newline (but perhaps the last), without byte-order marks."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    number = 0
    try:
        encoding = _detect_encoding(path)
        for number, line in _raw_lines(path, encoding):
            if not line.isascii() and _UNDECODED.search(line):
                raise _undecodable(path, number, f"valid {encoding}")
            # A mark can start any line of files that were joined; Ctrl-Z ends files from DOS.
            yield number, line.removeprefix("\ufeff").removesuffix("\x1a")
    except UnicodeError as error:
        raise _undecodable(path, number + 1, "valid UTF-16 or UTF-32") from error
    except Exception as error:
        damaged = isinstance(error, EOFError | zlib.error | lzma.LZMAError) or type(error).__name__ == "ZstdError"
        if damaged or (isinstance(error, OSError) and error.errno is None):
            raise ValueError(f"{path} is damaged or cut short ({error}). Copy or compress it again.") from error
        raise


def read_text(path: Path, max_characters: int) -> str:
    lines, size = [], 0
    for _, line in numbered_lines(path):
        lines.append(line)
        if (size := size + len(line)) > max_characters:
            raise ValueError(f"{path} is longer than the limit of {max_characters:,} characters for such a file.")
    return "".join(lines)


def read_json(path: Path) -> dict[str, Any]:
    """A small file that holds one JSON object."""
    return _json_object(read_text(path, 2**24), path, first_line=1)


def json_lines(path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    """The objects of a JSON Lines file with their line numbers. Blank lines are skipped."""
    for number, line in numbered_lines(path):
        if line.strip():
            yield number, _json_object(line.strip(), path, number, " JSON Lines has one whole object on each line.")


def _json_object(text: str, path: Path, first_line: int, hint: str = "") -> dict[str, Any]:
    try:
        content = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        place = f"line {first_line + error.lineno - 1}, column {error.colno}"
        raise ValueError(f"{path}, {place}: not valid JSON ({error.msg}). Fix or remove the line.{hint}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path}, line {first_line}: expected a JSON object, {{...}}. Fix or remove the line.{hint}")
    return content
