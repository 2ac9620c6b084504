"""Detects the encoding of a text file, or asks the user to name it.

The rules are tried in this order:

1. A byte-order mark, or the pattern of zero bytes, shows UTF-16 or UTF-32.
2. A file that decodes as UTF-8 throughout is UTF-8.
3. A file that mixes UTF-8 with other bytes is refused.
4. Any other file is read as Windows-1252 if it then looks like a Western European language, and is refused if not.
"""

import codecs
import logging
import re
from collections.abc import Iterable
from pathlib import Path

logger = logging.getLogger(__name__)

# Pass this in place of an encoding for a file whose accented letters do not matter, such as a file of puzzles. If the
# file is not Unicode, it is then read as Windows-1252 with no check and no warning.
UNICODE_OR_WESTERN = "unicode-or-western"

# With `errors="surrogateescape"`, Python decodes a byte that it cannot read as one of these: 0xE9 becomes U+DCE9.
UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
# This matches a character outside ASCII that did decode, such as "é".
_DECODED_NON_ASCII = re.compile("[^\x00-\x7f\udc80-\udcff]")
# This matches a letter outside ASCII, such as "é", or the replacement for a byte that Windows-1252 lacks. Superscripts
# and fractions count as word characters in Python, and are left out.
_NON_ASCII_LETTER = re.compile(r"[^\W\x00-\x7f²³¹¼½¾]|\ufffd")
# Other encodings give such sequences when they are misread as Windows-1252, and Western text hardly ever does.
_NOT_WESTERN = re.compile(
    r"""
      [À-ÿ]{5}                          # five accented letters in a row, as in "Ïðèâåò"
    | [a-z][ŠŒŽŸƒˆ‰‹‚„†‡¤¥£¢¹³][a-z]    # a symbol inside a word, as in "by³o"
    | [a-z][À-Þ][a-z]                   # an accented capital inside a word, as in "itÕs"
    """,
    re.VERBOSE,
)

# UTF-32 comes first, because its little-endian mark begins with the mark of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

# Statistical detectors score Czech in Windows-1250 level with its misreading as Windows-1252. But no Western language
# has all the letters of that misreading, so the accented letters of a file must fit within one of these alphabets.
_WESTERN_ALPHABETS = (
    "àâæçéèêëîïôœùûüÿ",  # French
    "áàâãçéêíóôõúüªº",  # Portuguese
    "àèéìíòóùúªº",  # Italian
    "åæøäöéü",  # Scandinavian languages
    "áàâäçéèêëíîïñóôöúüßåªºµ",  # Spanish, German, Dutch and others
)
# Up to this share of a file's characters may be accented letters of any alphabet, as in names and loanwords.
_LOANWORD_SHARE = 0.002

# When a file is refused, the message suggests the likeliest of these encodings, judged on a sample of its lines.
_ENCODINGS_TO_SUGGEST = "cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 mac_roman koi8_r cp932 gb18030 big5 cp949"
_MAX_SUGGESTIONS = 4
_SAMPLE_CHARACTERS = 2**16


def check_encoding(encoding: str) -> None:
    """Checks the name of an encoding that a user has given.

    Args:
        encoding: The name, such as "cp1251".

    Raises:
        ValueError: Python knows no such text encoding.
    """
    try:
        "".encode(encoding)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Give one such as utf-8, cp1252 or cp1251.") from None


def detect_encoding(path: Path, head: bytes, utf8_lines: Iterable[tuple[int, str]], strict: bool) -> str:
    """Detects a file's encoding by the rules at the top of this module.

    Args:
        path: The file, which is only named in messages.
        head: The first few thousand bytes of the file, after decompression.
        utf8_lines: The file's numbered lines, decoded as UTF-8 with `errors="surrogateescape"`. They are read only if
            `head` does not show the encoding.
        strict: Whether to check that a file looks Western, and to warn, before choosing Windows-1252.

    Returns:
        The name of the encoding.

    Raises:
        ValueError: The file mixes encodings, or `strict` is set and the file does not look like Windows-1252.
    """
    unicode_encoding = _encoding_shown_by_head(head)
    if unicode_encoding is not None:
        return unicode_encoding

    evidence = _Evidence(path, strict)
    for number, line in utf8_lines:
        evidence.characters += len(line)
        if not line.isascii():
            evidence.add_non_ascii_line(number, line)
    return evidence.conclude()


def _encoding_shown_by_head(head: bytes) -> str | None:
    """Returns the encoding that a byte-order mark or the zero bytes of UTF-16 and UTF-32 reveal, if there is one."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) <= len(head) // 8:
        return None

    # An ASCII character in UTF-32 has two zero bytes in the middle, and a third at the end that shows the byte order.
    zeros = [head[position::4].count(0) for position in range(4)]
    has_zero_middles = len(head) >= 8 and zeros[1] + zeros[2] >= len(head) // 2
    if has_zero_middles and zeros[0] != zeros[3]:
        return "utf-32-le" if zeros[3] > zeros[0] else "utf-32-be"
    return "utf-16-le" if zeros[1] + zeros[3] > zeros[0] + zeros[2] else "utf-16-be"


class _Evidence:
    """Gathers what a file's lines say about whether the file is UTF-8, Windows-1252 or neither."""

    def __init__(self, path: Path, strict: bool) -> None:
        self.characters = 0
        self._path = path
        self._strict = strict
        self._has_utf8 = False
        self._first_non_utf8_line: int | None = None
        # The rest describes the lines that are not UTF-8, as Windows-1252 reads them.
        self._accented_count = 0
        self._accented_letters: set[str] = set()
        self._sample = ""

    def add_non_ascii_line(self, number: int, line: str) -> None:
        """Takes a line into account, and raises as soon as the file has to be refused."""
        if UNDECODED_BYTE.search(line):
            self._add_non_utf8_line(number, line)
        else:
            self._has_utf8 = True
        if self._has_utf8 and self._first_non_utf8_line is not None:
            raise ValueError(
                f"{self._path}, line {self._first_non_utf8_line}: this is not UTF-8, though other text in the file is. "
                "Save all of it as UTF-8, or name its encoding with --encoding."
            )

    def conclude(self) -> str:
        """Returns the encoding after the last line has been added, or raises if the file does not look Western."""
        number = self._first_non_utf8_line
        if number is None:
            return "utf-8"
        if self._strict:
            only_loanwords = self._accented_count <= _LOANWORD_SHARE * self.characters
            fits_an_alphabet = any(self._accented_letters <= set(alphabet) for alphabet in _WESTERN_ALPHABETS)
            if not (only_loanwords or fits_an_alphabet):
                raise self._unknown_encoding_error(number)
            logger.warning(
                "%s, line %d: not UTF-8. Reading it as Windows-1252; --encoding names another.", self._path, number
            )
        return "cp1252"

    def _add_non_utf8_line(self, number: int, line: str) -> None:
        """Records how a line with undecoded bytes reads as Windows-1252."""
        if self._first_non_utf8_line is None:
            self._first_non_utf8_line = number
        # A few pairs of bytes in another encoding are valid UTF-8 by chance, so they count only if they are many.
        if len(_DECODED_NON_ASCII.findall(line)) >= len(UNDECODED_BYTE.findall(line)):
            self._has_utf8 = True
        self._sample += line[: _SAMPLE_CHARACTERS - len(self._sample)]

        western = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        if self._strict and _NOT_WESTERN.search(western):
            raise self._unknown_encoding_error(number)
        letters = _NON_ASCII_LETTER.findall(western.lower())
        self._accented_count += len(letters)
        self._accented_letters.update(letters)

    def _unknown_encoding_error(self, number: int) -> ValueError:
        """Builds the error that asks for --encoding, with the encodings that the sample could be in."""
        from charset_normalizer import from_bytes

        sample = self._sample.encode("utf-8", "surrogateescape")
        likely = [match.encoding for match in from_bytes(sample, cp_isolation=_ENCODINGS_TO_SUGGEST.split())]
        hint = f" (it could be {', '.join(likely[:_MAX_SUGGESTIONS])})" if likely else ""
        return ValueError(
            f"{self._path}, line {number}: this is not UTF-8, and does not look like Windows-1252. Name its encoding "
            f"with --encoding{hint}, or save it as UTF-8."
        )
