"""Reads files of bare token ids, as nanoGPT and llm.c write them, without copying them.

Such a file is one long array of little-endian integers. llm.c puts a header before the array. nanoGPT does not, so the
width of its ids is detected from their values. The array is cut into chunks, and each chunk is one document.

A document is the unit that training shuffles. Here it is a `Tokens`: a `str` of ids with spaces between them.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..files.cache import files_digest
from ..files.formats import TOKEN_FILE_SUFFIX
from .document_types import Tokens
from .random_access import Corpus, divide_rounding_up, even_edges, index_containing

# The header of llm.c is 256 integers of 32 bits. It begins with a magic number, a version and the count of tokens.
_LLM_C_HEADER_BYTES = 1024
_DTYPE_BY_LLM_C_MAGIC = {20240520: "<u2", 20240801: "<u4"}
# llm.c's file of multiple-choice questions, such as hellaswag_val.bin, begins with this magic number.
_LLM_C_QUESTIONS_MAGIC = (20240522).to_bytes(4, "little")
# A zip archive, an old PyTorch checkpoint, a NumPy array and a GGUF model start with these bytes.
_OTHER_FORMATS = (b"PK\x03\x04", b"\x80\x02\x8a\x0a", b"\x93NUMPY", b"GGUF")
# This much of the start of a file is read to detect its format.
_INSPECTED_BYTES = 2**17
# In a vocabulary of up to half a million tokens, the upper 16 bits of a 32-bit id are below this.
_UPPER_HALF_LIMIT = 8

# A small file is cut into shorter chunks, so that it has enough of them to hold some out for validation.
_MIN_CHUNK_COUNT = 256
_MIN_CHUNK_TOKENS = 16
_MAX_CHUNK_TOKENS = 8192


class TokenFiles(Corpus):
    """Reads each chunk of some files of token ids as one `Tokens` document.

    Args:
        name: The source as the user named it.
        paths: The files, which must not be compressed.
        end_token: The id that ends a text, or None. Chunks are shuffled, so each is made to end after this token if
            one is near.

    Raises:
        ValueError: A file is compressed, is cut short, or holds something other than token ids.
    """

    def __init__(self, name: str, paths: list[Path], end_token: int | None) -> None:
        self.name = name
        self._end_token = end_token
        self._files = [_inspect_file(path) for path in paths]

        total_tokens = sum(file.token_count for file in self._files)
        self._chunk_tokens = min(max(total_tokens // _MIN_CHUNK_COUNT, _MIN_CHUNK_TOKENS), _MAX_CHUNK_TOKENS)
        chunk_counts = [divide_rounding_up(file.token_count, self._chunk_tokens) for file in self._files]
        # `_file_edges` has the number of each file's first chunk. `edges` has that of each block's, where a block is a
        # run of chunks that training reads together.
        self._file_edges = np.cumsum([0, *chunk_counts])
        self.edges = even_edges(sum(chunk_counts))
        # Only the start of each file is looked at here. The encoder checks the other ids as they are read.
        self.largest_token = max(int(file.read(0, _MAX_CHUNK_TOKENS).max(initial=0)) for file in self._files)

    def read(self, start: int, stop: int) -> list[str]:
        """Reads neighbouring chunks.

        Args:
            start: The number of the first chunk.
            stop: The number after that of the last chunk.

        Returns:
            A `Tokens` document for each chunk.

        Raises:
            ValueError: A file has shrunk since it was opened.
        """
        return [self._read_chunk(number) for number in range(start, stop)]

    def digest(self) -> str:
        """Returns a hash of the files' bytes, by which a run checks that it resumes on the same data."""
        return f"token files:{files_digest([file.path for file in self._files])}"

    def _read_chunk(self, number: int) -> Tokens:
        """Reads one chunk. Neighbours compute their shared boundary alike, so no token is lost or repeated."""
        file_index = index_containing(self._file_edges, number)
        file = self._files[file_index]
        chunk_in_file = number - int(self._file_edges[file_index])
        start = self._chunk_boundary(file, chunk_in_file * self._chunk_tokens)
        stop = self._chunk_boundary(file, (chunk_in_file + 1) * self._chunk_tokens)
        return Tokens.of(file.read(start, stop).tolist())

    def _chunk_boundary(self, file: "_TokenFile", position: int) -> int:
        """Moves a boundary forward to just after the next end token, if there is one within the length of a chunk."""
        if self._end_token is None or not 0 < position < file.token_count:
            return min(position, file.token_count)
        # The search starts one token early, because a boundary that already follows an end token should stay.
        nearby = file.read(position - 1, position - 1 + self._chunk_tokens)
        end_offsets = np.flatnonzero(nearby == self._end_token)
        return position + int(end_offsets[0]) if len(end_offsets) else position


class _TokenFile(NamedTuple):
    """Describes a file: its path, the type of its ids, the size of its header, and how many ids it holds."""

    path: Path
    dtype: np.dtype
    header_bytes: int
    token_count: int

    def read(self, start: int, stop: int) -> np.ndarray:
        """Reads the ids from position `start` up to `stop`, or up to the end of the file."""
        count = min(stop, self.token_count) - start
        ids = np.fromfile(self.path, self.dtype, count, offset=self.header_bytes + start * self.dtype.itemsize)
        if len(ids) < count:
            raise ValueError(f"{self.path} has shrunk since it was opened. Restore it.")
        return ids


def _inspect_file(path: Path) -> _TokenFile:
    """Finds out how a file stores its ids, and checks that its size fits."""
    if path.suffix.lower() != TOKEN_FILE_SUFFIX:
        raise ValueError(f"{path} is compressed, and a file of token ids is read without being copied. Unpack it.")
    with path.open("rb") as stream:
        head = stream.read(_INSPECTED_BYTES)
    if head.startswith(_OTHER_FORMATS):
        raise ValueError(f"{path} holds a model or an archive, and no bare token ids. Leave it out.")
    if head.startswith(_LLM_C_QUESTIONS_MAGIC):
        raise ValueError(
            f"{path} is llm.c's file of multiple-choice questions, and holds no text to train on. Leave it out."
        )

    size = path.stat().st_size
    words = np.frombuffer(head, "<u4", len(head) // 4)
    if len(words) >= 3 and int(words[0]) in _DTYPE_BY_LLM_C_MAGIC:
        magic, _, token_count = words[:3].tolist()
        file = _TokenFile(path, np.dtype(_DTYPE_BY_LLM_C_MAGIC[magic]), _LLM_C_HEADER_BYTES, token_count)
    else:
        dtype = _detect_dtype(words, size)
        file = _TokenFile(path, dtype, 0, divide_rounding_up(size, dtype.itemsize))

    if size != file.header_bytes + file.token_count * file.dtype.itemsize:
        raise ValueError(
            f"{path} has {size:,} bytes, which are not {file.token_count:,} whole tokens. Copy or write it again."
        )
    return file


def _detect_dtype(words: np.ndarray, file_bytes: int) -> np.dtype:
    """Tells ids of 16, 32 and 64 bits apart by the start of a file, which is given as words of 32 bits."""
    # If the ids have 16 bits, both halves of a word are ids. If they have more, the upper half is next to nothing.
    largest_lower_half = (words % 2**16).max(initial=0)
    largest_upper_half = (words >> 16).max(initial=0)
    has_tiny_upper_halves = largest_upper_half == 0 or largest_upper_half < _UPPER_HALF_LIMIT <= largest_lower_half
    if file_bytes % 4 != 0 or not has_tiny_upper_halves:
        return np.dtype("<u2")
    # An id of 64 bits takes two words, of which the second is always 0.
    every_second_word_is_zero = words.any() and not words[1::2].any()
    if file_bytes % 8 == 0 and every_second_word_is_zero:
        return np.dtype("<u8")
    return np.dtype("<u4")
