"""Files of bare token ids, as nanoGPT and llm.c write them. They are read where they lie, a stretch at a time."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..files.cache import files_digest
from ..files.tables import TOKEN_SUFFIX
from .document_types import Tokens
from .random_access import Corpus, even_edges

# llm.c's header is 256 int32: a magic number, a version, and the count of tokens.
_HEADER_BYTES, _TYPE_OF_MAGIC = 1024, {20240520: "<u2", 20240801: "<u4"}
_OTHER_FILES = (b"PK\x03\x04", b"\x80\x02\x8a\x0a", b"\x93NUMPY", b"GGUF")
_LOOKED_AT_BYTES = 2**17
_MOST_UPPER_HALF = 8  # a vocabulary of half a million
# A small file is cut finer, so that some of it can be held out.
_SHORTEST, _LONGEST, _LEAST_STRETCHES = 16, 8192, 256


class _File(NamedTuple):
    path: Path
    dtype: np.dtype
    offset: int
    length: int

    def read(self, start: int, stop: int) -> np.ndarray:
        count = min(stop, self.length) - start
        ids = np.fromfile(self.path, self.dtype, count, offset=self.offset + start * self.dtype.itemsize)
        if len(ids) < count:
            raise ValueError(f"{self.path} has shrunk since it was opened. Restore it.")
        return ids


def _opened(path: Path) -> _File:
    if path.suffix.lower() != TOKEN_SUFFIX:
        raise ValueError(f"{path} is compressed, and token ids are read where they lie. Unpack it.")
    with path.open("rb") as file:
        head, size = file.read(_LOOKED_AT_BYTES), path.stat().st_size
    if head.startswith(_OTHER_FILES):
        raise ValueError(f"{path} holds a model or an archive, and no bare token ids. Leave it out.")
    words = np.frombuffer(head, "<u4", len(head) // 4)
    if len(words) > 2 and (known := _TYPE_OF_MAGIC.get(int(words[0]))):
        dtype, offset, length = np.dtype(known), _HEADER_BYTES, int(words[2])
    else:
        # In ids of 32 bits, every second half is next to nothing.
        lower, upper = ((words % 2**16).max(initial=0), (words >> 16).max(initial=0))
        is_wide = size % 4 == 0 and (upper == 0 or upper < _MOST_UPPER_HALF <= lower)
        dtype, offset = np.dtype("<u4" if is_wide else "<u2"), 0
        if is_wide and size % 8 == 0 and words.any() and not words[1::2].any():
            dtype = np.dtype("<u8")
        length = -(-size // dtype.itemsize)
    if size != offset + length * dtype.itemsize:
        raise ValueError(f"{path} has {size:,} bytes, which are not {length:,} whole tokens. Copy or write it again.")
    return _File(path, dtype, offset, length)


class TokenFiles(Corpus):
    """A document is a stretch of tokens. As those are shuffled, it ends after an `end_token` if one is near."""

    def __init__(self, name: str, paths: list[Path], end_token: int | None) -> None:
        self.name, self._end_token, self._files = name, end_token, list(map(_opened, paths))
        total = sum(file.length for file in self._files)
        self._size = min(max(total // _LEAST_STRETCHES, _SHORTEST), _LONGEST)
        self._firsts = np.cumsum([0, *(-(-file.length // self._size) for file in self._files)])
        self.edges = even_edges(int(self._firsts[-1]))
        # Of each file's start. The others are checked as they are read.
        self.largest_token = max(int(file.read(0, _LONGEST).max(initial=0)) for file in self._files)

    def read(self, start: int, stop: int) -> list[str]:
        return list(map(self._stretch, range(start, stop)))

    def digest(self) -> str:
        return f"token files:{files_digest([file.path for file in self._files])}"

    def _stretch(self, number: int) -> Tokens:
        index = int(np.searchsorted(self._firsts, number, side="right")) - 1
        file, first = self._files[index], (number - int(self._firsts[index])) * self._size
        ids = file.read(self._cut(file, first), self._cut(file, first + self._size))
        return Tokens(" ".join(map(str, ids.tolist())))

    def _cut(self, file: _File, at: int) -> int:
        if self._end_token is None or not 0 < at < file.length:
            return min(at, file.length)
        ends = np.flatnonzero(file.read(at - 1, at - 1 + self._size) == self._end_token)
        return at + int(ends[0]) if len(ends) else at
