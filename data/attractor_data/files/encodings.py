"""Tells a file's encoding, or says that only its owner can."""

import codecs
import logging
import re
from collections.abc import Callable, Iterable
from pathlib import Path

logger = logging.getLogger(__name__)

# In place of an encoding: whatever is no Unicode is Windows-1252. For files whose letters do not matter.
UNICODE_OR_WESTERN = "unicode-or-western"
UNDECODED = re.compile("[\udc80-\udcff]")

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECODED_NON_ASCII = re.compile("[^\x00-\x7f\udc80-\udcff]")
# Windows-1252 letters and punctuation that Western text is unlikely to put where these are.
_NOT_WESTERN = re.compile(r"[À-ÿ]{5}|[a-z][ŠŒŽŸƒˆ‰‹‚„†‡¤¥£¢¹³][a-z]|[a-z][À-Þ][a-z]")
# Detectors score Czech in Windows-1250 level with its misreading. But no Western language has all those letters.
_ALPHABETS = ("àâæçéèêëîïôœùûüÿ", "áàâãçéêíóôõúüªº", "àèéìíòóùúªº", "åæøäöéü", "áàâäçéèêëíîïñóôöúüßåªºµ")
_LOANWORDS = 0.002  # a smaller share of a file's characters may be any letters
_CANDIDATES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "mac_roman", "koi8_r"]
_CANDIDATES += ["cp932", "gb18030", "big5", "cp949"]
_SAMPLE_CHARACTERS = 2**16


def check_encoding(encoding: str) -> None:
    try:
        "".encode(encoding)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Give one such as utf-8, cp1252 or cp1251.") from None


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) <= len(head) // 8:
        return None
    if head[2::4].count(0) + head[1::4].count(0) >= len(head) // 2 >= 4 and head[0::4].count(0) != head[3::4].count(0):
        return "utf-32-le" if head[3::4].count(0) > head[0::4].count(0) else "utf-32-be"
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def detect_encoding(path: Path, head: bytes, as_utf8: Callable[[], Iterable[tuple[int, str]]], strict: bool) -> str:
    """`as_utf8` gives the numbered lines, with bytes that do not decode as lone surrogates."""
    if marked := _marked_encoding(head):
        return marked
    first_bad, has_utf8, characters, foreign, letters, sample = 0, False, 0, 0, set(), ""
    for number, line in as_utf8():
        characters += len(line)
        if line.isascii():
            continue
        if not UNDECODED.search(line):
            has_utf8 = True
        else:
            first_bad, has_utf8 = first_bad or number, has_utf8 or _is_mostly_utf8(line)
            sample += line[: _SAMPLE_CHARACTERS - len(sample)]
            western = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
            if strict and _NOT_WESTERN.search(western):
                raise _ask(path, number, sample)
            found = re.findall(r"[^\W\x00-\x7f²³¹¼½¾]|\ufffd", western.lower())
            foreign += len(found)
            letters.update(found)
        if first_bad and has_utf8:
            raise ValueError(
                f"{path}, line {first_bad}: this is not UTF-8, though other text in the file is. Save all of it as "
                "UTF-8, or name its encoding with --encoding."
            )
    if not first_bad:
        return "utf-8"
    if strict:
        if foreign > _LOANWORDS * characters and not any(letters <= set(alphabet) for alphabet in _ALPHABETS):
            raise _ask(path, first_bad, sample)
        logger.warning("%s, line %d: not UTF-8. Reading it as Windows-1252; --encoding names another.", path, first_bad)
    return "cp1252"


def _is_mostly_utf8(line: str) -> bool:
    """A few pairs of bytes in another encoding are UTF-8 by chance."""
    return len(_DECODED_NON_ASCII.findall(line)) >= len(UNDECODED.findall(line))


def _ask(path: Path, number: int, sample: str) -> ValueError:
    from charset_normalizer import from_bytes

    likely = [
        match.encoding for match in from_bytes(sample.encode("utf-8", "surrogateescape"), cp_isolation=_CANDIDATES)
    ]
    hint = f" (it could be {', '.join(likely[:4])})" if likely else ""
    return ValueError(
        f"{path}, line {number}: this is not UTF-8, and does not look like Windows-1252. Name its encoding with "
        f"--encoding{hint}, or save it as UTF-8."
    )
