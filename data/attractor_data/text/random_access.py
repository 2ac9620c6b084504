"""Defines `Corpus`, which gives random access to any number of documents.

Documents are read in blocks of neighbours, such as the row groups of a parquet file. Training shuffles the blocks and
then the documents within each block, so that it never holds an order for all the documents in memory.

A *document* is one text, one conversation or one run of token ids. It is a `str`, or a subclass of that.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType

import numpy as np

# This keeps the shuffled order of a corpus's blocks at a few megabytes.
_MAX_BLOCKS = 2**18


class Corpus(ABC):
    """Holds documents that are numbered from 0 and grouped into blocks. Iterating over it yields them in order.

    Attributes:
        name: The source as the user named it, for messages.
        edges: The number of the first document of each block, followed by the total, with shape (blocks + 1,). Block
            `i` is `read(edges[i], edges[i + 1])`.
        files: The files that the documents come from.
        skipped: The source's other files, each with the reason why it is not read.
        largest_token: The largest token id that is known to be in the corpus, or None if it holds no token ids.
        examples: How many of the documents are an `Example`: a chat, a prompt with its completion, or labelled token
            ids. Training gives each a row of the batch by itself, while it packs other documents end to end.
        notes: Warnings about what was left out when the files were read.
    """

    name: str
    edges: np.ndarray
    files: Sequence[str] = ()
    skipped: Mapping[str, str] = MappingProxyType({})
    largest_token: int | None = None
    examples: int = 0
    notes: Sequence[str] = ()

    def __len__(self) -> int:
        """Returns the number of documents, which includes the empty rows of a parquet file."""
        return int(self.edges[-1])

    def __iter__(self) -> Iterator[str]:
        """Yields the documents that are not empty, in order."""
        return filter(None, self.read_all())

    def read_all(self) -> Iterator[str]:
        """Yields all documents in order, with the empty ones too, so that each one's position is its number."""
        for start, stop in zip(self.edges[:-1], self.edges[1:], strict=True):
            yield from self.read(int(start), int(stop))

    @abstractmethod
    def read(self, start: int, stop: int) -> list[str]:
        """Reads neighbouring documents, which must all lie in one block.

        Args:
            start: The number of the first document.
            stop: The number after that of the last document.

        Returns:
            `stop - start` documents, with plain newlines. An empty row of a parquet file is an empty string.
        """

    def digest(self) -> str | None:
        """Identifies all the content of the corpus, so that a run can check that it resumes on the same data.

        Returns:
            Text of the form "kind:value", or None if the corpus has no digest. Digests of different kinds say nothing
            about one another.
        """
        return None

    def finer_edges(self, blocks: int) -> np.ndarray:
        """Subdivides the blocks, for a caller that needs many of them even from a small corpus.

        Args:
            blocks: The least number of blocks to make. A corpus with fewer documents gets a block for each.

        Returns:
            The new edges, in the same form as `edges`. They include every old edge, so no new block spans two old ones.
        """
        if blocks < len(self.edges):
            return self.edges
        evenly_spaced = np.arange(blocks) * len(self) // blocks
        return np.union1d(self.edges, evenly_spaced)


def even_edges(document_count: int) -> np.ndarray:
    """Divides a corpus that can be read from any position into equal blocks, as small as memory allows.

    Args:
        document_count: The number of documents.

    Returns:
        The value for `Corpus.edges`. Up to 262,144 documents have a block each.
    """
    block_size = max(1, divide_rounding_up(document_count, _MAX_BLOCKS))
    return np.append(np.arange(0, document_count, block_size), document_count)


def index_containing(edges: np.ndarray, number: int) -> int:
    """Finds the group of documents that a document lies in.

    Args:
        edges: The number of the first document of each group, in ascending order.
        number: The number of the document.

    Returns:
        The index of the last group that starts at or before the document.
    """
    return int(np.searchsorted(edges, number, side="right")) - 1


def divide_rounding_up(dividend: int, divisor: int) -> int:
    """Divides two integers exactly, without going through a float.

    Args:
        dividend: The number to divide.
        divisor: The number to divide by, which must be positive.

    Returns:
        The smallest integer that is not below the quotient.
    """
    return (dividend + divisor - 1) // divisor
